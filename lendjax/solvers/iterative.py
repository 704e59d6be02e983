"""What an iterative solver provides."""

import abc
import math
from typing import ClassVar, Generic, Protocol, TypeVar

from jaxtyping import Array, Float, Int

from lendjax.devices.batching import Load
from lendjax.kernels.layout import Layout
from lendjax.model.market import Market
from lendjax.solvers import equilibrium
from lendjax.solvers.base import Attempt, Problem, Solver
from lendjax.solvers.certificate import Iterate
from lendjax.solvers.search import SolverSearch


class State(Protocol):
    @property
    def error(self) -> Float[Array, ""]:
        """A cheap estimate of the distance left; a certificate is taken only once it is small."""


S = TypeVar("S", bound=State)


class IterativeSolver(Solver, Generic[S]):
    """A method that improves the shares of one unit-free market, step by step."""

    foresees_residual: ClassVar[bool] = False  # whether `state.error` is it, but for rounding
    opening_steps: ClassVar[int] = 0  # calls of `step` that only finish `init`, and do not count

    @abc.abstractmethod
    def init(self, market: Market, shares: Float[Array, "*links"] | None) -> S:
        """The state at feasible `shares`, or at the method's own start."""

    @abc.abstractmethod
    def step(self, market: Market, state: S, tol: Float[Array, ""]) -> S:
        """The next state."""

    @abc.abstractmethod
    def certify(self, market: Market, state: S, tol: Float[Array, ""]) -> Iterate:
        """The shares to return, and a bound on their error from `certificate`."""

    @property
    def takes_games_abreast(self) -> bool:
        # A subclass may have changed `step`, which an inherited quick step would pass over.
        return "quick_step" in vars(type(self))

    def quick_step(
        self, market: Market, state: S, tol: Float[Array, ""], turn: Int[Array, ""]
    ) -> S:
        """Optional: `step` at a fixed cost, for games abreast that have all had `turn` of them.

        It need not converge on every game, since `step` takes over where it does not.
        """
        raise NotImplementedError

    def quick_opening(self, market: Market, state: S, tol: Float[Array, ""]) -> S:
        """What stands for the `opening_steps` before quick steps."""
        return state

    def quick_limit(self, lenders: int) -> int:
        """The most quick steps that a game gets."""
        return self.step_limit(lenders) // 5

    def resume(self, state: S) -> S:
        """The state from which `step` takes over."""
        return state

    def load(self, layout: Layout) -> Load:
        return Load(math.prod(layout.shape), iterative=True)

    def attempt(self, problem: Problem, rate_only: bool) -> Attempt:
        native = self.load(problem.layout).native
        return equilibrium.attempt(problem, SolverSearch(self), native, rate_only)
