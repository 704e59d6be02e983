"""Compare an iterative solver with the closed form, at its defaults and with fewer steps."""

from functools import partial
from typing import NamedTuple

import numpy as np

from lendjax.model.game import Game
from lendjax.selfcheck import host
from lendjax.selfcheck.timing import Timed, race
from lendjax.solvers.api import solve
from lendjax.solvers.base import Solver
from lendjax.solvers.best_response import BestResponse
from lendjax.solvers.newton import Newton
from lendjax.solvers.projected_gradient import ProjectedGradient

LADDERS: dict[Solver, tuple[int, ...]] = {
    Newton(): (0, 1, 2, 3, 4, 6),
    ProjectedGradient(): (1, 4, 10, 20, 35, 50, 80),
    BestResponse(): (1, 3, 8, 16, 30, 55),
}
_ROUNDS, _SECONDS = 5, 1  # the best time counts


class Trial(NamedTuple):
    solver: str
    precision: str
    limit: int | None  # on the steps; `None` for the default settings
    converged: int
    steps: float
    median_error: float
    error: float  # the worst error of any loan, as a share of its borrower's demand
    games_per_second: float
    compile_seconds: float


def trial(game: Game, solver: Solver, limit: int | None = None) -> Trial:
    """Solve a batch without frictions. With a `limit`, no tolerance ends a solve before it."""
    work = partial(
        solve, game, solver, tol=None if limit is None else 0, max_steps=limit, throw=False
    )
    timed: Timed = race({"solve": work}, _ROUNDS, _SECONDS)["solve"]
    errors = host.closed_form_errors(game, np.asarray(timed.result.allocation))
    return Trial(
        solver=type(solver).__name__,
        precision=game.budgets.dtype.name,
        limit=limit,
        converged=int(np.sum(np.asarray(timed.result.converged))),
        steps=float(np.mean(np.asarray(timed.result.steps))),
        median_error=float(np.median(errors)),
        error=float(errors.max()),
        games_per_second=len(errors) / timed.seconds,
        compile_seconds=max(timed.first_call - timed.seconds, 0),
    )


def study(game: Game, solver: Solver, *, ladder: bool) -> list[Trial]:
    """The trial at the default settings, and with `ladder` those at a few limits."""
    return [trial(game, solver, limit) for limit in (None, *(LADDERS[solver] if ladder else ()))]
