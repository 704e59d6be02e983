"""The full outcome of a market under one conduct, for tables of before and after."""

import numpy as np

from lendjax.model.game import Game
from lendjax.model.terms import Terms
from lendjax.policy.power.conduct import DEMAND_SHARES, benchmark, stop_for
from lendjax.policy.power.spread import Conduct, Decomposition, split
from lendjax.solvers.api import solve
from lendjax.solvers.base import Stop
from lendjax.solvers.check import check
from lendjax.solvers.driver import Driver
from lendjax.solvers.finish import finish
from lendjax.solvers.prepare import prepare_once
from lendjax.solvers.run import run
from lendjax.solvers.solution import ConvergenceError, Solution


def outcome(game: Game, conduct: Conduct = "cournot") -> tuple[Solution, Decomposition]:
    """Each game's solution and the parts of its spread. Raises if a game fails."""
    if conduct not in ("cournot", *DEMAND_SHARES):
        raise ValueError(f'conduct must be "cournot", "competitive" or "cartel", not {conduct!r}.')
    prepared = prepare_once(check(game))
    solution, parts = run(_outcome, prepared, stop_for(game), conduct)
    if not np.all(solution.converged):
        solve(game)  # if the equilibrium itself fails, this says why
        raise ConvergenceError(
            f"The {conduct} market could not be certified in {np.max(solution.steps):,} steps. "
            "Use float64, or round costs that differ only in their last digits."
        )
    return finish(prepared, solution, throw=False), parts


def _outcome(
    driver: Driver, stop: Stop, conduct: Conduct, terms: Terms
) -> tuple[Solution, Decomposition]:
    found = driver.solve(terms)
    if conduct != "cournot":
        found = benchmark(driver, terms, found, DEMAND_SHARES[conduct], stop)
    return found, split(driver.layout, terms, found, conduct)
