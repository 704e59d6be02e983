"""*Pilots* are independent searches for routes into the event. Each fits a mixture to draw from.

Half of a mixture's components start where rays first enter the event, and half where chains ended.
The cross-entropy method then moves them to the likely parts of the event: each round draws from the
mixture, and fits it again to the best draws.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import logit, logsumexp, softmax

from lendjax.policy.reverse import chains
from lendjax.policy.reverse import mixture as mixtures
from lendjax.policy.reverse.mixture import Mixture
from lendjax.policy.reverse.points import Seen, heading, join, pick
from lendjax.policy.reverse.rays import Rays, first_inside
from lendjax.policy.reverse.survey import Survey

# How hot each pilot's chains are: what is added to the variance of an important normal, and the
# chance of flipping an important flag. Heat reveals routes that need many exits or large shocks,
# but hides the others.
_HEATS = (0, 0), (1, 0.1), (0, 0.25), (1, 0.5)
_LAST_FLIPS = 0.5, 0.9  # chances of flipping every flag, tried if no pilot reaches the event
_LEANS = 0, 0.25, 0.5, 1, 2, 4, 8, 100  # how fast a ray raises the flags' log odds
_STARTS = 2 * len(_LEANS)  # components from rays, and as many from chains
_LONGEST = 1e4  # the greatest length of a ray
_SORTINGS = 6  # steps that fit components to the chains' points
_ROUNDS = 6  # a pilot ends after this many rounds inside the event
_MOST_ROUNDS = 30
_PATIENCE = 3  # it gives up after this many rounds that close under 1 % of the gap
_ELITE = 24  # how many of the best points are used while the event has fewer


class Pilot(NamedTuple):
    mixture: Mixture
    seen: Seen  # some points, including the best that it found

    @property
    def arrived(self) -> bool:
        return bool(self.seen.measured.margin.max() >= 0)


def search(survey: Survey) -> list[Pilot]:
    """Four pilots, and two more if none of those reached the event."""
    laws = [survey.widened(survey.law, *heat) for heat in _HEATS]
    found = [_pilot(survey, hot, survey.exit_effects[k % 2]) for k, hot in enumerate(laws)]
    if not any(pilot.arrived for pilot in found):
        laws = [mixtures.widened(survey.law, survey.chance, 0, flip) for flip in _LAST_FLIPS]
        found += [_pilot(survey, hot, survey.exit_effects[0]) for hot in laws]
    return found


def _pilot(survey: Survey, hot: Mixture, leans: np.ndarray) -> Pilot:
    """Run one pilot. Its chains climb under `hot`, and its rays raise flags by `leans`."""
    guess = survey.law._replace(ways=survey.way[None], effects=leans[None])
    edges = _edges(survey, leans)
    own = np.where(edges.measured.margin >= 0, np.arange(_STARTS), -1)  # or else the guess
    from_rays = pick(join(_around(survey, edges, guess), guess), own)
    states = chains.climb(survey, hot)
    ends = survey.gauge(pick(states, survey.rng.permutation(len(states.flags))[: survey.round]))
    mixture, best = _refined(survey, join(from_rays, _sorted(survey, ends, guess)), ends)
    return Pilot(mixture, join(edges, best))


def _refined(survey: Survey, mixture: Mixture, best: Seen) -> tuple[Mixture, Seen]:
    """Improve the mixture in rounds of draws. Also gives the best round's points."""
    parents = np.arange(survey.round) % len(mixture.shifts)
    level, inside, idle = -np.inf, 0, 0
    for _ in range(_MOST_ROUNDS):
        seen = survey.gauge(survey.draw(mixture, parents))
        margins = seen.measured.margin
        if margins.max() >= min(best.measured.margin.max(), 0):
            best = seen
        before, level = level, min(np.sort(margins)[-_ELITE], 0)
        if level > -np.inf:
            ratios = survey.log_ratios(mixture, seen.points)
            weights = np.where(margins >= level, -logsumexp(ratios, axis=1), -np.inf)
            mixture = mixtures.fit(seen, _claims(ratios, weights), mixture, parents, survey.chance)
        inside += level == 0
        idle = 0 if inside or level > 0.99 * before else idle + 1
        if inside == _ROUNDS or idle == _PATIENCE:
            break
    return mixture, best


def _edges(survey: Survey, leans: np.ndarray) -> Seen:
    """Shoot rays from plain draws, and find where they enter the event.

    The rays range from shocks alone to exits alone. Half of them follow the survey's direction, and
    half the gradient at their own start.
    """
    starts = pick(survey.plain, survey.rng.permutation(len(survey.plain.points.flags))[:_STARTS])
    own_way = np.arange(_STARTS)[:, None] < len(_LEANS)
    ways = heading(np.where(own_way, starts.measured.slopes, 0), survey.way)
    steep = np.resize(_LEANS, (_STARTS, 1))
    bars = survey.rng.logistic(size=starts.points.flags.shape) - logit(survey.chance)
    pace = 1 / np.maximum(steep, 1)
    rays = Rays(starts.points.normals, pace * ways, bars, pace * steep * leans)
    return first_inside(survey.gauge, rays, np.full(_STARTS, _LONGEST))


def _around(survey: Survey, seen: Seen, guess: Mixture) -> Mixture:
    """A component for each of the first points."""
    first = pick(seen, np.s_[:_STARTS])
    return mixtures.fit(first, np.eye(_STARTS), guess, np.zeros(_STARTS, int), survey.chance)


def _sorted(survey: Survey, seen: Seen, guess: Mixture) -> Mixture:
    """Cluster equally weighted points into components."""
    mixture, zeros = _around(survey, seen, guess), np.zeros(len(seen.points.flags), int)
    for _ in range(_SORTINGS):
        claims = _claims(survey.log_ratios(mixture, seen.points), zeros)
        mixture = mixtures.fit(seen, claims, guess, zeros, survey.chance)
    return mixture


def _claims(ratios: np.ndarray, log_weights: np.ndarray) -> np.ndarray:
    """For each component, the weight of each point in its next fit."""
    return softmax((ratios + (log_weights - logsumexp(ratios, axis=1))[:, None]).T, axis=1)
