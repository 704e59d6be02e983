"""A solution together with what moves its market rate."""

import math
from typing import Any

import jax
from jax.tree_util import Partial
from jaxtyping import Array

from lendjax.devices import dispatch
from lendjax.model.game import Game, size_of
from lendjax.model.terms import Terms
from lendjax.policy.power.spread import Decomposition, split
from lendjax.solvers.api import Driver, driver_for, require_converged
from lendjax.solvers.base import Solver
from lendjax.solvers.frame import PER, Frame, framed, unframed
from lendjax.solvers.solution import Solution

_FIELDS = "budgets", "demands", "r_min", "r_max"
_CHEAP_PAIRS = 2**16


def padded_frame(game: Game, solver: Solver | None = None) -> tuple[Frame, Terms]:
    """The frame for a game that is solved once. It is padded if cheap, to share compilations."""
    matrices = game.links is None and (game.has_frictions or solver is not None)
    return framed(game, pad=not matrices or math.prod(size_of(game)) <= _CHEAP_PAIRS)


def solve_with_slopes(
    game: Game, solver: Solver | None = None
) -> tuple[Solution, Decomposition, dict[str, Array]]:
    """`solve`, the parts of the spread, and the rate's derivatives by banks and corridor."""
    frame, terms = padded_frame(game, solver)
    driver = driver_for(game, frame, solver)
    job = Partial(_with_slopes, driver)
    solution, parts, slopes = dispatch.run(job, (terms,), frame.batch, driver.load)
    require_converged(game, driver, solution)
    given = frame.unpad(*((slopes[name], PER[name]) for name in _FIELDS))
    return unframed(game, frame, solution), parts, dict(zip(_FIELDS, given, strict=True))


def _with_slopes(driver: Driver, terms: Terms) -> tuple[Solution, Decomposition, dict[str, Array]]:
    def rate(fields: dict[str, Any]) -> tuple[Array, Solution]:
        solution = driver.solve(terms._replace(**fields))
        return solution.market_rate, solution

    slopes, solution = jax.grad(rate, has_aux=True)({x: getattr(terms, x) for x in _FIELDS})
    return solution, split(driver.layout, terms, solution), slopes
