"""Accelerated projected gradient ascent on the potential."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from lendjax.kernels.arithmetic import clamp, largest
from lendjax.kernels.waterfill import Constraints, budget_scale, find_rise, near_rise
from lendjax.model.market import Market
from lendjax.model.responses import constraints_of, starting_shares
from lendjax.solvers.certificate import Iterate, certify
from lendjax.solvers.quick import QuickSolver

_MARGIN = 1.5  # times the estimated way left: then a certificate almost never fails


class _Metric(NamedTuple):
    curvature: Float[Array, "*links"]
    step_size: Float[Array, "*links"]
    weights: Float[Array, "*links"]
    caps: Float[Array, "*links"]
    momentum: Float[Array, ""]
    bold_steps: Int[Array, ""]


class _AscentState(NamedTuple):
    shares: Float[Array, "*links"]
    velocity: Float[Array, "*links"]
    levels: Float[Array, " m"]
    error: Float[Array, ""]
    steps: Int[Array, ""]
    metric: _Metric


class _Ascent(NamedTuple):
    """A step before its projection. Margins and push are shares times the curvature."""

    constraints: Constraints
    margins: Float[Array, "*links"]
    push: Float[Array, "*links"]
    enough: Bool[Array, " m"]


class ProjectedGradient(QuickSolver[_AscentState]):
    """Climbs the potential from no lending, with momentum, in a multiple of √m steps.

    It steps and projects in the metric Σ s_ij² / d_j. There the curvature along a borrower is at
    most one more than the number of its lenders, however uneven the banks' sizes are.

    The first steps use Polyak's momentum, which needs 40 % fewer than Nesterov's but has no
    guarantee under constraints. A game that is still unsolved goes on with Nesterov's, which has.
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
        miss = budget_scale(market.budgets, new.levels, spent)[1]
        # The speed before the step, since that is read along with the gradient.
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
    spreads = market.spreads(1 - market.fills(probe))
    gradient = spreads - probe
    push = momentum * state.velocity * metric.curvature - market.layout.of_lender(state.levels)
    push += jnp.where(bold, (1 + nesterov) ** 2, 1) * gradient
    # Judged by the step alone, a budget would seem enough while the steps hide in its rounding.
    enough = constraints_of(market).affords(spreads)
    return _Ascent(constraints, state.shares * metric.curvature + push, push, enough)


def _projected(
    market: Market, state: _AscentState, ascent: _Ascent, rise: Array, spent: Array, finer: Array
) -> _AscentState:
    """The state after `ascent`, with the levels that water-filling found."""
    metric, of_lender, levels = state.metric, market.layout.of_lender, state.levels + finer
    scale = of_lender(budget_scale(market.budgets, levels, spent)[0])
    heights, caps = ascent.margins - of_lender(rise), metric.caps
    shares = clamp(heights, caps) * metric.step_size * scale
    # Off its bounds a share's velocity is not taken as a difference, so that moves below the
    # share's last bit still add up. Large lenders in float32 would stall otherwise.
    move = (ascent.push - of_lender(finer)) * metric.step_size
    inside = (scale > 0.5) & (heights > 0) & (heights < caps)
    velocity = jnp.where(inside, move, shares - state.shares)
    return _AscentState(shares, velocity, levels, _speed(market, velocity), state.steps + 1, metric)


def _speed(market: Market, velocity: Float[Array, "*links"]) -> Float[Array, ""]:
    """The most that any borrower's shares move in a step, taken together."""
    return largest(market.fills(jnp.abs(velocity)))
