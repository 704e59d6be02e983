"""Give an iteration the loop that suits the device, even under the caller's own `vmap`."""

from collections.abc import Callable
from typing import Any, Protocol, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import PyTree

from lendjax.devices import blocks
from lendjax.devices.batching import LEAST_TINY_GAMES, Load, Platform, map_blocks, on_platform

T = TypeVar("T")

_LEAST_NUMBERS = 2**10  # a smaller batch is not worth the time to trace the block loop
_NARROWER = 8  # how many times narrower an accelerator's block of stragglers is
_NARROWEST_NUMBERS = 2**20  # per array; with fewer, a kernel takes longer to launch than to run
_LOCKSTEP = 32  # tiny games that a CPU steps together


class Search(Protocol):
    """An iteration, written for one game. It holds no arrays: they are all in `data`."""

    def alone(self, data: Any) -> PyTree:
        """The result, with all safeguards."""

    def in_blocks(self, platform: Platform) -> blocks.Stages | None:
        """Its form for the block loop, if it has one."""


def iteration(search: Search, load: Load, platform: Platform) -> Callable[[PyTree], PyTree]:
    """`search.alone`, with a rule for `vmap`. Nothing may differentiate it."""
    traced_once = jax.jit(search.alone)
    ruled = custom_vmap(traced_once)

    @ruled.def_vmap
    def rule(count: int, mapped: list, data: PyTree) -> tuple[PyTree, PyTree]:
        leaves, structure = jax.tree.flatten(data)
        flags = jax.tree.leaves(mapped)
        moving = [leaf for leaf, flag in zip(leaves, flags, strict=True) if flag]

        def whole(part: list) -> PyTree:
            rest = iter(part)
            return jax.tree.unflatten(
                structure,
                [next(rest) if flag else leaf for leaf, flag in zip(leaves, flags, strict=True)],
            )

        def work(platform: Platform) -> PyTree:
            gains = count and (platform == "wide" or (load.tiny and count >= LEAST_TINY_GAMES))
            if gains and (stages := search.in_blocks(platform)):
                many = _in_blocks(traced_once, stages, load, platform)
                return many(_spread(data, mapped[0], count))
            if platform == "wide" or not count:
                return jax.vmap(lambda part: traced_once(whole(part)))(moving)
            return lax.map(lambda part: ruled(whole(part)), moving)

        return _all_mapped(on_platform(platform, work))

    return ruled


def _in_blocks(
    alone: Callable, stages: blocks.Stages, load: Load, platform: Platform
) -> Callable[[PyTree], PyTree]:
    """A function of a batch, which any further `vmap` merely lengthens."""

    @custom_vmap
    def many(data: PyTree) -> PyTree:
        count = blocks.count_of(data)
        if count * load.numbers < (_LEAST_NUMBERS if platform == "wide" else 1):
            return jax.vmap(alone, (blocks.axes(data),))(data)
        if platform == "wide":
            narrow = max(count // _NARROWER, _NARROWEST_NUMBERS // load.numbers, 1)
            return blocks.run(stages, data, narrow)
        return map_blocks(lambda part: blocks.run(stages, part, _LOCKSTEP), data, _LOCKSTEP)

    @many.def_vmap
    def rule(outer: int, mapped: list, data: PyTree) -> tuple[PyTree, PyTree]:
        data = _spread(data, mapped[0], outer)
        inner = blocks.count_of(data, axis=1)
        found = many(blocks.each(lambda x: lax.collapse(x, 0, 2), data))
        return _all_mapped(jax.tree.map(lambda x: x.reshape(outer, inner, *x.shape[1:]), found))

    return many


def _spread(data: T, mapped: PyTree, count: int) -> T:
    """`data` with a first axis of `count`, also where that is not `mapped`."""
    return blocks.each(
        lambda x, flag: x if flag else jnp.broadcast_to(x, (count, *x.shape)), data, mapped
    )


def _all_mapped(results: T) -> tuple[T, PyTree]:
    return results, jax.tree.map(lambda _: True, results)
