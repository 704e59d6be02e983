"""One rate through time, from a column of a table: what it is, and when each value holds."""

import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from lendjax.sheets import dates, measures, numbers
from lendjax.sheets.headers import Wanted, normal
from lendjax.sheets.sheet import quoted, tell
from lendjax.sheets.table import Table

# A decision's date comes days before its effect.
EFFECTIVE = (
    *("effective date", "date effective", "effective", "effective from", "with effect from"),
    *("valid from", "in force from", "implementation date", "date of effect", "start date"),
)
DATES = (*EFFECTIVE, "date", "observation date", "time period", "datum")
OF_SERIES = r"\b(series|country|area|currency|indicator|instrument|variable|tenor)\b"
NOT_A_LEVEL = r"(?<!date of )\b(changes?|chg|diff\w*|delta|spread|volume|amount|recourse|usage)\b"
NOT_INTEREST = r"\b(inflation|cpi|hicp|exchange|fx|unemployment|growth|tax|real|expected)\b"
_PERIOD = "(period|month|quarter|year)"
_AT_THE_END = rf"\b(end (of )?(the )?{_PERIOD}|{_PERIOD} end|eop)\b"
_MISSING = r"(?i)n/?a|nd|nan|\.+|-"


class Request(NamedTuple):
    wanted: Mapping[str, Wanted]
    some: bool  # whether a file may lack all but one of them
    days: pd.DatetimeIndex | None  # those that matter; by default all

    def is_open(self, role: str) -> bool:
        """Whether the caller left the choice of this series to the reader."""
        return len(self.wanted[role].names) > 1


class Series(NamedTuple):
    """`rates` has the `day` and the `rate`, by row number. A rate is NaN where none was given."""

    rates: pd.DataFrame
    table: Table
    role: str  # of the rates' column in `table`
    described: str


def read(table: Table, role: str, name: str, request: Request, about: list[str]) -> Series:
    """The `name`, from the column `role`. `about` is the text that describes it."""
    for text in about if request.is_open(name) else ():
        if re.search(NOT_INTEREST, normal(text)):
            raise ValueError(
                f"{table.source}: {quoted([text], 1, 99)} may not be the {name} of a corridor of "
                f"interest rates. Name the one that is with `{name}`."
            )
    values, unit = numbers.rates(table, role, name, _MISSING)
    key = next(iter(table.headers))
    spans = dates.spans(table, key, vague=True) if key == "date" else dates.from_parts(table)
    late = re.search(_AT_THE_END, normal(" ".join([*about, table.headers[key], table.body.title])))
    if late and ((spans["first"] != spans["last"]) & ~spans["vague"]).any():
        tell(f"{table.source}: the {name} is that of each period's end, and holds from then.")
    days = spans["last"] if late else spans["first"].mask(spans["vague"], spans["last"])

    twice = values.mask(spans["vague"]).groupby(days).transform("nunique") > 1
    bad = spans["vague"] | twice | np.isinf(values)
    # A fault lasts until the next sound row.
    first, held = (x.to_numpy().astype("datetime64[D]") for x in (spans["first"], days))
    sound = np.sort(held[~bad & values.notna()])
    ends = np.append(sound, np.datetime64("9999"))[sound.searchsorted(held, "right")]
    asked = np.sort(held if request.days is None else request.days.to_numpy().astype(held.dtype))
    felt = bad & (asked.searchsorted(ends) > asked.searchsorted(first))
    table.reject(felt & spans["vague"], key, f"{dates.NO_DATE}.")
    table.only(felt).require_values()
    table.reject(felt & np.isinf(values), role, numbers.NO_RATE)
    table.reject(felt & days.duplicated(), key, "is repeated with other rates. Keep one row.")
    table.note(bad, f"passed over, whose {name} is unreadable but holds on no day asked for")
    rates = pd.DataFrame({"day": days, "rate": values})[~bad]
    return Series(rates, table, role, measures.described(unit, rates["rate"] / unit.percent))
