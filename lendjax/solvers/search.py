"""The loop of an iterative solver: when it steps, when it is certified and when it gives up."""

from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from lendjax.kernels.arithmetic import choose
from lendjax.kernels.tracing import loop
from lendjax.model.market import Market
from lendjax.model.responses import starting_shares
from lendjax.solvers.certificate import Iterate
from lendjax.solvers.derivative import Solved, settle

if TYPE_CHECKING:
    from lendjax.solvers.iterative import IterativeSolver

_STEPS_BETWEEN_CERTIFICATES = 100
_FARTHEST = 1e15  # times the total demand: a start beyond it could overflow when it is projected
_CLOSE = 0.01  # an estimated error from which it is quicker to go on than to start anew


class Task(NamedTuple):
    market: Market
    init: Array | None
    tol: Float[Array, ""]
    max_steps: Int[Array, ""]


class Result(NamedTuple):
    found: Solved
    residual: Float[Array, ""]
    steps: Int[Array, ""]


class _Progress(NamedTuple):
    state: Any
    steps: Int[Array, ""]


class SolverSearch(eqx.Module):
    """A solver's loop for one game, and its `Stages` for an accelerator's block of games.

    A game that fails in a block ends with the very solve that it would get alone. So a block
    changes no status for the worse, whatever `max_steps` is.
    """

    solver: "IterativeSolver"

    def alone(self, task: Task) -> Result:
        return _result(task, *self._iterate(task, self.start(task)))

    def start(self, task: Task) -> _Progress:
        market, shares = task.market, None
        if task.init is not None:
            far = jnp.minimum(_FARTHEST * market.unit, jnp.finfo(task.init.dtype).max)
            shares = starting_shares(market, jnp.clip(market.layout.place(task.init), -far, far))
            # No equilibrium loan earns less than it costs. Larger ones would only cost digits.
            shares = jnp.minimum(shares, jnp.maximum(1 - market.costs, 0))
        return _Progress(self.solver.init(market, shares), jnp.int32(-self.solver.opening_steps))

    def _target(self, task: Task) -> Float[Array, ""]:
        """The estimate at which a certificate is likely to pass."""
        return task.tol * (0.75 if self.solver.foresees_residual else 0.25)

    def _iterate(self, task: Task, progress: _Progress) -> tuple[Iterate, Array]:
        solver, (market, _, tol, max_steps) = self.solver, task
        reads = market, tol, max_steps

        def advance(progress: _Progress, target: Array, least: Array, most: Array) -> _Progress:
            return loop(
                lambda now: ((now.state.error > target) | (now.steps < least)) & (now.steps < most),
                lambda now: _Progress(solver.step(market, now.state, tol), now.steps + 1),
                progress,
                (reads, target, most),
            )

        if solver.foresees_residual:
            state, steps = advance(progress, self._target(task), progress.steps, max_steps)
            return solver.certify(market, state, tol), steps

        # A certificate costs several steps, so it waits for the estimate to be small. It is also
        # taken at intervals, since rounding may hold the estimate up.
        def attempt(carry: tuple[_Progress, Array, Iterate]) -> tuple[_Progress, Array, Iterate]:
            now, target, _ = carry
            most = now.steps + jnp.minimum(max_steps - now.steps, _STEPS_BETWEEN_CERTIFICATES)
            now = advance(now, target, now.steps + 1, most)
            target = jnp.where(now.state.error > target, target, target / 4)
            return now, target, solver.certify(market, now.state, tol)

        def going(carry: tuple[_Progress, Array, Iterate]) -> Array:
            now, _, iterate = carry
            return (iterate.residual < 0) | ((iterate.residual > tol) & (now.steps < max_steps))

        shapes = jax.eval_shape(solver.certify, market, progress.state, tol)
        blank = jax.tree.map(lambda x: jnp.full(x.shape, -1, x.dtype), shapes)
        progress, _, iterate = loop(going, attempt, (progress, self._target(task), blank), reads)
        return iterate, progress.steps

    def prepare(self, task: Task, progress: _Progress) -> _Progress:
        state = self.solver.quick_opening(task.market, progress.state, task.tol)
        return _Progress(state, jnp.zeros_like(progress.steps))

    def going(self, task: Task, progress: _Progress, turn: Array) -> Bool[Array, ""]:
        most = jnp.minimum(task.max_steps, self.solver.quick_limit(task.market.layout.lenders))
        return (progress.state.error > self._target(task)) & (progress.steps < most)

    def quick_step(self, task: Task, progress: _Progress, turn: Array) -> _Progress:
        state = self.solver.quick_step(task.market, progress.state, task.tol, turn)
        return _Progress(state, progress.steps + 1)

    def judge(self, task: Task, progress: _Progress) -> tuple[Result, Array]:
        iterate = self.solver.certify(task.market, progress.state, task.tol)
        return _result(task, iterate, progress.steps), ~(iterate.residual <= task.tol)

    def rescue(self, task: Task, progress: _Progress, anew: Array) -> tuple[Result, Array]:
        goes_on = ~anew & (progress.state.error < _CLOSE) & (progress.steps < task.max_steps)
        progress = progress._replace(state=self.solver.resume(progress.state))
        iterate, steps = self._iterate(task, choose(goes_on, progress, self.start(task)))
        return _result(task, iterate, steps), goes_on & ~(iterate.residual <= task.tol)


def _result(task: Task, iterate: Iterate, steps: Array) -> Result:
    residual = iterate.residual
    iterate = choose(jnp.isfinite(residual), iterate, jax.tree.map(jnp.zeros_like, iterate))
    return Result(settle(task.market, iterate), residual, steps)
