"""Keep work on the device that a user's arrays are committed to."""

from typing import TypeVar

import jax
from jax.sharding import Sharding
from jaxtyping import PyTree

from lendjax.arrays.tracing import is_traced

T = TypeVar("T")


def home_of(tree: PyTree) -> Sharding | None:
    """The sharding of the first committed array in `tree`. A traced one shows none."""
    arrays = (x for x in jax.tree.leaves(tree) if isinstance(x, jax.Array) and not is_traced(x))
    return next((array.sharding for array in arrays if array.committed), None)


def beside(values: T, sources: PyTree) -> T:
    """Move `values`, which NumPy made from `sources`, to the device that those are on."""
    home = home_of(sources)
    if home is None or len(home.device_set) > 1 or is_traced(values):
        return values
    return jax.device_put(values, *home.device_set)
