"""The solve of one game: its status, and what a failure does to its results."""

import equinox as eqx
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from lendjax.devices.batching import Platform
from lendjax.kernels.failure import mark
from lendjax.kernels.layout import Layout
from lendjax.model.terms import Terms
from lendjax.solvers.base import Solver, Stop
from lendjax.solvers.solution import Solution, Status


class Driver(eqx.Module):
    """A solver with its settings, for any game of one layout."""

    solver: Solver
    layout: Layout
    stop: Stop

    def solve(self, platform: Platform, terms: Terms, init: Array | None = None) -> Solution:
        found = self.solver.attempt(
            self.layout, terms, init, lax.stop_gradient(self.stop), platform
        )
        status = _status(found.done, found.valid, found.finite)
        failed = status != Status.CONVERGED.value
        outcome = mark(found.outcome, terms, void=~(found.valid & found.finite), failed=failed)
        residual = jnp.where(found.valid, found.residual, jnp.nan)
        return Solution(*outcome, residual, found.steps, status)

    def rate(
        self, platform: Platform, terms: Terms, init: Array | None = None
    ) -> tuple[Array, Array]:
        """The market rate, which is NaN after any failure, and the status."""
        found = self.solver.attempt(
            self.layout, terms, init, lax.stop_gradient(self.stop), platform
        )
        status = _status(found.done, found.valid, found.finite)
        return mark(found.outcome.market_rate, terms, void=status != Status.CONVERGED.value), status


def _status(done: Array, valid: Array, finite: Array) -> Array:
    status = jnp.where(done, Status.CONVERGED.value, Status.MAX_STEPS.value)
    status = jnp.where(finite, status, Status.OVERFLOW.value)
    return jnp.where(valid, status, Status.INVALID.value).astype(jnp.int32)
