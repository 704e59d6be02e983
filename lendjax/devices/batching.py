"""The one rule for how code that is written for a single game runs over a batch.

An accelerator wants as many games at once as fit. On a CPU, games in one block wait for the
slowest and leave the cache, so it iterates on one game at a time, unless they are tiny.
"""

import math
from collections.abc import Callable
from typing import Literal, NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import PyTree

from lendjax.devices import capacity
from lendjax.kernels.dense import Dense
from lendjax.kernels.layout import Layout

T = TypeVar("T")

# What runs the code: an accelerator, a CPU, or a CPU inside a joined kernel. Under `jit` that is
# not known until lowering, so it is `None`, and the program holds a form for each.
Platform: TypeAlias = Literal["wide", "cpu", "joined"] | None

# Sizes of a block, in numbers per array.
_WIDE_NUMBERS = 2**25  # for an accelerator whose memory is not known
_WIDEST_NUMBERS = 2**27  # launches take no time beside these
_CACHED_NUMBERS = 2**13
_BYTES_PER_NUMBER = 480  # over twice the scratch of a solve and its gradient in float64

# JAX 0.10 launches each operation of a loop as a task of its own, which tiny games should share.
_TINY_NUMBERS = 64 if jax.__version_info__ < (0, 11) else 0
LEAST_TINY_GAMES = 256  # fewer are not worth the longer compilation


class Load(NamedTuple):
    """What one game asks of a device."""

    numbers: int  # in its largest array
    iterative: bool  # whether nearly all its time goes to a long loop
    joinable: bool = False  # whether the job is known to be safe for `joining`
    tiny: bool = False  # whether that loop takes games in lockstep, and a CPU gains by it

    @classmethod
    def of_loop(cls, layout: Layout, *, lockstep: bool) -> "Load":
        numbers = math.prod(layout.shape)
        tiny = lockstep and isinstance(layout, Dense) and numbers <= _TINY_NUMBERS
        return cls(numbers, iterative=True, tiny=tiny)

    def block(self, platform: Platform) -> int:
        """How many games to treat together."""
        if platform == "wide":
            return max(_wide_numbers() // self.numbers, 1)
        if platform == "cpu" and self.tiny:
            return 4 * LEAST_TINY_GAMES  # `map_games` may go down to a quarter
        if self.iterative or platform == "joined":
            return 1
        return max(_CACHED_NUMBERS // self.numbers, 1)


def _wide_numbers() -> int:
    """By the memory that JAX may use, and not by what is free: shapes must not change by chance."""
    memory = capacity.device_memory(default_device())
    if memory == math.inf:
        return _WIDE_NUMBERS
    return min(2 ** int(math.log2(memory / _BYTES_PER_NUMBER)), _WIDEST_NUMBERS)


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
    return map_blocks(lambda games: jax.vmap(one)(*games), arguments, width)


def map_blocks(work: Callable[[PyTree], T], arguments: PyTree, width: int) -> T:
    """`work` on `width` games at a time. The last game fills up the last block."""
    count = len(jax.tree.leaves(arguments)[0])
    blocks = -(-count // width)
    if blocks * width > count:
        repeated = jnp.minimum(jnp.arange(blocks * width), count - 1)
        arguments = jax.tree.map(lambda x: x[repeated], arguments)
    stacked = jax.tree.map(lambda x: x.reshape(blocks, width, *x.shape[1:]), arguments)
    results = lax.map(work, stacked)
    return jax.tree.map(lambda x: x.reshape(blocks * width, *x.shape[2:])[:count], results)
