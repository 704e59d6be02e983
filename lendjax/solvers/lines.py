"""Reduce a game with several lines on a pair to one that any solver takes.

A lender fills a pair's cheapest line first, and its markup is on the pair's total. So the game has
the equilibrium of one in which every line is a link of its own, with a cost that is raised by

    w × (the limits of the pair's cheaper lines) / d_j.

This offset is made anew for each solve, so it follows shocks and corridors, and has derivatives.
"""

from dataclasses import replace

import jax.numpy as jnp
from jaxtyping import Array, Float

from lendjax.arrays.failure import shield
from lendjax.arrays.layout import Layout
from lendjax.arrays.sparse import Sparse
from lendjax.model.market import Market
from lendjax.model.terms import Terms, screen
from lendjax.solvers.base import Attempt


def apart(layout: Layout) -> Layout:
    """The same links, each of which counts as a pair of its own."""
    return replace(layout, lines=None) if isinstance(layout, Sparse) else layout


def with_offsets(layout: Layout, terms: Terms) -> Terms:
    """The terms of the reduced game, whose layout is `apart(layout)`."""
    if layout.lines is None:
        return terms
    own = 0 if terms.costs is None else terms.costs
    return terms._replace(costs=own + layout.pairs(_offsets(layout, terms)))


def with_own_costs(layout: Layout, terms: Terms, found: Attempt) -> Attempt:
    """Give the offsets back to the utilities of the reduced game: they are markup, not cost."""
    if layout.lines is None:
        return found
    outcome, offsets = found.outcome, shield(_offsets(layout, terms), ~found.failed)
    earned = layout.by_lender(offsets * layout.place(outcome.loans))
    return found._replace(outcome=outcome._replace(utilities=outcome.utilities + earned))


def _offsets(layout: Layout, terms: Terms) -> Float[Array, "*links"]:
    market = Market.of(layout, screen(terms)[1])
    return market.width * jnp.asarray(market.offsets(1 - market.costs))
