"""The widest corridor in which the rate is steady enough.

The rate's standard deviation mostly rises with the width. But it can dip over a narrow range, where
the width passes a link's cost and the link opens. So the search has three stages. A scan looks for
dips on a few of the draws, each dip is checked on all draws, and Newton's method goes on from the
widest width that met the bound.
"""

import math
import warnings

import numpy as np

from lendjax.arrays.arithmetic import epsilon
from lendjax.policy.design.crossing import last_crossing
from lendjax.policy.design.result import SCAN_STEP, Choice
from lendjax.policy.design.trials import Trials

_SCAN_DRAWS = 64, 1000  # the fewest, for a large market, and the most
_SCAN_NUMBERS = 2**19  # a market's numbers times its draws, for each width of the scan
_JUDGED = 8  # widths at a time, on all draws
_HOPELESS = 2  # a dip above this multiple of the bound is not checked on all draws


def widest(
    trials: Trials, bound: float, target: float, widths: list[float], known: dict[float, float]
) -> Choice | None:
    """Find the widest corridor whose rate has a standard deviation of at most `bound`.

    `known` has the standard deviations that were already found for `widths`.
    """
    terms, seen = trials.market.terms, {}
    eps, today = epsilon(terms.budgets), float(terms.r_max - terms.r_min)
    if terms.has_costs:  # without them, there are no dips
        known = known | _dips(trials, bound, widths, known)

    def excess(width: float, std: float) -> float:
        return -math.inf if std <= 8 * eps * width else math.log(std / bound)

    def at(log_width: float) -> tuple[float, float]:
        width = math.exp(log_width)
        seen[log_width] = found = trials.at_width(width)
        std = float(found.std)
        return excess(width, std), float(found.std_slope) / std if std else 0

    reach = eps**-0.4  # further from today's width, rounding would swamp either costs or rates
    ends = math.log(min([today, *known]) / reach), math.log(max([today, *known]) * reach)
    points = {math.log(width): excess(width, std) for width, std in known.items()}
    place = last_crossing(at, points, math.log(today), ends, slack=4 * eps**0.65)
    if place in seen:
        found, floor = seen[place], target - float(seen[place].rate)
        return Choice(floor, floor + math.exp(place), float(found.std), float(found.volume))
    narrow, broadest = map(math.exp, ends)
    verdict = {
        math.inf: f"stays below {bound:g} up to a width of {broadest:.1g}, so none is the widest",
        -math.inf: f"stays above {bound:g} down to a width of {narrow:.1g}, so none will do",
    }.get(place, "is unknown at a width where no draw could be solved, so there is no choice")
    warnings.warn(f"The rate's standard deviation {verdict}.", RuntimeWarning, stacklevel=3)
    return None


def _dips(
    trials: Trials, bound: float, grid: list[float], known: dict[float, float]
) -> dict[float, float]:
    """The standard deviation at each dip, from the widest down to one that meets `bound`."""
    narrow = max((width for width, std in known.items() if std <= bound), default=min(grid))
    steps = math.ceil((math.log(max(grid)) - math.log(narrow)) / math.log1p(SCAN_STEP))
    widths = np.geomspace(narrow, max(grid), steps + 1)
    draws = int(np.clip(_SCAN_NUMBERS // trials.market.load.numbers, *_SCAN_DRAWS))
    rough = trials.spreads(widths, min(draws, trials.draws))
    # The first width counts as a dip, since nothing is known of those before it.
    before = np.r_[np.inf, np.fmax.accumulate(rough)[:-1]]
    dips = widths[(rough < before) & (rough <= _HOPELESS * bound)]
    hopeful = np.setdiff1d(dips, list(known))[::-1]
    found: dict[float, float] = {}
    for first in range(0, len(hopeful), _JUDGED):
        some = hopeful[first : first + _JUDGED]
        found |= zip(some.tolist(), trials.spreads(some, trials.draws).tolist(), strict=True)
        if any(std <= bound for std in found.values()):
            break
    return found
