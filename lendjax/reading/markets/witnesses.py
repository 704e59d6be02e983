"""A last look at the numbers, for a unit that was misread.

Implausible numbers give a note. Beside words that were not understood, they are an error.
"""

import re

import numpy as np
import pandas as pd

from lendjax.reading.cells import phrases
from lendjax.reading.cells.headers import normal
from lendjax.reading.cells.table import Column, ReadContext, Table
from lendjax.reading.patterns import has
from lendjax.text import quoted, tell

_APART = 30  # amounts that should be alike are rarely more than this many times apart
_MOST_WIDTH, _LEAST_WIDTH, _MOST_FLOOR = 15, 0.049, 75  # in percent, for a usual corridor
_CHEAP = 0.005  # half a basis point


def check_totals(banks: pd.DataFrame, context: ReadContext) -> None:
    supply, demand = banks["budget"].sum(), banks["demand"].sum()
    columns = [column for column in context.amounts if column.role in ("budget", "demand")]
    gross = len(columns) == 2 and 0 < supply < np.inf and demand > 0
    if gross and not 1 / _APART <= supply / demand <= _APART:
        _judge(f"The budgets add up to {supply / demand:.3g} times the demands.", columns)


def check_links(
    pairs: pd.DataFrame, banks: pd.DataFrame, width: float, context: ReadContext
) -> None:
    costs = pairs["costs"][pairs["costs"] > 0] if "costs" in pairs else pd.Series()
    if (above := (costs > width).mean()) > 0.5 and width > 0:
        fault = f"{above:.0%} of the costs exceed the corridor's width, and may be in basis points."
        _judge(fault, context.rates[-1:], "bp")
    elif costs.max() < _CHEAP:
        _judge("The costs are as small as fractions would be.", context.rates[-1:], "fraction")
    if "limits" not in pairs:
        return
    pairs = pairs[["lender", "limits"]][pairs["limits"].between(0, np.inf, "neither")]
    budgets = banks[banks["budget"].between(0, np.inf, "neither")].groupby("bank")["budget"].mean()
    each = pairs.groupby("lender")["limits"].agg(["median", "sum"]).div(budgets, axis=0).dropna()
    ratio, summed = each.median()
    short = pairs["limits"].sum() * _APART < banks["demand"].sum() / banks["market"].nunique()
    if ratio > _APART or (summed < 1 / _APART and short):
        budget, *_, limit = context.amounts
        fault = f"The typical limit is {ratio:.3g} times its lender's budget."
        _judge(fault, [limit, budget] if limit.unit else [limit])


def check_corridor(low: float, width: float, columns: list[Column]) -> None:
    fault = f"The corridor {low:g} % to {low + width:g} % looks like"
    if width >= _MOST_WIDTH or low >= _MOST_FLOOR:
        _judge(f"{fault} basis points.", columns, "bp")
    elif columns and 0 < width < _LEAST_WIDTH and low + width < 0.2:
        _judge(f"{fault} fractions.", columns, "fraction")


def without_unit(table: Table, role: str) -> Column | None:
    """A column of rates that has been read, if it is taken to be in percent only by default."""
    column = next(x for x in table.context.rates if x.role == normal(role))
    stated = phrases.split(column.header)[1].percent or has(table.text[role], "(?i)[%p]").any()
    return None if column.given or stated or column.unit.percent != 1 else column


def _judge(fault: str, columns: list[Column], example: str = "mn") -> None:
    """Raise if a column has words that were not understood, and otherwise only note the `fault`.

    Amounts are only compared with each other, so the same unknown words in both columns do no harm.
    """
    options = " and ".join(column.option(example) for column in columns) or '`r_max="400bp"`'
    alike = example == "mn" and len(columns) == 2 and columns[0].unit == columns[1].unit
    for column in () if alike else columns:
        unit = column.unit
        stated = (unit.scale or unit.percent or 1) != 1 or phrases.split(column.header)[1].percent
        if unit.doubt and (not stated or unit.factor or re.match("mil$|under a", unit.doubt)):
            raise ValueError(
                f"{fault} In {column}, {quoted([unit.doubt], length=99)} is not understood and may "
                f"be the cause. Give the true unit, as with {options}."
            )
    tell(f"{fault} If a unit was misread, give the true one, as with {options}.")
