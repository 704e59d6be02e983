"""Axes of money, with ticks as people write them: 2,500 or 40 bn."""

import numpy as np
from matplotlib.axis import Axis, XAxis
from matplotlib.ticker import FuncFormatter, LogFormatterSciNotation, LogLocator, NullFormatter

from lendjax.reading.cells import units
from lendjax.text import amount, titled

_WORDS = {1e12: "tn", 1e9: "bn", 1e6: "mn"}
_LONG = 1e4  # from this size on, ticks include the unit's scale
_TINY = 1e-4  # below it, a logarithmic axis has powers of ten


def tick_amounts(axis: Axis, name: str, unit: str | None, times: str = "") -> str:
    """Format the ticks of an axis of amounts, and return its label. Plot the data first.

    Large ticks include the scale of the `unit`, so 5,000,000 in "USD thousand" becomes "5 bn" on an
    axis in "USD". `times` is a second unit, by which the amounts are multiplied.
    """
    low, high = sorted(np.abs(axis.get_view_interval()))
    scale, logarithmic = 1.0, axis.get_scale() == "log"
    if high >= _LONG and (stated := units.parse(unit or "")):
        scale, unit = stated.scale or 1, stated.currency

    def tick(value: float, _: int | None) -> str:
        if logarithmic and value * scale < _TINY:
            return LogFormatterSciNotation()(value * scale)
        return _written(value * scale).replace("-", "−")

    axis.set_major_formatter(FuncFormatter(tick))
    if logarithmic:
        subs = (1, 2, 5) if high < 50 * low else (1,)
        axis.set_major_locator(LogLocator(subs=subs, numticks=6 if isinstance(axis, XAxis) else 10))
        axis.set_minor_formatter(NullFormatter())
    return titled(name, f"{times} × {unit or 'amount'}" if times else unit)


def _written(value: float) -> str:
    for size, word in _WORDS.items():
        if abs(value) >= size * (1 - 1e-9):
            return amount(value / size, word)
    return f"{value:z.12f}".rstrip("0").rstrip(".") if abs(value) < 1 else amount(value)
