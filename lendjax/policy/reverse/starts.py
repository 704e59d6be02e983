"""Points on an event's edge to start from, on as many different routes as can be afforded."""

from itertools import combinations

import jax
import numpy as np
from jaxtyping import PRNGKeyArray
from scipy.special import logit

from lendjax.policy.reverse.points import BATCH, Points, Probe, Seen, heading, pick
from lendjax.policy.reverse.rays import FARTHEST, Rays, first_inside, with_flags

LEANS = (0, 0.25, 0.5, 1, 2, 4, 8, 100)  # the flags' log odds per standard deviation
_LONGEST = 1e4
_WIDEST, _WIDENED = 3, 30  # a variance, and the most normals that get it
_SUBSETS = {0: 0, 1: 15, 2: 8, 3: 6}  # so many flags, of so many that matter most: a batch in all


def along_effects(
    probe: Probe,
    plain: Seen,
    way: np.ndarray,
    leans: np.ndarray,
    chance: np.floating,
    key: PRNGKeyArray,
) -> Seen:
    """A ray from each `plain` point, on routes from the normals alone to the flags alone.

    Each has its row of the flags' `leans`. Half follow `way`, and half their point's own slope.
    """
    count = len(leans)
    own_way = (np.arange(count) // len(LEANS) % 2 == 1)[:, None]
    ways = np.asarray(heading(np.where(own_way, plain.readings.slopes, 0), way[None]))
    steep = np.resize(np.array(LEANS, way.dtype), (count, 1))
    bars = np.asarray(jax.random.logistic(key, leans.shape, way.dtype)) - logit(chance)
    pace = 1 / np.maximum(steep, 1)
    rays = Rays._make([plain.points.normals, pace * ways, bars, pace * steep * leans])
    return first_inside(probe, rays, np.full(count, _LONGEST))


def with_few_flags(probe: Probe, way: np.ndarray, sizes: np.ndarray) -> Seen:
    """A ray from the origin for each small set of the flags with the greatest `sizes`.

    What a flag does may be the opposite of its effect to first order, so each set is simply tried.
    """
    order = np.argsort(-sizes, kind="stable")
    sets = [chosen for k, most in _SUBSETS.items() for chosen in combinations(order[:most], k)]
    flags = np.array([np.isin(np.arange(sizes.size), chosen) for chosen in sets])
    flags = np.resize(flags, (BATCH, sizes.size))  # one shape, which compiles once
    origins = probe(Points._make([np.zeros((BATCH, way.size), way.dtype), flags]))
    ways = heading(origins.readings.slopes, way[None])
    return pick(with_flags(probe, flags, ways, np.full(BATCH, FARTHEST)), np.s_[: len(sets)])


def widened(plain: Seen) -> np.ndarray:
    """Variances that scatter the normals that matter, to find parts of the event that rays skip."""
    weights = np.mean(np.square(heading(plain.readings.slopes)), axis=0, keepdims=True)
    return 1 + (_WIDEST - 1) * np.minimum(_WIDENED * np.asarray(weights), 1)
