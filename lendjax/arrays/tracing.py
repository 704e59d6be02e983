"""Tools for code that must run both on concrete values and under JAX's transformations."""

from collections.abc import Callable
from functools import cache
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, PRNGKeyArray, PyTree

from lendjax.arrays.arithmetic import choose

T = TypeVar("T")


def is_traced(tree: PyTree) -> bool:
    """Whether any value in `tree` is hidden inside `jit`, `vmap` or `grad`."""
    return any(map(_is_tracer, map(type, jax.tree.leaves(tree))))


@cache
def _is_tracer(kind: type) -> bool:
    """This goes by the class's name, since its only home is `jax.core`, which is to be retired."""
    return any(base.__name__ == "Tracer" for base in kind.__mro__)


def runs_now(tree: PyTree) -> bool:
    """Whether work on `tree` gives concrete values. Inside `jit`, even constants do not."""
    return not is_traced(tree) and not is_traced(jax.device_put(np.int8(0)))


def maps_faithfully(key: PRNGKeyArray) -> bool:
    """Whether `vmap` draws the same numbers from such keys as a loop would. `rbg` does not."""
    return str(jax.random.key_impl(key)).startswith(("threefry", "philox"))


def tied(tree: T, like: PyTree) -> T:
    """Make `tree` depend on `like`, without changing its values.

    Any `vmap` that batches `like` then batches the result, and the same holds for `shard_map`. This
    costs nothing at run time, because XLA removes a choice between two equal values.
    """
    anchor = sum(jnp.sum(leaf != leaf, dtype=jnp.int32) for leaf in jax.tree.leaves(like)) > 0
    return choose(jnp.asarray(anchor), tree, tree)


def varying(tree: T, like: PyTree) -> T:
    """Apply `tied` where types name a mesh, since a loop must start with the type it returns."""
    mesh = jax.sharding.get_abstract_mesh()
    return tied(tree, like) if mesh.manual_axes or mesh.explicit_axes else tree


def loop(going: Callable[[T], Array], step: Callable[[T], T], start: T, reads: PyTree) -> T:
    """A `lax.while_loop` that works in `shard_map`. `reads` has the arrays that `step` uses."""
    like = (start, reads)
    return lax.while_loop(going, lambda state: varying(step(state), like), varying(start, like))


def repeat(step: Callable[[T], T], start: T, times: int, reads: PyTree) -> T:
    """Like `loop`, for a few turns. They are unrolled, so that XLA can fuse and prune them."""
    like = (start, reads)
    return lax.fori_loop(
        0, times, lambda _, state: varying(step(state), like), varying(start, like), unroll=True
    )
