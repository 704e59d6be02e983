"""Have XLA compile a small game's whole solve as one CPU kernel.

JAX 0.10 launches each operation of a loop as a task of its own, which takes most of a small game's
time and half of its compilation. Later versions join small loops unasked. This asks JAX 0.10 for
the same, with the attribute that XLA's own pass sets. (Putting the games of a block in the last
axis gains less there, and loses on later versions.)

XLA aborts the process if a joined call has an unused argument, a scatter, or a sum so large that it
goes to a library. So only whole programs of the package's own are joined, for small dense games:
inside a caller's `jit`, an argument could turn into a constant and so go unused.
"""

import math
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax.experimental.xla_metadata import set_xla_metadata
from jaxtyping import Array, PyTree

T = TypeVar("T")

_MOST_NUMBERS = 2048  # sums go to the library from 4,096 terms on
_LONGEST = 256


def can_join(*shape: int) -> bool:
    """Whether code whose largest arrays have this shape can run as one kernel."""
    return math.prod(shape) <= _MOST_NUMBERS and max(shape) <= _LONGEST


def joined(work: Callable[..., T], *arguments: PyTree) -> tuple[T, Array | None]:
    """`work(*arguments)` as one kernel, and a witness that the program must return too.

    The witness reads every argument. They must be the program's own, none of them empty, and
    `work` must close over no arrays.
    """
    if jax.__version_info__ >= (0, 11):
        return work(*arguments), None

    def kernel(*arguments: PyTree) -> tuple[T, Array]:
        firsts = [x.reshape(-1)[0].astype(jnp.float32) for x in jax.tree.leaves(arguments)]
        return work(*arguments), jnp.stack(firsts)

    found = jax.jit(kernel)(*arguments)
    return set_xla_metadata(found, xla_cpu_small_call="true", inlineable="false")
