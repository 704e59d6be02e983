"""A solution together with what moves its market rate."""

from typing import Any

import jax
from jaxtyping import Array

from lendjax.model.game import Game
from lendjax.model.terms import Terms
from lendjax.policy.power.spread import Decomposition, split
from lendjax.solvers.base import Solver
from lendjax.solvers.check import check
from lendjax.solvers.driver import Driver
from lendjax.solvers.finish import finish
from lendjax.solvers.frame import PER
from lendjax.solvers.prepare import prepare_once
from lendjax.solvers.run import run
from lendjax.solvers.solution import Solution

_FIELDS = "budgets", "demands", "r_min", "r_max"


def solve_with_slopes(
    game: Game, solver: Solver | None = None
) -> tuple[Solution, Decomposition, dict[str, Array]]:
    """`solve`, the parts of the spread, and the rate's derivatives by banks and corridor."""
    prepared = prepare_once(check(game, solver))
    solution, parts, slopes = run(_with_slopes, prepared)
    given = prepared.frame.unpad(*((slopes[name], PER[name]) for name in _FIELDS))
    return finish(prepared, solution), parts, dict(zip(_FIELDS, given, strict=True))


def _with_slopes(driver: Driver, terms: Terms) -> tuple[Solution, Decomposition, dict[str, Array]]:
    def rate(fields: dict[str, Any]) -> tuple[Array, Solution]:
        solution = driver.solve(terms._replace(**fields))
        return solution.market_rate, solution

    slopes, solution = jax.grad(rate, has_aux=True)({x: getattr(terms, x) for x in _FIELDS})
    return solution, split(driver.layout, terms, solution), slopes
