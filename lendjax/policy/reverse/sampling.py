"""The chance of the event, by importance sampling from the mixtures of independent pilots.

The estimate uses fresh draws only, so it is unbiased whatever the pilots did. But a route that all
pilots missed does not show in its sampling error. So the pilots are compared, as in Good and
Turing's estimate of unseen species. The share of the chance that only one pilot found, divided by
the number of pilots, estimates the share that none found.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.special import logsumexp, softmax

from lendjax.policy.reverse import mixture as mixtures
from lendjax.policy.reverse.mixture import Mixture
from lendjax.policy.reverse.pilots import Pilot
from lendjax.policy.reverse.points import Points, join, pick
from lendjax.policy.reverse.survey import Survey

_EVEN = 0.15  # this share of the pilots' draws is split evenly over their components
_WIDENED, _UNTILTED = 0.12, 0.03  # shares of all draws; the untilted ones bound every weight
_SPREAD, _FLIP = 0.5, 0.1  # the arguments of `widened`
_TRIAL = 4  # rounds of draws that set the components' shares
_COVERED = 300  # a pilot covers a point if it gives it a weight below this times the chance
_CENTRES = 16


class Proposal(NamedTuple):
    mixture: Mixture
    shares: Float[np.ndarray, " k"]
    own_shares: Float[np.ndarray, "pilots k"]  # for each pilot, if it drew alone


class Estimate(NamedTuple):
    log_chance: float
    relative_error: float
    effective: float  # how many draws of equal weight would be worth as much
    unknown: int
    lone: float  # the share of the chance that at most one pilot covers


def pooled(survey: Survey, pilots: list[Pilot]) -> Proposal:
    """Mix the successful pilots' components, a widened copy of each, and the true distribution."""
    arrived = [pilot.mixture for pilot in pilots if pilot.arrived]
    if not arrived:
        return Proposal(survey.law, np.ones(1), np.ones((0, 1)))
    mixture = join(*arrived)
    shares = _shares(survey, mixture)
    own = np.repeat(np.eye(len(arrived)), len(arrived[0].shifts), axis=1) * shares
    return Proposal(
        join(mixture, survey.widened(mixture, _SPREAD, _FLIP), survey.law),
        np.r_[(1 - _WIDENED - _UNTILTED) * shares, _WIDENED * shares, _UNTILTED],
        np.pad(own / own.sum(axis=1, keepdims=True), ((0, 0), (0, len(shares) + 1))),
    )


def _shares(survey: Survey, mixture: Mixture) -> np.ndarray:
    """Each component's share of the draws, mostly by the chance that it accounts for."""
    count = len(mixture.shifts)
    points = survey.draw(mixture, np.arange(_TRIAL * survey.round) % count)
    ratios = survey.log_ratios(mixture, pick(points, survey.gauge.margins(points) >= 0))
    if not len(ratios):
        return np.full(count, 1 / count)
    claims = ratios - 2 * logsumexp(ratios, axis=1, keepdims=True)
    return _EVEN / count + (1 - _EVEN) * softmax(logsumexp(claims, axis=0))


def estimate(survey: Survey, proposal: Proposal, draws: int) -> Estimate:
    logs, unknown = _log_weights(survey, proposal, draws)
    if not len(logs):
        return Estimate(-math.inf, math.inf, 0, unknown, 0)
    weights, log_chance = softmax(logs[:, 0]), float(logsumexp(logs[:, 0])) - math.log(draws)
    effective = float(1 / np.sum(weights**2))
    error, lone = math.sqrt(max(draws / effective - 1, 0) / (draws - 1)), 0.0
    if pilots := len(proposal.own_shares):
        covering = np.sum(logs[:, 1:] < log_chance + math.log(_COVERED), axis=1)
        lone = float(np.sum(weights[covering < 2]))
        error = math.hypot(error, lone / pilots)
    return Estimate(min(log_chance, 0), error, effective, unknown, lone)


def _log_weights(survey: Survey, proposal: Proposal, draws: int) -> tuple[np.ndarray, int]:
    """A row for each draw in the event, and the count of draws that could not be solved.

    The first column weighs a draw under the proposal, and each other under one pilot alone.
    """
    mixture, shares, own_shares = proposal
    rows, unknown = [], 0
    for first in range(0, draws, survey.round):
        parents = survey.rng.choice(len(shares), min(survey.round, draws - first), p=shares)
        points = survey.draw(mixture, parents)
        margins = survey.gauge.margins(points)
        unknown += int(np.sum(margins == -np.inf))
        ratios = survey.log_ratios(mixture, pick(points, margins >= 0))
        top = ratios.max(axis=1, keepdims=True)
        with np.errstate(divide="ignore"):
            rows.append(-top - np.log(np.exp(ratios - top) @ np.vstack([shares, own_shares]).T))
    return np.concatenate(rows), unknown


def centres(survey: Survey, proposal: Proposal) -> Points:
    """The modes of the main components, one for each distinct set of flags."""
    main = pick(proposal.mixture, np.argsort(-proposal.shares))
    flags = mixtures.chances(main, survey.chance) > 0.5
    firsts = np.sort(np.unique(flags, axis=0, return_index=True)[1])
    return pick(Points(main.shifts, flags), firsts[:_CENTRES])
