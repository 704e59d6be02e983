"""The one rule for how code that is written for a single game runs over a batch.

An accelerator wants as many games at once as fit. On a CPU, games in one block wait for the
slowest and leave the cache, so it iterates on one game at a time.
"""

from collections.abc import Callable
from typing import Literal, NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jaxtyping import PyTree

T = TypeVar("T")

# What runs the code: an accelerator, a CPU, or a CPU inside a joined kernel. Under `jit` that is
# not known until lowering, so it is `None`, and the program holds a form for each.
Platform: TypeAlias = Literal["wide", "cpu", "joined"] | None

_WIDE_NUMBERS = 2**25  # per array in an accelerator's block: enough to fill it, yet 256 MiB
_CACHED_NUMBERS = 2**13  # per array in a CPU's block


class Load(NamedTuple):
    """What one game asks of a device."""

    numbers: int  # in its largest array
    iterative: bool  # whether nearly all its time goes to a long loop
    joinable: bool = False  # whether the job is known to be safe for `joining`

    def block(self, platform: Platform) -> int:
        """How many games to treat together."""
        if platform == "wide":
            return max(_WIDE_NUMBERS // self.numbers, 1)
        if self.iterative or platform == "joined":
            return 1
        return max(_CACHED_NUMBERS // self.numbers, 1)


def default_device() -> jax.Device:
    """Where JAX runs a program whose arguments are committed to no device."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return jax.local_devices(backend=chosen)[0] if isinstance(chosen, str | None) else chosen


def platform_of(device: jax.Device) -> Platform:
    return "cpu" if device.platform == "cpu" else "wide"


def on_platform(platform: Platform, work: Callable[[Platform], T]) -> T:
    """`work(platform)`; an unknown one is left to whatever the program is lowered for."""
    if platform is not None:
        return work(platform)
    return lax.platform_dependent(cpu=lambda: work("cpu"), default=lambda: work("wide"))


def iteration(function: Callable[..., T], platform: Platform) -> Callable[..., T]:
    """A loop that is batched by this file's rule, even under the caller's own `vmap`.

    It must close over no arrays, and nothing may differentiate it.
    """
    if platform == "wide":
        return function
    traced_once = jax.jit(function)
    ruled = custom_vmap(traced_once)

    @ruled.def_vmap
    def rule(count: int, mapped: list, *arguments: PyTree) -> tuple[T, PyTree]:
        leaves, structure = jax.tree.flatten(list(arguments))
        flags = jax.tree.leaves(mapped)
        moving = [leaf for leaf, flag in zip(leaves, flags, strict=True) if flag]

        def whole(part: list) -> list:
            rest = iter(part)
            return jax.tree.unflatten(
                structure,
                [next(rest) if flag else leaf for leaf, flag in zip(leaves, flags, strict=True)],
            )

        def work(platform: Platform) -> T:
            if platform == "wide" or not count:
                return jax.vmap(lambda part: traced_once(*whole(part)))(moving)
            return lax.map(lambda part: ruled(*whole(part)), moving)

        results = on_platform(platform, work)
        return results, jax.tree.map(lambda _: True, results)

    return ruled


def map_games(one: Callable[..., T], arguments: PyTree, block: int) -> T:
    """`one(*arguments)` for each game along the first axis, `block` games at a time."""
    count = len(jax.tree.leaves(arguments)[0])
    if block == 1 and count:
        return lax.map(lambda game: one(*game), arguments)
    if count <= block:
        return jax.vmap(one)(*arguments)
    # A width that divides the batch spares a padded copy; a remainder would compile twice.
    divisors = (width for width in range(block, block // 4, -1) if count % width == 0)
    width = next(divisors, -(-count // -(-count // block)))
    blocks = -(-count // width)
    if blocks * width > count:
        repeated = jnp.minimum(jnp.arange(blocks * width), count - 1)
        arguments = jax.tree.map(lambda x: x[repeated], arguments)
    stacked = jax.tree.map(lambda x: x.reshape(blocks, width, *x.shape[1:]), arguments)
    results = lax.map(lambda games: jax.vmap(one)(*games), stacked)
    return jax.tree.map(lambda x: x.reshape(blocks * width, *x.shape[2:])[:count], results)
