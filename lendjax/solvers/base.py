"""What a solver provides to the driver."""

import abc
from typing import NamedTuple

import equinox as eqx
from jaxtyping import Array, Bool, Float, Int

from lendjax.devices.batching import Load, Platform
from lendjax.kernels.layout import Layout
from lendjax.model.game import Game
from lendjax.model.terms import Terms
from lendjax.solvers.solution import Outcome

MOST_STEPS = 2**31 - 1


class Stop(NamedTuple):
    """When a solve ends."""

    tol: Float[Array, ""]
    max_steps: Int[Array, ""]


class Attempt(NamedTuple):
    """What a solver found for one game."""

    outcome: Outcome
    residual: Float[Array, ""]
    steps: Int[Array, ""]
    done: Bool[Array, ""]
    valid: Bool[Array, ""]
    finite: Bool[Array, ""]


class Solver(eqx.Module):
    """A method that finds the equilibrium."""

    def require(self, game: Game) -> None:
        """Raise if this method cannot solve such a game."""

    def step_limit(self, lenders: int) -> int:
        """The default for `max_steps`."""
        return MOST_STEPS

    @abc.abstractmethod
    def load(self, layout: Layout) -> Load:
        """What one game of this layout asks of a device."""

    @abc.abstractmethod
    def attempt(
        self, layout: Layout, terms: Terms, init: Array | None, stop: Stop, platform: Platform
    ) -> Attempt:
        """Solve one game, which may be invalid."""
