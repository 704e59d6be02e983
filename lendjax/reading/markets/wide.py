"""Dated rates in columns side by side."""

import re
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import combinations

import numpy as np
import pandas as pd

from lendjax.reading.cells import dates, numbers, rows
from lendjax.reading.cells.documents import Document
from lendjax.reading.cells.headers import NoHeader, Schema, Wanted, normal
from lendjax.reading.cells.table import Table
from lendjax.reading.cells.words import period_of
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


def read(table: Table, request: Request) -> dict[str, pd.DataFrame]:
    """The series that the table has."""
    table, found, stated = _with_whole_dates(rows.records(table, "date")), {}, {}
    for role in table.numeric:
        about = [table.headers[role], *table.captions.get(role, [])]
        _question_choice(table, role, about)
        vague = re.search("limit|^rate", normal(about[0])) and not re.search(_OWN, table.body.title)
        about += [table.body.title] if vague else []
        found[role], stated[role] = series.read(table, role, role, request, about)
    _question_other_dates(table, found[role]["day"], request)
    table.summarise(stated)
    return found


def named_rates(document: Document, request: Request) -> Table:
    wanted = request.wanted
    datings = (
        {"date": Wanted(DATES)},
        {"date": Wanted(("year",)), "month": Wanted(("month", "quarter"))},
        {"date": Wanted(("period",), like=(_are_dates, _are_years), first=True)},
        {"date": Wanted((), unnamed=True)},
    )
    sizes = range(len(wanted), 0 if request.some else len(wanted) - 1, -1)
    choices = [dict(roles) for size in sizes for roles in combinations(wanted.items(), size)]
    schemas: list[Schema] = [dating | roles for roles in choices for dating in datings]
    try:
        return document.table(schemas, wanted)
    except NoHeader:
        return document.table([datings[2] | choices[0]], wanted)  # this raises a clearer error


def only_rates(document: Document) -> Table:
    """The table with one column of dates and one of rates, whatever their headers."""
    date, rate = Wanted(DATES, like=(_are_dates, _are_years)), Wanted(("rate",), like=(_are_rates,))
    return document.table([{"date": date, "rate": rate}], ["rate"])


def _mostly(test: Callable[[str], object], header: str, cells: tuple[str, ...]) -> bool:
    """Whether most of the cells under a header pass a test that the header fails."""
    passed = [bool(test(cell.strip())) for cell in cells if cell.strip()]
    return 2 * sum(passed) > len(passed) and not test(header)


_are_years = partial(_mostly, re.compile(r"(19|20)\d\d").fullmatch)
_are_dates = partial(_mostly, lambda cell: len(cell) > 4 and dates.readings(cell))


def _are_rates(header: str, cells: tuple[str, ...]) -> bool:
    numbering = cells[:2] in (("0", "1"), ("1", "2")) and not re.search(r"\D", "".join(cells))
    if not header or numbering or _are_years(header, cells) or _are_dates(header, cells):
        return False
    rates = _mostly(lambda x: numbers.parse_rate(x) is not None or x in ("ND", "."), header, cells)
    return rates and not period_of(header)


def _with_whole_dates(table: Table) -> Table:
    """Join a column of years to the quarters, months or days in other columns."""
    years, rest = table.text["date"].mask(table.blank("date")).ffill().fillna(""), table.rest
    if "month" in table.headers:
        rest = rest.assign(**{table.headers["month"]: table.text["month"]})
    if not whole(years, "[0-9]{4}").all():
        return table
    used = {period: header for header in rest if (period := period_of(header))}
    if "month" in used:
        text = years + "-" + replaced(rest[used["month"]], r"^[Mm](\d)", r"\1").str.zfill(2)
        text += "-" + rest[used["day"]] if "day" in used else ""
    elif "quarter" in used:
        text = years + "-q" + rest[used["quarter"]].str.extract(r"(\d)\D*$")[0].fillna("")
    else:
        named = {h: x + " " + years for h, x in rest.items() if has(x, r"\pL").all()}
        used = {h: h for h, x in named.items() if all(map(dates.readings, x.unique()))}
        text = named.get(min(used, default=""), table.text["date"])
    rest = rest.drop(columns=used.values())
    unused = [header for header in table.unused if header not in used.values()]
    return replace(table, text=table.text.assign(date=text), rest=rest, unused=unused)


def _question_other_dates(table: Table, days: pd.Series, request: Request) -> None:
    """Raise if another column has slightly later dates, on which the rates may take effect."""
    days, day = days.sort_values(), np.timedelta64(1, "D")
    latest = (days.shift(-1) - 3 * day).fillna(days + 366 * day)
    for header, cells in table.rest.loc[days.index[days < latest]].items():
        if normal(table.headers["date"]) in EFFECTIVE or re.search(_HARMLESS_DATES, normal(header)):
            continue
        months = whole(cells, "[0-9]{1,2}") & (cells.nunique() > 1)
        cells = cells.mask(months, cells + "/" + table.text["date"][cells.index])
        epoch = table.body.epoch if "date" in normal(header) else None
        theirs = dates.first_days(cells, epoch).reindex(days.index)
        later = (days < theirs) & (theirs < latest)
        if later.mean() >= 0.5 and request.falls_in(days[later], theirs[later]).any():
            both, name = f"{table.column('date')} or from {quoted([header])}", table.flag(header)
            remedy = f'Head the right one "effective date", or pass `ignore={name}`.'
            table.refuse(f"the rates may hold from {both}, and that changes the answer. {remedy}")


def _question_choice(table: Table, role: str, about: list[str]) -> None:
    """Raise if the column holds changes and not levels, or if another fits the role better."""
    given, header = table.context.named.get(role), normal(about[0])
    for text in about if normal(given) != header else ():
        if re.search(NOT_A_LEVEL, normal(text)):
            problem = f"{quoted([text], 1, 99)} does not hold the level of the {role}"
            table.refuse(f"the column {problem}. Name the one that does with `{role}`.")
    for other, cells in () if given or re.search(_LIKELY[role], header) else table.rest.items():
        level = has(cells, "^-?[0-9]").any() and not re.search(NOT_A_LEVEL, normal(other))
        if level and re.search(_LIKELY[role], normal(other)) and (cells != table.text[role]).any():
            both = " or ".join(quoted([name], length=60) for name in (about[0], other))
            table.refuse(f"the {role} may be {both}. Name it with `{role}`.")
