"""Find where rays first enter an event, by a few passes of grid search along each."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from lendjax.policy.reverse.points import BATCH, Points, Probe, Seen, join, pick

FARTHEST = 38.0  # standard deviations; float64 cannot hold the chance of a larger shock
_FEWEST_RUNGS = 4
_PASSES = 4


class Rays(NamedTuple):
    """At the distance t, the normals are `start + t way`, and a flag is up if `t lean > bar`."""

    start: Float[np.ndarray, "rays d"]
    way: Float[np.ndarray, "rays d"]
    bar: Float[np.ndarray, "rays m"]
    lean: Float[np.ndarray, "rays m"]


def first_inside(probe: Probe, rays: Rays, far: np.ndarray, least: float = 0) -> Seen:
    """Each ray's first point with a margin of `least`, up to the distance `far`.

    For a ray that has no such point, the one that is returned has a smaller margin.
    """
    count = len(far)
    rungs, each = max(BATCH // count, _FEWEST_RUNGS), np.arange(count)
    # The grid is logarithmic, and so fine near the start.
    low, high = np.zeros(count), np.log1p(far)
    best = None
    for turn in range(_PASSES):
        shares = np.linspace(0, 1, rungs + 2)[1:-1] if turn else np.linspace(0, 1, rungs)
        places = low[:, None] + (high - low)[:, None] * shares[None]
        seen = probe(_along(rays, np.expm1(places)))
        margins = seen.measured.margin.reshape(count, rungs)
        ends = (margins >= least) | (margins == -np.inf)  # an unsolvable point is too far out
        first = np.where(ends.any(axis=1), ends.argmax(axis=1), rungs)
        fenced = np.column_stack([low, places, high])
        low, high = fenced[each, first], fenced[each, first + 1]
        new = pick(seen, each * rungs + np.minimum(first, rungs - 1))
        inside = new.measured.margin >= least
        best = new if best is None else pick(join(best, new), each + count * inside)
        if (low == high).all():
            break
    assert best is not None
    return best


def with_flags(
    probe: Probe, flags: np.ndarray, ways: np.ndarray, far: np.ndarray, least: float = 0
) -> Seen:
    """`first_inside` for rays from the origin, whose flags stay as they are."""
    bars = np.where(flags, -1, 1)
    rays = Rays(0 * ways, ways, bars, 0 * bars)
    return first_inside(probe, rays, np.minimum(far, FARTHEST), least)


def _along(rays: Rays, distances: Float[np.ndarray, "rays rungs"]) -> Points:
    t = distances[:, :, None]
    length = np.linalg.norm(rays.way, axis=1)[:, None, None]
    normals = rays.start[:, None] + np.minimum(t, FARTHEST / (length + 1e-9)) * rays.way[:, None]
    flags = t * rays.lean[:, None] > rays.bar[:, None]
    return Points(*(x.reshape(distances.size, -1) for x in (normals, flags)))
