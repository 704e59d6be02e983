"""A solution together with what moves its market rate."""

import math

import equinox as eqx
import jax
from jaxtyping import Array

from lendjax.devices import dispatch
from lendjax.devices.batching import Platform
from lendjax.devices.frame import Frame, Per
from lendjax.model.game import Game, size_of
from lendjax.model.terms import Terms
from lendjax.solvers.api import driver_for, require_converged, unframed
from lendjax.solvers.base import Solver
from lendjax.solvers.driver import Driver
from lendjax.solvers.solution import Solution

_FIELDS: dict[str, Per] = {
    "budgets": "lender",
    "demands": "borrower",
    "r_min": "game",
    "r_max": "game",
}
_CHEAP_PAIRS = 2**16


def padded_frame(game: Game, solver: Solver | None = None) -> Frame:
    """The frame of a game that is solved once, so that its compilation counts: padded if cheap."""
    matrices = game.links is None and (game.has_frictions or solver is not None)
    return Frame.of(game, pad=not matrices or math.prod(size_of(game)) <= _CHEAP_PAIRS)


def solve_with_slopes(
    game: Game, solver: Solver | None = None
) -> tuple[Solution, dict[str, Array]]:
    """`solve`, and each game's derivatives of the rate by its banks and its corridor."""
    frame = padded_frame(game, solver)
    driver = driver_for(frame, solver)
    load = driver.solver.load(frame.layout)
    slopes, solution = dispatch.run(_Slopes(driver), (frame.terms,), frame.batch, load)
    require_converged(game, driver, solution)
    given = frame.give(*((slopes[name], per) for name, per in _FIELDS.items()))
    return unframed(frame, solution), dict(zip(_FIELDS, given, strict=True))


class _Slopes(eqx.Module):
    driver: Driver

    def __call__(self, platform: Platform, terms: Terms) -> tuple[dict[str, Array], Solution]:
        def rate(fields: dict[str, Array]) -> tuple[Array, Solution]:
            solution = self.driver.solve(platform, terms._replace(**fields))
            return solution.market_rate, solution

        return jax.grad(rate, has_aux=True)({name: getattr(terms, name) for name in _FIELDS})
