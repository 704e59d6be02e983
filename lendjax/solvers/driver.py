"""The driver, which takes one game through its reductions to a solver, and back."""

from typing import NamedTuple

from jax import lax
from jaxtyping import Array, Float

from lendjax.arrays.failure import mark
from lendjax.arrays.layout import Layout
from lendjax.devices.batching import Load
from lendjax.model.terms import Terms
from lendjax.solvers import framework, lines
from lendjax.solvers.base import Problem, Solver, Stop
from lendjax.solvers.solution import Solution


class Driver(NamedTuple):
    """A solver with its settings, which solves one game at a time. See `Problem` for arguments."""

    solver: Solver
    layout: Layout
    stop: Stop

    def solve(self, terms: Terms, init: Array | None = None, near: Array | None = None) -> Solution:
        reduced = framework.for_solver(self.layout, terms)
        found = self.solver.attempt(self.problem(reduced, init, near), rate_only=False)
        found = lines.with_own_costs(self.layout, reduced, found)
        outcome, residual, steps, status, _ = framework.restored(terms, reduced, found)
        return Solution(*outcome, residual, steps, status)  # type: ignore[call-arg]

    def rate(
        self, terms: Terms, init: Array | None = None, near: Array | None = None
    ) -> tuple[Array, Array]:
        """The market rate, which is NaN after any failure, and the status."""
        if terms.has_framework:
            solution = self.solve(terms, init, near)
            return mark(solution.market_rate, terms, void=~solution.converged), solution.status
        found = self.solver.attempt(self.problem(terms, init, near), rate_only=True)
        return found.outcome, found.status

    def positions(self, terms: Terms) -> Float[Array, " n"] | None:
        """A warm start for similar markets, or `None` if the solver has no use for one."""
        kernels = self.solver.kernels(self.layout)
        if kernels is None or not kernels.serve_the_default_device:
            return None
        terms = lax.stop_gradient(terms)
        return terms.position_of(self.solve(terms).rates)

    @property
    def load(self) -> Load:
        return self.solver.load(self.layout)

    def problem(self, terms: Terms, init: Array | None, near: Array | None) -> Problem:
        """What the solver gets: a reduced game in which each link is a pair of its own."""
        terms = framework.for_solver(self.layout, terms)
        layout, terms = lines.apart(self.layout), lines.with_offsets(self.layout, terms)
        return Problem(layout, terms, *lax.stop_gradient((init, near, self.stop)))
