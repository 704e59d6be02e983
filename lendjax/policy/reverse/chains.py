"""Subset simulation: Markov chains that climb into the event, one level at a time.

The chains use no derivatives, so they find routes that no gradient points to, such as lenders whose
exits matter only together. As in simulated annealing, they climb under a *hot* distribution, with
larger shocks and more withdrawals, and cool to the true one once they are inside.
"""

import numpy as np
from scipy.special import softmax

from lendjax.policy.reverse.mixture import Mixture
from lendjax.policy.reverse.points import Points, join, pick
from lendjax.policy.reverse.survey import Survey

_STEPS = 8  # of each chain on a level, so the next level is an eighth as likely
_MOST_LEVELS = 10
_COOLING = 0.5, 0  # the shares of the heat that are left
_SHORTEST = 0.1  # the shortest move of a chain; a move of one is an independent draw


def climb(survey: Survey, hot: Mixture) -> Points:
    """Points from the true distribution inside the event, or as near as the chains came."""
    chains = survey.gauge.width
    points = survey.draw(hot, np.zeros(_STEPS * chains, int))
    margins, level = survey.gauge.margins(points), -np.inf
    for _ in range(_MOST_LEVELS):
        best = np.argsort(margins)[-chains:]
        before, level = level, min(margins[best[0]], 0)
        if level in (0, before) and margins.max() >= 0:
            level = 0
            break
        points, margins = _walk(survey, hot, pick(points, best), margins[best], level)
    else:
        level = min(margins.max(), 0)
    if level == -np.inf:
        return points

    law = hot
    for share in _COOLING:
        cooler = hot._replace(variances=hot.variances**share, tilts=share * hot.tilts)
        gains = survey.log_ratios(cooler, points) - survey.log_ratios(law, points)
        weights = softmax(np.where(margins >= level, gains[:, 0], -np.inf))
        chosen, law = survey.rng.choice(len(weights), chains, p=weights), cooler
        points, margins = _walk(survey, law, pick(points, chosen), margins[chosen], level)
    return points


def _walk(
    survey: Survey, law: Mixture, points: Points, margins: np.ndarray, level: float
) -> tuple[Points, np.ndarray]:
    """Run a chain from each of `points`, with the stationary distribution `law` above `level`.

    Returns every state that the chains visited, and its margin.
    """
    rng, states = survey.rng, []
    for _ in range(_STEPS):
        fresh = survey.draw(law, np.zeros(len(margins), int))
        # Each move has a stride for the normals, and a share of the flags that are drawn anew.
        stride, share = _SHORTEST ** rng.random((2, len(margins), 1))
        normals = np.sqrt(1 - stride**2) * points.normals + stride * fresh.normals
        flags = np.where(rng.random(points.flags.shape) < share, fresh.flags, points.flags)
        found = survey.gauge.margins(Points(normals, flags))
        moves = found >= level
        points = Points(
            np.where(moves[:, None], normals, points.normals),
            np.where(moves[:, None], flags, points.flags),
        )
        margins = np.where(moves, found, margins)
        states.append((points, margins))
    return join(*states)
