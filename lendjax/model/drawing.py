"""Draw plausible networks from the banks' sizes, by the fitness model.

The model is that of Cimini, Squartini, Garlaschelli and Gabrielli (2015). The number of links
varies from draw to draw, so this runs on the host, in NumPy.
"""

import numbers

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from lendjax.arrays.tracing import is_traced
from lendjax.model import checks
from lendjax.model.inputs.numbers import Numbers, as_floats, as_key
from lendjax.model.links import Links, codes, decoded

_GRID = 4096  # points in the logarithm of each side's sizes
_CERTAIN = 37.0  # log odds at which a probability rounds to one


def draw_links(budgets: Numbers, demands: Numbers, degree: float, *, key: PRNGKeyArray) -> Links:
    """A synthetic network in which a pair is linked with probability z c d / (1 + z c d).

    z is set so that lenders with a budget have `degree` links on average. Then each bank of
    positive size that has none gets one, to a bank drawn in proportion to size. That raises the
    mean by the number of such banks over the number of lenders. Time and memory follow the links.

    Args:
        budgets: Each lender's size c, `(m,)`.
        demands: Each borrower's size d, `(n,)`.
        degree: The mean number of links of a lender.
        key: Fixes the network.

    Raises:
        ValueError: If a size is infinite or negative, or `degree` is not between zero and the
            number of borrowers.

    >>> import jax
    >>> import lendjax as lj
    >>> len(lj.draw_links([10, 1, 20, 2], [6, 14], degree=2, key=jax.random.key(0)))
    8
    """
    return Fitness(budgets, demands, degree).draw(key)


class Fitness:
    """The fitness model of one market.

    For a bank that both lends and borrows, `own` gives the lender's index among the borrowers, so
    that it is not linked to itself. For other lenders it is −1.
    """

    def __init__(
        self, budgets: Numbers, demands: Numbers, degree: float, own: np.ndarray | None = None
    ) -> None:
        self._sizes = _sizes("budgets", budgets), _sizes("demands", demands)
        self._own = np.full(self._sizes[0].size, -1) if own is None else own
        self._lenders, self._borrowers = (np.flatnonzero(sizes) for sizes in self._sizes)
        self._logs = tuple(np.log(sizes[sizes > 0]) for sizes in self._sizes)
        both = self._lenders[np.isin(self._own[self._lenders], self._borrowers)]
        selves = np.log(self._sizes[0][both]) + np.log(self._sizes[1][self._own[both]])
        most = self._borrowers.size - both.size / self._lenders.size
        degree = jax.device_get(degree)[()] if isinstance(degree, jax.Array) else degree
        if (
            isinstance(degree, bool)
            or not isinstance(degree, numbers.Real)
            or not 0 < degree <= most
        ):
            raise ValueError(
                f"degree must be above 0 and at most {most:,g}, at which every lender is linked to "
                f"every borrower, but is {degree!r}."
            )
        wanted = float(degree) * self._lenders.size
        self._log_z: float = (
            np.inf if degree == most else _log_z(self._logs[0], self._logs[1], selves, wanted)
        )

    def draw(self, key: PRNGKeyArray) -> Links:
        if is_traced(key := as_key(key)) or key.shape:
            raise ValueError("key must be a single key, outside jit: it decides the shapes.")
        rng = np.random.default_rng(np.asarray(jax.random.key_data(key)))
        i, j = self._pairs(rng)
        i, j = (ends[self._own[i] != j] for ends in (i, j))
        alone = np.setdiff1d(self._lenders, i)
        alone, chosen = _partners(rng, alone, self._sizes[1], self._own[alone])
        i, j = np.r_[i, alone], np.r_[j, chosen]
        as_lender = np.full(self._sizes[1].size + 1, -1)
        as_lender[self._own] = np.arange(self._own.size)
        alone = np.setdiff1d(self._borrowers, j)
        alone, chosen = _partners(rng, alone, self._sizes[0], as_lender[alone])
        return decoded(np.unique(codes(np.r_[i, chosen], np.r_[j, alone])))

    def _pairs(self, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Draw the linked pairs without visiting every pair. Some come up more than once.

        A Poisson count of mean log(1 + x) is positive with probability x / (1 + x). Borrowers are
        grouped by size. Counts are drawn for a whole group as if all were as large as its largest,
        and then thinned to the true means.
        """
        if self._log_z == np.inf:
            pairs = np.meshgrid(self._lenders, self._borrowers, indexing="ij")
            return pairs[0].ravel(), pairs[1].ravel()
        odds, logs = self._log_z + self._logs[0], self._logs[1]
        found, classes = [], np.floor(logs)
        for members in (np.flatnonzero(classes == name) for name in np.unique(classes)):
            means = _mean_count(odds + logs[members].max())
            i = np.repeat(np.arange(odds.size), rng.poisson(means * members.size))
            j = members[rng.integers(members.size, size=i.size)]
            kept = rng.random(i.size) * means[i] < _mean_count(odds[i] + logs[j])
            found.append((self._lenders[i[kept]], self._borrowers[j[kept]]))
        return np.concatenate([i for i, _ in found]), np.concatenate([j for _, j in found])


def _sizes(name: str, values: Numbers) -> np.ndarray:
    if is_traced(values):
        raise ValueError(f"{name} decide the shapes of a drawn network, so draw it outside jit.")
    sizes = np.asarray(as_floats(name, jax.device_get(values), np.float64))
    if sizes.ndim != 1:
        raise ValueError(f"{name} must be those of one market, but have shape {sizes.shape}.")
    wanted = "finite, and zero or more, to draw links by size"
    checks.require(name, sizes, (sizes >= 0) & (sizes < np.inf), wanted)
    if not sizes.any():
        raise ValueError(f"{name} are all zero, so there is nobody to link.")
    return sizes


def _mean_count(log_odds: np.ndarray) -> np.ndarray:
    return np.logaddexp(0, np.minimum(log_odds, _CERTAIN))


def _log_z(first: np.ndarray, second: np.ndarray, selves: np.ndarray, wanted: float) -> float:
    """Find the log z at which the expected number of links is `wanted`.

    `first` and `second` are the logarithms of the budgets and the demands. Their histograms are
    convolved into one of log(c d) over all pairs, from which the pairs in `selves` are removed.
    """
    width = max(np.ptp(first), np.ptp(second), 1) / _GRID

    def histogram(logs: np.ndarray) -> np.ndarray:
        # Each bank is split between the two nearest grid points, so that the mean is exact.
        places, parts = np.divmod((logs - logs.min()) / width, 1)
        below = places.astype(int)
        return np.bincount(np.r_[below, below + 1], np.r_[1 - parts, parts])

    counts = np.convolve(histogram(first), histogram(second))
    logs = np.r_[first.min() + second.min() + width * np.arange(counts.size), selves]
    counts = np.r_[counts, -np.ones(selves.size)]
    low, high = -logs.max() - 800, -logs.min() + _CERTAIN
    for _ in range(60):
        middle = (low + high) / 2
        links = counts @ np.exp(-np.logaddexp(0, -middle - logs))
        low, high = (middle, high) if links < wanted else (low, middle)
    return high


def _partners(
    rng: np.random.Generator, banks: np.ndarray, sizes: np.ndarray, barred: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Draw a partner by size for each of `banks`, other than the one that it is `barred` from.

    Returns the banks that got a partner, and their partners.
    """
    weights = sizes / sizes.max()
    chosen = rng.choice(sizes.size, banks.size, p=weights / weights.sum())
    for place in np.flatnonzero(chosen == barred):
        others = np.where(np.arange(sizes.size) == barred[place], 0, weights)
        chosen[place] = rng.choice(sizes.size, p=others / others.sum()) if others.any() else -1
    return banks[chosen >= 0], chosen[chosen >= 0]
