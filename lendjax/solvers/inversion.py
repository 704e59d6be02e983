"""The linear solve behind every derivative, for one game or a block of them."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from lendjax.devices.batching import Load, Platform
from lendjax.devices.iteration import iteration
from lendjax.kernels.arithmetic import epsilon, largest, pack, ratio, total
from lendjax.solvers.jacobian import Descent, Jacobian

_QUICK_PASSES = 100  # before a rescue, which goes on from there


class _System(NamedTuple):
    jacobian: Jacobian
    target: Float[Array, " n"]
    accuracy: Float[Array, " n"]


class _Inversion:
    """`Jacobian.solve` for any device. In a block, its quick step is one pass."""

    def in_blocks(self, platform: Platform) -> "_Inversion":
        return self

    def alone(self, system: _System) -> Array:
        return system.jacobian.with_mask(system.target.dtype).solve(system.target, system.accuracy)

    def start(self, system: _System) -> None:
        return None

    def prepare(self, system: _System, state: None) -> Descent:
        return system.jacobian.begin(system.target)

    def going(self, system: _System, state: Descent, turn: Array) -> Array:
        return state.misses(system.accuracy) & (turn < _QUICK_PASSES)

    def hurry(self, system: _System, state: Descent, turn: Array) -> Descent:
        return state._replace(vectors=system.jacobian.advance(state.inverse, state.vectors))

    def judge(self, system: _System, state: Descent) -> tuple[Array, Array]:
        return state.solution, state.misses(system.accuracy)

    def rescue(self, system: _System, state: Descent, anew: Array) -> tuple[Array, Array]:
        state = state._replace(vectors=pack(*state.vectors))
        return system.jacobian.finish(state, system.accuracy).solution, jnp.array(False)


def invert(
    jacobian: Jacobian, target: Float[Array, " n"], platform: Platform
) -> Float[Array, " n"]:
    """x with J x = target, to rounding both as shares and as amounts.

    The rounding of a small borrower's share, taken as a large one's, could be an amount beyond all
    that the target holds. A derivative in either mode may add up such amounts.
    """
    demands, shares = jacobian.demands, jnp.abs(ratio(target, largest(target)))
    amount = total(demands * shares)
    allowed = jnp.where(demands > amount, ratio(amount, demands), 1)
    search = iteration(_Inversion(), Load.of_loop(jacobian.layout, lockstep=True), platform)
    return search(_System(jacobian.with_mask(bool), target, 8 * epsilon(target) * allowed))
