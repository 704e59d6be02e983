"""All that happens in a market under one conduct, for tables of before and after."""

import equinox as eqx
import numpy as np

from lendjax.devices import dispatch
from lendjax.model.game import Game
from lendjax.model.terms import Terms
from lendjax.policy.power.conduct import DEMAND_SHARES, benchmark, stop_for
from lendjax.policy.power.spread import Conduct, Decomposition, split
from lendjax.policy.sensitivity import padded_frame
from lendjax.solvers.api import Driver, driver_for, solve
from lendjax.solvers.base import Stop
from lendjax.solvers.frame import unframed
from lendjax.solvers.solution import ConvergenceError, Solution


def outcome(game: Game, conduct: Conduct = "cournot") -> tuple[Solution, Decomposition]:
    """Each game's loans and rates, and the parts of its spread; or an error if one fails."""
    if conduct not in ("cournot", *DEMAND_SHARES):
        raise ValueError(f'conduct must be "cournot", "competitive" or "cartel", not {conduct!r}.')
    frame, terms = padded_frame(game)
    driver = driver_for(game, frame)
    job = _UnderConduct(driver, stop_for(game, frame), conduct)
    solution, parts = dispatch.run(job, (terms,), frame.batch, driver.load)
    if not np.all(solution.converged):
        solve(game)  # if the equilibrium itself fails, this says why
        raise ConvergenceError(
            f"The {conduct} market could not be certified in {np.max(solution.steps):,} steps. "
            "Use float64, or round costs that differ only in their last digits."
        )
    return unframed(game, frame, solution), parts


class _UnderConduct(eqx.Module):
    driver: Driver
    stop: Stop
    conduct: Conduct = eqx.field(static=True)

    def __call__(self, terms: Terms) -> tuple[Solution, Decomposition]:
        found = self.driver.solve(terms)
        if self.conduct != "cournot":
            found = benchmark(self.driver, terms, found, DEMAND_SHARES[self.conduct], self.stop)
        return found, split(self.driver.layout, terms, found, self.conduct)
