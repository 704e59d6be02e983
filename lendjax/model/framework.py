"""Restate a game with tiers or stigma in the terms that the rest of the code knows.

A borrower with the stigma σ_j would pay up to r_max + σ_j, so its rate is

    r_j = r_max + σ_j − (w + σ_j) S_j / d_j.

That is σ_j above the rate of an ordinary borrower with the demand d_j w / (w + σ_j). To a lender,
the difference is a cost of −σ_j. Tiers become a cost and `Rungs`, as `rungs.py` explains.
"""

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from lendjax.arrays.arithmetic import ratio
from lendjax.arrays.layout import Layout
from lendjax.model.rungs import rungs_of
from lendjax.model.terms import Terms
from lendjax.model.tiers import tiers_of


def reduced(layout: Layout, terms: Terms) -> Terms:
    """The game with the same loans that has no stigma, and rungs in place of tiers."""
    if terms.stigma is not None:
        stigma = jnp.broadcast_to(terms.stigma, terms.demands.shape)
        width = terms.r_max - terms.r_min
        costs = jnp.zeros_like(width) if terms.costs is None else terms.costs
        demands, costs = terms.demands / (1 + stigma / width), layout.plus_borrowers(costs, -stigma)
        terms = terms._replace(demands=demands, costs=costs, stigma=None)
    if terms.quotas is not None and terms.premiums is not None:
        tiers = tiers_of(terms.budgets, terms.quotas, terms.premiums)
        first, rungs = rungs_of(terms.budgets, tiers)
        terms = terms._replace(quotas=None, premiums=None, lender_costs=first, rungs=rungs)
    return terms


def mean_stigma(stigma: Array, borrowed: Float[Array, " n"]) -> Float[Array, ""]:
    """What stigma adds to the market rate: its mean by volume, or zero if nothing is lent."""
    # Scaling to order one keeps the derivative finite in a market that barely trades.
    weights = ratio(borrowed, lax.stop_gradient(jnp.sum(borrowed)))
    return ratio(jnp.sum(stigma * weights), jnp.sum(weights))
