"""The linear solve behind every derivative, for one game or a block of them."""

import math
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from lendjax.devices import blocks, lowering
from lendjax.kernels.arithmetic import epsilon, largest, pack, ratio, total
from lendjax.solvers import kernel
from lendjax.solvers.jacobian import ConjugateGradients, Jacobian

_QUICK_PASSES = 100  # before a rescue, which goes on from there


class _System(NamedTuple):
    jacobian: Jacobian
    target: Float[Array, " n"]
    accuracy: Float[Array, " n"]


class _Inversion(eqx.Module):
    """`Jacobian.solve` for any device. In a block, its quick step is one pass."""

    native: bool

    def in_kernel(self, system: _System, wanted: bool) -> Array:
        return kernel.invert(*system)

    def in_jax(self, system: _System, wide: bool) -> Array:
        numbers = math.prod(system.jacobian.layout.shape)
        return blocks.together(self, numbers, system) if wide else self.alone(system)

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


def invert(jacobian: Jacobian, target: Float[Array, " n"], native: bool) -> Float[Array, " n"]:
    """x with J x = target, to rounding both as shares and as amounts.

    The rounding of a small borrower's share, taken as a large one's, could be an amount beyond all
    that the target holds. A derivative in either mode may add up such amounts.
    """
    demands, shares = jacobian.demands, jnp.abs(ratio(target, largest(target)))
    amount = total(demands * shares)
    allowed = jnp.where(demands > amount, ratio(amount, demands), 1)
    system = _System(jacobian.with_mask(bool), target, 8 * epsilon(target) * allowed)
    return lowering.run(_Inversion(native), system)
