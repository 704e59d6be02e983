"""A last look at the numbers, whatever the headers said: warn of a unit that is likely wrong."""

import numpy as np
import pandas as pd

from lendjax.sheets import measures
from lendjax.sheets.sheet import tell
from lendjax.sheets.units import Unit
from lendjax.tables.reading.links import Lines
from lendjax.tables.reading.money import Money

_WIDE, _NARROW, _HIGH = 15, 0.049, 75  # in percent; corridors beyond these are rare
_OFF = 100  # a limit this many times its lender's budget is none


def check(
    rates: pd.DataFrame, lines: Lines | None, banks: pd.DataFrame, money: Money, filed: bool
) -> None:
    """`filed` says that the corridor is from a file, and not typed."""
    low, high = rates["r_min"].median(), rates["r_max"].median()
    width, corridor = (rates["r_max"] - rates["r_min"]).median(), f"{low:g} % to {high:g} %"
    if width >= _WIDE or low >= _HIGH:
        remedy = '`unit="COLUMN=bp"`' if filed else f'`r_max="{high:g}bp"`'
        tell(
            f"The corridor {corridor} looks like basis points. If it is, say so, as with {remedy}."
        )
    elif filed and 0 < width < _NARROW and high < 0.2:
        tell(f"The corridor {corridor} looks like fractions. If so, pass `unit` COLUMN=fraction.")
    if lines and "costs" in lines.pairs:
        _check_costs(lines, width)
    if lines and "limits" in lines.pairs:
        _check_limits(lines, banks, money)


def _check_costs(lines: Lines, width: float) -> None:
    costs = lines.pairs["costs"][lines.pairs["costs"] > 0]
    if (above := (costs > width).mean()) > 0.5 and width > 0:
        tell(
            f"{lines.table.source}: {above:.0%} of the costs exceed the corridor's width of "
            f"{width:g} %, so those links never trade. They may be in basis points: if so, pass "
            f"{measures.settle(lines.table, 'cost', 'bp')}."
        )


def _check_limits(lines: Lines, banks: pd.DataFrame, money: Money) -> None:
    """Each limit is compared with its lender's budget, and so is their sum, if they are small."""
    pairs = lines.pairs[["lender", "limits"]][lines.pairs["limits"].between(0, np.inf, "neither")]
    budgets = banks[banks["budget"].between(0, np.inf, "neither")].groupby("bank")["budget"].mean()
    each = pairs.groupby("lender")["limits"].agg(["median", "sum"]).div(budgets, axis=0).dropna()
    if each.empty:
        return
    ratio, summed = each.median()
    short = pairs["limits"].sum() * _OFF < banks["demand"].sum() / banks["market"].nunique()
    if ratio >= _OFF / 2 or (summed <= 1 / _OFF and short):
        steps = round(np.log10(ratio if ratio > 1 else summed) / 3) or 1
        likely = Unit((money.own_unit("limit").scale or money.unit.scale or 1) / 1000.0**steps)
        factor = f"{1000 ** abs(steps):,} times {'smaller' if steps > 0 else 'larger'}"
        tell(
            f"{lines.table.source}: the typical limit is {ratio:.3g} times its lender's budget, so "
            f"the limits may be in a unit {factor} than was read"
            + (f": {likely}" if (likely.scale or 0) >= 1 else ", such as thousands beside millions")
            + ". Say what each column is in with `unit`."
        )
