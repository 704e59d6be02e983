"""Checks beyond the closed form. Each gives its worst error, or NaN if a game failed."""

import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array

from lendjax.ensembles.run import run_ensemble
from lendjax.model.game import Game
from lendjax.selfcheck import games, host
from lendjax.solvers.api import market_rate, solve
from lendjax.solvers.newton import Newton
from lendjax.solvers.solution import Solution

PROMISED = {"float32": 1e-4, "float64": 1e-8}  # of a loan, as a share of its borrower's demand
_ON_HOST = 64  # games of a batch that get the slow check
_COST = 0.1
_MOST_DRAWS = 1000


class Workload(NamedTuple):
    games: int
    size: int  # banks on each side
    precision: str


def _replies(game: Game) -> float:
    found = solve(game, throw=False)
    game, loans, converged = jax.device_get((game, found.allocation, found.converged))
    places = np.unique(np.linspace(0, len(loans) - 1, _ON_HOST).astype(int))
    errors = [host.reply_error(game[int(place)], loans[place]) for place in places]
    return float(np.max(errors)) if converged.all() else np.nan


def dense_batch(work: Workload) -> Game:
    return games.as_game(games.draw(work.games, work.size, frictions=True), work.precision)


def sparse_batch(work: Workload) -> Game:
    links, fields = games.network(work.size, work.size, count=work.games)
    return games.as_game(fields, work.precision, links)


def dense_frictions(work: Workload) -> float:
    return _replies(dense_batch(work))


def sparse_frictions(work: Workload) -> float:
    return _replies(sparse_batch(work))


def corridor_derivatives(work: Workload) -> float:
    fields = games.draw(work.games, work.size, frictions=False) | {"costs": np.array(_COST)}
    game = games.as_game(fields, work.precision)

    def total(floors: Array, ceilings: Array, game: Game) -> Array:
        return market_rate(game.replace(r_min=floors, r_max=ceilings)).sum()

    slopes = jax.device_get(jax.jit(jax.grad(total, (0, 1)))(game.r_min, game.r_max, game))
    blur = PROMISED[work.precision]
    return float(host.slope_errors(game, _COST, slopes[0], slopes[1], blur).max())


def ensemble(work: Workload) -> float:
    def summarise(game: Game, solution: Solution) -> dict[str, Array]:
        return {"rate": solution.market_rate, "budgets": game.budgets, "demands": game.demands}

    sample, draws = games.sampler(work.size, frictions=False), min(work.games, _MOST_DRAWS)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* did not converge")  # failures give NaN
        found = run_ensemble(
            sample, draws, key=jax.random.key(0), summarise=summarise, solver=Newton()
        )
    truth = host.clearing(found["budgets"], found["demands"].sum(axis=1, dtype=float))
    return float(np.abs(found["rate"] - truth.rate).max())


CHECKS: dict[str, Callable[[Workload], float]] = {
    "dense frictions": dense_frictions,
    "sparse frictions": sparse_frictions,
    "corridor derivatives": corridor_derivatives,
    "ensemble": ensemble,
}
