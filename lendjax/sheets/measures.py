"""The unit of a column, from all that speaks of it.

`unit` settles it. Otherwise the header, the rows under it and a column of units must agree, and
outrank the title. A cell that shows a unit of its own is in that one.
"""

import re
from collections.abc import Iterator

import pandas as pd

from lendjax.sheets import phrases, units
from lendjax.sheets.cells import extracted
from lendjax.sheets.headers import UNIT_COLUMN, normal
from lendjax.sheets.sheet import quoted, tell
from lendjax.sheets.table import Table
from lendjax.sheets.units import Unit
from lendjax.text import span

_SIGNS = sorted(units.SIGNS, key=len, reverse=True)
CURRENCY = "|".join([*units.CODES, *map(re.escape, _SIGNS)])
_NAMES = {"cost": "cost|spread|premium|fee|margin", "rate": ""}  # what a unit may follow
_PER_PERIOD = re.compile(r"(?i)\b(daily|weekly|monthly|quarterly)\b")


def settle(table: Table, role: str, example: str) -> str:
    return f"`unit={quoted([f'{table.headers[role] or role}={example}'], length=99)}`"


def described(unit: Unit, values: pd.Series) -> str:
    """A column's unit and range, for the summary."""
    return f"{f'in {unit}' if unit else 'with no unit'} ({span(values.to_numpy(float), ',.10g')})"


def of_rates(table: Table, role: str, name: str, level: float | None) -> tuple[Unit, pd.Series]:
    """The unit of a column of rates, by default percent, and each row's size in percent.

    A published series has a typical `level`. If that can well be percent, words that describe the
    series may stand where a unit would.
    """
    unit, header, columns = _given(table, role, name, rate=True), table.headers[role], {}
    if not (given := unit):
        columns = dict(_unit_columns(table, role, rate=True))
        unit = _stated(table, role, _NAMES.get(name, name), [])
        if not (unit.percent or unit.doubt or columns):
            unit |= _titled(table, role, name, rate=True)
        if level is None and (found := _PER_PERIOD.search(normal(header))):
            unit = Unit(doubt=found[0])
        if level is not None and unit.doubt and _is_description(unit.doubt, header, level):
            unit = unit._replace(doubt=None)
        priced = unit.currency and not unit.percent and level is None
        if unit.doubt or (unit.scale or 1) > 1 or priced:
            raise ValueError(
                f"{table.source}, column {table.column(role)} is in {unit}, which is no known "
                f"unit of a rate. Say what it is, as with {settle(table, role, 'bp')} or =%."
            )
    sizes = pd.Series(unit.percent or 1.0, table.text.index)
    for column, cells in [*columns.items(), (role, table.formats(role))]:
        meanings = {cell: _meaning(cell) for cell in cells.unique()}
        for cell, meant in meanings.items() if not given else ():
            if meant.doubt or (meant.scale or 1) > 1 or (column != role and unit.clashes(meant)):
                remedy = f"Say what the {name} is in, as with {settle(table, role, 'bp')}."
                table.reject(cells == cell, column, f"leaves the unit in doubt: {meant}. {remedy}")
        stated = cells.map({cell: m.percent for cell, m in meanings.items()}).astype(float)
        # A column's unit is often written once, while a format is its own cell's.
        sizes.update(stated if column == role else stated.reindex(sizes.index).ffill())
    return Unit(percent=sizes.mode().get(0, 1.0)), sizes


def _meaning(cell: str) -> Unit:
    return units.parse(cell) or units.phrase(cell) or Unit(doubt=cell if cell.isdecimal() else None)


def _is_description(doubt: str, header: str, level: float) -> bool:
    """A sentence, a place, a code or a footnote's mark."""
    words = [w for w in doubt.split() if len(w) > 1 and not units.meaning(w).currency]
    names = re.findall(r"[A-Z][A-Z0-9]+|(?<=in )[A-Z]\w+|(?<=, )[A-Z]\w+", header)
    coded = all(units.is_remark(w) or w in map(str.casefold, names) for w in words)
    telling = " ".join(word for word in words if not word.isdecimal())
    if units.may_scale(telling) or re.search(r"[0-9] %|% (of|a|x)\b|\b1?00", doubt):
        return False
    return ((coded and "%" not in doubt) or len(words) > 2) and not (0 < level < 0.1 or level > 20)


def of_amounts(table: Table, role: str) -> tuple[Unit, pd.Series]:
    """The unit of a column of amounts, and the factors that bring some cells into it."""
    unit, shown = _given(table, role, role, rate=False), table.formats(role)
    shown = shown[table.typed.loc[shown.index, role] != 0]
    formats = {text: units.phrase(text) for text in shown.unique()}
    if not unit:
        said = _stated(table, role, role, [])
        columns = [_one_unit(table, *column) for column in _unit_columns(table, role, rate=False)]
        unit = _stated(table, role, role, columns) if columns else said
        scales = {meant.scale for meant in formats.values()} - {None}
        if scales and not unit.scale:
            bare = ~table.blank(role) & (table.typed[role] != 0) & ~table.rows(shown.index)
            unit |= Unit(1.0 if bare.any() else min(scales))  # type: ignore[type-var]
        titled = _titled(table, role, role, rate=False)
        if not (said.currency or unit.scale or unit.percent or unit.doubt):
            unit |= titled if not unit.clashes(titled) else titled._replace(currency=None)
        elif not unit.scale and (titled.scale or 1) > 1:
            unit |= Unit(doubt=f"or the title's {titled}")  # the header may name only the currency
        unit |= Unit(1.0 if said.currency and not unit.doubt else None)
        for meant in formats.values():
            unit |= Unit(percent=meant.percent, doubt=meant.doubt)
    signs = extracted(table.text[role], CURRENCY).reindex(table.text.index).fillna(shown).dropna()
    for sign in signs.unique():
        currency = formats[sign].currency if sign in formats else units.SIGNS.get(sign, sign)
        if not units.same_currency(unit.currency, currency):
            table.reject(signs == sign, role, f"is not in {unit.currency}. Convert it.")
        unit |= Unit(currency=currency)
    factors = shown.map({text: meant.scale for text, meant in formats.items()}).astype(float)
    return unit, factors.dropna() / (unit.scale or 1)


def _given(table: Table, role: str, name: str, rate: bool) -> Unit:
    header = table.headers[role]
    unit = table.reading.unit_of(map(normal, (header, phrases.split(header)[0], name)), name)
    if unit and rate and not unit.percent:
        raise ValueError(f"`unit`: the {name} is a rate, in % or bp, and not in {unit}.")
    return unit


def _stated(table: Table, role: str, name: str, more: list[Unit]) -> Unit:
    found = [phrases.split(table.headers[role], name)[1]]
    for caption in table.captions.get(role, []):
        whole = any(map(units.is_firm, units.words(caption))) and units.parse(caption)
        found.append(whole or phrases.split(caption)[1])
    found += more
    for one, other in ((a, b) for a in found for b in found if a.clashes(b)):
        raise ValueError(
            f"{table.source}, column {table.column(role)} is said to be both in {one} and in "
            f"{other}. Correct one, or settle it with {settle(table, role, str(one))}."
        )
    return units.combined(found)


def _titled(table: Table, role: str, name: str, rate: bool) -> Unit:
    def stems(some: str) -> set[str]:
        bare = phrases.split(table.headers[some])[0].split()
        return {word.removesuffix("s") for word in (some, *bare[-1:])}

    own = stems(role) | {name}
    others = set().union(*(stems(other) for other in table.numeric if other != role))
    return phrases.in_title("\n".join([table.body.title, *table.notes]), own, others - own, rate)


def _unit_columns(table: Table, role: str, rate: bool) -> Iterator[tuple[str, pd.Series]]:
    """The columns that give each row's unit, without the cells that speak of the other kind."""
    for header, cells in table.rest.items():
        found = UNIT_COLUMN.fullmatch(normal(header))
        if not found and all(_is_size(cell, rate) for cell in cells[cells != ""].unique()):
            remedy = f"Head the column unit if it is, or pass `ignore={quoted([header])}`."
            table.reject(cells != "", header, f"may be the unit of the {role}. {remedy}")
        if not found or (rate and found["currency"]):
            continue
        own = {role, "value", "rate" if rate else "amount", *units.words(table.headers[role])}
        alone = len(table.numeric) == 1 or found["of"] in own
        if not found["of"] or found["of"] in own:
            meanings = {cell: _meaning(cell) for cell in cells.unique()}
            fits = {c: alone or m.doubt or bool(m.percent) == rate for c, m in meanings.items()}
            if len(cells := cells[(cells != "") & cells.map(fits).astype(bool)]):
                yield header, cells


def _is_size(cell: str, rate: bool) -> bool:
    """`1m` is more likely a tenor, and `MN` a state."""
    unit = None if re.fullmatch("1[mM]|[MT]N", cell) else units.parse(cell)
    return bool(unit and bool(unit.percent) == rate and any(map(units.is_size, units.words(cell))))


def _one_unit(table: Table, header: str, cells: pd.Series) -> Unit:
    meanings = {cell: _meaning(cell) for cell in cells.unique()}
    kinds, first = cells.map({cell: str(unit) for cell, unit in meanings.items()}), cells.iloc[0]
    currency = re.search("currency|ccy", normal(header))
    markets = table.text.get("market", table.rows([]))
    if kinds.nunique() > 1 == kinds.groupby(markets).nunique().max():
        tell(f"{table.source}: each market's amounts stay in its own {quoted([header])}.")
        each = " ".join(f"{key}: {kind}" for key, kind in kinds.groupby(markets).first().items())
        return Unit() if currency else Unit(doubt=f"per market, {each}")
    remedy = f"if the amounts are in one already, pass `ignore={quoted([header])}`."
    problem = f"is not {quoted([first])}, as in the rows above. Convert to one unit, or {remedy}"
    table.reject(kinds != kinds.iloc[0], header, problem)
    return meanings[first] | Unit(1.0 if meanings[first].currency and not currency else None)
