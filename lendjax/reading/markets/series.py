"""One rate through time, from a column of a table: what it is, and when each value holds."""

import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from lendjax.reading.cells import dates, numbers
from lendjax.reading.cells.headers import Wanted, normal
from lendjax.reading.cells.table import Table
from lendjax.text import quoted, tell

# A decision's date comes days before its effect.
EFFECTIVE = (
    *("effective date", "date effective", "effective", "effective from", "with effect from"),
    *("valid from", "in force from", "implementation date", "date of effect", "start date"),
)
DATES = (*EFFECTIVE, "date", "observation date", "time period", "datum")
OF_SERIES = r"\b(series?|country|area|currency|instrument|variable|tenor|rate type)\b|^indicator"
NOT_A_LEVEL = r"(?<!date of )\b(changes?|chg|diff\w*|delta|spread|volume|amount|recourse|usage)\b"
_NOT_INTEREST = r"\b(inflation|cpi|hicp|exchange|fx|unemployment|growth|tax|real|expected)\b"
_PERIOD = "(period|month|quarter|year)"
_AT_THE_END = rf"\b(end (of )?(the )?{_PERIOD}|{_PERIOD} end|eop)\b"
_MISSING = r"(?i)n/?a|nd|nan|\.+|-"


class Request(NamedTuple):
    """The series to read from a file of corridors, and the days that matter."""

    wanted: Mapping[str, Wanted]
    some: bool  # whether a file may lack all but one of them
    days: pd.DatetimeIndex | None  # those that matter; by default all

    def falls_in(self, starts: pd.Series, ends: pd.Series | np.ndarray) -> np.ndarray:
        """Whether a day that matters lies in each span, which stops short of its end."""
        first, last = (np.asarray(days, "datetime64[D]") for days in (starts, ends))
        asked = np.sort(first if self.days is None else np.asarray(self.days, first.dtype))
        return asked.searchsorted(last) > asked.searchsorted(first)


def read(
    table: Table, role: str, name: str, request: Request, about: list[str]
) -> tuple[pd.DataFrame, str]:
    """Each row's `day`, `rate` and `place`, from the column `role`; and the rates' unit and range.

    `about` is the text that describes the series. A rate is NaN where none was given.
    """
    for text in about if name not in table.context.named else ():
        if re.search(_NOT_INTEREST, normal(text)):
            remedy = f"Name the interest rate that is with `{name}`."
            table.refuse(f"{quoted([text], 1, 99)} may not be the {name}. {remedy}")
    values, described = numbers.rates(table, role, name, _MISSING)
    spans = dates.spans(table, "date", vague=True)
    headings = " ".join([*about, table.headers["date"], table.body.title])
    late = re.search(_AT_THE_END, normal(headings))
    if late and ((spans["first"] != spans["last"]) & ~spans["vague"]).any():
        tell(f"{table.source}: the {name} is that of each period's end, and holds from then.")
    days = spans["last"] if late else spans["first"].mask(spans["vague"], spans["last"])
    _require_one_series(table.only(values.notna()), days, name)

    twice = values.mask(spans["vague"]).groupby(days).transform("nunique") > 1
    bad = spans["vague"] | twice | np.isinf(values)
    sound = np.sort(days[~bad & values.notna()])  # a bad row lasts until the next good one
    ends = np.append(sound, np.datetime64("9999"))[sound.searchsorted(days, "right")]
    felt = bad & request.falls_in(spans["first"], ends)
    table.reject(felt & spans["vague"], "date", f"{dates.NO_DATE}.")
    table.only(felt).require_values()
    table.reject(felt & np.isinf(values), role, numbers.NO_RATE)
    table.reject(felt & days.duplicated(), "date", "is repeated with other rates. Keep one row.")
    table.note(bad, f"passed over, whose {name} is unreadable but holds on no day asked for")
    table.note(values.isna(), f"without a {name}, for which the last one holds, if there is one")
    places = f"{table.source}, row " + days.index.astype(str) + f", column {table.column(role)}"
    return pd.DataFrame({"day": days, "rate": values, "place": places})[~bad], described


def _require_one_series(table: Table, days: pd.Series, name: str) -> None:
    """Raise if the rows hold several countries, or series that overlap in time."""
    for header, cells in table.rest.items():
        if re.search(OF_SERIES, normal(header)):
            lives = days.groupby(cells[cells != ""]).agg(["min", "max"]).sort_values("min")
            places = len(lives) > 1 and re.search("country|area", normal(header))
            if places or (lives["min"] <= lives["max"].shift()).any():
                refuse_several(table, header, list(lives.index), name)


def refuse_several(table: Table, header: str, labels: list[str], name: str) -> None:
    table.refuse(
        f"several series could be the {name}; in {quoted([header])} they have "
        f"{quoted(labels)}. Keep the rows of one, or in a long table add it to `{name}` after a "
        f"comma. If they are one series, pass `ignore={table.flag(header)}`."
    )
