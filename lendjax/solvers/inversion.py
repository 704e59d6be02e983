"""The linear solve behind every derivative, for one game or a block of them."""

import math
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from lendjax.arrays.arithmetic import epsilon, largest, pack, ratio, total
from lendjax.devices import blocks, lowering
from lendjax.native import calls
from lendjax.native.kernels import Kernel, Kernels
from lendjax.solvers.jacobian import ConjugateGradients, Jacobian

_QUICK_PASSES = 100  # of conjugate gradients in a block; the slowest games then go on separately


class _System(NamedTuple):
    jacobian: Jacobian
    target: Float[Array, " n"]
    accuracy: Float[Array, " n"]


class Inversion(eqx.Module):
    """`Jacobian.solve` on any device: both a `lowering.Work` and the `Stages` of a block."""

    kernels: Kernels | None

    def __call__(self, jacobian: Jacobian, target: Float[Array, " n"]) -> Float[Array, " n"]:
        """Solve J x = target, to rounding error both as shares and as amounts.

        A derivative adds up amounts. An error that is tiny as a share of a large borrower could be
        a larger amount than the whole target, so large borrowers are solved more accurately.
        """
        demands, shares = jacobian.demands, jnp.abs(ratio(target, largest(target)))
        amount = total(demands * shares)
        allowed = jnp.where(demands > amount, ratio(amount, demands), 1)
        system = _System(jacobian.with_mask(bool), target, 8 * epsilon(target) * allowed)
        return lowering.run(self, system)

    def in_kernel(self, system: _System, wanted: bool, kernel: Kernel) -> Array:
        arguments = system.jacobian._asdict() | system._asdict()
        return calls.invert(kernel, system.jacobian.layout, arguments)

    def in_block(self, system: _System) -> Array:
        return blocks.together(self, math.prod(system.jacobian.layout.shape), system)

    def alone(self, system: _System) -> Array:
        return system.jacobian.with_mask(system.target.dtype).solve(system.target, system.accuracy)

    def start(self, system: _System) -> None:
        return None

    def prepare(self, system: _System, state: None) -> ConjugateGradients:
        return system.jacobian.begin(system.target)

    def going(self, system: _System, state: ConjugateGradients, turn: Array) -> Array:
        return state.misses(system.accuracy) & (turn < _QUICK_PASSES)

    def quick_step(
        self, system: _System, state: ConjugateGradients, turn: Array
    ) -> ConjugateGradients:
        return state._replace(vectors=system.jacobian.advance(state.inverse, state.vectors))

    def judge(self, system: _System, state: ConjugateGradients) -> tuple[Array, Array]:
        return state.solution, state.misses(system.accuracy)

    def rescue(
        self, system: _System, state: ConjugateGradients, anew: Array
    ) -> tuple[Array, Array]:
        state = state._replace(vectors=pack(*state.vectors))
        return system.jacobian.finish(state, system.accuracy).solution, jnp.array(False)
