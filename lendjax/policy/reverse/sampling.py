"""The chance of a rare event, by importance sampling from a mixture that has learnt where it lies.

Points on the event's edge start a component each, and pilot rounds move these to the likely parts
of the event. The estimate then uses fresh draws only, so it is unbiased whatever the pilot did.
"""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import PRNGKeyArray
from scipy.special import logsumexp, softmax

from lendjax.policy.reverse import mixture as mixtures
from lendjax.policy.reverse import starts
from lendjax.policy.reverse.mixture import Mixture
from lendjax.policy.reverse.points import Points, Probe, Seen, cost, join, pick

ROUND, LARGE_ROUND = 256, 1024  # points
_COMPONENTS = 32
_ROUNDS = 8  # that reach the event
_MOST_ROUNDS = 30
_LARGE_ROUNDS = 6
_WORTH = 0.07  # of a point; with that much, 4,000 give an error of 6 %
_PATIENCE = 3  # rounds outside the event that close less than a hundredth of the gap
_ELITE = 24  # points that lead the way while the event has fewer
_OTHER_STARTS = 6, 8  # the most that come from scattered points, and from small sets of flags
_SPARE_LEANS = 0.25, 2, 8  # the rays that make room for those
_EVEN, _UNTILTED = 0.25, 0.03  # shares of the final draws; the latter bounds every weight


class Proposal(NamedTuple):
    mixture: Mixture
    shares: np.ndarray


class _Pilot(NamedTuple):
    mixture: Mixture
    shares: np.ndarray  # of the event, in the last round
    level: float  # the margin that was fitted: zero, unless too few points reached it
    worth: float  # that round's effective points, over all of them


class Estimate(NamedTuple):
    log_chance: float
    relative_error: float
    effective: float  # how many points of equal weight would be worth as much
    unknown: int


class Sampler:
    """Draws of `sizes` normals and flags, in the precision of the flags' `chance`."""

    def __init__(
        self, probe: Probe, sizes: tuple[int, int], chance: np.floating, key: PRNGKeyArray
    ) -> None:
        self._probe, self._chance, self._dtype = probe, chance, chance.dtype
        self._keys = (jax.random.fold_in(key, turn) for turn in itertools.count())
        normals, flags = (np.zeros((_COMPONENTS, size), self._dtype) for size in sizes)
        self._plain = Mixture._make([normals, normals + 1, flags, normals, flags])
        self.untilted = Proposal(self._plain, np.full(_COMPONENTS, 1 / _COMPONENTS))

    def round(self, mixture: Mixture, parents: np.ndarray | None = None) -> Seen:
        return self._probe(self._draw(mixture, _parents(ROUND) if parents is None else parents))

    def _draw(self, mixture: Mixture, parents: np.ndarray) -> Points:
        return mixtures.draw(mixture, self._chance, next(self._keys), parents)

    def adapt(self, plain: Seen, way: np.ndarray, leans: np.ndarray) -> tuple[Proposal, Seen]:
        """A proposal for the event, and points among which are the best that were seen.

        `plain` is an untilted round. The normals' `way` leads towards the event, and so may its
        points' slopes, and both rows of the flags' `leans`.
        """
        mixture, tried = self._start(plain, way, leans)
        nearest = tried
        pilot, inside, idle = _Pilot(mixture, self.untilted.shares, -math.inf, 0), 0, 0
        for _ in range(_MOST_ROUNDS):
            seen = self.round(pilot.mixture)
            nearest = seen if _margins(seen).max() >= min(_margins(nearest).max(), 0) else nearest
            # Components are renewed once all have settled, and in time to settle again.
            before, pilot = pilot, self._update(pilot, seen, renew=2 <= inside < _ROUNDS - 2)
            inside += pilot.level == 0
            idle = 0 if inside or pilot.level > 0.99 * before.level else idle + 1
            if inside == _ROUNDS or idle == _PATIENCE:
                break
        worth = min(before.worth, pilot.worth) if inside else 1
        for turn in range(_LARGE_ROUNDS):
            if worth < _WORTH:  # a ragged event takes more points to learn
                seen = self.round(pilot.mixture, _parents(LARGE_ROUND))
                pilot = self._update(pilot, seen, renew=turn == 0)
                worth = pilot.worth if turn else 0
        return self._proposal(pilot.mixture, pilot.shares), join(tried, nearest)

    def _proposal(self, mixture: Mixture, shares: np.ndarray) -> Proposal:
        shares = (1 - _EVEN) * shares + _EVEN / _COMPONENTS
        spare = np.arange(_COMPONENTS) == np.argmin(shares)
        mixture = pick(join(mixture, self._plain), np.arange(_COMPONENTS) + _COMPONENTS * spare)
        shares = np.where(spare, _UNTILTED, shares)
        return Proposal(mixture, shares / shares.sum())

    def _start(self, plain: Seen, way: np.ndarray, leans: np.ndarray) -> tuple[Mixture, Seen]:
        """A component for each of the first points in the event, and all points that were tried."""
        chance, sizes = float(self._chance), np.abs(leans).max(axis=0)
        leans, some = leans.repeat(_COMPONENTS // 2, axis=0), pick(plain, np.s_[:_COMPONENTS])
        edges = starts.along_effects(self._probe, some, way, leans, self._chance, next(self._keys))
        wide = self._plain._replace(variances=self._plain.variances * starts.widened(plain))
        others, firsts = [join(plain, self.round(wide), self.round(wide))], []
        if 0 < chance < 1:
            others.append(starts.with_few_flags(self._probe, way, sizes))
        for seen, most in zip(others, _OTHER_STARTS, strict=False):
            costs = cost(seen, chance)
            firsts.append(pick(seen, np.argsort(costs)[: min(most, np.isfinite(costs).sum())]))
        spare = np.isin(np.resize(starts.LEANS, _COMPONENTS), _SPARE_LEANS)
        order = np.argsort(spare, kind="stable")
        firsts.append(pick(edges, order[edges.readings.margin[order] >= 0]))
        found, tried = join(*firsts), join(*others, edges)
        guess = self._plain._replace(ways=np.tile(way, (_COMPONENTS, 1)), effects=leans)  # type: ignore[arg-type]
        if not (count := len(found.readings.margin)):
            return guess, tried
        parents = _parents(ROUND)  # a round's shapes, which are compiled anyway
        own = np.eye(_COMPONENTS, ROUND, dtype=self._dtype)
        return mixtures.fit(pick(found, parents % count), own, guess, parents, self._chance), tried

    def _update(self, pilot: _Pilot, seen: Seen, renew: bool) -> _Pilot:
        """A step of expectation and maximisation, from the points that are nearest the event."""
        margins, ratios = _margins(seen), self._log_ratios(pilot.mixture, seen.points)
        if (level := min(np.sort(margins)[-_ELITE], 0)) == -np.inf:
            return pilot
        together = logsumexp(ratios, axis=1)
        weights = np.where(margins >= level, -together, -np.inf)
        claims = (ratios + (weights - together)[:, None]).T
        rows, shares = softmax(claims, axis=1), softmax(logsumexp(claims, axis=1))
        if renew:  # the weaker half starts anew from single points, which may show other routes
            weak = np.argsort(shares)[: _COMPONENTS // 2]
            marks = (np.arange(weak.size) + 0.5) / weak.size
            chosen = np.searchsorted(np.cumsum(softmax(weights / 2)), marks)
            rows[weak] = np.arange(margins.size)[None] == chosen[:, None]
        parents = _parents(margins.size)
        mixture = mixtures.fit(seen, rows.astype(self._dtype), pilot.mixture, parents, self._chance)
        return _Pilot(mixture, shares, level, 1 / np.sum(softmax(weights) ** 2) / margins.size)

    def _log_ratios(self, mixture: Mixture, points: Points) -> np.ndarray:
        return np.asarray(mixtures.log_ratios(mixture, self._chance, points), float)

    def estimate(
        self, margins_at: Callable[[Points], np.ndarray], proposal: Proposal, draws: int
    ) -> Estimate:
        """`margins_at` gives the probe's margins alone, which costs less."""
        mixture, shares = proposal
        sums, unknown = np.full(2, -np.inf), 0  # the logarithms of Σ w and of Σ w²
        for first in range(0, draws, ROUND):
            marks = jax.random.uniform(next(self._keys), (ROUND,), self._dtype)
            points = self._draw(mixture, np.searchsorted(np.cumsum(shares)[:-1], marks))
            margins = margins_at(points)[: draws - first]
            weights = -logsumexp(self._log_ratios(mixture, points), axis=1, b=shares[None])
            weights = np.where(margins >= 0, weights[: draws - first], -np.inf)
            sums = np.logaddexp(sums, [logsumexp(weights), logsumexp(2 * weights)])
            unknown += int(np.isnan(margins).sum())
        if sums[0] == -np.inf:
            return Estimate(-math.inf, math.inf, 0, unknown)
        effective = math.exp(2 * sums[0] - sums[1])
        error = math.sqrt(max(draws / effective - 1, 0) / (draws - 1))
        return Estimate(min(sums[0] - math.log(draws), 0), error, effective, unknown)


def _parents(count: int) -> np.ndarray:
    """In a pilot round, all components get as many points."""
    return np.arange(count) % _COMPONENTS


def _margins(seen: Seen) -> np.ndarray:
    return np.where(np.isnan(seen.readings.margin), -np.inf, seen.readings.margin)
