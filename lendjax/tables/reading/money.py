"""Bring the amounts of all columns and files into one unit: that of the first, the budgets."""

import pandas as pd

from lendjax.sheets import numbers, units
from lendjax.sheets.cells import has
from lendjax.sheets.headers import Wanted
from lendjax.sheets.sheet import Reading, quoted, tell
from lendjax.sheets.table import Table
from lendjax.sheets.units import Unit

# Columns that give each row's unit. Left unread, they could hide a mixture.
UNIT_COLUMNS = {
    "currency": Wanted(("currency", "ccy", "currency code"), required=False),
    "unit": Wanted(("unit", "units", "scale", "unit of measure"), required=False),
}


class Money:
    """Remembers the units of the columns that it has read."""

    def __init__(self, reading: Reading) -> None:
        self.decimal = reading.decimal
        self._seen: list[tuple[str, Unit]] = []

    def read(self, table: Table, roles: list[str]) -> tuple[pd.DataFrame, dict[str, str]]:
        """The columns in the common unit, with NaN for blanks; and the unit that each was in."""
        amounts, by_row = numbers.amounts(table, roles, self.decimal), _unit_of_rows(table)
        found = {}
        for role in roles:
            unit = numbers.amount_unit(table, role)
            if not units.same_currency(unit.currency, by_row.currency):
                column = "currency" if "currency" in table.headers else "unit"
                remedy = f"Convert, or pass --ignore {table.column(column)}."
                table.reject(~table.blank(column), column, f"is not the header's {unit}. {remedy}")
            unit = by_row | unit if by_row.scale else unit | by_row
            self._require_currency(table, role, unit)
            amounts[role] = self._converted(table, role, unit, amounts[role])
            self._seen.append((f"{table.source}, column {table.column(role)}", unit))
            found[role] = str(unit)
        return amounts, found

    @property
    def unit(self) -> str:
        """The unit of the answers, if any was stated."""
        currency = next((unit.currency for _, unit in self._seen if unit.currency), None)
        return str(Unit(next((unit.scale for _, unit in self._seen if unit.scale), None), currency))

    def _require_currency(self, table: Table, role: str, unit: Unit) -> None:
        for place, other in self._seen:
            if unit.percent != other.percent:
                raise ValueError(
                    f"{table.source}, column {table.column(role)} is in {unit or 'plain amounts'}, "
                    f"but {place} is in {other or 'plain amounts'}. Convert to one unit."
                )
            if not units.same_currency(unit.currency, other.currency):
                problem = f"is not in {other.currency}, as {place} is"
                if not table.unit(role).currency:
                    table.reject(
                        has(table.text[role], "[^-+0-9., ]"), role, f"{problem}. Convert it."
                    )
                raise ValueError(
                    f"{table.source}, column {table.column(role)} is in {unit.currency}, so it "
                    f"{problem}. Convert to one currency."
                )

    def _converted(self, table: Table, role: str, unit: Unit, amounts: pd.Series) -> pd.Series:
        if not self._seen:
            return amounts
        here = f"{table.source}, column {table.column(role)}"
        scales = list(dict.fromkeys(other.scale for _, other in self._seen if other.scale))
        (first, base), unstated = self._seen[0], [p for p, other in self._seen if not other.scale]
        if len({*scales, unit.scale} - {None}) > 1 and (unstated or not unit.scale):
            raise ValueError(
                f"{unstated[0] if unstated else here} has no unit, and the other amounts are in "
                "several. Add its unit to its header, as in (EUR mn)."
            )
        if unit.scale and base.scale:
            ratio = unit.scale / base.scale
            return amounts * ratio if ratio >= 1 else amounts / (base.scale / unit.scale)
        if (stated := unit.scale or base.scale) and stated > 1 and role in ("demand", "limit"):
            bare, known = (here, base) if base.scale else (first, unit)
            tell(f"{bare} has no unit, and is taken to be in {known}, like the other amounts.")
        return amounts


def _unit_of_rows(table: Table) -> Unit:
    found = Unit()
    for role in UNIT_COLUMNS.keys() & table.headers.keys():
        cells = table.text[role][~table.blank(role)]
        meanings = {cell: units.parse(cell) for cell in cells.unique()}
        if role == "unit" and not any(meanings.values()):  # a business unit, say
            tell(
                f"{table.source}: column {table.column(role)} names no known unit, and is not used."
            )
            continue
        kinds = cells.map({cell: str(meaning or cell) for cell, meaning in meanings.items()})
        if kinds.nunique() > 1:
            if (
                "market" in table.headers
                and kinds.groupby(table.text["market"]).nunique().max() == 1
            ):
                tell(f"{table.source}: each market's amounts stay in its own {role}.")
                continue
            table.reject(
                kinds != kinds.iloc[0],
                role,
                f"is not {quoted([cells.iloc[0]])}, as in the rows above. Convert to one unit, or "
                f"if the amounts are in one already, pass --ignore {table.column(role)}.",
            )
        found |= next(iter(meanings.values()), None) or Unit()
    return found
