"""Sets of shocks as points, and what a solve measures at each. All of it is NumPy, in float64.

A point has *normals*, which are the common shock and each bank's own, and *flags*, which say which
lenders withdraw. The *event* is the set of points whose market rate is at or beyond the level that
was asked about.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias, TypeVar

import jax
import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike
from scipy.special import xlog1py, xlogy

T = TypeVar("T")

BATCH = 64  # points are solved in batches of this size


class Points(NamedTuple):
    normals: Float[np.ndarray, "*k d"]
    flags: Bool[np.ndarray, "*k m"]


class Measurements(NamedTuple):
    margin: Float[np.ndarray, "*k"]  # zero or more inside the event, and −∞ if unknown
    slopes: Float[np.ndarray, "*k d"]  # the margin's gradient
    # Each flag's rough effect on the margin, up to a common factor.
    effects: Float[np.ndarray, "*k m"]


class Seen(NamedTuple):
    """Points, with what was measured at each."""

    points: Points
    measured: Measurements


Probe: TypeAlias = Callable[[Points], Seen]


def pick(tree: T, index: int | slice | np.ndarray) -> T:
    return jax.tree.map(lambda x: x[index], tree)


def join(*trees: T) -> T:
    return jax.tree.map(lambda *parts: np.concatenate(parts), *trees)


def surprise(flags: np.ndarray, chance: float) -> np.ndarray:
    """−log P of each set of flags."""
    return -xlogy(flags.sum(axis=1), chance) - xlog1py((~flags).sum(axis=1), -chance)


def cost(seen: Seen, chance: float) -> np.ndarray:
    """−log of each point's density, up to a constant. It is infinite outside the event."""
    total = np.sum(seen.points.normals**2, axis=1) / 2 + surprise(seen.points.flags, chance)
    return np.where(seen.measured.margin >= 0, total, np.inf)


def heading(vectors: Float[np.ndarray, "*k d"], otherwise: ArrayLike = 0) -> np.ndarray:
    """Scale `vectors` to length one. Those that are zero or not finite become `otherwise`."""
    vectors = np.where(np.isfinite(vectors), vectors, 0)
    largest = np.max(np.abs(vectors), axis=-1, keepdims=True)
    known = largest > 0
    vectors /= np.where(known, largest, 1)
    vectors /= np.where(known, np.linalg.norm(vectors, axis=-1, keepdims=True), 1)
    return np.where(known, vectors, otherwise)
