"""How many games to solve together, as one *block* under `vmap`.

An accelerator is fastest with as many games at once as fit in its memory. On a CPU, the games of a
block wait for the slowest one and overflow the cache, so iterative solvers take one game at a time.
The compiled kernel takes a whole block, and shares its games out over the cores.
"""

import math
from typing import Literal, NamedTuple, TypeAlias

import jax

from lendjax.devices import capacity, paths

Platform: TypeAlias = Literal["accelerator", "cpu"]

# Sizes of a block, in numbers per array.
_ACCELERATOR_NUMBERS = 2**25  # for an accelerator whose memory is not known
_MOST_NUMBERS = 2**27  # at this size, the time to launch a kernel no longer matters
_CACHED_NUMBERS = 2**13
_KERNEL_NUMBERS = 2**15  # on larger blocks, XLA's operations around the kernel slow down
_LEAST_KERNEL_GAMES = 4  # so that large games are still shared out
_BYTES_PER_NUMBER = 480  # over twice the scratch of a solve and its gradient in float64


class Load(NamedTuple):
    """How much memory and work one game takes."""

    numbers: int  # the size of its largest array
    # Where its time goes: to a few passes over its arrays, or to a long loop in JAX or in a kernel.
    kind: Literal["formula", "loop", "kernel"]

    def block(self, platform: Platform) -> int:
        """How many games to treat together."""
        if platform == "accelerator":
            return max(_accelerator_numbers() // self.numbers, 1)
        if self.kind == "kernel":
            return max(_KERNEL_NUMBERS // self.numbers, _LEAST_KERNEL_GAMES)
        return 1 if self.kind == "loop" else max(_CACHED_NUMBERS // self.numbers, 1)

    @property
    def block_of_one_core(self) -> int:
        """The block when each core has its own games, so that the kernel need not share them."""
        block = self.block("cpu")
        return 1 if self.kind == "kernel" and block == _LEAST_KERNEL_GAMES else block


def _accelerator_numbers() -> int:
    """A block's size, from the device's total memory. Free memory would vary between runs."""
    memory = capacity.device_memory(default_device())
    if memory == math.inf:
        return _ACCELERATOR_NUMBERS
    return min(2 ** int(math.log2(memory / _BYTES_PER_NUMBER)), _MOST_NUMBERS)


def default_device() -> jax.Device:
    """Where JAX runs a program whose arguments are committed to no device."""
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return first_device(chosen) if isinstance(chosen, str | None) else chosen


def first_device(backend: str | None) -> jax.Device:
    """This process's first device of a back end. Raises `RuntimeError` if there is none."""
    try:
        return jax.local_devices(backend=backend)[0]
    except AssertionError:  # JAX skips CUDA if there is no card, and may be left with nothing
        raise RuntimeError(
            f"JAX_PLATFORMS is {jax.config.jax_platforms}, but JAX finds no such device here. "  # type: ignore[attr-defined]
            "Unset it, or set it to cpu."
        ) from None


def platform_of(device: jax.Device) -> Platform:
    return "cpu" if device.platform == "cpu" and paths.chosen() != "blocks" else "accelerator"
