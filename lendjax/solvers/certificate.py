"""The certificate: a bound on the error of a solver's shares, computed from those shares alone.

Let s(p) be what lenders supply at positions p, and γ_j(p) = S_j(p) / d_j − (1 − p_j) the excess
supply. The Jacobian of γ has no positive entry off its diagonal, and its rows add up to at least
one. So |p − p*| ≤ max |γ|, where p* is the equilibrium. A level moves no further than the positions
do. So every share of s(p) is within 2 max |γ| of its equilibrium value, however small its borrower.

If the levels miss a budget, the shares are the supply of a slightly different game, and
`budget_error` adds the effect of that. A miss within the rounding error of the lender's sum is not
counted.

Nothing here uses a sum or a margin that a solver carried between steps, because those drift.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from lendjax.arrays.arithmetic import clamp, epsilon, ratio, total
from lendjax.arrays.method import LEEWAY
from lendjax.arrays.waterfill import Filled, budget_scale, fill_finely
from lendjax.model.market import Market
from lendjax.model.responses import best_rungs, constraints_of

DRIFT = 16  # how many rounding errors a solver's margins may drift from its prices


class Iterate(NamedTuple):
    """A solver's shares, with the bound on their error."""

    shares: Float[Array, "*links"]
    fills: Float[Array, " n"]
    lent: Float[Array, " m"]
    positions: Float[Array, " n"]
    supply: Filled  # what lenders offer at `positions`, from which the active set is read
    residual: Float[Array, ""]
    rungs: Int[Array, " m"] | None  # with tiers, the supply is that of the market on these


def budget_error(market: Market, miss: Float[Array, " m"]) -> Float[Array, ""]:
    """Bound the effect on any share or position of missing the budgets by the fractions `miss`.

    In the worst case, the whole miss falls on the smallest borrower. It then counts three times:
    once directly, and twice as excess supply.
    """
    beyond = miss - LEEWAY * constraints_of(market).rounding
    amounts = beyond * jnp.where(beyond > 0, market.budgets, 0)
    smallest = jnp.min(jnp.where(market.demands > 0, market.demands, jnp.inf), axis=0)
    return 3 * total(amounts) / smallest


def _if_priced(residual: Float[Array, ""], levels: Float[Array, " m"]) -> Float[Array, ""]:
    """Make the residual NaN if a level is. Such a lender would otherwise show no error."""
    return jnp.where(jnp.any(jnp.isnan(levels)), jnp.nan, residual)


def certify(
    market: Market, shares: Float[Array, "*links"], levels: Float[Array, " m"], tol: Array
) -> Iterate:
    """Compare feasible `shares` with the supply at their positions. `levels` is only a guess."""
    layout, positions = market.layout, 1 - market.fills(shares)
    market = market.on(rungs := best_rungs(market, positions))
    supply = fill_finely(constraints_of(market), market.spreads(positions), levels)
    gaps = supply.shares - shares
    farthest = layout.max_by_lender(jnp.abs(gaps))
    # A tiny lender would meet the tolerance with any loans at all. Its total must still be right in
    # relative terms, so its loans are replaced by its supply.
    astray = ratio(market.lent(jnp.abs(gaps)), market.lent(supply.shares + shares))
    tiny = layout.max_by_lender(jnp.maximum(supply.shares, shares)) <= jnp.sqrt(tol)
    replies = layout.of_lender(tiny & (farthest <= tol) & (astray > tol / 8))
    returned = jnp.where(replies, supply.shares, shares)
    fills, lent = market.fills(returned), market.lent(returned)
    # Each lender's supply repeats the rounding error of the position, so the excess multiplies that
    # error by the number of lenders. It is no larger than the rounding of the costs, and is not
    # counted.
    rounding = 4 * epsilon(shares) * market.fills((gaps != 0).astype(shares.dtype))
    excess = jnp.max(jnp.abs(market.fills(gaps)) - rounding, initial=0)
    moved = jnp.max(jnp.abs(1 - positions - fills))
    miss = jnp.maximum(supply.miss, budget_scale(market.budgets, supply.levels, lent)[1])
    residual = jnp.max(farthest) + 2 * excess + moved + jnp.max(miss)
    residual = _if_priced(residual + budget_error(market, supply.miss), supply.levels)
    return Iterate(returned, fills, lent, positions, supply, residual, rungs)


def certify_supply(
    market: Market,
    shares: Float[Array, "*links"],
    positions: Float[Array, " n"],
    levels: Float[Array, " m"],
    rungs: Int[Array, " m"] | None,
) -> Iterate:
    """Check that `shares` are the supply at these prices, and that they clear the market.

    A lender that overspends is scaled back onto its budget. This needs no water-filling, so it
    costs a small part of `certify`. `rungs` must be the `best_rungs` at these positions.
    """
    market = market.on(rungs)
    layout, spent = market.layout, market.lent(shares)
    scale, miss = budget_scale(market.budgets, levels, spent)
    shares = shares * layout.of_lender(scale)
    fills, lent = market.fills(shares), spent * scale
    offered = clamp(market.spreads(positions) - layout.of_lender(levels), market.caps)
    rounding = epsilon(shares) * (2 * DRIFT + 2 * jnp.abs(market.costs))
    drift = layout.by_lender(jnp.maximum(jnp.abs(shares - offered) - rounding, 0))
    excess = jnp.where(market.demands > 0, fills - (1 - positions), 0)
    by_lender = jnp.where(market.budgets > 0, jnp.maximum(drift, miss), lent)
    residual = 2 * jnp.max(jnp.abs(excess)) + jnp.max(by_lender) + budget_error(market, miss)
    supply = Filled(shares, levels, spent, miss)
    return Iterate(shares, fills, lent, positions, supply, _if_priced(residual, levels), rungs)
