"""One market under shocks, as data: compiled programs hold its sizes, and none of its numbers."""

from functools import partial

import equinox as eqx
import jax
from jax.custom_batching import sequential_vmap
from jaxtyping import PRNGKeyArray

from lendjax.devices import padding
from lendjax.devices.batching import Load, Platform
from lendjax.kernels.tracing import is_traced, maps_faithfully
from lendjax.model import checks
from lendjax.model.game import Game, fields_of, require_one, size_of
from lendjax.model.shocks import Scenario, Shocks, draw, require_shocks, strike
from lendjax.model.terms import Terms, framed
from lendjax.solvers.api import driver_for
from lendjax.solvers.base import Solver
from lendjax.solvers.driver import Driver
from lendjax.solvers.solution import Solution


class Shocked(eqx.Module):
    driver: Driver
    terms: Terms
    shocks: Shocks
    size: tuple[int, int] = eqx.field(static=True)  # before any padding

    @classmethod
    def of(cls, game: Game, shocks: Shocks, solver: Solver | None, asker: str) -> "Shocked":
        """The checked arguments of the function `asker`."""
        require_one(game, asker)
        require_shocks(shocks)
        if not is_traced(game):
            checks.check_values(fields_of(game))
        frame, terms = framed(game)
        return cls(driver_for(game, frame, solver), terms, shocks, size_of(game))

    @property
    def load(self) -> Load:
        return self.driver.solver.load(self.driver.layout)

    def under(self, scenario: Scenario) -> Terms:
        (m, n), terms = self.size, self.terms
        budgets, demands = strike(self.shocks, scenario, terms.budgets[:m], terms.demands[:n])
        return terms._replace(
            budgets=padding.pad(budgets, terms.budgets.shape),
            demands=padding.pad(demands, terms.demands.shape),
        )

    def drawn(self, key: PRNGKeyArray) -> Terms:
        """The terms of `shocks(game, key)`."""
        scenario = partial(draw, size=self.size, dtype=self.terms.budgets.dtype)
        if maps_faithfully(key):
            return self.under(scenario(self.shocks, key))
        return self.under(sequential_vmap(scenario)(jax.lax.stop_gradient(self.shocks), key))

    def solved(self, platform: Platform, key: PRNGKeyArray) -> tuple[Terms, Solution]:
        terms = self.drawn(key)
        return terms, self.driver.solve(platform, terms)
