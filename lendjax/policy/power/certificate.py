"""A bound on the error of the competitive market rate, from any feasible loans and any levels.

With the positions p that the loans lead to, each link has a margin p_j − κ_ij − μ_i. At the
optimum a link with a positive margin is full, and one with a negative margin is empty. What is
amiss bounds the error Δf of the borrowers' fills in two ways, and the smaller bound is used.

- The duality gap is at least Σ_j d_j Δf_j² / 2. This forgives small banks their errors.
- The loans are exactly optimal in a market with slightly other costs and bounds. Other costs move a
  fill by no more than their changes along one path of links, which meets each lender once. This
  forgives routes whose costs are all but tied, between which loans move very slowly.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from lendjax.kernels.arithmetic import clamp, ratio
from lendjax.model.market import Market


def rate_error(
    market: Market, shares: Float[Array, "*links"], levels: Float[Array, " m"]
) -> Float[Array, ""]:
    """That bound over the width; or the worst link's distance from optimality, if it is larger."""
    layout, fills = market.layout, market.fills(shares)
    margins = market.spreads(1 - fills) - layout.of_lender(levels)
    # No optimal loan exceeds its limit or its lender's budget, or earns less than it costs.
    affordable = ratio(layout.of_lender(market.budgets), market.depths)
    most = jnp.maximum(clamp(jnp.minimum(1 - market.costs, affordable), market.caps), shares)
    # How far each loan is from the bound that its margin points to.
    distances = jnp.where(margins > 0, most - shares, shares)
    margins = jnp.abs(margins)
    unspent = jnp.where(levels > 0, jnp.abs(market.budgets - market.lent(shares)), 0)
    gap = jnp.sum(market.lent(margins * distances) + levels * unspent)

    # In the other market, each link has either another bound or another cost: the lesser change.
    demands, reach = market.demands, market.fills(most)
    volume = jnp.sum(demands * fills)
    moves_bound = distances * market.depths <= margins * volume
    displaced = jnp.sum(2 * market.lent(jnp.where(moves_bound, distances, 0)) + unspent)
    along_path = 2 * jnp.sum(layout.max_by_lender(jnp.where(moves_bound, 0, margins)))
    farthest = jnp.minimum(along_path, reach)

    def change(weights: Array) -> Array:
        """A bound on |Σ_j d_j × weight_j × Δf_j|."""
        weights = jnp.where(reach > 0, jnp.abs(weights), 0)
        by_gap = jnp.sqrt(2 * gap * jnp.sum(demands * weights**2))
        by_path = jnp.sum(demands * weights * farthest) + displaced * jnp.max(weights)
        return jnp.minimum(by_gap, by_path)

    # The market rate lies Σ d f² / Σ d f below the ceiling.
    mean = ratio(jnp.sum(demands * fills**2), volume)
    largest = jnp.minimum(farthest + ratio(displaced, demands), reach)
    squares = jnp.minimum(2 * gap, change(largest))
    moved = change(2 * fills - mean) + squares
    least_volume = volume - change(jnp.ones_like(fills))
    error = jnp.where(moved == 0, 0, moved / jnp.maximum(least_volume, 0))
    return jnp.maximum(error, jnp.max(jnp.minimum(margins, distances)))
