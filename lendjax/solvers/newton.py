"""A semismooth Newton method on the borrowers' positions.

Let s(p) be what lenders supply at positions p, each at the level λ_i that its budget allows. The
equilibrium is the zero of the excess

    γ_j(p) = S_j(p) / d_j − (1 − p_j),

and d_j γ_j is the gradient of a strongly convex dual objective. A step solves J δ = −γ with the
`Jacobian`, moves the positions by δ, and finds the levels again by water-filling. If the objective
rises steeply at the end of a move, the next step *retreats*: it takes a part of that move back.

This is the reference for the kernels in `native/`, and what runs where neither of them does.
"""

from collections.abc import Callable
from functools import partial
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from lendjax.arrays import method
from lendjax.arrays.active_set import level_slopes
from lendjax.arrays.arithmetic import clamp, epsilon, largest, ratio, total
from lendjax.arrays.layout import Layout
from lendjax.arrays.waterfill import budget_scale, find_rise, near_rise
from lendjax.model.market import Market
from lendjax.model.responses import best_rungs, constraints_of
from lendjax.native.kernels import Kernels, kernels_for
from lendjax.pickles import pickled_in
from lendjax.solvers.certificate import DRIFT, Iterate, budget_error, certify_supply
from lendjax.solvers.jacobian import Jacobian
from lendjax.solvers.quick import QuickSolver

_FIRST_REACH = 0.02  # the typical error of the first guess of the levels
# The first steps move the positions far, so their water-filling stops after a few passes.
_HASTY_STEPS = 2
_HASTY_PASSES = 5
_QUICK_PASSES = {"float32": 4, "float64": 8}  # of conjugate gradients, in a quick step
_ENTRY = 0.05  # the `entry` of `near_rise`, which is large because the steps are long
_SETTLED = 0.1  # the slope is trusted if the budgets are missed by this share of the excess


class _Trust(NamedTuple):
    """What a retreat needs to know of the last move, and the trust region's radius."""

    move: Float[Array, " n"]  # from the last accepted positions to these
    descent: Float[Array, ""]  # how steeply the dual objective fell at the start of `move`
    patience: Float[Array, ""]  # halves with each retreat in a row, as in the Illinois method
    radius: Float[Array, ""]  # about the longest move that a position may make

    @classmethod
    def full(cls, positions: Float[Array, " n"]) -> "_Trust":
        zero = jnp.zeros((), positions.dtype)
        return cls(jnp.zeros_like(positions), zero, zero + 1, zero + jnp.inf)


class _NewtonState(NamedTuple):
    positions: Float[Array, " n"]
    levels: Float[Array, " m"]
    # p_j − κ_ij − λ_i. These are updated by increments, and recomputed only where they have
    # drifted. That keeps small shares precise, and keeps rounding errors from adding up over the
    # lenders.
    margins: Float[Array, "*links"]
    excess: Float[Array, " n"]
    trust: _Trust
    settled: Bool[Array, ""]  # whether the levels spend the budgets
    error: Float[Array, ""]
    steps: Int[Array, ""]
    rungs: Int[Array, " m"] | None  # with tiers, the levels are those of the market on these


@pickled_in("lendjax")
class Newton(QuickSolver[_NewtonState]):
    """Finds the rates at which supply clears. The default with frictions: a handful of steps.

    >>> import lendjax as lj
    >>> game = lj.Game([10, 1, 20, 2], [6, 14], r_min=1.0, r_max=4.0)
    >>> round(float(lj.market_rate(game, lj.Newton())), 3)
    1.85
    """

    foresees_residual: ClassVar[bool] = True
    opening_steps: ClassVar[int] = 1  # the first call of `step` only finds the levels

    def step_limit(self, lenders: int) -> int:
        return 500

    @classmethod
    def kernels(cls, layout: Layout) -> Kernels | None:
        # The kernels would ignore whatever a subclass has changed.
        return kernels_for(layout) if cls is Newton else None

    def quick_limit(self, lenders: int) -> int:
        return 16

    def init(self, market: Market, shares: Float[Array, "*links"] | None) -> _NewtonState:
        positions, levels = _guess(market) if shares is None else _at(market, shares)
        rungs = None if market.rungs is None else jnp.zeros_like(levels, jnp.int32)
        margins = _margins(market, positions, levels)
        return _opening(positions, levels, margins, jnp.int32(0), rungs)

    def resume(self, state: _NewtonState) -> _NewtonState:
        return _opening(state.positions, state.levels, state.margins, state.steps, state.rungs)

    def step(self, market: Market, state: _NewtonState, tol: Float[Array, ""]) -> _NewtonState:
        jacobian = _jacobian(market, state, _inside(market, state))
        solve = partial(Jacobian.solve, accuracy=_accuracy(state.error, tol))
        change, trust = _next_move(jacobian, state, tol, solve)
        state = _moved(market, state, jacobian, change)._replace(trust=trust)
        market, state = _on_best_rungs(market, state)
        state = _refreshed(market, state)
        reach = jnp.where(state.steps > 0, largest(change) / 4, _FIRST_REACH)
        passes = jnp.where(state.steps < _HASTY_STEPS, _HASTY_PASSES, method.MOST_PASSES)
        rise, spent, _ = find_rise(
            constraints_of(market),
            state.margins,
            state.levels,
            reach,
            _enough(market, state),
            passes,
        )
        state, miss = _measured(market, _raised(market, state, rise), spent)
        return state._replace(settled=(state.steps > _HASTY_STEPS) | (miss <= tol))

    def quick_opening(
        self, market: Market, state: _NewtonState, tol: Float[Array, ""]
    ) -> _NewtonState:
        market, state = _on_best_rungs(market, state)
        constraints, enough = constraints_of(market), _enough(market, state)
        rise = near_rise(constraints, state.margins, state.levels, enough, _ENTRY)
        state = _raised(market, state, rise)
        state, miss = _measured(market, state, market.lent(clamp(state.margins, market.caps)))
        return state._replace(settled=miss <= jnp.maximum(tol, _SETTLED * largest(state.excess)))

    def quick_step(
        self, market: Market, state: _NewtonState, tol: Float[Array, ""], turn: Int[Array, ""]
    ) -> _NewtonState:
        inside = _inside(market, state)
        jacobian = _jacobian(market, state, inside)._replace(inside=inside)
        solve = partial(Jacobian.approach, passes=_QUICK_PASSES[tol.dtype.name])
        change, trust = _next_move(jacobian, state, tol, solve)
        # Margins seldom drift in so few steps, and the certificate sees it if they do.
        state = _moved(market, state, jacobian, change)._replace(trust=trust)
        return self.quick_opening(market, state, tol)

    def certify(self, market: Market, state: _NewtonState, tol: Float[Array, ""]) -> Iterate:
        shares = clamp(state.margins, market.caps)
        return certify_supply(market, shares, state.positions, state.levels, state.rungs)


def _opening(
    positions: Array, levels: Array, margins: Array, steps: Array, rungs: Array | None
) -> _NewtonState:
    """A state whose next step leaves the positions alone, and settles the levels."""
    excess, error = jnp.zeros_like(positions), jnp.full((), jnp.inf, positions.dtype)
    trust, settled = _Trust.full(positions), jnp.array(False)
    return _NewtonState(positions, levels, margins, excess, trust, settled, error, steps, rungs)


def _inside(market: Market, state: _NewtonState) -> Bool[Array, "*links"]:
    return (state.margins >= 0) & (state.margins < market.caps)


def _jacobian(market: Market, state: _NewtonState, inside: Bool[Array, "*links"]) -> Jacobian:
    per_unit = level_slopes(market.layout, inside, state.levels > 0, market.depths)
    return Jacobian.of(market.layout, inside, per_unit, market.demands)


def _next_move(
    jacobian: Jacobian, state: _NewtonState, tol: Array, solve: Callable[[Jacobian, Array], Array]
) -> tuple[Float[Array, " n"], _Trust]:
    """The next change in the positions: a Newton step, or a retreat."""
    last, demands = state.trust, jacobian.demands
    # Without this, the rounding error of large borrowers would swamp small ones in the sums below.
    noise = jnp.minimum(method.NOISE * epsilon(tol), tol / 8)
    excess = jnp.where(jnp.abs(state.excess) > noise, state.excess, 0)

    rising, falling = total(demands * last.move * excess), last.patience * last.descent
    allowed = jnp.where(state.steps <= method.BOLD_STEPS, method.BOLD_SLOPE, method.STRICT_SLOPE)
    retreat = (rising > allowed * last.descent) & (last.descent > 0)
    kept = jnp.clip(ratio(falling, falling + rising), method.LEAST_KEPT, method.MOST_KEPT)

    # If all of a borrower's links are at a bound, its supply is flat, and a full Newton step would
    # go much too far. This damping keeps the move within the radius, and vanishes with the excess.
    damped = jacobian._replace(crowd=jacobian.crowd + jnp.abs(excess) / last.radius)
    newton = solve(damped, jnp.where(retreat, 0, -excess))
    # If the levels miss the budgets, the slope is unreliable, so no later step retreats by it.
    descent = jnp.where(state.settled, -total(demands * newton * excess), 0)
    move = jnp.where(retreat, kept * last.move, newton)
    return jnp.where(retreat, (kept - 1) * last.move, newton), _Trust(
        move,
        descent=jnp.where(retreat, kept * last.descent, descent),
        patience=jnp.where(retreat, last.patience / 2, 1),
        radius=jnp.where(retreat, largest(move) + epsilon(tol), 2 * last.radius),
    )


def _moved(market: Market, state: _NewtonState, jacobian: Jacobian, change: Array) -> _NewtonState:
    """The state after a `change` of positions, with the levels that the Jacobian predicts."""
    layout, shift = market.layout, jnp.maximum(jacobian.level_change(change), -state.levels)
    positions, levels = state.positions + change, state.levels + shift
    margins = state.margins + (layout.of_borrower(change) - layout.of_lender(shift))
    return state._replace(positions=positions, levels=levels, margins=margins)


def _on_best_rungs(market: Market, state: _NewtonState) -> tuple[Market, _NewtonState]:
    """Move each lender to the rung that it supplies from. Its level makes up for the premium."""
    rungs = best_rungs(market, state.positions)
    if market.rungs is None or rungs is None or state.rungs is None:
        return market, state
    dearer = market.rungs.premium(rungs) - market.rungs.premium(state.rungs)
    levels = jnp.maximum(state.levels - dearer, 0)
    margins = state.margins - market.layout.of_lender(jnp.maximum(dearer - state.levels, 0))
    return market.on(rungs), state._replace(levels=levels, margins=margins, rungs=rungs)


def _refreshed(market: Market, state: _NewtonState) -> _NewtonState:
    """Recompute the margins that have drifted away from the positions and levels."""
    fresh = _margins(market, state.positions, state.levels)
    near = jnp.abs(state.margins - fresh) <= DRIFT * epsilon(fresh)
    return state._replace(margins=jnp.where(near, state.margins, fresh))


def _enough(market: Market, state: _NewtonState) -> Bool[Array, " m"]:
    return constraints_of(market).affords(state.margins + market.layout.of_lender(state.levels))


def _raised(market: Market, state: _NewtonState, rise: Float[Array, " m"]) -> _NewtonState:
    margins = state.margins - market.layout.of_lender(rise)
    return state._replace(levels=state.levels + rise, margins=margins)


def _measured(
    market: Market, state: _NewtonState, spent: Float[Array, " m"]
) -> tuple[_NewtonState, Array]:
    """End a step: compute the excess and the error. Also gives the worst miss of a budget."""
    excess = market.fills(clamp(state.margins, market.caps)) - (1 - state.positions)
    excess = jnp.where(market.demands > 0, excess, 0)
    misses = budget_scale(market.budgets, state.levels, spent)[1]
    miss = jnp.max(misses, axis=0)
    error = 2 * largest(excess) + miss + budget_error(market, misses)  # as in `certificate`
    return state._replace(excess=excess, error=error, steps=state.steps + 1), miss


def _margins(market: Market, positions: Array, levels: Array) -> Array:
    barred = jnp.where(market.budgets > 0, levels, jnp.inf)
    return market.spreads(positions) - market.layout.of_lender(barred)


def _guess(market: Market) -> tuple[Array, Array]:
    """A first guess of the positions and levels, from the closed form and the mean costs."""
    funded = (market.budgets > 0).astype(market.budgets.dtype)
    lenders, wealth = jnp.sum(funded), market.budgets / jnp.sum(market.demands)
    base = 1 / (lenders + 1)
    rich = jnp.sum((wealth > base).astype(base.dtype))
    base += (1 - base - jnp.sum(jnp.minimum(wealth, base))) / (1 + rich)
    crowds = market.crowds
    costs = market.fills(jnp.where(market.open, jnp.clip(market.costs, -1, 1), 0))
    return jnp.maximum(base, 1 / crowds) + costs / crowds, jnp.maximum(base - wealth, 0)


def _at(market: Market, shares: Array) -> tuple[Array, Array]:
    """The positions and levels that would hold if `shares` were the equilibrium."""
    # A borrower whose position is below all its costs gets nothing, so no equilibrium is there.
    positions = jnp.maximum(1 - market.fills(shares), jnp.min(market.costs, initial=0))
    room = shares < market.caps * (1 - 64 * epsilon(shares))
    gains = jnp.where(room, market.spreads(positions) - shares, 0)
    return positions, jnp.where(market.budgets > 0, market.layout.max_by_lender(gains), 0)


def _accuracy(error: Array, tol: Array) -> Array:
    """The accuracy of the linear solve: loose far away, and tight if the step may be the last."""
    wanted = jnp.where(error > method.NEAR, 1, method.BEYOND * tol / error)
    return jnp.clip(wanted, method.NOISE * epsilon(tol), method.LOOSEST)
