"""The public functions of a game and an allocation.

Batch axes of the two broadcast. Loans to a borrower without demand are ignored. An allocation is a
matrix of lenders by borrowers, or one loan per link if the game has links.
"""

from collections.abc import Callable
from typing import TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from lendjax.devices import dispatch
from lendjax.devices.frame import Per
from lendjax.kernels.failure import mark
from lendjax.kernels.layout import Layout
from lendjax.model import responses
from lendjax.model.game import Game, as_allocation, require_game
from lendjax.model.inputs import Numbers
from lendjax.model.market import Market
from lendjax.model.networks import library
from lendjax.model.terms import Terms, framed, screen

Figures = TypeVar("Figures", Array, np.ndarray)


def rates(game: Game, allocation: Numbers) -> Float[Array, "*batch n"]:
    """The rate each borrower offers: r_j = r_max − w S_j / d_j, with w = r_max − r_min.

    >>> rates(Game([5, 5], [4, 8], 1, 3), [[1, 1], [1, 1]]).tolist()
    [2.0, 2.5]
    """
    return _apply(_rates, game, allocation, "borrower")


def utilities(game: Game, allocation: Numbers) -> Float[Array, "*batch m"]:
    """What each lender earns above the floor: u_i = Σ_j (r_j − r_min − k_ij) s_ij.

    >>> utilities(Game([5, 5], [4, 8], 1, 3), [[1, 1], [1, 1]]).tolist()
    [2.5, 2.5]
    """
    return _apply(_utilities, game, allocation, "lender")


def potential(game: Game, allocation: Numbers) -> Float[Array, "*batch"]:
    """Φ = Σ_ij (w − k_ij) s_ij − w Σ_j (Σ_i s_ij² + S_j²) / (2 d_j), largest at the equilibrium.

    >>> float(potential(Game([5, 5], [4, 8], 1, 3), [[1, 1], [1, 1]]))
    5.75
    """
    return _apply(_potential, game, allocation)


def best_response(game: Game, allocation: Numbers) -> Float[Array, "..."]:
    """The best that each lender can do against the others' loans in `allocation`.

    >>> best_response(Game([9, 1], [8], 1, 3), [[0], [2]]).tolist()
    [[3.0], [1.0]]
    """
    return _apply(_best_response, game, allocation, "pair")


def project(game: Game, allocation: Numbers) -> Float[Array, "..."]:
    """The allocation within budgets and limits that is closest in the Euclidean norm.

    >>> project(Game([3], [4, 8, 8], 1, 3), [[3, 2, -1]]).tolist()
    [[2.0, 1.0, 0.0]]
    """
    return _apply(_project, game, allocation, "pair")


def nash_gap(game: Game, allocation: Numbers) -> Float[Array, "*batch"]:
    """The most that any lender gains by deviating from a feasible allocation.

    >>> float(nash_gap(Game([9], [8], 1, 3), [[0]]))
    4.0
    """
    return _apply(_nash_gap, game, allocation)


def funding_cost(rates: Figures, borrowed: Figures, demands: Figures, r_max: Figures) -> Figures:
    """The mean rate over the last axis of `demands`, with what is unmet borrowed at the ceiling."""
    xp, total = library((rates, demands)), demands.sum(axis=-1)
    saved = (r_max[..., None] - rates) * xp.minimum(borrowed, demands)
    return r_max - saved.sum(axis=-1) / xp.where(total > 0, total, 1)


def own_potential(market: Market, shares: Float[Array, "*links"]) -> Float[Array, " m"]:
    """The terms of the unit-free potential that belong to one lender each."""
    return market.lent((1 - market.costs - shares / 2) * shares)


def whole_potential(market: Market, own: Array, fills: Float[Array, " n"]) -> Float[Array, ""]:
    """Φ in the game's units, from the sum of the lenders' own terms."""
    return (own - jnp.sum(market.demands * fills**2) / 2) * (market.width * market.unit)


def _rates(market: Market, allocation: Array) -> Array:
    return market.rates(market.fills(market.shares(allocation)))


def _utilities(market: Market, allocation: Array) -> Array:
    shares = market.shares(allocation)
    spreads = market.spreads(1 - market.fills(shares))
    return market.lent(spreads * shares) * (market.width * market.unit)


def _potential(market: Market, allocation: Array) -> Array:
    shares = market.shares(allocation)
    return whole_potential(market, jnp.sum(own_potential(market, shares)), market.fills(shares))


def _best_response(market: Market, allocation: Array) -> Array:
    shares = market.shares(allocation)
    best = responses.reply(market, shares, market.fills(shares))
    return market.layout.pairs(market.allocation(best.shares))


def _project(market: Market, allocation: Array) -> Array:
    return market.layout.pairs(
        responses.nearest(market, allocation * (1 / market.unit)) * market.unit
    )


def _nash_gap(market: Market, allocation: Array) -> Array:
    shares = market.shares(allocation)
    best = responses.reply(market, shares, market.fills(shares))
    return jnp.max(responses.gains(market, shares, best)) * (market.width * market.unit)


class _Payoff(eqx.Module):
    function: Callable[[Market, Array], Array]
    layout: Layout

    def __call__(self, terms: Terms, allocation: Array) -> Array:
        valid, safe, loans = screen(terms, allocation)
        assert loans is not None
        result = self.function(Market.of(self.layout, safe), self.layout.place(loans))
        return mark(result, (terms, allocation), void=~valid)


def _apply(
    function: Callable[[Market, Array], Array],
    game: Game,
    allocation: Numbers,
    per: Per = "game",
) -> Array:
    require_game(game)
    loans, batch = as_allocation(game, allocation, "allocation")
    frame, terms = framed(game, batch)
    arguments, load = (terms, frame.take(loans)), frame.load(iterative=False)
    result = dispatch.run(_Payoff(function, frame.layout), arguments, frame.batch, load)
    return frame.give((result, per))[0]
