"""Dated rates in columns side by side."""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations

from lendjax.sheets import dates, phrases, rows
from lendjax.sheets.cells import has, whole
from lendjax.sheets.headers import Layout, NoHeader, Places, Wanted, normal
from lendjax.sheets.sheet import quoted
from lendjax.sheets.sources import Document
from lendjax.sheets.table import Table, is_nameless
from lendjax.tables.reading import series
from lendjax.tables.reading.series import DATES, EFFECTIVE, NOT_A_LEVEL, OF_SERIES, Request, Series

_HARMLESS_DATES = r"announce|decision|meeting|publi|release|end|until|to$|update|observ|^date$|next"
# What a header may add to a usual name, and still mean it.
_NEUTRAL = (
    r"(interest|rate|level|change)s?|official|ecb|fed|federal|funds|euro|area|central|bank|of|for|"
    r"corridor|standing|overnight|policy|key|target|range|date|on|the|end|period|month|daily"
)
_RIVALS = {
    "floor": r"\b(deposit|floor|lower|dfr)\b",
    "ceiling": r"\b(lending|lombard|discount|ceiling|upper|mlfr?)\b",
    "rate": r"\b(policy|repo|refinancing|(key|base|cash|bank|target) rate)\b",
}


def read(document: Document, request: Request) -> tuple[dict[str, Series], str]:
    """The series that the file has, and a summary."""
    table = _found(document, request)
    key, found = next(iter(table.headers)), {}
    numbered = has(table.text[key], "[0-9]")
    headings = ~numbered.cummax() & numbered.any()
    table = rows.with_captions(table, key, headings).without(headings, "headings")
    dated = whole(table.text[key], r"[0-9/.\- ]{4,}")
    table = rows.records(table, key, table.numeric, dated, strict=False)
    table = _with_whole_dates(table) if key == "date" else table
    _question_other_columns(table, key)
    for role in table.numeric:
        about = [table.headers[role], *table.captions.get(role, [])]
        if request.is_open(role) or normal(about[0]) != normal(request.wanted[role].names[0]):
            _require_level(table, role, about)
        about += _question_choice(table, role, request) if request.is_open(role) else []
        found[role] = series.read(table, role, role, request, about)
    table.note_the_rest()
    stated = {role: one.described for role, one in found.items()}
    return found, table.summary(dict.fromkeys(table.headers, "") | stated)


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
    layouts: list[Layout] = [dating | roles for roles in choices for dating in datings]
    if "rate" in wanted and request.is_open("rate"):
        layouts.append(_date_and_one_more)
    try:
        return document.table(layouts, wanted, rest=True)
    except NoHeader:
        return document.table([datings[3] | choices[0]], wanted)  # for the error that it raises


def _date_and_one_more(header: Sequence[str]) -> Places | None:
    named = [k for k, cell in enumerate(header) if cell.strip()]
    if len(named) == 2 and (dated := Wanted(DATES).find(header)):
        return {"date": dated[0], "rate": sum(named) - dated[0]}
    return None


def _with_whole_dates(table: Table) -> Table:
    """A year, often written once, joined to a column of days such as `18 Sep.`."""
    years = table.text["date"]
    for header, cells in table.rest.items() if whole(years, "([0-9]{4})?").all() else ():
        text = cells + " " + years.mask(years == "").ffill().fillna("")
        if has(cells, r"\pL").all() and all(dates.readings(cell).dmy for cell in text.unique()):
            unused, rest = [h for h in table.unused if h != header], table.rest.drop(columns=header)
            return replace(table, text=table.text.assign(date=text), unused=unused, rest=rest)
    return table


def _question_other_columns(table: Table, key: str) -> None:
    """One may hold the day from which the rates hold, a part of that date, or a series' name."""
    own = [dates.days_named(cell, table.body.epoch) for cell in table.text[key][: dates.SAMPLE]]
    for header, cells in table.rest.items():
        plain, name, some = normal(header), quoted([header]), list(cells[: dates.SAMPLE])
        if re.search(OF_SERIES, plain) and cells[cells != ""].nunique() > 1:
            raise ValueError(
                f"{table.source}: the column {name} tells several series apart. Keep the rows of "
                f"one, or if they are one series, pass `ignore={name}`."
            )
        theirs = (dates.days_named(cell, table.body.epoch, "date" in plain) for cell in some)
        rival = any(other and not other & days for days, other in zip(own, theirs, strict=True))
        rival &= not (normal(table.headers[key]) in EFFECTIVE or re.search(_HARMLESS_DATES, plain))
        coarse = not any(own) and "day" not in table.headers and not dates.counts_rows(header, some)
        if rival or (coarse and any(some) and all(map(dates.is_part, filter(None, some)))):
            raise ValueError(
                f"{table.source}: the rates may hold from {table.column(key)} or from {name}. Head "
                "the parts of a date year, month and day, or pass over one column with `ignore`."
            )


def _require_level(table: Table, role: str, about: list[str]) -> None:
    """Downloads put the change of a rate beside its level, under nearly the same name."""
    for text in (text for text in about if re.search(NOT_A_LEVEL, normal(text))):
        raise ValueError(
            f"{table.source}: the column {quoted([text], 1, 99)} does not hold the level of the "
            f"{role}. Name the one that does with `{role}`."
        )


def _question_choice(table: Table, role: str, request: Request) -> list[str]:
    """A column that nobody named must be understood whole, and have no rival.

    Returns the text around it that says what a vague name, such as `lower limit`, is the name of.
    """
    header, names = table.headers[role], request.wanted[role].names
    bare, known = phrases.split(header)[0], normal(" ".join(names)).split()
    strange = any(word not in known and not re.fullmatch(_NEUTRAL, word) for word in bare.split())
    numeric = (h for h, cells in table.rest.items() if whole(cells, r"-?[0-9.,]+ ?%?").any())
    others = [h for h in numeric if not (is_nameless(h) or re.search(NOT_A_LEVEL, normal(h)))]
    rivals = [h for h in others if re.search(_RIVALS[role], normal(h)) and bare != names[0]]
    if rivals or (strange and (others or role != "rate")):
        raise ValueError(
            f"{table.source}: the {role} may be {quoted([header, *(rivals or others)], 4, 60)}, or "
            f"none of these. Name it with `{role}`."
        )
    if "limit" in bare or bare == "target rate":
        return [table.body.title, *others]
    return [table.body.title] * (bare == "rate")
