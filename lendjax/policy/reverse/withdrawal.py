"""Estimate how much each lender's withdrawal moves the market rate, with one solve.

The derivative by the budget would not do. It is zero for a lender whose budget is slack, and too
large for one that has already left. So this takes the loans that each lender would make at the
present rates, and multiplies them by the effect on the rate of extra supply to each borrower.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from lendjax.arrays.dense import Dense
from lendjax.model.checks import FRAMEWORK, FRICTIONS
from lendjax.model.market import Market
from lendjax.model.terms import Terms
from lendjax.solvers.driver import Driver
from lendjax.solvers.supply import supply_at


def rate_and_effects(
    driver: Driver,
    terms_at: Callable[[Array], Terms],
    point: Float[Array, " d"],
    budgets: Float[Array, " m"],
    near: Float[Array, " n"] | None = None,
) -> tuple[Float[Array, ""], Float[Array, " d"], Float[Array, " m"]]:
    """The rate of `terms_at(point)`, its gradient, and the effect of losing each of `budgets`.

    The effects are to first order, and right up to a positive factor. A failure gives a NaN rate.
    """
    terms, layout = terms_at(point), driver.layout
    width = terms.r_max - terms.r_min
    if isinstance(layout, Dense) and terms.fields.keys().isdisjoint(FRICTIONS + FRAMEWORK):
        rate, slopes = jax.value_and_grad(lambda x: driver.rate(terms_at(x))[0])(point)
        level = terms.position_of(rate)
        return rate, slopes, jnp.minimum(budgets / jnp.sum(terms.demands), level)

    market = Market.of(layout, terms._replace(budgets=budgets))

    def with_outside(point: Array, outside: Float[Array, " n"]) -> tuple[Array, tuple]:
        # To the lenders, a share of a borrower's demand that is met elsewhere is just a cost.
        moved = terms_at(point)
        costs = 0 if moved.costs is None else layout.place(moved.costs)
        costs = layout.pairs(costs + width * layout.of_borrower(outside))
        found = driver.solve(moved._replace(costs=costs), near=near)
        fills = lax.stop_gradient(1 - terms.position_of(found.rates))
        direct = market.mean_rate(fills + outside)
        rate = jnp.where(found.converged, found.market_rate, jnp.nan)
        return found.market_rate + direct, (rate, fills)

    gradient = jax.grad(with_outside, (0, 1), has_aux=True)
    (slopes, by_outside), (rate, fills) = gradient(point, jnp.zeros_like(terms.demands))
    shares = supply_at(driver, terms._replace(budgets=budgets), 1 - fills)
    return rate, slopes, -layout.by_lender(shares, layout.of_borrower(by_outside))
