"""Have XLA compile a small game's whole solve as one CPU kernel.

JAX 0.10 launches each operation of a loop as a task of its own, which takes most of a small game's
time and half of its compilation. Later versions join small loops unasked. This asks JAX 0.10 for
the same, with the attribute that XLA's own pass sets. The compiled kernel has no use for it, but
`ClosedForm`, `ProjectedGradient` and `BestResponse` run up to seven times slower without it.

XLA fails, or aborts the process, if a joined call has an unused argument, a scatter, a sort, a
callback or a sum so large that it goes to a library. So only a job whose `Load` says so is joined,
and only as a whole program: inside a caller's `jit`, an argument could turn into a constant and so
go unused.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, PyTree

T = TypeVar("T")


def joined(work: Callable[..., T], *arguments: PyTree) -> tuple[T, Array | None]:
    """`work(*arguments)` as one kernel, and a witness that the program must return too.

    The witness reads every argument. They must be the program's own, none of them empty, and
    `work` must close over no arrays.
    """
    if jax.__version_info__ >= (0, 11):
        return work(*arguments), None
    from jax.experimental.xla_metadata import set_xla_metadata  # later versions may move it

    def kernel(*arguments: PyTree) -> tuple[T, Array]:
        firsts = [x.reshape(-1)[0].astype(jnp.float32) for x in jax.tree.leaves(arguments)]
        return work(*arguments), jnp.stack(firsts)

    found = jax.jit(kernel)(*arguments)
    return set_xla_metadata(found, xla_cpu_small_call="true", inlineable="false")
