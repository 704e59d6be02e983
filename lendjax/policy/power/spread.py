"""Where the market rate's spread over the floor comes from.

On every link with a loan, the lender's optimality condition is

    r_j − r_min = k_ij + w s_ij / d_j + μ_i + ν_ij,

in which μ_i and ν_ij are the Lagrange multipliers of its budget and of the link's limit. The
means by volume of the four terms are the parts of the spread. Where a pair has several lines, each
has its own k_ij and ν_ij, and s_ij is their total. With tiers, k_ij includes the premium that the
lender's last unit gives up, and μ_i is what its cash is worth beyond that.
"""

from typing import Literal, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from lendjax.arrays.arithmetic import choose, ratio
from lendjax.arrays.failure import mark
from lendjax.arrays.layout import Layout
from lendjax.arrays.tracing import is_traced
from lendjax.model.batches import Batched
from lendjax.model.framework import mean_stigma
from lendjax.model.market import Market
from lendjax.model.terms import Terms, harmless_unless
from lendjax.pickles import pickled_in
from lendjax.solvers.derivative import first_shares
from lendjax.solvers.solution import Solution
from lendjax.text import PARTS, aligned, span

Conduct: TypeAlias = Literal["cournot", "competitive", "cartel"]

_NEARLY = 0.99  # of a limit: a smaller loan is certainly not held back by it


@pickled_in("lendjax")
class Decomposition(Batched, eqx.Module):
    """The parts of the market rate's spread over the floor, in the unit of the rates.

    Attributes:
        costs: The mean cost of a loan, with any premium that its lender gives up.
        markup: What lenders add because they know that lending more lowers the rate.
        budgets: What scarce budgets add: the mean of their shadow prices.
        limits: What full credit lines add.
        hhi: The Herfindahl–Hirschman index of each borrower's lenders, from 0 to 1, as a mean by
            volume. It is zero if nothing is lent.

    >>> import lendjax as lj
    >>> game = lj.Game([10, 1, 20, 2], [6, 14], r_min=1.0, r_max=4.0)
    >>> round(float(lj.decompose(game).spread), 3)
    0.85
    """

    costs: Float[Array, "*batch"]
    markup: Float[Array, "*batch"]
    budgets: Float[Array, "*batch"]
    limits: Float[Array, "*batch"]
    hhi: Float[Array, "*batch"]

    @property
    def batch_shape(self) -> tuple[int, ...]:
        """The leading axes; `()` for one game."""
        return self.hhi.shape

    @property
    def spread(self) -> Float[Array, "*batch"]:
        """The sum of the four parts, which is the market rate less the floor."""
        return self.costs + self.markup + self.budgets + self.limits

    def __repr__(self) -> str:
        if is_traced(self) or not eqx.is_array(self.hhi):
            return eqx.tree_pformat(self)
        host = jax.device_get(self)
        rows = {words: getattr(host, name) for name, words in PARTS.items()}
        rows |= {"in all": host.spread, "concentration (HHI)": host.hhi}
        cells = [[words, span(np.asarray(values), "z.4g")] for words, values in rows.items()]
        games = f", in {host.hhi.size:,} games" if self.batch_shape else ""
        return "\n".join([f"The market rate's spread over the floor{games}", *aligned(cells)])


def split(
    layout: Layout, given: Terms, solution: Solution, conduct: Conduct = "cournot"
) -> Decomposition:
    """The parts of the spread in one game's `solution`; NaN if that did not converge."""
    solved = solution.converged
    terms = harmless_unless(solved, given)
    solution = jax.tree.map(lambda x: jnp.where(solved, x, jnp.zeros_like(x)), solution)
    if solution._loans is None:
        parts = _without_frictions(terms, solution, conduct)
    else:
        parts = _on_links(Market.of(layout, terms), solution, conduct)
    parts = choose(solution.volume > 0, parts, _without_trade(layout, terms))
    return mark(parts, given, void=~solved)


def _by_volume(amounts: Array, solution: Solution) -> Array:
    """`amounts` over the volume. Scaling first keeps the derivative finite if little is lent."""
    scale = lax.stop_gradient(solution.volume)
    return ratio(ratio(amounts, scale), ratio(solution.volume, scale))


def _markup(conduct: Conduct, own_share: Array, fill: Array) -> Array:
    """The markup: the share of demand that a lender counts as its own under this conduct."""
    return {"cournot": own_share, "competitive": jnp.zeros_like(fill), "cartel": fill}[conduct]


def _without_frictions(terms: Terms, solution: Solution, conduct: Conduct) -> Decomposition:
    """Every borrower has the same lenders in the same proportions, so no loans are needed."""
    weights, fill = _by_volume(solution.lent, solution), solution.volume / jnp.sum(terms.demands)
    hhi, zero = jnp.sum(weights**2), jnp.zeros_like(fill)
    markup = (terms.r_max - terms.r_min) * _markup(conduct, hhi * fill, fill)
    return Decomposition(zero, markup, jnp.sum(weights * solution.shadow_prices), zero, hhi)


def _on_links(market: Market, solution: Solution, conduct: Conduct) -> Decomposition:
    layout, levels = market.layout, solution.shadow_prices / market.width
    loans = layout.place(solution.allocation)
    weights = _by_volume(loans, solution)
    apart = market._replace(costs=market.costs + market.offsets(1 - market.costs))
    shares = market.shares(loans) + first_shares(layout, *lax.stop_gradient((apart, levels)))
    fills, own = layout.of_borrower(market.fills(shares)), layout.by_pair(shares)

    fill = jnp.sum(weights * fills)
    costs = jnp.sum(weights * market.costs)
    markup = _markup(conduct, jnp.sum(weights * own), fill)
    budgets = jnp.sum(_by_volume(solution.lent, solution) * levels)
    limits = 1 - fill - costs - markup - budgets
    if market.rungs is not None:
        premiums = market.rungs.last_given_up(levels, market.budgets)
        given_up = jnp.sum(_by_volume(solution.lent, solution) * premiums)
        costs, budgets = costs + given_up, budgets - given_up
    if market.stigma is not None:  # the market's own costs have it taken off
        costs += mean_stigma(market.stigma, solution.borrowed) / market.width

    # If no limit is reached, the remainder is only the solver's error. It is added to the markup,
    # so that the parts add up and `limits` is exactly zero.
    reached = jnp.any((loans > 0) & (shares >= _NEARLY * market.caps))
    error = lax.stop_gradient(jnp.where(reached, jnp.minimum(limits, 0), limits))
    markup += 0 if conduct == "competitive" else error
    parts = (market.width * part for part in (costs, markup, budgets, limits - error))
    hhi = jnp.sum(weights * jnp.where(fills > 0, ratio(own, fills), 1))
    return Decomposition(*parts, hhi)  # type: ignore[call-arg]


def _without_trade(layout: Layout, terms: Terms) -> Decomposition:
    """If nothing is lent the spread is the whole width, and goes to what stops the lending."""
    width, funded = terms.r_max - terms.r_min, jnp.any(terms.budgets > 0)
    # With no costs, any open link would carry a loan.
    is_free = terms.costs is None and not terms.has_framework
    linked = jnp.array(False) if is_free else jnp.any(Market.of(layout, terms).open)
    costs, budgets, limits = (jnp.where(x, width, 0) for x in (linked, ~funded, funded & ~linked))
    return Decomposition(costs, jnp.zeros_like(width), budgets, limits, jnp.zeros_like(width))
