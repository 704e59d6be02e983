"""Find a column's unit.

The caller's `unit` option comes first. Otherwise the header, the rows under it and any column of
units must agree, and they take precedence over the title. A cell that shows its own unit keeps it.
"""

import re
from collections.abc import Iterator

import pandas as pd

from lendjax.reading.cells import phrases, units
from lendjax.reading.cells.context import Column
from lendjax.reading.cells.headers import UNIT_COLUMN, normal
from lendjax.reading.cells.table import Table
from lendjax.reading.cells.units import Unit
from lendjax.reading.formats.sheet import tell
from lendjax.reading.patterns import extracted
from lendjax.text import quoted, span

_SIGNS = sorted(units.SIGNS, key=len, reverse=True)
CURRENCY = "|".join([*units.CODES, *map(re.escape, _SIGNS)])
PER_MARKET = "a unit per market"
_NAMES = {"cost": "cost|spread|premium|fee|margin", "rate": ""}  # what a unit may follow
_RESCALED = re.compile(
    r"(?<![\w.+])(0\.0*1|10+ (bp|%)|10\^-\d|^10+$)|(ten|hundred|thousand)ths|"
    r"(per|% a|bp a) (day|week|month|quarter)|(month|quarter)ly %"
)


def described(unit: Unit, values: pd.Series) -> str:
    """A column's unit and range, for the summary."""
    said = f"in {unit}" if unit.understood else "with no unit"
    return f"{said} ({span(values.to_numpy(float), ',.10g')})"


def of_rates(table: Table, role: str, name: str) -> tuple[Unit, pd.Series]:
    """The unit of a column of rates, by default percent, and each row's size in percent."""
    column, by_row = _column(table, role, name), [table.formats(role)]
    if not (unit := column.unit):
        by_row += [c.reindex(table.text.index).ffill() for c in _unit_columns(table, role, True)]
        unit = _stated(table, column, role, _NAMES.get(name, name), [])
        if not (unit.percent or by_row[1:]):
            unit = units.combined([unit, _titled(table, role, name, rate=True)])
    elif not unit.percent:
        raise ValueError(f"`unit`: the {name} is a rate, in % or bp, and not in {unit}.")
    sizes, doubts = pd.Series(unit.percent or 1.0, table.text.index), [unit]
    for cells in reversed(by_row) if not column.given else ():
        meanings = {cell: _meaning(cell) for cell in cells.dropna().unique()}
        sizes.update(cells.map({cell: m.percent for cell, m in meanings.items()}).astype(float))
        doubts += meanings.values()
    doubt = ", ".join(x.doubt or str(x) for x in doubts if x.doubt or (x and not x.percent))
    if not column.given and _RESCALED.search(" ".join([doubt, *units.words(column.header)])):
        raise ValueError(f"{column} is not in % or bp. Convert it, or set {column.option('%')}.")
    unit = Unit(percent=sizes.mode().get(0, 1.0), doubt=doubt or None)
    table.context.rates.append(_noted(column, unit))
    return unit, sizes


def of_amounts(table: Table, role: str) -> tuple[Column, pd.Series]:
    """A column of amounts with its unit, and the factors that bring some cells into that."""
    column, shown = _column(table, role, role), table.formats(role)
    shown = shown[table.typed.loc[shown.index, role] != 0]
    formats = {text: units.phrase(text) for text in shown.unique()}
    if not (unit := column.unit):
        said = _stated(table, column, role, role, [])
        more = [_one_unit(table, cells) for cells in _unit_columns(table, role, rate=False)]
        unit = _stated(table, column, role, role, more) if more else said
        scales = {meant.scale for meant in formats.values() if meant.scale}
        if scales and not unit.scale:
            bare = ~table.blank(role) & (table.typed[role] != 0) & ~table.rows(shown.index)
            unit |= Unit(1.0 if bare.any() else min(scales))
        if not (unit.scale or unit.percent):
            unit |= (titled := _titled(table, role, role, rate=False))
            if said.currency and (titled.scale or 1) > 1:  # it may mean plain amounts
                unit |= Unit(doubt=f"{said.currency} under a title in {titled}")
        if said.currency and not units.may_scale(said.doubt or ""):
            unit |= Unit(1.0)
        for meant in formats.values():
            unit |= Unit(percent=meant.percent, doubt=meant.doubt)
    signs = extracted(table.text[role], CURRENCY).reindex(table.text.index).fillna(shown).dropna()
    for sign in signs.unique():
        currency = formats[sign].currency if sign in formats else units.SIGNS.get(sign, sign)
        if not units.same_currency(unit.currency, currency):
            table.reject(signs == sign, role, f"is not in {unit.currency}. Convert it.")
        unit |= Unit(currency=currency)
    factors = shown.map({text: meant.scale for text, meant in formats.items()}).astype(float)
    return _noted(column, unit), factors.dropna() / (unit.scale or 1)


def _column(table: Table, role: str, name: str) -> Column:
    """Describe a column, with the unit that the caller gave for it, if any."""
    header, given = table.headers[role], table.context.units
    key = next((k for k in map(normal, (header, phrases.split(header)[0], name)) if k in given), "")
    power = min([0, *(cell.power for cell in table.body.formats.get(role, {}).values())])
    return Column(table.source, header, name, given.get(key, Unit()), key, 10.0**-power)


def _noted(column: Column, unit: Unit) -> Column:
    if unit.doubt not in (None, PER_MARKET):
        read = f"in {unit}" if unit.understood else "with no unit"
        tell(f"{column} is read {read}; {quoted([unit.doubt], length=99)} is not understood.")
    return column._replace(unit=unit)


def _stated(table: Table, column: Column, role: str, name: str, more: list[Unit]) -> Unit:
    found = [phrases.split(column.header, name)[1], *more]
    for caption in table.captions.get(role, []):
        unit, tail = phrases.split(caption)[1], re.split(r" in |, |\(", caption)[-1]
        found.append(unit | Unit(doubt=units.phrase(tail).doubt if unit.scale else None))
    for one, other in ((a, b) for a in found for b in found if a.clashes(b)):
        raise ValueError(
            f"{column} is said to be both in {one} and in {other}. Correct one, or settle it with "
            f"{column.option(str(one))}."
        )
    return units.combined(found)


def _titled(table: Table, role: str, name: str, rate: bool) -> Unit:
    def stems(some: str) -> set[str]:
        bare = phrases.split(table.headers[some])[0].split()
        return {word.removesuffix("s") for word in (some, *bare[-1:])}

    own = stems(role) | {name}
    others = set().union(*(stems(other) for other in table.numeric if other != role))
    return phrases.in_title("\n".join([table.body.title, *table.notes]), own, others - own, rate)


def _meaning(cell: str) -> Unit:
    return units.parse(cell) or units.phrase(cell) or Unit(doubt=cell if cell.isdecimal() else None)


def _unit_columns(table: Table, role: str, rate: bool) -> Iterator[pd.Series]:
    """The columns that give each row's unit. Units of rates and of amounts are kept apart."""
    own = {role, "value", "rate" if rate else "amount", *units.words(table.headers[role])}
    for header, cells in table.rest.items():
        sizes = "unit" not in normal(header) and all(map(_is_size, cells.unique()))
        found = UNIT_COLUMN.fullmatch("unit" if sizes else normal(header))
        if found and found["of"] in {None, *own} and not (rate and found["currency"]):
            alone = len(table.numeric) == 1 or found["of"]
            meanings = {cell: _meaning(cell) for cell in cells.unique() if cell}
            fits = [c for c, m in meanings.items() if alone or m.doubt or bool(m.percent) == rate]
            if fits:
                yield cells[cells.isin(fits)]


def _is_size(cell: str) -> bool:
    """Whether a cell is a scale, such as `bn`. `1m` is more likely a tenor, and `MN` a state."""
    unit = not re.fullmatch("1[mM]|[MT]N", cell) and units.parse(cell)
    return bool(unit) and any(map(units.is_size, units.words(cell)))


def _one_unit(table: Table, cells: pd.Series) -> Unit:
    header, meanings = str(cells.name), {cell: _meaning(cell) for cell in cells.unique()}
    first, currency = cells.iloc[0], re.search("currency|ccy", normal(header))
    if not (currency or any(meant.understood for meant in meanings.values())):
        return Unit(doubt=", ".join(meanings))
    kinds = cells.map({cell: repr(unit) for cell, unit in meanings.items()})
    markets = table.text.get("market", table.rows([]))
    if kinds.nunique() > 1 == kinds.groupby(markets).nunique().max():
        tell(f"{table.source}: each market's amounts stay in its own {quoted([header])}.")
        return Unit(doubt=None if currency else PER_MARKET)
    remedy = f"if the amounts are in one already, pass `ignore={quoted([header])}`."
    problem = f"is not {quoted([first])}, as in the rows above. Convert to one unit, or {remedy}"
    table.reject(kinds != kinds.iloc[0], header, problem)
    return meanings[first] | Unit(1.0 if meanings[first].currency and not currency else None)
