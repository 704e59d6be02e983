"""What an iterative solver provides, and the way from a game to its outcome."""

import abc
from typing import ClassVar, Generic, Protocol, TypeVar

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from lendjax.devices.batching import Load, Platform
from lendjax.devices.iteration import iteration
from lendjax.kernels.arithmetic import trim
from lendjax.kernels.layout import Layout
from lendjax.model.market import Market
from lendjax.model.terms import Terms, screen
from lendjax.solvers.base import Attempt, Solver, Stop
from lendjax.solvers.certificate import Iterate
from lendjax.solvers.derivative import Found, differentiable
from lendjax.solvers.search import SolverSearch, Task
from lendjax.solvers.solution import Outcome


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
        return Load.of_loop(layout, lockstep=self.takes_games_abreast and self.foresees_residual)

    def attempt(
        self, layout: Layout, terms: Terms, init: Array | None, stop: Stop, platform: Platform
    ) -> Attempt:
        valid, safe, init = screen(terms, init)
        market = Market.of(layout, safe)
        fixed, init = lax.stop_gradient((market, init))
        task = Task(fixed, init, stop.tol, jnp.where(valid, stop.max_steps, 0))
        found, residual, steps = iteration(SolverSearch(self), self.load(layout), platform)(task)
        outcome = _outcome(safe, market, found, platform)
        return Attempt(
            outcome, residual, steps, residual <= stop.tol, valid, jnp.isfinite(residual)
        )


def _outcome(terms: Terms, market: Market, found: Found, platform: Platform) -> Outcome:
    exact, layout = differentiable(market, found, platform), market.layout
    loans = exact.loans * market.unit
    if terms.limits is not None:
        loans = trim(loans, layout.place(terms.limits))
    lent = trim(exact.lent * market.unit, terms.budgets)
    return Outcome(
        market_rate=market.market_rate(exact.moments),
        rates=market.rates(exact.fills),
        lent=lent,
        borrowed=exact.borrowed * market.unit,
        volume=jnp.sum(lent),
        utilities=exact.utilities * market.width * market.unit,
        shadow_prices=market.width * exact.levels,
        loans=layout.pairs(loans),
        mix=None,
    )
