"""Find a column's unit.

The caller's `unit` option comes first. Otherwise the header, the rows under it and any column of
units must agree, and they take precedence over the title. A cell that shows its own unit keeps it.
"""

import re
from collections.abc import Iterator

import pandas as pd

from lendjax.reading.cells import phrases, units
from lendjax.reading.cells.headers import UNIT_COLUMN, aliases, normal
from lendjax.reading.cells.table import Column, Table
from lendjax.reading.cells.units import Unit
from lendjax.reading.cells.words import CURRENCY, words
from lendjax.reading.patterns import TEXT, extracted
from lendjax.text import quoted, span, tell

_RESCALED = r"\b(x?0\.0*1|x?10{1,4}|\w+ths?|half)\b"  # as in "0.01 %", "10 bp" or "tenths"
_NAMES = {"cost": "cost|spread|premium|fee|margin", "rate": ""}  # what a unit may follow


def described(unit: Unit, values: pd.Series) -> str:
    """A column's unit and range, for the summary."""
    said = f"in {unit.understood}" if unit.understood else "with no unit"
    return f"{said} ({span(values.to_numpy(float), ',.10g')})"


def of_rates(table: Table, role: str, name: str) -> tuple[Unit, pd.Series]:
    """The unit of a column of rates, by default percent, and each row's size in percent."""
    column, by_row, stated = _column(table, role, name), [], []
    if not (unit := column.unit):
        by_row = [c.reindex(table.text.index).ffill() for c, _ in _unit_columns(table, role, True)]
        unit = _stated(table, column, role, _NAMES.get(name, name), [])
        if not (unit.percent or by_row):
            unit = units.combined([unit, _titled(table, role, name, rate=True)])
        by_row.append(_phrases(table, role))
        prose = (x for x in re.split("[;\n]", table.prose) if re.search("%|bp|per ?cent", x))
        stated = [column.header, *table.captions.get(role, []), *prose]
    elif not unit.percent:
        raise ValueError(f"`unit`: the {name} is a rate, in % or bp, and not in {unit}.")
    sizes = pd.Series(unit.percent or 1.0, table.text.index)
    meanings = {cell: _meaning(cell) for cells in by_row for cell in cells.dropna().unique()}
    for cells in by_row:
        sizes.update(cells.map({cell: m.percent for cell, m in meanings.items()}).astype(float))
    found = [unit, *meanings.values()]
    rescaled = any(re.search(_RESCALED, f"{x.factor} {x.scale}") and not x.currency for x in found)
    if rescaled or phrases.is_per_period("\n".join([*stated, *meanings]), name == "cost"):
        remedy = f"Convert it, or set {column.option('%')} if it is."
        raise ValueError(f"{column} is not in % or bp a year. {remedy}")
    doubt = ", ".join(x.doubt or str(x) for x in found if x.doubt or (x and not x.percent))
    unit = Unit(percent=sizes.mode().get(0, 1.0), doubt=doubt or None)
    table.context.rates.append(_noted(column, unit))
    return unit, sizes


def of_amounts(table: Table, role: str) -> tuple[Column, pd.Series]:
    """A column of amounts with its unit, and the factors that bring some cells into that."""
    column, shown = _column(table, role, role), _phrases(table, role)
    shown = shown[table.typed.loc[shown.index, role] != 0]
    formats = {text: _meaning(text) for text in shown.unique()}
    if not (unit := column.unit):
        said = _stated(table, column, role, role, [])
        more = [_one_unit(table, *found) for found in _unit_columns(table, role, rate=False)]
        unit = _stated(table, column, role, role, more) if more else said
        scales = {meant.scale for meant in formats.values() if meant.scale}
        if scales and not unit.scale:
            bare = ~table.blank(role) & (table.typed[role] != 0) & ~table.rows(shown.index)
            unit |= Unit(1.0 if bare.any() else min(scales))
        for meant in formats.values():
            unit |= meant._replace(scale=None, currency=None)
        column = column._replace(said=unit)
        if not (unit.scale or unit.percent):
            unit |= (titled := _titled(table, role, role, rate=False))
            if said.currency and (titled.scale or 1) > 1:  # it may mean plain amounts
                unit |= Unit(doubt=f"under a title in {titled.scale:,.0f}s")
        if said.currency and not said.factor:
            unit |= Unit(1.0)
    signs = extracted(table.text[role], CURRENCY).reindex(table.text.index).fillna(shown).dropna()
    for sign in signs.unique():
        if not units.same_currency(unit.currency, currency := _meaning(sign).understood.currency):
            table.reject(signs == sign, role, f"is not in {unit.currency}. Convert it.")
        unit |= Unit(currency=currency)
    factors = shown.map({text: meant.scale for text, meant in formats.items()}).astype(float)
    return _noted(column, unit), factors.dropna() / (unit.scale or 1)


def _column(table: Table, role: str, name: str) -> Column:
    """Describe a column, with the unit that the caller gave for it, if any."""
    header, given = table.headers[role], table.context.units
    keys = *aliases(header, True), name, f"column {table.places.get(role, -1) + 1}"
    key = next((key for key in keys if key in given), "")
    power = min([0, *(cell.power for cell in table.formats(role))])
    return Column(table.source, header, name, given.get(key, Unit()), key, 10.0**-power)


def _phrases(table: Table, role: str) -> pd.Series:
    return table.formats(role).map(lambda cell: cell.phrase or None).dropna().astype(TEXT)


def _noted(column: Column, unit: Unit) -> Column:
    if unit.doubt:
        read = f"in {unit.understood}" if unit.understood else "with no unit"
        tell(f"{column} is read {read}; {quoted([unit.doubt], length=99)} is not understood.")
    return column._replace(unit=unit)


def _stated(table: Table, column: Column, role: str, name: str, more: list[Unit]) -> Unit:
    found = [phrases.split(column.header, name)[1], *more]
    for caption in table.captions.get(role, []):
        unit, tail = phrases.split(caption, world=False)[1], re.split(r" in |, |\(", caption)[-1]
        announced = unit.understood or caption.startswith("(") or not caption.isascii()
        found.append(units.phrase(words(tail)) | unit.understood if announced else Unit())
    for one, other in ((a, b) for a in found for b in found if a.clashes(b)):
        remedy = f"Correct one, or settle it with {column.option(str(one))}."
        raise ValueError(f"{column} is said to be both in {one} and in {other}. {remedy}")
    return units.combined(found)


def _titled(table: Table, role: str, name: str, rate: bool) -> Unit:
    def stems(some: str) -> set[str]:
        bare = phrases.split(table.headers[some])[0].split()
        return {word.removesuffix("s") for word in (some, *bare[-1:])}

    own = stems(role) | {name}
    others = set().union(*(stems(other) for other in table.numeric if other != role))
    return phrases.in_title(table.prose, own, others - own, rate)


def _meaning(cell: str) -> Unit:
    code = Unit(doubt=cell) if cell.isdecimal() else Unit()
    return units.parse(cell) or units.phrase(words(cell)) or code


def _unit_columns(table: Table, role: str, rate: bool) -> Iterator[tuple[pd.Series, bool]]:
    """The columns with each row's unit, of a rate or an amount, and whether they are currencies."""
    own = {role, "value", "rate" if rate else "amount", *normal(table.headers[role]).split()}
    for header, cells in table.rest.items():
        plain, distinct = normal(header), cells.unique()
        if not re.search("unit|currency|ccy", plain) and all(map(_is_unit, distinct)):
            plain = "unit" if _meaning(distinct[0])._replace(currency=None) else "currency"
        found = UNIT_COLUMN.fullmatch(plain)
        if found and found["of"] in {None, *own} and not (rate and found["currency"]):
            alone = len(table.numeric) == 1 or found["of"]
            meanings = {cell: _meaning(cell) for cell in distinct if cell}
            fits = [c for c, m in meanings.items() if alone or m.doubt or bool(m.percent) == rate]
            if fits:
                yield cells[cells.isin(fits)], bool(found["currency"])


def _is_unit(cell: str) -> bool:
    """Whether a cell is a unit, such as `bn`. `1m` is more likely a tenor, and `MN` a state."""
    world = not cell.isascii() or bool(re.match("(?i)m[ilr][dor]", cell))  # Mio., mld
    return not re.fullmatch("1[mM]|[MT]N", cell) and units.is_firm(cell, world)


def _one_unit(table: Table, cells: pd.Series, currency: bool) -> Unit:
    header, meanings = str(cells.name), {cell: _meaning(cell) for cell in cells.unique()}
    if not (currency or any(meant.understood for meant in meanings.values())):
        return Unit(doubt=", ".join(meanings))
    first, kinds = cells.iloc[0], cells.map({cell: repr(unit) for cell, unit in meanings.items()})
    markets, name = table.text.get("market", table.rows([])), table.flag(header)
    if kinds.nunique() > 1 == kinds.groupby(markets).nunique().max():
        tell(f"{table.source}: each market's amounts stay in its own {quoted([header])}.")
        return Unit(doubt=None if currency else "a unit per market")
    remedy = f"solve each with `by={name}`, or if they are in one already, pass `ignore={name}`."
    problem = f"is not {quoted([first])}, as in the rows above. Convert the amounts, {remedy}"
    table.reject(kinds != kinds.iloc[0], header, problem)
    return meanings[first] | Unit(1.0 if meanings[first].currency and not currency else None)
