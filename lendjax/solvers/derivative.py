"""The derivative of an equilibrium, by implicit differentiation of its optimality conditions.

While the active set stays fixed, the loans are linear in the positions and the levels. Eliminating
the levels leaves one linear system for the positions, with the `Jacobian` of Newton's method.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from lendjax.arrays.active_set import level_slopes
from lendjax.arrays.arithmetic import ratio, total
from lendjax.arrays.layout import Layout
from lendjax.arrays.rules import with_rule
from lendjax.arrays.tracing import loop
from lendjax.model.market import Market
from lendjax.solvers.equilibrium import Equilibrium, Solved
from lendjax.solvers.jacobian import Jacobian

Invert: TypeAlias = Callable[[Jacobian, Array], Array]  # solves J x = target


class _Data(NamedTuple):
    budgets: Array
    demands: Array
    costs: Array
    limits: Array


def differentiable(market: Market, solved: Solved, invert: Invert) -> Equilibrium:
    """Attach the equilibrium's derivatives by `market` to the values that a solver found."""
    data = _Data(market.budgets, market.demands, market.costs, market.limits)
    return with_rule(solved.values, (market.layout, data, solved.active), partial(_follow, invert))


def _follow(invert: Invert, found: Equilibrium, inputs: tuple, tangents: tuple) -> Equilibrium:
    """The tangents of the equilibrium, while its active set stays as it is."""
    (layout, data, active), (_, moves, _) = inputs, tangents
    demands, depths = data.demands, layout.of_borrower(data.demands)
    inside = active.inside.astype(demands.dtype)
    per_unit = level_slopes(layout, active.inside, active.binding, depths)
    jacobian = Jacobian.of(layout, active.free(layout), per_unit, demands)
    first = first_shares(layout, *lax.stop_gradient((data, found.levels)))
    shares = layout.of_borrower(ratio(1, demands)) * found.loans + first
    fills = found.fills + layout.by_borrower(first)

    # How loans would move at fixed positions and levels, and how the levels absorb that.
    direct = jnp.where(active.capped, moves.limits, shares * layout.of_borrower(moves.demands))
    direct -= jacobian.inside * depths * moves.costs
    spent, granted = layout.by_lender(direct), jnp.where(active.binding, moves.budgets, 0)
    push = per_unit * (spent - granted)
    unmet = found.fills * moves.demands - layout.by_borrower(direct)
    unmet += demands * layout.by_borrower(inside, layout.of_lender(push))

    d_positions = _clearing(jacobian, unmet, invert)
    d_offers, drawn = layout.of_borrower(d_positions), jacobian.drawn(d_positions)
    rise = push + per_unit * drawn
    d_loans = direct + depths * (jacobian.inside * d_offers - inside * layout.of_lender(rise))

    # For a small lender to a large borrower, the terms above cancel, and their rounding error can
    # exceed its budget. If the budget binds, the change in its total is known, so the loans are
    # corrected to add up to that.
    d_lent = jnp.where(active.binding, granted, spent + drawn)
    left_over = per_unit * (layout.by_lender(d_loans) - granted)
    d_loans -= depths * inside * layout.of_lender(left_over)

    # A lender that cannot shift its loans has the level of the links that would get its next unit.
    d_spreads = d_offers - moves.costs
    d_levels = rise + per_unit * layout.by_lender((inside - jacobian.inside) * d_spreads, depths)
    margins = layout.of_borrower(1 - fills) - data.costs - layout.of_lender(found.levels)
    earned = jnp.where(active.inside, shares, margins) * d_loans + d_spreads * found.loans
    d_weighted = total(fills**2 * moves.demands - 2 * found.fills * demands * d_positions)
    return Equilibrium(
        loans=d_loans,
        lent=d_lent,
        borrowed=layout.by_borrower(d_loans),
        fills=-d_positions,
        levels=d_levels,
        utilities=layout.by_lender(earned) + found.levels * d_lent,
        moments=jnp.stack([total(d_lent), d_weighted]),
    )


def _clearing(jacobian: Jacobian, unmet: Float[Array, " n"], invert: Invert) -> Float[Array, " n"]:
    """The change in the positions that makes lenders supply the amounts `unmet`: H⁻¹ unmet."""
    wanted = jacobian.demands > 0
    weights = jnp.where(wanted, jacobian.demands, 1)
    return lax.custom_linear_solve(
        lambda change: weights * jacobian.apply(change),
        jnp.where(wanted, unmet, 0),
        solve=lambda _, target: invert(jacobian, jnp.where(wanted, target, 0) / weights),
        symmetric=True,
    )


def first_shares(layout: Layout, data: _Data | Market, levels: Float[Array, " m"]) -> Array:
    """The shares of a borrower without demand, in the limit of a tiny demand. Others get zero."""
    waiting = (data.limits > 0) & (layout.of_lender(data.budgets) > 0)
    waiting &= layout.of_borrower(data.demands) == 0
    offers = -data.costs - layout.of_lender(levels)

    # Its position p solves p + Σ_i max(p + offer_i, 0) = 1, which is convex and piecewise linear.
    # From p = 1, Newton's method drops lenders until it ends exactly.
    def step(state: tuple[Array, Array]) -> tuple[Array, Array]:
        lends = waiting & (layout.of_borrower(state[0]) + offers > 0)
        crowd = 1 + layout.by_borrower(lends.astype(offers.dtype))
        lower = (1 - layout.by_borrower(jnp.where(lends, offers, 0))) / crowd
        return jnp.minimum(lower, state[0]), jnp.any(lower < state[0])

    start = jnp.ones_like(data.demands), jnp.any(waiting)
    positions = loop(lambda state: state[1], step, start, (offers, waiting))[0]
    return jnp.where(waiting, jnp.maximum(layout.of_borrower(positions) + offers, 0), 0)
