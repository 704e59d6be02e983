"""SDMX-CSV, the long form in which central banks serve their series: a row per series and date."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace

import pandas as pd

from lendjax.sheets import dates, rows, units
from lendjax.sheets.cells import among, has, whole
from lendjax.sheets.headers import Places, Wanted, has_words, normal
from lendjax.sheets.sheet import quoted, tell
from lendjax.sheets.table import Table
from lendjax.tables.reading.series import Series
from lendjax.text import counted


def places(header: Sequence[str]) -> Places | None:
    codes = [cell.partition(":")[0].strip().upper() for cell in header]
    if "TIME_PERIOD" not in codes or "OBS_VALUE" not in codes:
        return None
    found = {"date": codes.index("TIME_PERIOD"), "value": codes.index("OBS_VALUE")}
    others = (k for k, code in enumerate(codes) if code and k not in found.values())
    return found | {f"{k}:{codes[k]}": k for k in others}


def read(
    table: Table, wanted: Mapping[str, Wanted], some: bool, order: str | None
) -> tuple[dict[str, Series], str]:
    table = rows.records(table, "date", ["value"], has(table.text["date"], "^[0-9]{4}"))
    traits = [role for role in table.headers if role not in ("date", "value")]
    keys = [role for role in traits if table.places[role] < table.places["date"]]
    found, parts = {}, []
    for role, asked in wanted.items():
        picked = _pick(table, traits, asked, only=list(wanted) == ["rate"] and len(asked.names) > 1)
        if picked.any():
            series = table.only(picked)
            _require_one_series(series, keys, role)
            series = _with_unit(series, traits)
            found[role] = Series.of(
                series, "value", role, dates.days(dates.periods(series, "date"), end=False)
            )
            size, unit = counted(len(series.text), "row"), found[role].described
            parts.append(f"{role} from {size} of {_name(table, series, traits)} {unit}")
        elif not some or (not found and role == list(wanted)[-1]):
            telling = [key for key in traits if table.text[key].nunique() > 1] or keys
            codes = list(dict.fromkeys(c for key in telling for c in table.text[key].unique() if c))
            raise ValueError(
                f"{table.source} has no series {quoted(asked.names[:1])}. It has "
                f"{quoted(codes, 12)}. Name one by its code or label with --{role}."
            )
    if rest := len(table.text) - sum(len(series.rates) for series in found.values()):
        tell(f"{table.source}: {counted(rest, 'row')} of other series not used.")
    return found, f"{table.source}: {'; '.join(parts)}."


def _pick(table: Table, traits: list[str], wanted: Wanted, only: bool) -> pd.Series:
    """The rows with a cell that is the name; or else that holds it. Commas join several names."""
    cells = {role: {cell: normal(cell) for cell in table.text[role].unique()} for role in traits}

    def where(test: Callable[[str], object]) -> pd.Series:
        found = pd.Series(False, table.text.index)
        for role, known in cells.items():
            found |= among(table.text[role], [cell for cell, plain in known.items() if test(plain)])
        return found

    def named(name: str) -> pd.Series:
        exact = where(
            lambda plain: name == plain or name in re.split(r"\s*:\s*", plain, maxsplit=1)
        )
        return exact if exact.any() else where(lambda plain: has_words(plain, name))

    picked = pd.Series(only, table.text.index)
    for name in map(normal, () if only else wanted.names):
        if not picked.any():
            picked = named(name)
        if not picked.any() and "," in name:
            picked = pd.concat([named(part.strip()) for part in name.split(",")], axis=1).all(
                axis=1
            )
    levels = picked & ~where(lambda plain: re.search(r"(?<!date of )\b(changes?|chg)\b", plain))
    if picked.any() and not levels.any():
        table.fail(picked.idxmax(), "value", "the series is a change, not a level. Pick another.")
    return levels


def _require_one_series(series: Table, keys: list[str], role: str) -> None:
    for key in keys:
        if len(values := series.text[key].unique().tolist()) > 1:
            raise ValueError(
                f"{series.source}: several series could be the {role}; in {series.column(key)} "
                f"they have {quoted(values)}. Add one of these to --{role}, after a comma."
            )


def _with_unit(series: Table, traits: list[str]) -> Table:
    """SDMX gives the unit, and a power of ten, in columns of their own."""
    stated = []
    for role in traits:
        cells = series.text[role]
        if role.endswith(":UNIT_MULT"):
            series.reject(
                ~whole(cells, r"(0(\.0)?(:.*)?)?"), role, "scales the rates. Convert them."
            )
        elif re.search(r":UNIT(_MEASURE| OF MEASURE)?$", role):
            series.reject(cells != cells.iloc[0], role, "is not the unit of the rows above.")
            stated += [part for part in cells.iloc[0].split(":") if units.parse(part)]
    return replace(series, captions={"value": stated})


def _name(table: Table, series: Table, traits: list[str]) -> str:
    telling = [
        role for role in traits if table.text[role].nunique() > 1 == series.text[role].nunique()
    ]
    return quoted([series.text[role].iloc[0] for role in telling[:2]]) or "its one series"
