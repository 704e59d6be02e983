"""The unit of a column, from all that speaks of it.

`--unit` settles it. Otherwise the header, the rows under it and a column of units must agree, and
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
_PER_PERIOD = re.compile(r"(?i)\b(daily|weekly|monthly|quarterly)\b")


def settle(table: Table, role: str, example: str) -> str:
    return f"--unit {quoted([f'{table.headers[role] or role}={example}'], length=99)}"


def described(unit: Unit, values: pd.Series) -> str:
    """A column's unit and range, for the summary."""
    return f"{f'in {unit}' if unit else 'with no unit'} ({span(values.to_numpy(float), ',.10g')})"


def of_rates(table: Table, role: str, name: str, *, series: bool) -> tuple[Unit, pd.Series]:
    """The unit of a column of rates, by default percent, and each row's size in percent.

    The header of a published `series` often describes it in words that are no unit.
    """
    unit = _given(table, role, name, rate=True)
    rows = {} if unit else dict(_unit_columns(table, role, rate=True))
    if not (given := unit):
        unit = _stated(table, role, "" if name == "rate" else name, [])
        if not (unit.percent or unit.doubt or rows):
            unit |= _titled(table, role, name, rate=True)
        if series and unit.doubt and _is_description(unit.doubt, table.headers[role]):
            unit = unit._replace(doubt=None)
        if not series and (found := _PER_PERIOD.search(normal(table.headers[role]))):
            unit = Unit(doubt=found[0])
        if (
            unit.doubt
            or (unit.scale or 1) > 1
            or (unit.currency and not unit.percent and not series)
        ):
            raise ValueError(
                f"{table.source}, column {table.column(role)} is in {unit}, which is no known "
                f"unit of a rate. Say what it is, as with {settle(table, role, 'bp')} or =%."
            )
    sizes = pd.Series(unit.percent or 1.0, table.text.index)
    for header, cells in [*rows.items(), ("", table.formats(role))]:
        meanings = {cell: units.phrase(cell) for cell in cells.unique()}
        for cell, meant in meanings.items():
            if not given and (meant.doubt or (header and unit.clashes(meant))):
                remedy = f"Say what it is, as with {settle(table, role, 'bp')}."
                table.reject(cells == cell, role, f"is said to be in {quoted([cell])}. {remedy}")
        sizes.update(cells.map({cell: m.percent for cell, m in meanings.items()}).astype(float))
    return Unit(percent=sizes.mode()[0] if len(sizes) else 1.0), sizes


def _is_description(doubt: str, header: str) -> bool:
    """A percentage with a remark, a sentence, or a code or footnote mark such as `(DFR)`."""
    words = [word for word in doubt.split() if not units.meaning(word).currency]
    capitals = [] if header.isupper() else re.findall(r"[A-Z][A-Z0-9]+", header)
    coded = all(len(w) == 1 or w.upper() in capitals or units.is_remark(w) for w in words)
    telling = " ".join(word for word in words if word != "%" and not word.isdecimal())
    counted = re.search(r"[0-9] %|% (of|a|x)\b|\b1?00", doubt)
    return (
        not counted and not units.may_scale(telling) and (coded or "%" in words or len(words) > 2)
    )


def of_amounts(table: Table, role: str, name: str) -> tuple[Unit, pd.Series]:
    """The unit of a column of amounts, and the factors that bring some cells into it."""
    unit, shown = _given(table, role, name, rate=False), table.formats(role)
    shown = shown[table.typed.loc[shown.index, role] != 0]
    formats = {text: units.phrase(text) for text in shown.unique()}
    if not unit:
        said = _stated(table, role, name, [])
        columns = [_one_unit(table, *column) for column in _unit_columns(table, role, rate=False)]
        unit = _stated(table, role, name, columns)
        scales = {meant.scale for meant in formats.values()} - {None}
        if scales and not unit.scale:
            bare = ~table.blank(role) & (table.typed[role] != 0) & ~table.rows(shown.index)
            unit |= Unit(1.0 if bare.any() else min(scales))  # type: ignore[type-var]
        titled = _titled(table, role, name, rate=False)
        if not (said.currency or unit.scale or unit.percent or unit.doubt):
            unit |= titled if not unit.clashes(titled) else titled._replace(currency=None)
        elif not unit.scale and (titled.scale or 1) > 1:
            tell(f"{table.source}: the header {table.column(role)} outranks the title's {titled}.")
        unit |= Unit(1.0 if said.currency and not unit.doubt else None)
        rest = (Unit(percent=meant.percent, doubt=meant.doubt) for meant in formats.values())
        unit = units.combined([unit, *rest])
    signs = pd.concat([extracted(table.text[role], CURRENCY), shown])
    for sign in signs.unique():
        currency = formats[sign].currency if sign in formats else units.SIGNS.get(sign, sign)
        if not units.same_currency(unit.currency, currency):
            table.reject(
                signs == sign, role, f"is not in {unit.currency}. Convert to one currency."
            )
        unit |= Unit(currency=currency)
    factors = shown.map({text: meant.scale for text, meant in formats.items()}).astype(float)
    return unit, factors.dropna() / (unit.scale or 1)


def _given(table: Table, role: str, name: str, rate: bool) -> Unit:
    header = table.headers[role]
    unit = table.reading.unit_of(map(normal, (header, phrases.split(header)[0], name)), name)
    if unit and rate and not unit.percent:
        raise ValueError(f"--unit: the {name} is a rate, in % or bp, and not in {unit}.")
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
    for header, cells in table.others().items():
        if not (found := UNIT_COLUMN.fullmatch(normal(header))) or (rate and found["currency"]):
            continue
        own = {role, "value", "rate" if rate else "amount", *units.words(table.headers[role])}
        alone = len(table.numeric) == 1 or found["of"] in own
        if not found["of"] or found["of"] in own:
            meanings = {cell: units.phrase(cell) for cell in cells.unique()}
            fits = {c: alone or m.doubt or bool(m.percent) == rate for c, m in meanings.items()}
            if len(cells := cells[(cells != "") & cells.map(fits).astype(bool)]):
                yield header, cells


def _one_unit(table: Table, header: str, cells: pd.Series) -> Unit:
    meanings = {cell: units.parse(cell) or units.phrase(cell) for cell in cells.unique()}
    kinds, first = cells.map({cell: str(unit) for cell, unit in meanings.items()}), cells.iloc[0]
    currency = re.search("currency|ccy", normal(header))
    if kinds.nunique() == 1:
        unit = meanings[first]
        return unit | Unit(None if currency or not unit.currency else 1.0)
    markets = table.text["market"] if "market" in table.headers else None
    if markets is not None and kinds.groupby(markets).nunique().max() == 1:
        tell(f"{table.source}: each market's amounts stay in its own {quoted([header])}.")
        each = " ".join(f"{key}: {kind}" for key, kind in kinds.groupby(markets).first().items())
        return Unit() if currency else Unit(doubt=f"per market, {each}")
    row = (kinds != kinds.iloc[0]).idxmax()
    raise ValueError(
        f"{table.source}, row {row}, column {quoted([header])}: {quoted([cells[row]])} is not "
        f"{quoted([first])}, as in the rows above. Convert to one unit, or if the amounts are in "
        f"one already, pass --ignore {quoted([header])}."
    )
