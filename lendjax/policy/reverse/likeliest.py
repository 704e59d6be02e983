"""The likeliest point of an event: a local minimum of |normals|² / 2 − log P(flags).

For given flags, the event's nearest point lies in the direction of the margin's gradient there, or
at a kink in a mix of gradients. So the search shoots rays from the origin and turns them that way.
It tries sets of the flags with the greatest effects, and keeps only points that it has seen inside
the event.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls

from lendjax.policy.reverse.points import Points, Probe, Seen, cost, heading, join, pick, surprise
from lendjax.policy.reverse.rays import with_flags

_SETS = 16  # how many sets of flags are tried at a time
_MOST_GENERATIONS = 8
_TURNS = (1, 0.5, 0.2, 0.05)  # the shares of the way to a new direction that are tried
_MOST_TURNS = 24
_PLANES = 64  # how many tangent planes approximate the event's boundary
_GAIN = 5e-3  # the search ends once the log likelihood rises by less than this


@dataclass(frozen=True)
class Likeliest:
    probe: Probe
    chance: float
    way: np.ndarray  # the direction to use where the gradient is zero
    sizes: np.ndarray  # the lenders' budgets, which break ties between their effects

    def find(self, seen: Seen, centres: Points, clear: float) -> Seen:
        """Find the likeliest point, starting from `seen` and from rays to the routes' `centres`.

        If possible, the point has a margin of at least `clear`.
        """
        far = 1 + 1.5 * np.linalg.norm(centres.normals, axis=1)
        first = with_flags(self.probe, centres.flags, heading(centres.normals, self.way), far)
        best = self._turn(self._choose_flags(self._cheapest(seen, first)))
        flags, normals = best.points.flags, best.points.normals
        far = 0.01 + 1.01 * np.linalg.norm(normals, axis=1)
        last = with_flags(self.probe, flags, heading(normals, self.way), far, clear)
        return pick(last if last.measured.margin >= clear else best, 0)

    def _cheapest(self, *found: Seen) -> Seen:
        return pick(both := join(*found), np.argmin(cost(both, self.chance), keepdims=True))

    def _choose_flags(self, best: Seen) -> Seen:
        way = self.way
        for _ in range(_MOST_GENERATIONS):
            before, flags = best, self._sets(best)
            room = np.maximum(cost(best, self.chance) - surprise(flags, self.chance), 0)
            far = 1 + 1.5 * np.sqrt(2 * room)  # a ray that is not yet turned must go further
            slope = heading(best.measured.slopes, way)
            ways = np.repeat(heading(slope + way / 4, way), _SETS, axis=0)
            first = with_flags(self.probe, flags, ways, far)
            second = with_flags(self.probe, flags, heading(first.measured.slopes, ways), far)
            best = self._cheapest(best, first, second)
            if (best.points.flags == before.points.flags).all():
                break
        return best

    def _sets(self, best: Seen) -> np.ndarray:
        """The sets of flags to try next: those of `best`, and the k with the greatest effects."""
        own, effects = best.points.flags, np.nan_to_num(best.measured.effects[0])
        if not 0 < self.chance < 1:
            return np.repeat(own, _SETS, axis=0)
        effects = np.round(effects / (np.abs(effects).max() or 1), 5)
        ranks = np.argsort(np.lexsort((np.where(effects < 0, self.sizes, -self.sizes), -effects)))
        k = int(own.sum())
        near = [k + step for step in (-4, -2, -1, 0, 1, 2)]
        counts = np.array([0, 1, 2, 3, k // 4, k // 2, 7 * k // 8, 2 * k + 3, own.size, *near])
        return np.concatenate([own, ranks[None] < counts[:, None]])

    def _turn(self, best: Seen) -> Seen:
        turns, tangents = np.array(_TURNS)[:, None], best
        for _ in range(_MOST_TURNS):
            before, normals = best, best.points.normals
            here = heading(normals, self.way)
            aims = best.measured.slopes, _nearest_within(tangents)
            ways = np.concatenate([here + turns * (heading(x, here) - here) for x in aims])
            far = np.full(len(ways), 1.05 * np.linalg.norm(normals))
            found = with_flags(
                self.probe, best.points.flags.repeat(len(ways), 0), heading(ways, ways), far
            )
            best = self._cheapest(best, found)
            tangents = pick(join(tangents, found), np.s_[-_PLANES:])
            hoped = (np.sum(normals**2) - np.sum(_nearest_within(tangents) ** 2)) / 2
            if max(cost(before, self.chance) - cost(best, self.chance), hoped) < _GAIN:
                break
        return best


def _nearest_within(seen: Seen) -> np.ndarray:
    """The shortest normals inside every tangent plane, by Lawson and Hanson's method."""
    (normals, _), (margins, slopes, _) = seen
    lengths = np.linalg.norm(slopes, axis=1)
    if not (known := (lengths > 0) & np.isfinite(lengths + margins)).any():
        return normals[-1:]
    planes = slopes[known] / lengths[known, None]
    offsets = np.sum(planes * normals[known], axis=1) - margins[known] / lengths[known]
    system, goal = np.column_stack([planes, offsets]).T, np.r_[0 * planes[0], 1]
    misses = system @ nnls(system, goal, maxiter=100 * len(planes))[0] - goal
    return misses[None, :-1] / max(-misses[-1], 1e-9)
