"""Estimate how much each lender's withdrawal moves the market rate, with one solve.

The derivative by the budget would not do. It is zero for a lender whose budget is slack, and too
large for one that has already left. So this takes the loans that each lender would make at the
present rates, and multiplies them by the effect on the rate of extra supply to each borrower.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from lendjax.arrays.dense import Dense
from lendjax.arrays.waterfill import fill_finely
from lendjax.devices import lowering
from lendjax.model.checks import FRAMEWORK, FRICTIONS
from lendjax.model.market import Market
from lendjax.model.responses import best_rungs, constraints_of
from lendjax.model.terms import Terms
from lendjax.native.cuda.gpu import Gpu
from lendjax.solvers import kernel
from lendjax.solvers.api import Driver
from lendjax.solvers.base import Problem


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
    stop = driver.stop._replace(max_steps=jnp.zeros_like(driver.stop.max_steps))
    problem = driver._replace(stop=stop).problem(terms._replace(budgets=budgets), None, 1 - fills)
    shares = lowering.run(_Supply(driver.load.native), problem)
    return rate, slopes, -layout.by_lender(shares, layout.of_borrower(by_outside))


class _Supply(eqx.Module):
    """The shares that lenders supply at the positions `near`, as the `Work` of `lowering`."""

    native: bool

    def in_kernel(self, problem: Problem, wanted: bool, gpu: Gpu | None) -> Float[Array, "*links"]:
        """Newton's iterate before its first step."""
        loans = kernel.solve(problem, None, with_active_set=False, gpu=gpu)[0].outcome.loans
        return Market.of(problem.layout, problem.terms).shares(problem.layout.place(loans))

    def alone(self, problem: Problem) -> Float[Array, "*links"]:
        market = Market.of(problem.layout, problem.terms)
        assert problem.near is not None
        market = market.on(best_rungs(market, problem.near))
        return fill_finely(constraints_of(market), market.spreads(problem.near)).shares

    in_block = alone
