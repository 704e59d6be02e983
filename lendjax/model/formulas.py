"""The paper's formulas, for one market and one allocation.

With tiers, a utility and Φ lose the premiums that lending gives up. With stigma, a borrower has its
own r_max and w. Loans and results are in the user's units. `solvers/evaluation.py` offers these
functions to users, for a batch of games.
"""

from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from lendjax.model import responses
from lendjax.model.inputs.networks import library
from lendjax.model.market import Market

Figures = TypeVar("Figures", Array, np.ndarray)


def rates(market: Market, loans: Float[Array, "*links"]) -> Float[Array, " n"]:
    """The rate that each borrower offers: r_j = r_max − w S_j / d_j."""
    return market.rates(market.fills(market.shares(loans)))


def utilities(market: Market, loans: Float[Array, "*links"]) -> Float[Array, " m"]:
    """What each lender earns above the floor: u_i = Σ_j (r_j − r_min − k_ij) s_ij."""
    shares = market.shares(loans)
    spreads = market.spreads(1 - market.fills(shares))
    earned = market.lent(spreads * shares) - market.given_up(shares)
    return earned * (market.width * market.unit)


def potential(market: Market, loans: Float[Array, "*links"]) -> Float[Array, ""]:
    """The potential: Φ = Σ_ij (w − k_ij) s_ij − w Σ_j (Σ_i s_ij² + S_j²) / (2 d_j)."""
    shares = market.shares(loans)
    return whole_potential(market, jnp.sum(own_potential(market, shares)), market.fills(shares))


def own_potential(market: Market, shares: Float[Array, "*links"]) -> Float[Array, " m"]:
    """The terms of Φ that depend on one lender's loans alone, without units."""
    own = market.lent((1 - market.costs - market.layout.by_pair(shares) / 2) * shares)
    return own - market.given_up(shares)


def whole_potential(market: Market, own: Array, fills: Float[Array, " n"]) -> Float[Array, ""]:
    """Φ in the game's units, from the sum of the lenders' own terms."""
    return (own - jnp.sum(market.demands * fills**2) / 2) * (market.width * market.unit)


def best_response(market: Market, loans: Float[Array, "*links"]) -> Float[Array, "*pairs"]:
    """Each lender's best loans, given those of the others."""
    shares = market.shares(loans)
    best = responses.reply(market, shares, market.fills(shares))
    return market.layout.pairs(market.allocation(best.shares))


def project(market: Market, loans: Float[Array, "*links"]) -> Float[Array, "*pairs"]:
    """The nearest loans that are within the budgets and limits."""
    return market.layout.pairs(responses.nearest(market, loans * (1 / market.unit)) * market.unit)


def nash_gap(market: Market, loans: Float[Array, "*links"]) -> Float[Array, ""]:
    """The most that any lender gains by moving to its best response."""
    shares = market.shares(loans)
    best = responses.reply(market, shares, market.fills(shares))
    return jnp.max(responses.gains(market, shares, best)) * (market.width * market.unit)


def funding_cost(rates: Figures, borrowed: Figures, demands: Figures, r_max: Figures) -> Figures:
    """The mean rate over the last axis of `demands`, with what is unmet borrowed at the ceiling."""
    xp, total = library((rates, demands)), demands.sum(axis=-1)
    saved = (r_max[..., None] - rates) * xp.minimum(borrowed, demands)
    return r_max - saved.sum(axis=-1) / xp.where(total > 0, total, 1)
