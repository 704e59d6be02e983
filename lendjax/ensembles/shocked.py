"""One market under shocks. Compiled programs take it as data, so they hold only its sizes."""

import dataclasses
from functools import partial

import equinox as eqx
import jax
from jax.custom_batching import sequential_vmap
from jaxtyping import Array, PRNGKeyArray

from lendjax.arrays.tracing import is_traced, maps_faithfully
from lendjax.devices.batching import Load
from lendjax.model import checks
from lendjax.model.game import Game, fields_of, require_one
from lendjax.model.shocks import Realisation, Shocks, draw, require_shocks, strike
from lendjax.model.terms import Terms
from lendjax.solvers.base import Solver
from lendjax.solvers.check import check
from lendjax.solvers.driver import Driver
from lendjax.solvers.prepare import prepare
from lendjax.solvers.solution import Solution


class Shocked(eqx.Module):
    driver: Driver
    terms: Terms
    shocks: Shocks
    near: Array | None = None  # the positions that each solve starts from

    @classmethod
    def of(cls, game: Game, shocks: Shocks, solver: Solver | None, asker: str) -> "Shocked":
        """Check the arguments. Messages name the function `asker`."""
        require_one(game, asker)
        require_shocks(shocks)
        if not is_traced(game):
            checks.check_values(fields_of(game))
        prepared = prepare(check(game, solver), pad=False)  # padding would save no compilation
        return cls(prepared.driver, prepared.terms, shocks)

    @property
    def size(self) -> tuple[int, int]:
        return self.driver.layout.lenders, self.driver.layout.borrowers

    @property
    def load(self) -> Load:
        return self.driver.load

    def warmed(self) -> "Shocked":
        """A copy in which every solve starts from the unshocked market's equilibrium."""
        return dataclasses.replace(self, near=_positions(self.driver, self.terms))

    def under(self, realisation: Realisation) -> Terms:
        budgets, demands = strike(self.shocks, realisation, self.terms.budgets, self.terms.demands)
        return self.terms._replace(budgets=budgets, demands=demands)

    def drawn(self, key: PRNGKeyArray) -> Terms:
        """The terms of `shocks(game, key)`."""
        realisation = partial(draw, size=self.size, dtype=self.terms.budgets.dtype)
        if maps_faithfully(key):
            return self.under(realisation(self.shocks, key))
        return self.under(sequential_vmap(realisation)(jax.lax.stop_gradient(self.shocks), key))

    def solved(self, key: PRNGKeyArray) -> tuple[Terms, Solution]:
        terms = self.drawn(key)
        return terms, self.driver.solve(terms, near=self.near)


_positions = eqx.filter_jit(Driver.positions)
