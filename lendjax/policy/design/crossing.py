"""Find the last point at which a costly function rises through zero, by Newton's method.

SciPy's bracketing methods take no slopes, and its Newton's method keeps no bracket.
"""

import math
from collections.abc import Callable, Mapping

_STRIDE = 2.5  # the longest step while one side of the bracket is unknown
_MOST_POINTS = 100


def last_crossing(
    function: Callable[[float], tuple[float, float]],
    known: Mapping[float, float],
    start: float,
    ends: tuple[float, float],
    slack: float,
) -> float:
    """Find a point at which the value of `function` lies in [−slack, 0].

    `function` gives a value and a slope. The point lies beyond all `known` points whose values are
    zero or less. The answer is ∞ if the function is not positive at the upper end, −∞ if it is
    still positive at the lower end, and NaN if it gave NaN.
    """
    low = max((x for x, value in known.items() if value <= 0), default=-math.inf)
    high = min((x for x, value in known.items() if value > 0 and x > low), default=math.inf)
    if nearest := [(abs(known[x]), x) for x in (low, high) if x in known]:
        start = min(nearest)[1]
        start = _next(start, -known[start], low, high)
    x, length = start, math.inf
    for _ in range(_MOST_POINTS):
        x = min(max(x, ends[0]), ends[1])
        value, slope = function(x)
        if math.isnan(value):
            break
        low, high = (x, high) if value <= 0 else (low, x)
        if value <= 0 and (high - low <= slack or (value >= -slack and slope > 0)):
            return x
        if low == ends[1] or high == ends[0]:
            return math.copysign(math.inf, -value)
        if high - low <= slack:  # noise outweighs the slope
            x = low
            continue
        step = -(value + slack / 2) / slope if slope > 0 else math.nan
        slow = abs(step) > length / 2 and high - low < math.inf
        after = _next(x, math.nan if slow else step, low, high)
        x, length = after, abs(after - x)
    return math.nan


def _next(x: float, step: float, low: float, high: float) -> float:
    """The next point: `x + step` if that is safe, or else a bisection or a full stride."""
    if high - low < math.inf:
        return x + step if low < x + step < high else (low + high) / 2
    way = 1 if high == math.inf else -1
    return x + (step if 0 < way * step < _STRIDE else way * _STRIDE)
