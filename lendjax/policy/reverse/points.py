"""What is known of an event: points, and what a costly function says of each."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float
from scipy.special import xlog1py, xlogy

from lendjax.kernels.arithmetic import ratio

T = TypeVar("T")

BATCH = 64  # a probe costs least per point for multiples of this


class Points(NamedTuple):
    normals: Float[Array, "*k d"]
    flags: Bool[Array, "*k m"]


class Readings(NamedTuple):
    margin: Float[Array, "*k"]  # zero or more inside the event, and NaN if unknown
    slopes: Float[Array, "*k d"]  # the margin's gradient
    effects: Float[Array, "*k m"]  # what each flag adds to the margin, roughly and at any scale


class Seen(NamedTuple):
    points: Points
    readings: Readings


Probe: TypeAlias = Callable[[Points], Seen]  # its results are on the host


def pick(tree: T, index: int | slice | np.ndarray) -> T:
    return jax.tree.map(lambda x: x[index], tree)


def join(*trees: T) -> T:
    return jax.tree.map(lambda *parts: np.concatenate(parts), *trees)


def surprise(flags: Array | np.ndarray, chance: float) -> np.ndarray:
    """−log P of each set of flags."""
    return -xlogy(flags.sum(axis=1), chance) - xlog1py((~flags).sum(axis=1), -chance)


def cost(seen: Seen, chance: float) -> np.ndarray:
    """−log of each point's density, but for a constant; infinite outside the event."""
    total = np.sum(seen.points.normals**2, axis=1) / 2 + surprise(seen.points.flags, chance)
    return np.where(seen.readings.margin >= 0, total, np.inf)


@jax.jit
def heading(vectors: Float[Array, "*k d"], otherwise: ArrayLike = 0) -> Float[Array, "*k d"]:
    """`vectors` at length one, or `otherwise` where they are zero or unknown."""
    vectors = jnp.where(jnp.isfinite(vectors), vectors, 0)
    vectors = ratio(vectors, jnp.max(jnp.abs(vectors), axis=-1, keepdims=True))
    length = jnp.linalg.norm(vectors, axis=-1, keepdims=True)
    return jnp.where(length > 0, ratio(vectors, length), otherwise)
