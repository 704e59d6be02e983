"""What all iterative solvers share: the start, the loop, the count and the outcome."""

import abc
import math
from functools import partial
from typing import ClassVar, Generic, Protocol, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from lendjax.devices.batching import Load, Platform, iteration
from lendjax.kernels.arithmetic import choose, trim
from lendjax.kernels.layout import Layout
from lendjax.kernels.tracing import loop
from lendjax.model.market import Market
from lendjax.model.responses import starting_shares
from lendjax.model.terms import Terms, screen
from lendjax.solvers.base import Attempt, Solver, Stop
from lendjax.solvers.certificate import Iterate
from lendjax.solvers.derivative import Found, differentiable, settle
from lendjax.solvers.solution import Outcome

_STEPS_BETWEEN_CERTIFICATES = 100
_FARTHEST = 1e15  # times the total demand: a start beyond it could overflow when it is projected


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

    def load(self, layout: Layout) -> Load:
        return Load(math.prod(layout.shape), iterative=True)

    def attempt(
        self, layout: Layout, terms: Terms, init: Array | None, stop: Stop, platform: Platform
    ) -> Attempt:
        valid, safe, init = screen(terms, init)
        market = Market.of(layout, safe)
        fixed, init = lax.stop_gradient((market, init))
        search = iteration(partial(_search, self), platform)
        found, residual, steps = search(fixed, init, stop.tol, jnp.where(valid, stop.max_steps, 0))
        outcome = _outcome(safe, market, found, platform)
        return Attempt(
            outcome, residual, steps, residual <= stop.tol, valid, jnp.isfinite(residual)
        )


def _search(
    solver: IterativeSolver, market: Market, init: Array | None, tol: Array, max_steps: Array
) -> tuple[Found, Array, Array]:
    start = None
    if init is not None:
        far = jnp.minimum(_FARTHEST * market.unit, jnp.finfo(init.dtype).max)
        start = starting_shares(market, jnp.clip(market.layout.place(init), -far, far))
        # No equilibrium loan earns less than it costs. Larger ones would only cost digits.
        start = jnp.minimum(start, jnp.maximum(1 - market.costs, 0))
    iterate, steps = _iterate(solver, market, start, tol, max_steps)
    residual = iterate.residual
    iterate = choose(jnp.isfinite(residual), iterate, jax.tree.map(jnp.zeros_like, iterate))
    return settle(market, iterate), residual, steps


def _iterate(
    solver: IterativeSolver[S], market: Market, start: Array | None, tol: Array, max_steps: Array
) -> tuple[Iterate, Array]:
    reads = market, tol, max_steps

    def advance(
        state: S, steps: Array, target: Array, least: Array, most: Array
    ) -> tuple[S, Array]:
        return loop(
            lambda carry: ((carry[0].error > target) | (carry[1] < least)) & (carry[1] < most),
            lambda carry: (solver.step(market, carry[0], tol), carry[1] + 1),
            (state, steps),
            (reads, target, most),
        )

    state, steps = solver.init(market, start), jnp.int32(-solver.opening_steps)
    if solver.foresees_residual:
        state, steps = advance(state, steps, 0.75 * tol, steps, max_steps)
        return solver.certify(market, state, tol), steps

    # A certificate costs several steps, so it waits for the estimate to be small. It is also
    # taken at intervals, since rounding may hold the estimate up.
    def attempt(carry: tuple[S, Array, Array, Iterate]) -> tuple[S, Array, Array, Iterate]:
        state, steps, target, _ = carry
        most = steps + jnp.minimum(max_steps - steps, _STEPS_BETWEEN_CERTIFICATES)
        state, steps = advance(state, steps, target, steps + 1, most)
        target = jnp.where(state.error > target, target, target / 4)
        return state, steps, target, solver.certify(market, state, tol)

    def going(carry: tuple[S, Array, Array, Iterate]) -> Array:
        _, steps, _, iterate = carry
        return (iterate.residual < 0) | ((iterate.residual > tol) & (steps < max_steps))

    shapes = jax.eval_shape(solver.certify, market, state, tol)
    blank = jax.tree.map(lambda x: jnp.full(x.shape, -1, x.dtype), shapes)
    _, steps, _, iterate = loop(going, attempt, (state, steps, tol / 4, blank), reads)
    return iterate, steps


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
