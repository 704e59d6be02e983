"""A bound on the error of the competitive market rate, from any feasible loans and any levels.

The loans lead to positions p, so each link has a margin p_j − κ_ij − μ_i. At the optimum, a link
with a positive margin is full, and one with a negative margin is empty. Violations of this bound
the error Δf of the borrowers' fills in two ways, and the smaller bound is used.

- The duality gap is at least Σ_j d_j Δf_j² / 2. This bound is good if only small banks are off.
- The loans are exactly optimal in a market with slightly different costs and bounds. Changing costs
  moves a fill by at most the sum of the changes along one path of links, which visits each lender
  once. This bound is good if routes have almost equal costs, so that loans shift slowly between
  them.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from lendjax.arrays.arithmetic import clamp, dots, ratio
from lendjax.arrays.tracing import varying
from lendjax.model.framework import mean_stigma
from lendjax.model.market import Market, fill_moments


def rate_error(
    market: Market, shares: Float[Array, "*links"], levels: Float[Array, " m"]
) -> Float[Array, ""]:
    """The bound, as a share of the width. It is at least each link's distance from optimality."""
    layout, fills = market.layout, market.fills(shares)
    margins = market.spreads(1 - fills) - layout.of_lender(levels)
    # No optimal loan exceeds its limit or its lender's budget, or earns less than it costs.
    affordable = ratio(layout.of_lender(market.budgets), market.depths)
    most = jnp.maximum(clamp(jnp.minimum(1 - market.costs, affordable), market.caps), shares)
    # How far each loan is from the bound that its margin points to.
    distances = jnp.where(margins > 0, most - shares, shares)
    margins = jnp.abs(margins)
    unspent = _off_budget(market, levels, market.lent(shares))

    # In that nearby market, each link changes either its bound or its cost, whichever is less.
    demands, reach = market.demands, market.fills(most)
    volume, weighted = fill_moments(demands, fills)
    moves_bound = distances * market.depths <= margins * volume
    by_lender = [
        market.lent(margins * distances) + levels * unspent,
        2 * market.lent(jnp.where(moves_bound, distances, 0)) + unspent,
        2 * layout.max_by_lender(jnp.where(moves_bound, 0, margins)),
    ]
    gap, displaced, along_path = dots(jnp.stack(by_lender), jnp.ones_like(levels))
    farthest = jnp.minimum(along_path, reach)

    # The market rate lies Σ d f² / Σ d f below the ceiling. Its error follows from three sums of
    # the form Σ_j d_j × weight_j × Δf_j, the last of which bounds Σ_j d_j Δf_j².
    largest = jnp.minimum(farthest + ratio(displaced, demands), reach)
    ones = varying(jnp.ones_like(fills), fills)  # on an explicit mesh, vmap stacks no constant
    slopes = 2 * fills - ratio(weighted, volume)
    if market.stigma is not None:
        slopes -= (market.stigma - mean_stigma(market.stigma, demands * fills)) / market.width
    weights = jnp.stack([ones, slopes, largest])
    weights = jnp.where(reach[None] > 0, jnp.abs(weights), 0)
    by_gap = jnp.sqrt(2 * gap * dots(weights**2, demands))
    by_path = dots(weights, demands * farthest) + displaced * jnp.max(weights, axis=1)
    lost_volume, linear, squares = jnp.minimum(by_gap, by_path)

    moved = linear + jnp.minimum(squares, 2 * gap)
    error = jnp.where(moved == 0, 0, moved / jnp.maximum(volume - lost_volume, 0))
    return jnp.maximum(error, jnp.max(jnp.minimum(margins, distances)))


def _off_budget(market: Market, levels: Float[Array, " m"], lent: Float[Array, " m"]) -> Array:
    """How far each lender's total is from one that goes with its level."""
    if market.rungs is None:
        return jnp.where(levels > 0, jnp.abs(market.budgets - lent), 0)
    least, most = market.rungs.wanted(levels, market.budgets)
    return jnp.maximum(least - lent, 0) + jnp.maximum(lent - most, 0)
