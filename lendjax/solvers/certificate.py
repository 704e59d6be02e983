"""A bound on the error of the shares that a solver returns, computed from them afresh.

Let s(p) be what lenders supply at positions p, and γ_j(p) = S_j(p) / d_j − (1 − p_j) the excess.
The Jacobian of γ has no positive entry off its diagonal and row sums of at least one, so
|p − p*| ≤ max |γ|. A level moves no further than the positions do, which leaves every share of
s(p) within 2 max |γ| of the equilibrium's, however small its borrower.

Levels that miss a budget give the supply of another game. `budget_error` adds what that can do to a
share, except for a miss within the rounding of the lender's sum, which no float could resolve.

Nothing here reads a sum or a margin that a solver carried from step to step, since those drift.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from lendjax.kernels.arithmetic import clamp, epsilon, ratio, total
from lendjax.kernels.waterfill import LEEWAY, Filled, budget_scale, fill_finely
from lendjax.model.market import Market
from lendjax.model.responses import constraints_of

DRIFT = 16  # roundings by which a solver's margins may stand off its prices


class Iterate(NamedTuple):
    """A solver's own shares, with the evidence of how good they are."""

    shares: Float[Array, "*links"]
    fills: Float[Array, " n"]
    lent: Float[Array, " m"]
    positions: Float[Array, " n"]
    supply: Filled  # what lenders offer at `positions`: it tells which bounds hold
    residual: Float[Array, ""]


def budget_error(market: Market, miss: Float[Array, " m"]) -> Float[Array, ""]:
    """A bound on what these relative misses of the budgets do to any share or position.

    At worst all that is missed belongs to the smallest borrower. It moves that borrower's shares
    once by itself, and twice as an excess.
    """
    beyond = miss - LEEWAY * constraints_of(market).rounding
    amounts = beyond * jnp.where(beyond > 0, market.budgets, 0)
    smallest = jnp.min(jnp.where(market.demands > 0, market.demands, jnp.inf), axis=0)
    return 3 * total(amounts) / smallest


def _if_priced(residual: Float[Array, ""], levels: Float[Array, " m"]) -> Float[Array, ""]:
    """At a level that is NaN a lender seems to supply nothing, and to miss no budget."""
    return jnp.where(jnp.any(jnp.isnan(levels)), jnp.nan, residual)


def certify(
    market: Market, shares: Float[Array, "*links"], levels: Float[Array, " m"], tol: Array
) -> Iterate:
    """Compare any feasible `shares` with the supply at their own positions; `levels` is a guess."""
    layout, positions = market.layout, 1 - market.fills(shares)
    supply = fill_finely(constraints_of(market), market.spreads(positions), levels)
    gaps = supply.shares - shares
    farthest = layout.max_by_lender(jnp.abs(gaps))
    # A lender far below the tolerance passes it with any loans at all. Yet its total, and its
    # weight in the market rate, must be right in relative terms, so it makes one last reply.
    astray = ratio(market.lent(jnp.abs(gaps)), market.lent(supply.shares + shares))
    tiny = layout.max_by_lender(jnp.maximum(supply.shares, shares)) <= jnp.sqrt(tol)
    replies = layout.of_lender(tiny & (farthest <= tol) & (astray > tol / 8))
    returned = jnp.where(replies, supply.shares, shares)
    fills, lent = market.fills(returned), market.lent(returned)
    # Every lender answers to the last bits of a position, so the excess repeats that rounding once
    # per lender. It is worth no more than the rounding of the costs, and is not counted.
    rounding = 4 * epsilon(shares) * market.fills((gaps != 0).astype(shares.dtype))
    excess = jnp.max(jnp.abs(market.fills(gaps)) - rounding, initial=0)
    moved = jnp.max(jnp.abs(1 - positions - fills))
    miss = jnp.maximum(supply.miss, budget_scale(market.budgets, supply.levels, lent)[1])
    residual = jnp.max(farthest) + 2 * excess + moved + jnp.max(miss)
    residual = _if_priced(residual + budget_error(market, supply.miss), supply.levels)
    return Iterate(returned, fills, lent, positions, supply, residual)


def certify_supply(
    market: Market,
    shares: Float[Array, "*links"],
    positions: Float[Array, " n"],
    levels: Float[Array, " m"],
) -> Iterate:
    """Check that `shares` are the supply at these prices, and that they clear the market.

    A lender that overspends is scaled back onto its budget. This needs no water-filling, so it
    costs a small part of `certify`.
    """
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
    return Iterate(shares, fills, lent, positions, supply, _if_priced(residual, levels))
