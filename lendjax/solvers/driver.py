"""A solver with its settings, as the questions about a market call it."""

from typing import NamedTuple

from jax import lax
from jaxtyping import Array, Float

from lendjax.devices.batching import Load
from lendjax.kernels.layout import Layout
from lendjax.model.terms import Terms
from lendjax.solvers.base import Attempt, Problem, Solver, Stop
from lendjax.solvers.solution import Solution


class Driver(NamedTuple):
    """A solver with its settings, for any game of one layout. `Problem` explains the arguments."""

    solver: Solver
    layout: Layout
    stop: Stop

    @property
    def load(self) -> Load:
        return self.solver.load(self.layout)

    def solve(self, terms: Terms, init: Array | None = None, near: Array | None = None) -> Solution:
        outcome, *ending = self._attempt(terms, init, near, rate_only=False)
        return Solution(*outcome, *ending)

    def rate(
        self, terms: Terms, init: Array | None = None, near: Array | None = None
    ) -> tuple[Array, Array]:
        """The market rate, which is NaN after any failure, and the status."""
        found = self._attempt(terms, init, near, rate_only=True)
        return found.outcome, found.status

    def positions(self, terms: Terms) -> Float[Array, " n"] | None:
        """The equilibrium's positions, as `near` for similar markets; `None` if of no use."""
        if not self.load.likely_native:
            return None
        terms = lax.stop_gradient(terms)
        return terms.position_of(self.solve(terms).rates)

    def _attempt(
        self, terms: Terms, init: Array | None, near: Array | None, rate_only: bool
    ) -> Attempt:
        fixed = lax.stop_gradient((init, near, self.stop))
        return self.solver.attempt(Problem(self.layout, terms, *fixed), rate_only)
