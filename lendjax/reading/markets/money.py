"""Bring the amounts of all columns and files into one unit: that of the first, the budgets."""

import numpy as np
import pandas as pd

from lendjax.reading.cells import measures, numbers, phrases, units, words
from lendjax.reading.cells.table import Column, ReadContext, Table
from lendjax.reading.cells.units import Unit
from lendjax.reading.patterns import has
from lendjax.text import quoted, tell


def read(table: Table, roles: list[str]) -> pd.DataFrame:
    """The columns in the common unit, with NaN for blanks."""
    amounts, seen = numbers.amounts(table, roles), table.context.amounts
    for role in roles:
        column, factors = measures.of_amounts(table, role)
        amounts.loc[factors.index, role] *= factors
        for other in seen:
            _require_understood(column, other)
            _require_understood(other, column)
            _require_comparable(table, column, other)
        common = unit_of(table.context).scale or column.unit.scale or 1
        own = column.unit.scale or common
        # Multiply or divide by a whole number, since 0.001 is not exact in floating point.
        values = amounts[role] * max(own / common, 1) / max(common / own, 1)
        sizes = values[np.isfinite(values) & (values != 0)].abs()
        seen.append(column._replace(magnitude=np.log(sizes).mean()))
        amounts[role] = values * _stored_or_shown(seen[-1], seen[0])
    _require_one_scale(seen)
    return amounts


def unit_of(context: ReadContext) -> Unit:
    """The unit of the answers, as far as any was stated."""
    found = Unit()
    for column in context.amounts:
        found |= column.unit.understood
    return found._replace(percent=None)


def label(context: ReadContext) -> Unit:
    """That unit, unless it rests on words that are not understood."""
    common = unit_of(context)
    stated = (column.unit for column in context.amounts if column.unit)
    sure = (unit for unit in stated if not unit.factor and unit.doubt != "mil")
    return common if any(unit.scale == common.scale for unit in sure) else Unit()


def described(table: Table, amounts: pd.DataFrame) -> dict[str, str]:
    """The unit and the range of each of these columns, as it was read."""
    common = unit_of(table.context).scale or 1
    own = {c.role: c.unit for c in table.context.amounts if c.role in amounts}
    as_read = {role: amounts[role] * common / (unit.scale or common) for role, unit in own.items()}
    return {role: measures.described(unit, as_read[role]) for role, unit in own.items()}


def _stored_or_shown(column: Column, first: Column) -> float:
    """The factor for a column whose number format differs from that of the `first` column.

    A format may show one column in millions. The other may match its shown figures or its stored
    ones, so the reading that makes their sizes closer is used.
    """
    factor = column.shrunk / first.shrunk
    gap = column.magnitude - first.magnitude
    stated = min(column.unit.scale or 1, first.unit.scale or 1) > 1
    if factor == 1 or stated or not abs(gap + np.log(factor)) < abs(gap):
        return 1.0
    tell(f"{column} is taken to be in the unit of {first} as both are stored, not as shown.")
    return factor


def _require_one_scale(columns: list[Column]) -> None:
    """Give a column without a scale that of the others. Raise if they have several."""
    stated = {column.unit.scale: column.unit for column in columns if column.unit.scale}
    for bare in (column for column in columns if stated and not column.unit.scale):
        if len(stated) > 1:
            remedy = f"Give it with {bare.option('mn')}, or 1 for plain amounts."
            raise ValueError(f"{bare} has no unit that matches the other amounts'. {remedy}")
        if 1 not in stated:
            tell(f"{bare} has no unit, and is taken to be in {next(iter(stated.values()))} too.")


def _require_understood(column: Column, other: Column) -> None:
    """Raise if words that are not understood may set `column` apart from the `other`."""
    own, theirs = phrases.unbracketed(column.header), phrases.unbracketed(other.header)
    loose = column.said._replace(doubt=own.doubt, factor=None)
    unclear = [words.false_friend(column.header, other.header)] if other.unit else []
    for one, two in (column.said, other.said), (column.unit, other.unit), (loose, theirs):
        lacks_scale = two.scale and (one.scale or 1) == 1 and one.scale != two.scale
        if lacks_scale or (two.currency and not one.currency):
            unclear.append(one.doubt if one.doubt != two.doubt else one.factor)
    if other.unit and column.unit.factor != other.unit.factor:
        unclear.append(column.unit.factor)
    for doubt in () if column.given else filter(None, unclear):
        problem = f"{quoted([doubt], length=99)} is not understood, and may differ from {other}"
        raise ValueError(f"In {column}, {problem}. Give its unit, as with {column.option('mn')}.")


def _require_comparable(table: Table, column: Column, other: Column) -> None:
    unit, earlier = column.unit, other.unit
    if unit.percent != earlier.percent:
        raise ValueError(f"{column} is in {unit}, but {other} is in {earlier}. Convert one.")
    if not units.same_currency(unit.currency, earlier.currency):
        problem, role = f"is not in {earlier.currency}, as {other} is", column.role
        table.reject(has(table.text[role], words.CURRENCY), role, f"{problem}. Convert it.")
        remedy = f"Convert one, or if they are alike, give its scale with {column.option('mn')}."
        raise ValueError(f"{column} is in {unit.currency}, so it {problem}. {remedy}")
