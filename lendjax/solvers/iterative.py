"""What an iterative solver provides, and the loop that steps it until its error is certified.

`_attempt` hands one game to `devices/lowering.py`, which picks a form of `_Solving` for the device.
The form in plain JAX is `_Solving.alone`, which calls `iterate`, which calls the solver's `step`.
Derivatives never pass through the loop. They come from `derivative.py`.
"""

import abc
import math
from functools import partial
from typing import Any, ClassVar, Generic, NamedTuple, Protocol, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from lendjax.arrays.arithmetic import clamp
from lendjax.arrays.layout import Layout
from lendjax.arrays.tracing import varying
from lendjax.devices import lowering
from lendjax.devices.batching import Load
from lendjax.model.market import Market
from lendjax.model.responses import starting_shares
from lendjax.model.terms import Terms, screen
from lendjax.native.kernels import Kernel, Kernels
from lendjax.solvers.base import Attempt, Problem, Solver
from lendjax.solvers.certificate import Iterate
from lendjax.solvers.derivative import differentiable
from lendjax.solvers.equilibrium import Result, Solved, in_units, result_of, without_units
from lendjax.solvers.framework import on_rungs
from lendjax.solvers.inversion import Inversion
from lendjax.solvers.kernel import solve_in_kernel

_STEPS_BETWEEN_CERTIFICATES = 100
_FARTHEST = 1e15  # times the total demand; a larger start could overflow when it is projected


class State(Protocol):
    @property
    def error(self) -> Float[Array, ""]:
        """A cheap estimate of the error. The loop asks for a certificate once this is small."""


S = TypeVar("S", bound=State)


class Task(NamedTuple):
    """One valid game without units, with its start and its stopping rule."""

    market: Market
    init: Array | None
    tol: Float[Array, ""]
    max_steps: Int[Array, ""]


class Progress(NamedTuple):
    state: Any
    steps: Int[Array, ""]


class IterativeSolver(Solver, Generic[S]):
    """A method that improves the shares of one `Market`, step by step."""

    foresees_residual: ClassVar[bool] = False  # whether `state.error` equals the certified bound
    opening_steps: ClassVar[int] = 0  # calls of `step` that only finish `init`, and do not count

    @abc.abstractmethod
    def init(self, market: Market, shares: Float[Array, "*links"] | None) -> S:
        """The first state, at the feasible `shares` if they are given."""

    @abc.abstractmethod
    def step(self, market: Market, state: S, tol: Float[Array, ""]) -> S:
        """Take one step."""

    @abc.abstractmethod
    def certify(self, market: Market, state: S, tol: Float[Array, ""]) -> Iterate:
        """The shares to return, with a bound on their error from `certificate.py`."""

    def solve_in_block(self, task: Task) -> Result:
        """Solve one game under an accelerator's `vmap`. `QuickSolver` has a faster way."""
        return result_of(task.market, *iterate(self, task, start(self, task)))

    def load(self, layout: Layout) -> Load:
        return Load(math.prod(layout.shape), "kernel" if self.kernels(layout) else "loop")

    def attempt(self, problem: Problem, rate_only: bool) -> Attempt:
        return _attempt(problem, self, rate_only)


def start(solver: IterativeSolver, task: Task) -> Progress:
    """The solver's first state. A start that the user gave is projected first."""
    market, shares = task.market, None
    if task.init is not None:
        far = jnp.minimum(_FARTHEST * market.unit, jnp.finfo(task.init.dtype).max)
        shares = starting_shares(market, jnp.clip(market.layout.place(task.init), -far, far))
        # No equilibrium loan earns less than it costs, and a larger start would only lose digits.
        shares = jnp.minimum(shares, clamp(1 - market.costs, market.caps))
    return Progress(solver.init(market, shares), jnp.int32(-solver.opening_steps))


def target_error(solver: IterativeSolver, task: Task) -> Float[Array, ""]:
    """The estimated error at which a certificate is likely to pass."""
    return task.tol * (0.75 if solver.foresees_residual else 0.25)


def iterate(solver: IterativeSolver, task: Task, progress: Progress) -> tuple[Iterate, Array]:
    """Step until the certificate passes or the steps run out. Gives the iterate and its steps."""
    market, _, tol, max_steps = task
    target = target_error(solver, task)
    if solver.foresees_residual:
        state, steps = _advance(solver, task, progress, target, progress.steps, max_steps)
        return solver.certify(market, state, tol), steps

    # A certificate costs several steps, so it waits until the estimate is small. It is also taken
    # at intervals, because rounding may keep the estimate from falling.
    def certified(carry: tuple[Progress, Array, Iterate]) -> tuple[Progress, Array, Iterate]:
        now, target, _ = carry
        most = now.steps + jnp.minimum(max_steps - now.steps, _STEPS_BETWEEN_CERTIFICATES)
        now = _advance(solver, task, now, target, now.steps + 1, most)
        target = jnp.where(now.state.error > target, target, target / 4)
        return varying((now, target, solver.certify(market, now.state, tol)), (progress, task))

    def going(carry: tuple[Progress, Array, Iterate]) -> Array:
        now, _, last = carry
        return (last.residual < 0) | ((last.residual > tol) & (now.steps < max_steps))

    shapes = jax.eval_shape(solver.certify, market, progress.state, tol)
    blank = jax.tree.map(lambda x: jnp.full(x.shape, -1, x.dtype), shapes)
    first = varying((progress, target, blank), (progress, task))
    end, _, last = lax.while_loop(going, certified, first)
    return last, end.steps


def _advance(
    solver: IterativeSolver, task: Task, first: Progress, target: Array, least: Array, most: Array
) -> Progress:
    """Step until the estimated error meets `target`, ending between steps `least` and `most`."""
    reads = first, task, target, most

    def going(now: Progress) -> Array:
        return ((now.state.error > target) | (now.steps < least)) & (now.steps < most)

    def step(now: Progress) -> Progress:
        return varying(
            Progress(solver.step(task.market, now.state, task.tol), now.steps + 1), reads
        )

    return lax.while_loop(going, step, varying(first, reads))


class _Solving(eqx.Module):
    """The three forms of a solve, among which `devices/lowering.py` picks."""

    solver: IterativeSolver
    kernels: Kernels | None
    for_derivative: bool  # whether to return what the derivative's rule reads too

    def alone(self, problem: Problem) -> tuple[Attempt, Solved | None]:
        valid, terms, task = _screened(problem)
        last, steps = iterate(self.solver, task, start(self.solver, task))
        return self._ended(valid, terms, task, result_of(task.market, last, steps))

    def in_block(self, problem: Problem) -> tuple[Attempt, Solved | None]:
        valid, terms, task = _screened(problem)
        return self._ended(valid, terms, task, self.solver.solve_in_block(task))

    def in_kernel(
        self, problem: Problem, wanted: Any, kernel: Kernel
    ) -> tuple[Attempt, Solved | None]:
        outcome = None if wanted is None or self.for_derivative else wanted[0].outcome
        ended, active = solve_in_kernel(kernel, problem, outcome, self.for_derivative)
        if active is None:
            return ended, None
        market = Market.of(problem.layout, ended.valid_terms(problem.terms))
        return ended, Solved(without_units(market, ended), active)

    def _ended(
        self, valid: Bool[Array, ""], terms: Terms, task: Task, result: Result
    ) -> tuple[Attempt, Solved | None]:
        solved, residual, steps, rungs = result
        outcome, finite = in_units(terms, task.market, solved.values), jnp.isfinite(residual)
        done = residual <= task.tol
        ended = Attempt.of(outcome, residual, steps, done=done, valid=valid, finite=finite)
        return ended._replace(rungs=rungs), solved if self.for_derivative else None


def _screened(problem: Problem) -> tuple[Bool[Array, ""], Terms, Task]:
    """Whether the game is valid, and its task. An invalid game gets a stand-in and no steps."""
    valid, terms, init = screen(problem.terms, problem.init)
    market, (tol, max_steps) = Market.of(problem.layout, terms), problem.stop
    market = market._replace(caps=jnp.where(market.too_dear, 0, market.caps))
    return valid, terms, Task(market, init, tol, jnp.where(valid, max_steps, 0))


@eqx.filter_custom_jvp
def _attempt(problem: Problem, solver: IterativeSolver, rate_only: bool) -> Attempt:
    kernels = solver.kernels(problem.layout)
    ended, _ = lowering.run(_Solving(solver, kernels, for_derivative=False), problem)
    return ended.reported(rate_only)


@_attempt.def_jvp
def _attempt_jvp(primals: tuple, tangents: tuple) -> tuple[Attempt, Attempt]:
    problem, solver, rate_only = primals
    kernels = solver.kernels(problem.layout)
    fixed = problem._replace(terms=lax.stop_gradient(problem.terms))
    ended, solved = lowering.run(_Solving(solver, kernels, for_derivative=True), fixed)

    # With the checkpoint, reverse mode stores the solve's results, and none of the rule's arrays.
    @partial(jax.checkpoint, prevent_cse=False)
    def with_derivatives(given: Terms) -> Attempt:
        terms = ended.valid_terms(given)
        market = Market.of(problem.layout, on_rungs(terms, ended.rungs))
        smooth = in_units(terms, market, differentiable(market, solved, Inversion(kernels)))
        return ended.with_derivatives(smooth, given, rate_only)

    return eqx.filter_jvp(with_derivatives, (problem.terms,), (tangents[0].terms,))
