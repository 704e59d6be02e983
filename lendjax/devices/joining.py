"""Ask XLA to compile a small game's whole solve as one CPU kernel. We call this *joining*.

JAX 0.10 launches each operation of a loop as a separate task, which makes `ClosedForm`,
`ProjectedGradient` and `BestResponse` up to seven times slower on small games. Later versions join
small loops by themselves. This module sets the attribute that XLA's own pass would set.

XLA fails, or aborts the process, if a joined call has an unused argument, a scatter, a sort, a
callback, or a sum so large that it goes to a library. So a job is joined only if it asks to be.
It is never joined inside a caller's `jit`, where an argument could become an unused constant.
"""

from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

from lendjax.arrays.dense import Dense
from lendjax.arrays.layout import Layout

T = TypeVar("T")

NEEDED = jax.__version_info__ < (0, 11)
_MOST_NUMBERS = 2048  # XLA hands sums of 4,096 terms or more to a library
_MOST_BANKS = 256


def allows(layout: Layout, numbers: int) -> bool:
    """Whether games of this layout need no scatters and no large sums."""
    small = numbers <= _MOST_NUMBERS and max(layout.shape) <= _MOST_BANKS
    return small and isinstance(layout, Dense)


def witness(arguments: PyTree) -> Array:
    """A result that reads every argument, so that none is unused. No argument may be empty."""
    return jnp.stack([x.reshape(-1)[0].astype(jnp.float32) for x in jax.tree.leaves(arguments)])


def mark(results: T) -> T:
    """Mark the jitted call that gave `results` for joining. It must close over no arrays."""
    from jax.experimental.xla_metadata import set_xla_metadata  # later versions may move it

    return set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")
