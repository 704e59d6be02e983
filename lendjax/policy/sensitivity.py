"""A solution together with what moves its market rate."""

import math

import equinox as eqx
import jax
from jaxtyping import Array

from lendjax.devices import dispatch
from lendjax.devices.frame import Frame
from lendjax.model.game import Game, size_of
from lendjax.model.terms import PER, Terms, framed
from lendjax.solvers.api import driver_for, require_converged, unframed
from lendjax.solvers.base import Solver
from lendjax.solvers.driver import Driver
from lendjax.solvers.solution import Solution

_FIELDS = "budgets", "demands", "r_min", "r_max"
_CHEAP_PAIRS = 2**16


def padded_frame(game: Game, solver: Solver | None = None) -> tuple[Frame, Terms]:
    """The frame of a game that is solved once, so that its compilation counts: padded if cheap."""
    matrices = game.links is None and (game.has_frictions or solver is not None)
    return framed(game, any_size=not matrices or math.prod(size_of(game)) <= _CHEAP_PAIRS)


def solve_with_slopes(
    game: Game, solver: Solver | None = None
) -> tuple[Solution, dict[str, Array]]:
    """`solve`, and each game's derivatives of the rate by its banks and its corridor."""
    frame, terms = padded_frame(game, solver)
    driver = driver_for(game, frame, solver)
    slopes, solution = dispatch.run(_Slopes(driver), (terms,), frame.batch, driver.load)
    require_converged(game, driver, solution)
    given = frame.give(*((slopes[name], PER[name]) for name in _FIELDS))
    return unframed(game, frame, solution), dict(zip(_FIELDS, given, strict=True))


class _Slopes(eqx.Module):
    driver: Driver

    def __call__(self, terms: Terms) -> tuple[dict[str, Array], Solution]:
        def rate(fields: dict[str, Array]) -> tuple[Array, Solution]:
            solution = self.driver.solve(terms._replace(**fields))
            return solution.market_rate, solution

        return jax.grad(rate, has_aux=True)({name: getattr(terms, name) for name in _FIELDS})
