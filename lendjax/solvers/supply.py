"""What lenders supply if the borrowers' positions are given, and do not clear the market."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from lendjax.arrays.waterfill import fill_finely
from lendjax.devices import lowering
from lendjax.model.market import Market
from lendjax.model.responses import best_rungs, constraints_of
from lendjax.model.terms import Terms
from lendjax.native.kernels import Kernel, Kernels
from lendjax.solvers.base import Problem
from lendjax.solvers.driver import Driver
from lendjax.solvers.kernel import solve_in_kernel


def supply_at(
    driver: Driver, terms: Terms, positions: Float[Array, " n"]
) -> Float[Array, "*links"]:
    """The shares that the lenders of one game supply at these `positions`."""
    stop = driver.stop._replace(max_steps=jnp.zeros_like(driver.stop.max_steps))
    problem = driver._replace(stop=stop).problem(terms, None, positions)
    return lowering.run(_Supply(driver.solver.kernels(driver.layout)), problem)


class _Supply(eqx.Module):
    """The supply at the positions `near`, as the `Work` of `lowering`."""

    kernels: Kernels | None

    def in_kernel(self, problem: Problem, wanted: bool, kernel: Kernel) -> Float[Array, "*links"]:
        """Newton's iterate before its first step."""
        loans = solve_in_kernel(kernel, problem, None, with_active_set=False)[0].outcome.loans
        return Market.of(problem.layout, problem.terms).shares(problem.layout.place(loans))

    def alone(self, problem: Problem) -> Float[Array, "*links"]:
        market = Market.of(problem.layout, problem.terms)
        assert problem.near is not None
        market = market.on(best_rungs(market, problem.near))
        return fill_finely(constraints_of(market), market.spreads(problem.near)).shares

    in_block = alone
