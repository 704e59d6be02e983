"""Dated rates with a row per series and date: SDMX-CSV, or a plain `Date;Series;Value`."""

import re
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import pandas as pd

from lendjax.reading.cells import rows
from lendjax.reading.cells.documents import Document
from lendjax.reading.cells.headers import UNIT_COLUMN, Places, Wanted, as_words, normal
from lendjax.reading.cells.table import Table
from lendjax.reading.markets import series
from lendjax.reading.markets.series import DATES, OF_SERIES, Request
from lendjax.reading.patterns import among, replaced, whole
from lendjax.text import counted, quoted, tell

# Columns that describe one observation and not a whole series. An SDMX file does not say which
# these are, so they are known by their names.
_OF_ONE_ROW = (
    r"^(obs|valid|action|structure$|structure\[|decimals|compilation|time (format|period)|column )|"
    r"status|comment|note|flag|confid|method|update|break|source|embargo|prepared|date$"
)
_VALUES = ("value", "obs value", "observation value", "wert", "valeur")
_CHANGE = r"(?<!date of )\b(changes?|chg)\b"
_PERCENT = r"^(368|PA|PC|PT)$"  # publishers' codes for it


def read(document: Document, request: Request, guess: bool) -> dict[str, pd.DataFrame]:
    """Read the series that the file has. With `guess`, its last column may hold the values."""
    table = document.table([partial(_places, request, guess)], ["value"])
    day = replaced(table.text["date"], "^([^: ]+): .*", r"\1")  # a code, with its label
    table = rows.records(_after_actions(replace(table, text=table.text.assign(date=day))), "date")
    traits, keys = _traits(table)
    telling, unused = [key for key in keys if traits[key].nunique() > 1], len(table.text)
    found, parts = {}, []
    for role, wanted in request.wanted.items():
        only = role == "rate" and role not in table.context.named and not guess
        if (picked := _pick(traits, keys, wanted) | only).any():
            one, about = _one_series(table, traits, picked, role)
            found[role], described = series.read(one, "value", role, request, about)
            name = quoted(list(traits.loc[one.text.index[0], telling[:2]])) or "its one series"
            parts += [f"{role} from {counted(len(one.text), 'row')} of {name} {described}"]
            unused -= len(one.text)
        elif not request.some or (not found and role == list(request.wanted)[-1]):
            codes = list(dict.fromkeys(c for key in telling or keys for c in traits[key].unique()))
            remedy = f"It has {quoted(codes, 12)}. Name one by its code or label with `{role}`."
            raise ValueError(f"{table.source} has no series {quoted(wanted.names[:1])}. {remedy}")
    if unused:
        tell(f"{table.source}: {counted(unused, 'row')} of other series not used.")
    table.context.summary.append(f"{table.source}: {'; '.join(parts)}.")
    return found


def _places(request: Request, guess: bool, header: Sequence[str]) -> Places | None:
    codes = [cell.partition(":")[0].strip().upper() for cell in header]
    if "TIME_PERIOD" in codes and "OBS_VALUE" in codes:
        return {"date": codes.index("TIME_PERIOD"), "value": codes.index("OBS_VALUE")}
    named = [k for k, code in enumerate(codes) if code]
    labelled = any(re.search(OF_SERIES, normal(cell)) for cell in header)
    date = Wanted(DATES, first=guess).find(header)
    value = Wanted(_VALUES + ("rate",) * labelled).find(header) or named[-1:] * guess
    if len(date) != 1 or len(value) != 1 or len(named) < 3:
        return None
    for wanted in request.wanted.values():
        if set(wanted.find(header)) - set(value * (len(wanted.names) > 1)):
            return None  # it has a column of its own, or the caller named this one
    return {"date": date[0], "value": value[0]}


def _traits(table: Table) -> tuple[pd.DataFrame, list[str]]:
    """The columns that describe a whole series, and those of them that no observation lacks."""
    traits = table.rest[[h for h in table.rest if not re.search(_OF_ONE_ROW, normal(h))]]
    traits = traits[[h for h in traits if not whole(traits[h], r"-?[0-9]*[.,][0-9]+").any()]]
    return traits, [h for h in traits if (traits[h][~table.blank("value")] != "").all()]


def _after_actions(table: Table) -> Table:
    """The observations that remain after each row's `ACTION`, taken in order."""
    if not (header := next((h for h in table.rest if re.fullmatch("ACTION(:.*)?", h)), None)):
        return table
    rest, actions = table.rest.copy(), table.rest[header].str[:1]
    table.reject(~whole(actions, "[IAMRD]?"), header, "is none of M, R, D, I and A.")
    gone, empty, number = actions == "D", table.blank("value"), actions.index.to_series()
    cells = rest[_traits(table.only(~gone))[1]].assign(**{"": table.text["date"]})
    # Deleting only an attribute leaves the value. An empty dimension matches every value.
    marked = (rest == "-").any(axis=1) | (rest.filter(regex="^OBS_(?!KEY)") != "").any(axis=1)
    deletes, describes = gone & ~(empty & marked), ~gone & empty & table.blank("date")
    for row, key in cells[deletes | describes].iterrows():
        matches, said = (cells.eq(key) | (key == "")).all(axis=1), rest.loc[row] != ""
        gone |= matches & (number < row) & deletes[row]
        rest.loc[matches & describes[row], said] = rest.loc[row, said].to_numpy()
    writes = (actions == "R") | (among(actions, "AM") & ~empty)
    gone |= number < number.where(writes).groupby([cells[h] for h in cells]).transform("max")
    return replace(table, rest=rest).without(gone | describes, "deleted, replaced or undated")


def _where(traits: pd.DataFrame, pattern: str) -> pd.Series:
    cells = set().union(*(traits[header].unique() for header in traits))
    return traits.isin([cell for cell in cells if re.search(pattern, normal(cell))]).any(axis=1)


def _pick(traits: pd.DataFrame, keys: list[str], wanted: Wanted) -> pd.Series:
    """The rows of the series that has the wanted name in a cell, exactly or else among others.

    Commas join several names, all of which must match.
    """

    def named(name: str) -> pd.Series:
        exact = re.escape(name.strip())
        found = _where(traits, rf"^([^:]*: ?)?{exact}$|^{exact} ?:")
        found = found if found.any() else _where(traits, as_words(name.strip()))
        # A title may stand in a series' first row alone.
        return found.groupby([traits[key] for key in keys] or found).transform("any")

    for name in map(normal, wanted.names):
        if not (picked := named(name)).any() and "," in name:
            picked = pd.concat(map(named, name.split(",")), axis=1).all(axis=1)
        if picked.any():
            break
    return picked


def _one_series(
    table: Table, traits: pd.DataFrame, picked: pd.Series, role: str
) -> tuple[Table, list[str]]:
    """Narrow the table to the picked series. Also gives all the text that describes it."""
    if not (levels := picked & ~_where(traits, _CHANGE)).any():
        table.fail(picked.idxmax(), "value", "the series is a change, not a level. Pick another.")
    table, about, stated = table.only(levels), [table.headers["value"]], []
    repeated = table.text["date"].duplicated().any()
    # SDMX puts dimensions before the date. Beside a column of rates, the rest may be remarks.
    last = table.places["date"] if table.headers["date"].startswith("TIME_PERIOD") else None
    dimensions = [] if Wanted(("rate",)).find(about) else table.rest.columns[:last]
    for header, cells in traits[levels].items():
        values, plain = [cell for cell in cells.unique() if cell], normal(header)
        unit = UNIT_COLUMN.fullmatch(plain)
        if len(values) > 1 and (unit or repeated or header in dimensions):
            series.refuse_several(table, header, values, role)
        for code, _, label in (value.partition(":") for value in values[:1]):
            late = re.match("collection|time per collect", plain) and code == "E"
            about += ["end of period" if late else f"{code} {label}"]
            if plain.startswith("unit mult") and not re.fullmatch(r"0(\.0)?|Units?", code):
                stated += [f"(10^{code})"]
            elif unit and not unit["currency"]:
                stated += [f"({label or re.sub(_PERCENT, '%', code)})"]
            elif re.search(r"(?i)\bbps?\b|basis point", about[-1]):
                stated += about[-1:]
    rest = traits.loc[levels, [h for h in traits if not UNIT_COLUMN.fullmatch(normal(h))]]
    return replace(table, captions={"value": stated}, rest=rest), about
