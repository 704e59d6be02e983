"""The loop over a block of games, for devices that want many at once.

Under a plain `vmap`, every game waits for the slowest in every inner loop, and each turn of each
loop asks the host whether to go on. Here, instead:

1. All games take *quick steps*, which have no inner loop of unknown length. One that is done
   keeps its state.
2. Once few are left, those go on in a narrower block.
3. Every game is judged. One that fails is rescued with all safeguards, a few games at a time.

What happens to a game depends on that game alone: never on its neighbours, or on the widths.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, Protocol, TypeVar

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool, Int, PyTree

from lendjax.kernels.arithmetic import choose
from lendjax.kernels.sparse import Sparse
from lendjax.kernels.tracing import loop

T = TypeVar("T")

_LEAST_NUMBERS = 2**10  # a smaller batch is not worth the time to trace the block loop
_NARROWER = 8  # how many times narrower the block of stragglers is
_NARROWEST_NUMBERS = 2**20  # per array; with fewer, a kernel takes longer to launch than to run


class Stages(Protocol):
    """An iteration, written for one game. It holds no arrays: they are all in `data`.

    `prepare`, `going` and `quick_step` are given games abreast (see `kernels.layout`), so their sums
    and maxima must name the axes of the banks.
    """

    def alone(self, data: Any) -> PyTree:
        """The result of a game that is in no block, with all safeguards."""

    def start(self, data: Any) -> PyTree:
        """The state that a game alone starts from."""

    def prepare(self, data: Any, state: Any) -> PyTree:
        """From that, the state before the first quick step."""

    def going(self, data: Any, state: Any, turn: Int[Array, ""]) -> Bool[Array, ""]:
        """Whether a game wants another quick step, after `turn` of them."""

    def quick_step(self, data: Any, state: Any, turn: Int[Array, ""]) -> PyTree:
        """The state after one more."""

    def judge(self, data: Any, state: Any) -> tuple[PyTree, Bool[Array, ""]]:
        """The result at `state`, and whether it needs a rescue."""

    def rescue(self, data: Any, state: Any, anew: Array) -> tuple[PyTree, Bool[Array, ""]]:
        """The result with all safeguards, from `state` unless `anew`; and whether to try anew."""


def together(stages: Stages, numbers: int, data: PyTree) -> PyTree:
    """`stages.alone(data)`, which one `vmap` turns into the block loop. A game has `numbers`."""
    alone = jax.jit(lambda data: stages.alone(data))
    ruled = custom_vmap(alone)

    @ruled.def_vmap
    def rule(count: int, mapped: list, data: PyTree) -> tuple[PyTree, PyTree]:
        data = _each(
            lambda x, flag: x if flag else jnp.broadcast_to(x, (count, *x.shape)), data, mapped[0]
        )
        if count * numbers < _LEAST_NUMBERS:
            results = jax.vmap(alone, (_axes(data),))(data)
        else:
            results = run(stages, data, max(count // _NARROWER, _NARROWEST_NUMBERS // numbers, 1))
        return results, jax.tree.map(lambda _: True, results)

    return ruled(data)


def run(stages: Stages, data: PyTree, narrow: int) -> PyTree:
    """The results of the games along the first axis of `data`; stragglers go `narrow` at a time."""
    count = count_of(data)
    state = jax.vmap(stages.start, (_axes(data),), -1)(data)
    abreast = _each(lambda x: jnp.moveaxis(x, 0, -1), data)
    spare = narrow if 2 * narrow <= count else 0
    # With the games last, one game's number meets its vectors by NumPy's own broadcasting.
    with jax.numpy_rank_promotion("allow"):
        state = stages.prepare(abreast, state)
        state, turn, going = _quick_steps(stages, abreast, state, jnp.int32(0), spare)
        if spare:
            few = _first(going, spare)
            part, start = _each(partial(_take, few, -1), (abreast, state))
            ended = _quick_steps(stages, part, start, turn, 0)[0]
            state = jax.tree.map(partial(_put, few, -1), state, ended)
    judged = jax.vmap(stages.judge, (_axes(data), -1))(data, state)
    return _rescue(stages, data, state, judged, spare or count)


def _quick_steps(
    stages: Stages, data: PyTree, state: T, turn: Array, spare: int
) -> tuple[T, Array, Bool[Array, " games"]]:
    """Quick steps, until no more than `spare` games want another."""

    def step(carry: tuple) -> tuple:
        state, turn, going = carry
        state = choose(going, stages.quick_step(data, state, turn), state)
        return state, turn + 1, going & stages.going(data, state, turn + 1)

    start = state, turn, stages.going(data, state, turn)
    return loop(lambda carry: jnp.sum(carry[2], dtype=jnp.int32) > spare, step, start, data)


def _rescue(stages: Stages, data: PyTree, state: PyTree, judged: tuple[T, Array], width: int) -> T:
    """The results, once those that failed have been replaced, `width` at a time."""

    def step(carry: tuple) -> tuple:
        _, failed, tried = carry
        few = _first(failed, width)
        part, anew = _each(partial(_take, few, 0), (data, tried))
        start = _each(partial(_take, few, -1), state)
        found, again = jax.vmap(stages.rescue, (_axes(data), -1, 0))(part, start, anew)
        return jax.tree.map(partial(_put, few, 0), carry, (found, again, jnp.ones_like(again)))

    start = *judged, jnp.zeros_like(judged[1])
    return loop(lambda carry: jnp.any(carry[1]), step, start, (data, state))[0]


def _first(wanted: Bool[Array, " games"], width: int) -> Int[Array, " width"]:
    """The places of the first games that are wanted, and then places beyond the block."""
    count = len(wanted)
    ranks = jnp.where(wanted, jnp.cumsum(wanted, dtype=jnp.int32) - 1, width)
    places = jnp.arange(count, dtype=jnp.int32)
    return jnp.full(width, count, jnp.int32).at[ranks].set(places, mode="drop")


def _take(places: Array, axis: int, values: Array) -> Array:
    """A place beyond the block repeats the first, which adds no work to a loop."""
    places = jnp.where(places < values.shape[axis], places, places[0])
    return jnp.take(values, places, axis, mode="clip")


def _put(places: Array, axis: int, values: Array, new: Array) -> Array:
    return values.at[(..., places) if axis else places].set(new, mode="drop")


def _is_network(node: object) -> bool:
    return isinstance(node, Sparse)


def _each(change: Callable, data: T, *rest: PyTree) -> T:
    """`jax.tree.map` over the arrays that each game has its own of. A network is common to all."""
    return jax.tree.map(
        lambda x, *others: x if _is_network(x) else change(x, *others),
        data,
        *rest,
        is_leaf=_is_network,
    )


def _axes(data: PyTree) -> PyTree:
    """The `in_axes` that map over the games."""
    return jax.tree.map(lambda x: None if _is_network(x) else 0, data, is_leaf=_is_network)


def count_of(data: PyTree) -> int:
    return next(len(x) for x in jax.tree.leaves(data, _is_network) if not _is_network(x))
