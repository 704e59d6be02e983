"""Dated rates from one file: in columns side by side."""

import re
from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd

from lendjax.sheets import dates, measures, numbers, rows
from lendjax.sheets.cells import has, whole
from lendjax.sheets.headers import Layout, NoHeader, Places, Wanted, normal
from lendjax.sheets.sheet import quoted
from lendjax.sheets.sources import Document
from lendjax.sheets.table import Table

# A decision's date comes days before its effect.
_EFFECTIVE = (
    *("effective date", "date effective", "effective", "effective from", "with effect from"),
    *("valid from", "in force from", "implementation date", "date of effect", "start date"),
)
_DATES = (*_EFFECTIVE, "date", "observation date", "time period", "datum")
_HARMLESS_DATES = r"announce|decision|meeting|publi|release|end|until|update|observ|^date$"
NOT_A_LEVEL = r"(?<!date of )\b(changes?|chg|diff\w*|delta|spread|volume|amount|recourse|usage)\b"
_MISSING = r"(?i)n/?a|nd|nan|\.+|-"


class Series(NamedTuple):
    """`rates` has the `day` and the `rate`, by row number. A rate is NaN where none was given."""

    rates: pd.DataFrame
    table: Table
    role: str  # of the rates' column in `table`
    described: str

    @classmethod
    def of(cls, table: Table, role: str, name: str, days: pd.Series) -> "Series":
        values, unit = numbers.rates(table, role, name, _MISSING)
        table.reject(np.isinf(values), role, numbers.NO_RATE)
        rates = pd.DataFrame({"day": days, "rate": values})
        return cls(rates, table, role, measures.described(unit, values / unit.percent))


def read(
    document: Document, wanted: Mapping[str, Wanted], some: bool
) -> tuple[dict[str, Series], str]:
    """The `wanted` series, and a summary. With `some`, the file may lack all but one of them."""
    year = {"year": Wanted(("year", "jahr", "année"))}
    datings = (
        {"date": Wanted(_DATES)},
        year
        | {
            "month": Wanted(("month", "monat", "mois")),
            "day": Wanted(("day", "tag", "jour"), required=False),
        },
        year | {"quarter": Wanted(("quarter",))},
        {"date": Wanted(("day", "period"), first=True)},
        {"date": Wanted((), unnamed=True)},
    )
    sizes = range(len(wanted), 0 if some else len(wanted) - 1, -1)
    choices = [dict(roles) for size in sizes for roles in combinations(wanted.items(), size)]
    layouts: list[Layout] = [dating | roles for roles in choices for dating in datings]
    if list(wanted) == ["rate"] and len(wanted["rate"].names) > 1:
        layouts.append(_date_and_one_more)
    try:
        table = document.table(layouts, wanted)
    except NoHeader:
        table = document.table([datings[3] | choices[0]], wanted)  # for the error that it raises
    key, roles = next(iter(table.headers)), [role for role in wanted if role in table.headers]
    _question_other_dates(table)

    numbered = has(table.text[key], "[0-9]")
    headings = ~numbered.cummax() & numbered.any()
    table = rows.with_captions(table, key, headings).without(headings, "headings")
    table = rows.records(table, key, roles, whole(table.text[key], r"[0-9/.\- ]{4,}"))
    for role in roles:
        _require_level(table, role, wanted[role])
    days = dates.days(
        dates.periods(table, key) if key == "date" else dates.from_parts(table), end=False
    )
    table.note_the_rest()
    found = {role: Series.of(table, role, role, days) for role in roles}
    stated = {role: found[role].described for role in roles}
    return found, table.summary(dict.fromkeys(table.headers, "") | stated)


def _date_and_one_more(header: Sequence[str]) -> Places | None:
    named = [k for k, cell in enumerate(header) if cell.strip()]
    if len(named) == 2 and (dated := Wanted(_DATES).find(header)):
        return {"date": dated[0], "rate": sum(named) - dated[0]}
    return None


def _question_other_dates(table: Table) -> None:
    """A second column of dates may be the one from which the rates hold."""
    if "date" not in table.headers or normal(table.headers["date"]) in _EFFECTIVE:
        return
    for header in table.unused:
        plain = normal(header)
        dated = re.search(r"\bdate$|^date (of|from)\b|\beffective (on|as)\b|^month$", plain)
        if (
            dated
            and not re.search(_HARMLESS_DATES, plain)
            and (plain != "month" or "year" in normal(table.headers["date"]))
        ):
            raise ValueError(
                f"{table.source}: the rates may hold from {table.column('date')} or from "
                f"{quoted([header])}. Pass over the other one with --ignore."
            )


def _require_level(table: Table, role: str, wanted: Wanted) -> None:
    """Downloads put the change of a rate beside its level, under nearly the same name."""
    header = table.headers[role]
    if normal(header) != normal(wanted.names[0]) or len(wanted.names) > 1:
        for text in (header, *table.captions.get(role, [])):
            if re.search(NOT_A_LEVEL, normal(text)):
                raise ValueError(
                    f"{table.source}: the column {quoted([text], 1, 99)} does not hold the level "
                    f"of the {role}. Name the one that does with --{role}."
                )
