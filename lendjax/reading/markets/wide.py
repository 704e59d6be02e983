"""Dated rates in columns side by side."""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np
import pandas as pd

from lendjax.reading.cells import dates, rows
from lendjax.reading.cells.documents import Document
from lendjax.reading.cells.headers import NoHeader, Places, Schema, Wanted, normal
from lendjax.reading.cells.table import Table
from lendjax.reading.markets import series
from lendjax.reading.markets.series import DATES, EFFECTIVE, NOT_A_LEVEL, Request
from lendjax.reading.patterns import has, replaced, whole
from lendjax.text import quoted

_HARMLESS_DATES = (
    r"announce|decision|meeting|minutes|publi|release|retriev|end|until|to$|update|observ|next|"
    r"^date$|^column 1$"
)
_OWN = r"(?i)policy|interest|corridor|repo|key|bank"  # a title that is about such rates
_LIKELY = {
    "floor": r"\b(floor|r min|deposit|dfr|dfedtarl)\b",
    "ceiling": r"\b(ceiling|r max|lending|lombard|mlfr?|dfedtaru)\b",
    "rate": r"\b(policy|repo|refinancing|key|target|bank rate)\b|^rate\b",
}


def read(document: Document, request: Request) -> dict[str, pd.DataFrame]:
    """The series that the file has."""
    table = _found(document, request)
    key, found, stated = next(iter(table.headers)), {}, {}
    table = _with_whole_dates(rows.records(table, key), key)
    for role in table.numeric:
        about = [table.headers[role], *table.captions.get(role, [])]
        _question_choice(table, role, about)
        vague = re.search("limit|^rate", normal(about[0])) and not re.search(_OWN, table.body.title)
        about += [table.body.title] if vague else []
        found[role], stated[role] = series.read(table, role, role, request, about)
    _question_other_dates(table, key, found[role]["day"], request)
    table.summarise(stated)
    return found


def _found(document: Document, request: Request) -> Table:
    wanted, year = request.wanted, {"year": Wanted(("year", "jahr", "année"))}
    day = Wanted(("day", "tag", "jour"), required=False)
    datings = (
        {"date": Wanted(DATES)},
        year | {"month": Wanted(("month", "monat", "mois")), "day": day},
        year | {"quarter": Wanted(("quarter",))},
        {"date": Wanted(("day", "period"), first=True)},
        {"date": Wanted((), unnamed=True)},
    )
    sizes = range(len(wanted), 0 if request.some else len(wanted) - 1, -1)
    choices = [dict(roles) for size in sizes for roles in combinations(wanted.items(), size)]
    schemas: list[Schema] = [dating | roles for roles in choices for dating in datings]
    if "rate" in wanted and "rate" not in document.context.named:
        schemas.append(_date_and_one_more)
    try:
        return document.table(schemas, wanted)
    except NoHeader:
        return document.table([datings[3] | choices[0]], wanted)  # this raises a clearer error


def _date_and_one_more(header: Sequence[str]) -> Places | None:
    named = [k for k, cell in enumerate(header) if cell.strip()]
    if len(named) == 2 and (dated := Wanted(DATES).find(header)):
        return {"date": dated[0], "rate": sum(named) - dated[0]}
    return None


def _with_whole_dates(table: Table, key: str) -> Table:
    """Join a column of years to the quarters, months or days in another column."""
    parts = table.text
    years = parts[key].mask(parts[key] == "").ffill().fillna("")
    if "quarter" in parts:
        return replace(table, text=parts.assign(year=years + "-q" + parts["quarter"].str[-1:]))
    if "month" in parts:
        months = replaced(parts["month"], r"^[Mm](\d)", r"\1").str.zfill(2)
        text = years + "-" + months + ("-" + parts["day"] if "day" in parts else "")
        return replace(table, text=parts.assign(year=text))
    for header, cells in table.rest.items() if whole(years, "[0-9]{4}").all() else ():
        text = cells + " " + years
        if has(cells, r"\pL").all() and all(dates.readings(cell)[0] for cell in text.unique()):
            unused, rest = [h for h in table.unused if h != header], table.rest.drop(columns=header)
            return replace(table, text=parts.assign(date=text), unused=unused, rest=rest)
    return table


def _question_other_dates(table: Table, key: str, days: pd.Series, request: Request) -> None:
    """Raise if another column has slightly later dates, on which the rates may take effect."""
    days, day = days.sort_values(), np.timedelta64(1, "D")
    latest = (days.shift(-1) - 3 * day).fillna(days + 366 * day)
    for header, cells in table.rest.loc[days.index[days < latest]].items():
        if normal(table.headers[key]) in EFFECTIVE or re.search(_HARMLESS_DATES, normal(header)):
            continue
        months = whole(cells, "[0-9]{1,2}") & (cells.nunique() > 1)
        cells = cells.mask(months, cells + "/" + table.text[key][cells.index])
        epoch = table.body.epoch if "date" in normal(header) else None
        theirs = dates.first_days(cells, epoch).reindex(days.index)
        later = (days < theirs) & (theirs < latest)
        if later.mean() >= 0.5 and request.falls_in(days[later], theirs[later]).any():
            raise ValueError(
                f"{table.source}: the rates may hold from {table.column(key)} or from "
                f"{quoted([header])}, and that changes the answer. Head the right one effective "
                "date, or its parts year, month and day; or pass over the other with `ignore`."
            )


def _question_choice(table: Table, role: str, about: list[str]) -> None:
    """Raise if the column holds changes and not levels, or if another fits the role better."""
    given, header = table.context.named.get(role), normal(about[0])
    for text in about if normal(given) != header else ():
        if re.search(NOT_A_LEVEL, normal(text)):
            raise ValueError(
                f"{table.source}: the column {quoted([text], 1, 99)} does not hold the level of "
                f"the {role}. Name the one that does with `{role}`."
            )
    for other, cells in () if given or re.search(_LIKELY[role], header) else table.rest.items():
        level = has(cells, "^-?[0-9]").any() and not re.search(NOT_A_LEVEL, normal(other))
        if level and re.search(_LIKELY[role], normal(other)) and (cells != table.text[role]).any():
            both = " or ".join(quoted([name], length=60) for name in (about[0], other))
            raise ValueError(f"{table.source}: the {role} may be {both}. Name it with `{role}`.")
