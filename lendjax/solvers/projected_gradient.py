"""Accelerated projected gradient ascent on the potential."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from lendjax.arrays.arithmetic import clamp, largest
from lendjax.arrays.waterfill import Constraints, budget_scale, find_rise, near_rise
from lendjax.model.market import Market
from lendjax.model.responses import constraints_of, starting_shares
from lendjax.pickles import pickled_in
from lendjax.solvers.certificate import Iterate, certify
from lendjax.solvers.quick import QuickSolver

_MARGIN = 1.5  # safety factor on the error estimate, so that certificates seldom fail


class _Metric(NamedTuple):
    """The constants of a run: the metric in which it steps and projects, and its momentum."""

    curvature: Float[Array, "*links"]
    step_size: Float[Array, "*links"]
    weights: Float[Array, "*links"]
    caps: Float[Array, "*links"]
    momentum: Float[Array, ""]
    bold_steps: Int[Array, ""]  # how many steps use Polyak's momentum


class _AscentState(NamedTuple):
    shares: Float[Array, "*links"]
    velocity: Float[Array, "*links"]
    levels: Float[Array, " m"]
    error: Float[Array, ""]
    steps: Int[Array, ""]
    metric: _Metric


class _Ascent(NamedTuple):
    """A gradient step before its projection.

    `push` is the step, and `margins` is where it ends. Both are shares times the curvature.
    """

    constraints: Constraints
    margins: Float[Array, "*links"]
    push: Float[Array, "*links"]
    enough: Bool[Array, " m"]


@pickled_in("lendjax")
class ProjectedGradient(QuickSolver[_AscentState]):
    """Climbs the potential from no lending, with momentum, in a multiple of √m steps.

    It steps and projects in the metric Σ s_ij² / d_j. There the curvature along a borrower is at
    most one more than the number of its lenders, however uneven the banks' sizes are.

    The first steps use Polyak's momentum, which needs 40 % fewer than Nesterov's but has no
    guarantee under constraints. A game that is still unsolved goes on with Nesterov's, which has.

    >>> import lendjax as lj
    >>> game = lj.Game([10, 1, 20, 2], [6, 14], r_min=1.0, r_max=4.0)
    >>> round(float(lj.market_rate(game, lj.ProjectedGradient())), 3)
    1.85
    """

    def step_limit(self, lenders: int) -> int:
        return 500 + math.ceil(100 * math.sqrt(lenders + 1))

    def init(self, market: Market, shares: Float[Array, "*links"] | None) -> _AscentState:
        shares = starting_shares(market, None) if shares is None else shares
        curvature = market.layout.of_borrower(market.crowds)
        root = jnp.sqrt(jnp.max(curvature))
        metric = _Metric(
            curvature,
            1 / curvature,
            market.depths / curvature,
            market.caps * curvature,
            (root - 1) / (root + 1),
            (20 * root).astype(jnp.int32),
        )
        levels, far = jnp.zeros_like(market.budgets), jnp.ones_like(root)
        return _AscentState(shares, jnp.zeros_like(shares), levels, far, jnp.int32(0), metric)

    def step(self, market: Market, state: _AscentState, tol: Float[Array, ""]) -> _AscentState:
        """Step along the gradient of Φ, and project onto the budgets by water-filling."""
        ascent = _ascent(market, state)
        rise, spent, finer = find_rise(
            ascent.constraints, ascent.margins, state.levels, state.error, ascent.enough
        )
        return _projected(market, state, ascent, rise, spent, finer)

    def quick_step(
        self, market: Market, state: _AscentState, tol: Float[Array, ""], turn: Int[Array, ""]
    ) -> _AscentState:
        ascent = _ascent(market, state)
        constraints, margins, _, enough = ascent
        rise = near_rise(constraints, margins, state.levels, enough)
        spent = constraints.spent(clamp(margins - market.layout.of_lender(rise), constraints.caps))
        new = _projected(market, state, ascent, rise, spent, rise)
        miss = budget_scale(constraints.budgets, new.levels, spent)[1]
        # This uses the velocity before the step, which the gradient reads from memory anyway.
        speed = jnp.where(state.steps > 0, _speed(market, state.velocity), 1)
        left = speed * (1 + state.metric.momentum) / (1 - state.metric.momentum)
        return new._replace(error=jnp.maximum(_MARGIN * left, largest(miss)))

    def certify(self, market: Market, state: _AscentState, tol: Float[Array, ""]) -> Iterate:
        metric = state.metric
        boost = jnp.where(state.steps <= metric.bold_steps, (1 + metric.momentum) ** 2, 1)
        return certify(market, state.shares, state.levels / boost, tol)


def _ascent(market: Market, state: _AscentState) -> _Ascent:
    metric = state.metric
    constraints = Constraints(market.layout, metric.weights, metric.caps, market.budgets)
    bold, nesterov = state.steps < metric.bold_steps, metric.momentum
    momentum = jnp.where(bold, nesterov**2, nesterov)
    probe = state.shares + jnp.where(bold, 0, nesterov) * state.velocity
    positions, boost = 1 - market.fills(probe), jnp.where(bold, (1 + nesterov) ** 2, 1)
    carried = momentum * state.velocity * metric.curvature
    if market.rungs is not None:  # the projection is then a proximal step, on the rung it ends on
        ends = state.shares * metric.curvature + carried
        ends += boost * (market.spreads(positions) - probe)
        market = market.on(market.rungs.scaled(1, boost).choose(constraints, ends))
        constraints = constraints._replace(budgets=market.budgets)
    spreads = market.spreads(positions)
    gradient = spreads - probe  # of Φ by the loans, over the corridor's width
    push = carried - market.layout.of_lender(state.levels) + boost * gradient
    # Whether a budget is enough is judged from the prices. The step itself may be smaller than the
    # budget's rounding error, and would then always seem affordable.
    enough = constraints_of(market).affords(spreads)
    return _Ascent(constraints, state.shares * metric.curvature + push, push, enough)


def _projected(
    market: Market, state: _AscentState, ascent: _Ascent, rise: Array, spent: Array, finer: Array
) -> _AscentState:
    """The state after `ascent`, with the levels that water-filling found."""
    metric, of_lender, levels = state.metric, market.layout.of_lender, state.levels + finer
    scale = of_lender(budget_scale(ascent.constraints.budgets, levels, spent)[0])
    heights, caps = ascent.margins - of_lender(rise), metric.caps
    shares = clamp(heights, caps) * metric.step_size * scale
    # Between the bounds, the velocity is the move itself and not a difference of shares. Moves
    # below a share's last bit then still add up, without which large lenders would stall in
    # float32.
    move = (ascent.push - of_lender(finer)) * metric.step_size
    inside = (scale > 0.5) & (heights > 0) & (heights < caps)
    velocity = jnp.where(inside, move, shares - state.shares)
    return _AscentState(shares, velocity, levels, _speed(market, velocity), state.steps + 1, metric)


def _speed(market: Market, velocity: Float[Array, "*links"]) -> Float[Array, ""]:
    """The most that any borrower's shares move in a step, taken together."""
    return largest(market.fills(jnp.abs(velocity)))
