"""One game without units, as the solvers and the dynamics see it.

Amounts are divided by `unit`, which is near the total demand, and rates by the corridor's `width`.
The code uses these terms throughout:

| term | meaning |
| --- | --- |
| share | a loan over its borrower's demand, s_ij / d_j |
| fill | the sum of a borrower's shares, S_j / d_j |
| position | where a rate lies in the corridor, from 0 at the floor to 1: p_j = 1 − fill |
| spread | what a unit lent earns above the floor: the position less the link's cost κ_ij |
| level | the Lagrange multiplier λ_i of a lender's budget, which is its shadow price |
| margin | the spread less the level |
| depth | the demand of a link's borrower |
| cap | a link's limit, as a share |
| line | one of several links of the same lender and borrower, each with a cost and a limit |
| offset | the share that a pair's cheaper lines hold by the time that a line is used |
| rung | the cash of one of a lender's tiers, as `rungs.py` explains |

Stigma is already in the demands and the costs here, as `framework.py` explains.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from lendjax.arrays.arithmetic import dots, epsilon, flushed, power_of_two, ratio
from lendjax.arrays.layout import Layout, Window, row
from lendjax.arrays.method import BREAK_EVEN
from lendjax.model.framework import mean_stigma, reduced
from lendjax.model.rungs import Rungs
from lendjax.model.terms import Terms


class Market(NamedTuple):
    """A game's numbers without units, on the links of its layout."""

    layout: Layout
    budgets: Float[Array, " m"]
    demands: Float[Array, " n"]
    depths: Float[Array, "*links"]  # the demand of each link's borrower
    costs: Float[Array, "*links"]
    limits: Float[Array, "*links"]
    caps: Float[Array, "*links"]  # the limits as shares; zero for a borrower without demand
    unit: Float[Array, ""]
    width: Float[Array, ""]
    ceiling: Float[Array, ""]
    ahead: Float[Array, "*links"] | None  # the limits of cheaper lines, if any pair has several
    rungs: Rungs | None
    stigma: Float[Array, "#n"] | None  # in the unit of the rates, which it only has to be added to

    @classmethod
    def of(cls, layout: Layout, terms: Terms) -> "Market":
        stigma, terms = terms.stigma, reduced(layout, terms)
        # Scaling all amounts only scales the loans, so any constant serves as the unit. A power of
        # two loses no bits, and a constant keeps infinite amounts out of the derivatives.
        unit = power_of_two(lax.stop_gradient(jnp.sum(terms.demands)))
        width = terms.r_max - terms.r_min
        demands = flushed(terms.demands * (1 / unit))

        def links(value: Array | None, absent: float) -> Array:
            return layout.place(jnp.asarray(absent if value is None else value, width.dtype))

        limits = links(terms.limits, jnp.inf) * (1 / unit)
        per_demand = layout.of_borrower(ratio(1, demands))
        unlimited = limits == jnp.inf
        caps = jnp.where(unlimited, 0, limits) * per_demand
        caps = jnp.where(unlimited & (per_demand > 0), jnp.inf, caps)
        costs = links(terms.costs, 0)
        if terms.lender_costs is not None:
            costs += layout.of_lender(terms.lender_costs)
        costs *= 1 / width
        budgets, depths = flushed(terms.budgets * (1 / unit)), layout.of_borrower(demands)
        ahead = None if layout.lines is None else layout.lines.ahead(costs, limits)
        rungs = None if terms.rungs is None else terms.rungs.scaled(1 / unit, 1 / width)
        of_links, units = (depths, costs, limits, caps), (unit, width, terms.r_max)
        return cls(layout, budgets, demands, *of_links, *units, ahead, rungs, stigma)

    @property
    def open(self) -> Bool[Array, "*links"]:
        """The links that can carry a loan."""
        return (self.caps > 0) & (self.layout.of_lender(self.budgets) > 0)

    @property
    def too_dear(self) -> Bool[Array, "*links"]:
        """The links whose cost takes all of the corridor's width, to within rounding."""
        return self.costs >= 1 - BREAK_EVEN * epsilon(self.costs)

    @property
    def crowds(self) -> Float[Array, " n"]:
        """One more than the number of lenders that can lend to each borrower."""
        return 1 + self.fills(self.open.astype(self.demands.dtype))

    @property
    def active_lenders(self) -> Float[Array, ""]:
        """How many lenders have a budget, and at least one."""
        return jnp.maximum(jnp.sum((self.budgets > 0).astype(self.budgets.dtype)), 1)

    def lender(self, window: Window) -> "Market":
        """The market with only the lender of this `window` in it."""
        demands = window.borrowers(self.demands)
        return self._replace(
            layout=window.layout,
            budgets=row(self.budgets, window.lender),
            demands=demands,
            depths=demands[None],
            costs=window.links(self.costs),
            limits=window.links(self.limits),
            caps=window.links(self.caps),
            ahead=None if self.ahead is None else window.links(self.ahead),
            rungs=None if self.rungs is None else self.rungs.of_lender(window.lender),
        )

    def on(self, rungs: Int[Array, " m"] | None) -> "Market":
        """The market without tiers in which each lender stays on its own of these `rungs`."""
        if self.rungs is None or rungs is None:
            return self
        costs = self.costs + self.layout.of_lender(self.rungs.premium(rungs))
        return self._replace(budgets=self.rungs.end(rungs, self.budgets), costs=costs, rungs=None)

    def given_up(self, shares: Float[Array, "*links"]) -> Float[Array, " m"] | float:
        """The premiums that each lender loses, beyond those that are in its costs."""
        return 0.0 if self.rungs is None else self.rungs.given_up(self.lent(shares))

    def offsets(self, scores: Float[Array, "*links"]) -> Float[Array, "*links"] | float:
        """Each line's offset. One that is far above its `scores` is cut off, and stays finite."""
        if self.ahead is None:
            return 0.0
        most = lax.stop_gradient(1 + 2 * jnp.maximum(scores, 0))
        far = self.ahead > most * self.depths
        return jnp.where(far, most, ratio(jnp.where(far, 0, self.ahead), self.depths))

    def squares(self, shares: Float[Array, "*links"]) -> Float[Array, "*links"]:
        """The square of each pair's total, spread over its lines."""
        return shares * self.layout.by_pair(shares)

    def shares(self, allocation: Float[Array, "*links"]) -> Float[Array, "*links"]:
        return ratio(allocation * (1 / self.unit), self.depths)

    def allocation(self, shares: Float[Array, "*links"]) -> Float[Array, "*links"]:
        return shares * (self.depths * self.unit)

    def fills(self, shares: Float[Array, "*links"]) -> Float[Array, " n"]:
        """Each borrower's fill, S_j / d_j."""
        return self.layout.by_borrower(shares)

    def lent(self, shares: Float[Array, "*links"]) -> Float[Array, " m"]:
        """Each lender's sum of demand × share, which for loans is its total."""
        return self.layout.by_lender(shares, self.depths)

    def spreads(self, positions: Float[Array, " n"]) -> Float[Array, "*links"]:
        """What a unit lent earns above the floor: p_j − κ_ij."""
        return self.layout.of_borrower(positions) - self.costs

    def rates(self, fills: Float[Array, " n"]) -> Float[Array, " n"]:
        rates = self.ceiling - self.width * fills
        return rates if self.stigma is None else rates + self.stigma

    def mean_rate(self, fills: Float[Array, " n"]) -> Float[Array, ""]:
        """The market rate: the mean of the rates by volume, or the ceiling if nothing is lent."""
        rate = self.market_rate(fill_moments(self.demands, fills))
        if self.stigma is not None:
            rate += mean_stigma(self.stigma, self.demands * fills)
        return rate

    def market_rate(self, moments: Float[Array, " 2"]) -> Float[Array, ""]:
        """The market rate without stigma, from `fill_moments`."""
        # Scaling to order one keeps the derivative finite in a market that barely trades.
        volume, weighted = ratio(moments, lax.stop_gradient(moments[0]))
        return self.ceiling - self.width * ratio(weighted, volume)


def fill_moments(demands: Float[Array, " n"], fills: Float[Array, " n"]) -> Float[Array, " 2"]:
    """The two sums behind the market rate: Σ d_j fill_j, and Σ d_j fill_j²."""
    return dots(jnp.stack([fills, fills**2]), demands)
