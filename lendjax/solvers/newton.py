"""A semismooth Newton method on the borrowers' positions."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from lendjax.kernels.arithmetic import clamp, epsilon, ratio, total
from lendjax.kernels.face import yielding
from lendjax.kernels.waterfill import MOST_PASSES, budget_scale, find_rise
from lendjax.model.market import Market
from lendjax.model.responses import supply_vessels
from lendjax.solvers.certificate import DRIFT, Iterate, budget_error, certify_supply
from lendjax.solvers.iterative import IterativeSolver
from lendjax.solvers.jacobian import Jacobian

_NEAR = 0.01  # within this error, a step often finds all the bounds that hold
# The first steps move the positions so far that exact levels would be wasted on them.
_HASTY_STEPS = 2
_HASTY_PASSES = 5
_BOLD_STEPS = 8  # after these, a move may no longer overshoot, which rules out cycles


class _State(NamedTuple):
    positions: Float[Array, " n"]
    levels: Float[Array, " m"]
    # p_j − κ_ij − λ_i, updated, and recomputed only where they have drifted: the small ones, which
    # are the shares, so keep their relative precision, and the excess does not add up one rounding
    # per lender.
    margins: Float[Array, "*links"]
    excess: Float[Array, " n"]
    move: Float[Array, " n"]  # from the last accepted positions to these
    descent: Float[Array, ""]  # how steeply the dual objective fell at the start of `move`
    patience: Float[Array, ""]  # halves with each retreat in a row, as in the Illinois method
    radius: Float[Array, ""]  # about the longest move that a position may make
    finished: Bool[Array, ""]  # whether the levels spend the budgets
    error: Float[Array, ""]
    steps: Int[Array, ""]


class Newton(IterativeSolver[_State]):
    """Finds the rates at which supply clears. The default with frictions: a handful of steps."""

    foresees_residual: ClassVar[bool] = True
    opening_steps: ClassVar[int] = 1  # it settles the levels, with code that is compiled anyway

    def step_limit(self, lenders: int) -> int:
        return 500

    def init(self, market: Market, shares: Float[Array, "*links"] | None) -> _State:
        positions, levels = _guess(market) if shares is None else _at(market, shares)
        margins = _margins(market, positions, levels)
        still, zero = jnp.zeros_like(positions), jnp.zeros_like(market.unit)
        return _State(
            positions,
            levels,
            margins,
            excess=still,
            move=still,
            descent=zero,
            patience=zero + 1,
            radius=zero + jnp.inf,
            finished=jnp.array(False),
            error=zero + jnp.inf,
            steps=jnp.int32(0),
        )

    def step(self, market: Market, state: _State, tol: Float[Array, ""]) -> _State:
        layout = market.layout
        # The rounding of large borrowers would drown small ones in the sums below.
        noise = jnp.minimum(16 * epsilon(tol), tol / 8)
        excess = jnp.where(jnp.abs(state.excess) > noise, state.excess, 0)

        # Excess supply is the gradient of a convex dual objective. If that rises steeply at the
        # end of the last move, this step takes a part of the move back.
        rising = total(market.demands * state.move * excess)
        retreat = rising > jnp.where(state.steps <= _BOLD_STEPS, 0.5, 1e-3) * state.descent
        retreat &= state.descent > 0
        falling = state.patience * state.descent
        kept = jnp.clip(ratio(falling, falling + rising), 0.1, 0.9)

        inside = (state.margins >= 0) & (state.margins < market.caps)
        per_unit = yielding(layout, inside, state.levels > 0, market.depths)
        jacobian = Jacobian.of(layout, inside, per_unit, market.demands)
        # A borrower whose links are all at a bound shows no slope, and would leap into the steep
        # stretch beside it. This term holds it within the radius, and fades with the excess.
        damped = jacobian._replace(crowd=jacobian.crowd + jnp.abs(excess) / state.radius)
        newton = damped.solve(jnp.where(retreat, 0, -excess), _accuracy(state.error, tol))
        change = jnp.where(retreat, (kept - 1) * state.move, newton)
        shift = jnp.maximum(jacobian.level_change(change), -state.levels)
        positions, levels = state.positions + change, state.levels + shift
        margins = state.margins + (layout.of_borrower(change) - layout.of_lender(shift))
        fresh = _margins(market, positions, levels)
        margins = jnp.where(jnp.abs(margins - fresh) <= DRIFT * epsilon(tol), margins, fresh)
        reach = jnp.where(state.steps > 0, jnp.max(jnp.abs(change)) / 4, 0.02)
        passes = jnp.where(state.steps < _HASTY_STEPS, _HASTY_PASSES, MOST_PASSES)
        vessels = supply_vessels(market)
        enough = vessels.affords(margins + layout.of_lender(levels))
        rise, spent, _ = find_rise(vessels, margins, levels, reach, enough, passes)

        levels += rise
        margins -= layout.of_lender(rise)
        surplus = market.fills(clamp(margins, market.caps)) - (1 - positions)
        surplus = jnp.where(market.demands > 0, surplus, 0)
        misses = budget_scale(market.budgets, levels, spent)[1]
        miss = jnp.max(misses)
        move = jnp.where(retreat, kept * state.move, newton)
        # Levels that were left unfinished give no true slope for a later step to go back to.
        descent = jnp.where(state.finished, -total(market.demands * newton * excess), 0)
        return _State(
            positions,
            levels,
            margins,
            excess=surplus,
            move=move,
            descent=jnp.where(retreat, kept * state.descent, descent),
            patience=jnp.where(retreat, state.patience / 2, 1),
            radius=jnp.where(retreat, jnp.max(jnp.abs(move)) + epsilon(tol), 2 * state.radius),
            finished=(state.steps >= _HASTY_STEPS) | (miss <= tol),
            # The bound of `certificate`.
            error=2 * jnp.max(jnp.abs(surplus)) + miss + budget_error(market, misses),
            steps=state.steps + 1,
        )

    def certify(self, market: Market, state: _State, tol: Float[Array, ""]) -> Iterate:
        shares = clamp(state.margins, market.caps)
        return certify_supply(market, shares, state.positions, state.levels)


def _margins(market: Market, positions: Array, levels: Array) -> Array:
    barred = jnp.where(market.budgets > 0, levels, jnp.inf)
    return market.spreads(positions) - market.layout.of_lender(barred)


def _guess(market: Market) -> tuple[Array, Array]:
    """Rough positions and levels: lower bounds on the rate without costs, plus mean costs."""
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
    """How well to solve for a step: loosely far away, and near rounding if it may be the last."""
    return jnp.clip(jnp.where(error > _NEAR, 1, 1e-4 * tol / error), 16 * epsilon(tol), 0.02)
