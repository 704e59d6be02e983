"""How many games to solve together, as one *block* under `vmap`.

An accelerator is fastest with as many games at once as fit in its memory. On a CPU, the games of a
block wait for the slowest one and overflow the cache, so iterative solvers take one game at a time.
The compiled kernel takes a whole block, and shares its games out over the cores.
"""

import math
from typing import Literal, NamedTuple, TypeAlias

import jax

from lendjax.devices import capacity

Platform: TypeAlias = Literal["accelerator", "cpu"]

# Sizes of a block, in numbers per array.
_ACCELERATOR_NUMBERS = 2**25  # for an accelerator whose memory is not known
_MOST_NUMBERS = 2**27  # at this size, the time to launch a kernel no longer matters
_CACHED_NUMBERS = 2**13
_KERNEL_NUMBERS = 2**15  # on larger blocks, XLA's operations around the kernel slow down
_LEAST_KERNEL_GAMES = 4  # so that large games are still shared out
_BYTES_PER_NUMBER = 480  # over twice the scratch of a solve and its gradient in float64
# The CUDA kernel gives a game one multiprocessor. Pure JAX, which spreads it over the whole card,
# is faster for fewer than this many games that have more than this many numbers.
_FEW_GAMES = 16
_HUGE_NUMBERS = 2**17


class Load(NamedTuple):
    """How much work and memory one game takes, and which shortcuts its job allows."""

    numbers: int  # the size of its largest array
    iterative: bool  # whether nearly all its time goes to a long loop
    native: bool = False  # whether a CPU runs that loop in the compiled kernel
    cuda: bool = False  # whether a GPU runs it in the CUDA kernel
    kernel_only: bool = False  # whether the job only calls a kernel, which can take any batch
    joinable: bool = False  # whether the job is known to be safe for `joining`

    def block(self, platform: Platform) -> int:
        """How many games to treat together."""
        if platform == "accelerator":
            return max(_accelerator_numbers() // self.numbers, 1)
        if self.native:
            return max(_KERNEL_NUMBERS // self.numbers, _LEAST_KERNEL_GAMES)
        return 1 if self.iterative else max(_CACHED_NUMBERS // self.numbers, 1)

    def leaves_a_card_idle(self, games: int) -> bool:
        """Whether the CUDA kernel would be slower than pure JAX for this many such games."""
        return games < _FEW_GAMES and self.numbers > _HUGE_NUMBERS

    @property
    def likely_native(self) -> bool:
        """Whether the default device would run a kernel. Only speed may depend on this."""
        return self.native if default_device().platform == "cpu" else self.cuda

    @property
    def block_of_one_core(self) -> int:
        """The block when each core has its own games, so that the kernel need not share them."""
        block = self.block("cpu")
        return 1 if self.native and block == _LEAST_KERNEL_GAMES else block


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
    return "cpu" if device.platform == "cpu" else "accelerator"
