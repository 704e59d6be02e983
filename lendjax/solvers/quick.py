"""Iterative solvers that also have a *quick step*, which is the one that an accelerator takes.

A quick step has a fixed cost, so no game of a block waits for the inner loops of another. It need
not converge on every game. `devices/blocks.py` gives the ordinary steps to a game that it leaves
unsolved, so no status is worse than that of the game alone.
"""

import abc
import math

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from lendjax.arrays.arithmetic import choose
from lendjax.devices import blocks
from lendjax.model.market import Market
from lendjax.solvers.equilibrium import Result, result_of
from lendjax.solvers.iterative import (
    IterativeSolver,
    Progress,
    S,
    Task,
    iterate,
    start,
    target_error,
)

_CLOSE = 0.01  # below this estimated error, it is quicker to go on than to start again


class QuickSolver(IterativeSolver[S]):
    """An iterative solver with a quick step."""

    @abc.abstractmethod
    def quick_step(
        self, market: Market, state: S, tol: Float[Array, ""], turn: Int[Array, ""]
    ) -> S:
        """Take one fixed-cost step for every game of a block. `turn` counts the earlier ones."""

    def quick_opening(self, market: Market, state: S, tol: Float[Array, ""]) -> S:
        """Do the work of the `opening_steps` at a fixed cost."""
        return state

    def quick_limit(self, lenders: int) -> int:
        """The most quick steps that a game gets."""
        return self.step_limit(lenders) // 5

    def resume(self, state: S) -> S:
        """Prepare a state from quick steps for the ordinary `step`."""
        return state

    def solve_in_block(self, task: Task) -> Result:
        # A subclass may have changed `step`, which an inherited quick step would ignore.
        if "quick_step" not in vars(type(self)):
            return super().solve_in_block(task)
        return blocks.together(_SolverStages(self), math.prod(task.market.layout.shape), task)


class _SolverStages(eqx.Module):
    """A solver as the `Stages` of `devices/blocks.py`, which explains each method."""

    solver: QuickSolver

    def alone(self, task: Task) -> Result:
        return result_of(task.market, *iterate(self.solver, task, self.start(task)))

    def start(self, task: Task) -> Progress:
        return start(self.solver, task)

    def prepare(self, task: Task, progress: Progress) -> Progress:
        state = self.solver.quick_opening(task.market, progress.state, task.tol)
        return Progress(state, jnp.zeros_like(progress.steps))

    def going(self, task: Task, progress: Progress, turn: Array) -> Bool[Array, ""]:
        most = jnp.minimum(task.max_steps, self.solver.quick_limit(task.market.layout.lenders))
        return (progress.state.error > target_error(self.solver, task)) & (progress.steps < most)

    def quick_step(self, task: Task, progress: Progress, turn: Array) -> Progress:
        state = self.solver.quick_step(task.market, progress.state, task.tol, turn)
        return Progress(state, progress.steps + 1)

    def judge(self, task: Task, progress: Progress) -> tuple[Result, Array]:
        last = self.solver.certify(task.market, progress.state, task.tol)
        return result_of(task.market, last, progress.steps), ~(last.residual <= task.tol)

    def rescue(self, task: Task, progress: Progress, anew: Array) -> tuple[Result, Array]:
        goes_on = ~anew & (progress.state.error < _CLOSE) & (progress.steps < task.max_steps)
        progress = progress._replace(state=self.solver.resume(progress.state))
        last, steps = iterate(self.solver, task, choose(goes_on, progress, self.start(task)))
        return result_of(task.market, last, steps), goes_on & ~(last.residual <= task.tol)
