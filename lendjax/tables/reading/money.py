"""Bring the amounts of all columns and files into one unit: that of the first, the budgets."""

from typing import NamedTuple

import pandas as pd

from lendjax.sheets import measures, numbers, phrases, units
from lendjax.sheets.cells import has
from lendjax.sheets.sheet import tell
from lendjax.sheets.table import Table
from lendjax.sheets.units import Unit


class _Column(NamedTuple):
    table: Table
    role: str
    unit: Unit
    formatted: bool  # whether number formats give the scale

    def __str__(self) -> str:
        return f"{self.table.source}, column {self.table.column(self.role)}"


class Money:
    """Remembers the units of the columns that it has read."""

    def __init__(self) -> None:
        self._seen: dict[str, _Column] = {}

    def read(self, table: Table, roles: list[str]) -> pd.DataFrame:
        """The columns in the common unit, with NaN for blanks."""
        amounts = numbers.amounts(table, roles)
        for role in roles:
            unit, factors = measures.of_amounts(table, role)
            amounts.loc[factors.index, role] *= factors
            column = _Column(table, role, unit, not factors.empty)
            for other in self._seen.values():
                _require_comparable(column, other)
            self._seen[role] = column
            self._require_one_scale()
            own, common = unit.scale or self.unit.scale or 1, self.unit.scale or 1
            # Whole factors, since a thousandth is not exact.
            amounts[role] = amounts[role] * max(own / common, 1) / max(common / own, 1)
        return amounts

    @property
    def unit(self) -> Unit:
        """The unit of the answers, as far as any was stated."""
        found = Unit()
        for column in self._seen.values():
            found |= column.unit
        return found._replace(percent=None)

    def own_unit(self, role: str) -> Unit:
        return self._seen[role].unit

    def described(self, amounts: pd.DataFrame) -> dict[str, str]:
        """The unit and the range of each of these columns, as it was read."""
        common, own = self.unit.scale or 1, {role: self.own_unit(role) for role in amounts}
        return {
            role: measures.described(unit, amounts[role] * common / (unit.scale or common))
            for role, unit in own.items()
        }

    def _require_one_scale(self) -> None:
        """A column without a unit is in that of the others, if they have but one."""
        *_, last = columns = self._seen.values()
        stated = [column for column in columns if column.unit.scale or column.unit.doubt]
        bare = [column for column in columns if not (column.unit.scale or column.unit.doubt)]
        if not stated or not bare:
            return
        if len({c.unit.scale for c in stated}) > 1 or any(c.formatted for c in stated):
            raise ValueError(
                f"{bare[0]} has no unit, and that of the other amounts is not one and the same, as "
                f"stored and shown. Give it with {measures.settle(*bare[0][:2], 'mn')}, or =1."
            )
        if stated[0].unit.scale != 1 and (last is bare[-1] or len(stated) == 1):
            tell(f"{bare[-1]} has no unit, and is taken to be in {stated[0].unit} too.")


def _require_comparable(column: _Column, other: _Column) -> None:
    (table, role, unit, _), earlier = column, other.unit
    inherits = table is not other.table and not unit._replace(currency=None)
    differs = unit != earlier and (unit.doubt or earlier.doubt) and not inherits
    if differs or _may_end_in_a_scale(column, other) or _may_end_in_a_scale(other, column):
        flags = " ".join(measures.settle(c.table, c.role, "mn") for c in (other, column))
        raise ValueError(
            f"{column} is in {unit or 'no known unit'}, and {other} in "
            f"{earlier or 'no known unit'}. Since they may be in different units, say what each "
            f"is, as with {flags}, or =1 for plain amounts."
        )
    if unit.percent != earlier.percent:
        raise ValueError(f"{column} is in {unit}, but {other} is in {earlier}. Convert one.")
    if not units.same_currency(unit.currency, earlier.currency):
        problem = f"is not in {earlier.currency}, as {other} is"
        table.reject(has(table.text[role], measures.CURRENCY), role, f"{problem}. Convert it.")
        raise ValueError(f"{column} is in {unit.currency}, so it {problem}. Convert one.")


def _may_end_in_a_scale(column: _Column, other: _Column) -> bool:
    """As `cash_oku` does, beside `need_mn`."""
    table, role, unit, _ = column
    header = table.headers[role]
    if table is not other.table or "(" in header or role in table.reading.used.values():
        return False
    name = phrases.split(header)[0].split()
    unsized = (unit.scale or 1) == 1 < (other.unit.scale or 1)
    return unsized and len(name) > 1 and not units.is_remark(name[-1])
