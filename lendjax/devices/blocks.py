"""The loop over a block of games on an accelerator.

Under a plain `vmap`, every game waits for the slowest in every inner loop, and each turn of each
loop needs a round trip to the host. This loop avoids both:

1. All games take *quick steps*, which have no inner loop of unknown length. A game that is done
   keeps its state.
2. Once few games are left, those go on in a narrower block.
3. Every game is checked. Those that fail are *rescued*: solved by the ordinary, safeguarded steps,
   a few games at a time.

A game's result never depends on the other games, or on the size of the block.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, Protocol, TypeVar

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool, Int, PyTree

from lendjax.arrays.arithmetic import choose
from lendjax.arrays.sparse import Sparse
from lendjax.arrays.tracing import loop
from lendjax.devices import paths

T = TypeVar("T")

_LEAST_NUMBERS = 2**10  # a smaller batch is not worth the time to trace the block loop
_NARROWER = 8  # how many times narrower the block of stragglers is
_NARROWEST_NUMBERS = 2**20  # per array; with fewer, a kernel takes longer to launch than to run


class Stages(Protocol):
    """An iteration, written for one game. All its arrays come in `data`.

    `prepare`, `going` and `quick_step` get arrays with the batch axis last (see `arrays.layout`).
    So their sums and maxima must name the axes of the banks.
    """

    def alone(self, data: Any) -> PyTree:
        """Solve a game that is in no block, with the ordinary steps."""

    def start(self, data: Any) -> PyTree:
        """The first state of one game."""

    def prepare(self, data: Any, state: Any) -> PyTree:
        """Prepare the first state for quick steps."""

    def going(self, data: Any, state: Any, turn: Int[Array, ""]) -> Bool[Array, ""]:
        """Whether a game needs another quick step, after `turn` of them."""

    def quick_step(self, data: Any, state: Any, turn: Int[Array, ""]) -> PyTree:
        """Take one fixed-cost step for every game."""

    def judge(self, data: Any, state: Any) -> tuple[PyTree, Bool[Array, ""]]:
        """The result at `state`, and whether it needs a rescue."""

    def rescue(self, data: Any, state: Any, anew: Array) -> tuple[PyTree, Bool[Array, ""]]:
        """Solve by the ordinary steps, from `state` or else `anew`.

        Returns the result, and whether to try again from the start.
        """


def together(stages: Stages, numbers: int, data: PyTree) -> PyTree:
    """Call `stages.alone(data)`. Under `vmap`, run the block loop instead.

    `numbers` is the size of one game's largest array.
    """
    alone = jax.jit(lambda data: stages.alone(data))
    ruled = custom_vmap(alone)

    @ruled.def_vmap
    def rule(count: int, mapped: list, data: PyTree) -> tuple[PyTree, PyTree]:
        data = _each(
            lambda x, flag: x if flag else jnp.broadcast_to(x, (count, *x.shape)), data, mapped[0]
        )
        if count and paths.chosen() == "blocks":  # a small batch takes every stage too
            results = run(stages, data, max(count // _NARROWER, 1))
        elif count * numbers < _LEAST_NUMBERS:
            results = jax.vmap(alone, (_axes(data),))(data)
        else:
            results = run(stages, data, max(count // _NARROWER, _NARROWEST_NUMBERS // numbers, 1))
        return results, jax.tree.map(lambda _: True, results)

    return ruled(data)


def run(stages: Stages, data: PyTree, narrow: int) -> PyTree:
    """Solve the games along the first axis of `data`. The slowest go on `narrow` at a time."""
    count = count_of(data)
    state = jax.vmap(stages.start, (_axes(data),), -1)(data)
    games_last = _each(lambda x: jnp.moveaxis(x, 0, -1), data)
    spare = narrow if 2 * narrow <= count else 0
    # With the batch axis last, NumPy's broadcasting lines up each game's scalars and vectors.
    with jax.numpy_rank_promotion("allow"):
        state = stages.prepare(games_last, state)
        state, turn, going = _quick_steps(stages, games_last, state, jnp.int32(0), spare)
        if spare:
            few = _first(going, spare)
            part, start = _each(partial(_take, few, -1), (games_last, state))
            ended = _quick_steps(stages, part, start, turn, 0)[0]
            state = jax.tree.map(partial(_put, few, -1), state, ended)
    judged = jax.vmap(stages.judge, (_axes(data), -1))(data, state)
    return _rescue(stages, data, state, judged, spare or count)


def _quick_steps(
    stages: Stages, data: PyTree, state: T, turn: Array, spare: int
) -> tuple[T, Array, Bool[Array, " games"]]:
    """Take quick steps until at most `spare` games need another."""

    def step(carry: tuple) -> tuple:
        state, turn, going = carry
        state = choose(going, stages.quick_step(data, state, turn), state)
        return state, turn + 1, going & stages.going(data, state, turn + 1)

    start = state, turn, stages.going(data, state, turn)
    return loop(lambda carry: jnp.sum(carry[2], dtype=jnp.int32) > spare, step, start, data)


def _rescue(stages: Stages, data: PyTree, state: PyTree, judged: tuple[T, Array], width: int) -> T:
    """Replace the results of the games that failed, `width` games at a time."""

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
    """The indices of the first `width` wanted games, filled up with an index beyond the block."""
    count = len(wanted)
    ranks = jnp.where(wanted, jnp.cumsum(wanted, dtype=jnp.int32) - 1, width)
    places = jnp.arange(count, dtype=jnp.int32)
    return jnp.full(width, count, jnp.int32).at[ranks].set(places, mode="drop")


def _take(places: Array, axis: int, values: Array) -> Array:
    """Select games. An index beyond the block repeats the first, which adds no turn to a loop."""
    places = jnp.where(places < values.shape[axis], places, places[0])
    return jnp.take(values, places, axis, mode="clip")


def _put(places: Array, axis: int, values: Array, new: Array) -> Array:
    return values.at[(..., places) if axis else places].set(new, mode="drop")


def _is_network(node: object) -> bool:
    return isinstance(node, Sparse)


def _each(change: Callable, data: T, *rest: PyTree) -> T:
    """`jax.tree.map` over the games' own arrays. The network, which they share, is skipped."""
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
