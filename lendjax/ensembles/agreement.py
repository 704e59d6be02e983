"""Whether a stored chunk and a fresh one differ by no more than the solver's error.

The solver promises each rate to a share of the corridor's width, and each loan to a share of its
borrower's demand. A column does not say what it is, so its size and its spread stand in for those.
"""

from typing import NamedTuple

import numpy as np

from lendjax.ensembles.program import Columns
from lendjax.solvers.base import default_tolerance

_MEASURED = 1000  # the fewest games that give a column its scale, if so many are stored

# The differences allowed, as the promised accuracy times these multiples of the size and of the
# spread. Errors scatter, while another corridor moves every rate alike. So the median difference
# has a tighter bound, which catches half a basis point in float32 at rates of up to 100 %.
_EACH = 2, 4
_MEDIAN = 0.25, 2


class Scale(NamedTuple):
    """The largest magnitude of a column's finite values, and their range."""

    size: float
    spread: float

    @classmethod
    def of(cls, values: np.ndarray) -> "Scale":
        finite = values[np.isfinite(values)].astype(float)
        return cls(np.abs(finite).max(), np.ptp(finite)) if finite.size else cls(0.0, 0.0)


def scales_of(results: Columns, stored: np.ndarray, chunk_size: int) -> dict[str, Scale]:
    """Each column's scale, over the first of the chunks that are `stored`."""
    chunks = np.flatnonzero(stored)[: -(-_MEASURED // chunk_size)]
    games = (chunks[:, None] * chunk_size + np.arange(chunk_size)[None]).ravel()
    games = games[games < len(results["converged"])]
    return {name: Scale.of(column[games]) for name, column in results.items()}


def differing(one: Columns, other: Columns, scales: dict[str, Scale]) -> set[str]:
    """The columns in which two computations of one chunk disagree."""
    return {name for name in one if not _agree(one[name], other[name], scales[name])}


def _agree(one: np.ndarray, other: np.ndarray, scale: Scale) -> bool:
    promised = 2 * default_tolerance(one.dtype)
    one, other = one.astype(float), other.astype(float)
    if not np.allclose(one, other, rtol=0, atol=promised * np.dot(_EACH, scale), equal_nan=True):
        return False
    finite = np.isfinite(one)
    shift = np.median(one[finite] - other[finite]) if finite.any() else 0
    return bool(abs(shift) <= promised * np.dot(_MEDIAN, scale))
