"""What a solver provides to the driver."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from lendjax.arrays.failure import voided, with_slopes
from lendjax.arrays.layout import Layout
from lendjax.devices.batching import Load
from lendjax.model.game import Game
from lendjax.model.terms import Terms, harmless_unless
from lendjax.native.kernels import Kernels
from lendjax.solvers.solution import Outcome, Status

MOST_STEPS = 2**31 - 1


def default_tolerance(dtype: np.dtype) -> float:
    """Half of the promised accuracy. The other half is left for rounding into the game's units."""
    return 5e-9 if dtype == np.float64 else 5e-5


class Stop(NamedTuple):
    """When a solve ends."""

    tol: Float[Array, ""]
    max_steps: Int[Array, ""]


class Problem(NamedTuple):
    """One game, which may be invalid, with a start and a stopping rule."""

    layout: Layout
    terms: Terms
    init: Array | None  # loans to start from
    near: Float[Array, " n"] | None  # a similar market's positions, as a start for the kernel
    stop: Stop


class Attempt(NamedTuple):
    """What a solver found for one game."""

    outcome: Any  # an `Outcome`, or its market rate alone
    residual: Float[Array, ""]
    steps: Int[Array, ""]
    status: Int[Array, ""]
    rungs: Int[Array, " m"] | None = None  # with tiers, the outcome is that of the game on these

    @classmethod
    def of(
        cls,
        outcome: Outcome,
        residual: Float[Array, ""],
        steps: Int[Array, ""],
        *,
        done: Bool[Array, ""],
        valid: Bool[Array, ""],
        finite: Bool[Array, ""],
    ) -> "Attempt":
        """Work out the status. The outcome becomes NaN if the game is invalid or has overflowed."""
        status = jnp.where(done, Status.CONVERGED.value, Status.MAX_STEPS.value)
        status = jnp.where(finite, status, Status.OVERFLOW.value)
        status = jnp.where(valid, status, Status.INVALID.value).astype(jnp.int32)
        return cls(voided(outcome, ~(valid & finite)), voided(residual, ~valid), steps, status)

    @property
    def failed(self) -> Bool[Array, ""]:
        return self.status != Status.CONVERGED.value

    def valid_terms(self, terms: Terms) -> Terms:
        """`terms`, or a harmless stand-in if this attempt found them invalid."""
        return harmless_unless(self.status != Status.INVALID.value, terms)

    def reported(self, rate_only: bool) -> "Attempt":
        """With `rate_only`, keep only the market rate, which is NaN after any failure."""
        if not rate_only:
            return self
        return self._replace(outcome=voided(self.outcome.market_rate, self.failed))

    def with_derivatives(self, smooth: Outcome, terms: Terms, rate_only: bool) -> "Attempt":
        """Like `reported`, with the derivatives of `smooth`, or NaN ones after a failure."""
        values = self.reported(rate_only).outcome
        moving = smooth.market_rate if rate_only else smooth
        return self._replace(outcome=with_slopes(values, moving, terms, self.failed))


class Solver(eqx.Module):
    """A method that finds the equilibrium."""

    def require(self, game: Game) -> None:
        """Raise if this method cannot solve such a game."""

    def step_limit(self, lenders: int) -> int:
        """The default for `max_steps`."""
        return MOST_STEPS

    @classmethod
    def kernels(cls, layout: Layout) -> Kernels | None:
        """The compiled kernels that can run this method on such games."""
        return None

    @abc.abstractmethod
    def load(self, layout: Layout) -> Load:
        """How much work and memory one game of this layout takes."""

    @abc.abstractmethod
    def attempt(self, problem: Problem, rate_only: bool) -> Attempt:
        """Solve one game. The outcome is differentiable in its terms."""
