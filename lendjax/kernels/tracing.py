"""What code needs in order to run alike on concrete values and under JAX's transformations."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PRNGKeyArray, PyTree

from lendjax.kernels.arithmetic import choose

T = TypeVar("T")


def is_traced(tree: PyTree) -> bool:
    """Whether any value in `tree` is hidden inside `jit`, `vmap` or `grad`."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def runs_now(tree: PyTree) -> bool:
    """Whether work on `tree` gives values: inside `jit`, even work on constants is only traced."""
    return not is_traced(tree) and not is_traced(jax.device_put(np.int8(0)))


def maps_faithfully(key: PRNGKeyArray) -> bool:
    """Whether `vmap` gives each such key its own numbers. With `rbg`, the first key draws all."""
    return str(jax.random.key_impl(key)).startswith(("threefry", "philox"))


def tied(tree: T, like: PyTree) -> T:
    """`tree`, batched by any `vmap` and varying over any `shard_map` that `like` is.

    XLA drops a choice between equals, and with it the reading of `like`.
    """
    anchor = sum(jnp.sum(leaf != leaf, dtype=jnp.int32) for leaf in jax.tree.leaves(like)) > 0
    return choose(jnp.asarray(anchor), tree, tree)


def varying(tree: T, like: PyTree) -> T:
    """`tied` inside `shard_map`, where a loop must start with the type that its body returns."""
    return tied(tree, like) if jax.sharding.get_abstract_mesh().manual_axes else tree


def loop(going: Callable[[T], Array], step: Callable[[T], T], start: T, reads: PyTree) -> T:
    """`lax.while_loop`, fit for `shard_map`; `reads` holds the arrays that `step` closes over."""
    like = (start, reads)
    return lax.while_loop(going, lambda state: varying(step(state), like), varying(start, like))


def repeat(step: Callable[[T], T], start: T, times: int, reads: PyTree) -> T:
    """`loop` with a few turns, written out so that XLA joins them and drops what none reads."""
    like = (start, reads)
    return lax.fori_loop(
        0, times, lambda _, state: varying(step(state), like), varying(start, like), unroll=True
    )
