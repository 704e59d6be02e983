"""The columns that were asked for from one table, each cell with the row that it came from."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple, NoReturn

import pandas as pd

from lendjax.reading.cells.headers import is_nameless
from lendjax.reading.cells.units import Unit
from lendjax.reading.formats.grids import UNCOMPUTED
from lendjax.reading.formats.sheet import LABEL, Body
from lendjax.reading.formats.styles import Shown
from lendjax.reading.patterns import whole
from lendjax.text import counted, printable, quoted, tell

_ERRORS = r"#(?:N/A|NULL!|DIV/0!|VALUE!|REF!|NAME\?|NUM!|SPILL!|CALC!|Err:[0-9]+)"
_MOST_NAMED = 6  # more unused columns than these are counted, not named


def _typable(header: str) -> str | None:
    """A header as it can be pasted into a shell between quotation marks, if it can."""
    name = " ".join(header.split())
    return name if name.isprintable() and re.fullmatch(r'[^"`$!\\]{1,80}', name) else None


class Column(NamedTuple):
    """A column of numbers that has been read."""

    source: str
    header: str
    role: str
    unit: Unit
    given: str  # the name by which the caller gave that unit, if any
    shrunk: float  # how many times smaller it is shown than stored
    said: Unit = Unit()  # what the column says itself, without the title
    magnitude: float = 0.0  # the mean logarithm of its amounts

    def __str__(self) -> str:
        return f"{self.source}, column {quoted([self.header or self.role], length=60)}"

    def option(self, example: str) -> str:
        return f'`unit="{_typable(self.header) or self.role}={example}"`'


@dataclass(frozen=True)
class ReadContext:
    """The caller's options, and a record of what has been read with them."""

    named: Mapping[str, str] = field(default_factory=dict)  # each option that was given, as text
    units: Mapping[str, Unit] = field(default_factory=dict)  # by header or role
    decimal: str | None = None
    ignore: tuple[str, ...] = ()
    keep: tuple[str, ...] = ()
    drop: tuple[str, ...] = ()
    amounts: list[Column] = field(default_factory=list)
    rates: list[Column] = field(default_factory=list)
    met: set[str] = field(default_factory=set)  # the names to keep or drop that a table had
    summary: list[str] = field(default_factory=list)


@dataclass(frozen=True)
class Table:
    """The columns that were found, indexed by row number. `text` and `typed` have one per role.

    A cell that the file stores as a number is in `typed`, where no decimal mark is in doubt.
    """

    source: str
    headers: dict[str, str]
    places: dict[str, int]
    others: dict[str, int]  # the places of the other columns
    unused: list[str]  # the headers of the other columns; `column 3` if it has none
    text: pd.DataFrame
    typed: pd.DataFrame
    body: Body
    rest: pd.DataFrame  # the text of some other columns, by header
    context: ReadContext
    numeric: list[str]  # the roles that hold numbers
    captions: dict[str, list[str]]  # from under the header
    notes: list[str] = field(default_factory=list)  # the footnotes

    def refuse(self, problem: str) -> NoReturn:
        raise ValueError(f"{self.source}: {problem}")

    def fail(self, row: int, role: str, problem: str) -> NoReturn:
        raise ValueError(f"{self.source}, row {row}, column {self.column(role)}: {problem}")

    def column(self, role: str) -> str:
        header = self.headers.get(role, role)
        return quoted([header], length=60) if header else str(self.places[role] + 1)

    def flag(self, header: str) -> str:
        """A name that any option accepts for one of the `rest`."""
        name = _typable(header) or f"column {self.others[header] + 1}"
        return f'"{name}"'

    @property
    def prose(self) -> str:
        return "\n".join([self.body.title, *self.notes])

    def reject(self, wrong: pd.Series, role: str, problem: str) -> None:
        """Raise for the first `wrong` row. The message quotes its cell and adds `problem`."""
        if wrong.any():
            row = wrong.idxmax()
            self.fail(row, role, f'"{printable(self.cell(row, role), 60)}" {problem}')

    def cell(self, row: int, role: str) -> str:
        if role not in self.text:
            return self.rest.at[row, role]
        return self.text.at[row, role] or f"{self.typed.at[row, role]:.15g}".replace("nan", "")

    def blank(self, role: str) -> pd.Series:
        return (self.text[role] == "") & self.typed[role].isna()

    def rows(self, numbers: object) -> pd.Series:
        return pd.Series(self.text.index.isin(numbers), self.text.index)

    def note(self, rows: pd.Series, what: str, noun: str = "row", named: str | None = None) -> None:
        """Warn of `what` was done with `rows`, if any. The column `named` is quoted."""
        if rows.any():
            numbers = rows.index[rows.to_numpy()]
            listed = ", ".join(map(str, numbers[:5])) + (", …" if len(numbers) > 5 else "")
            where = f"row{'s' if len(numbers) > 1 else ''} {listed}"
            cells = self.text.loc[numbers, named or LABEL]
            names = f": {quoted(list(cells.mask(cells == '', self.text[LABEL])))}" if named else ""
            tell(f"{self.source}: {counted(len(numbers), noun)} {what} ({where}){names}.")

    def without(self, rows: pd.Series, why: str, named: str | None = None) -> "Table":
        rows = rows[self.text.index]
        self.note(rows, f"left out as {why}", named=named)
        return self.only(~rows) if rows.any() else self

    def only(self, rows: pd.Series) -> "Table":
        return replace(self, text=self.text[rows], typed=self.typed[rows], rest=self.rest[rows])

    def formats(self, role: str) -> pd.Series:
        """A column's numbers that are shown with words beside them, or on another scale."""
        cells = self.body.cells[role][self.text.index]
        if cells.dtype != object:
            return pd.Series(index=cells.index[:0], dtype=object)
        return cells[[isinstance(x, Shown) for x in cells]]

    def require_values(self) -> None:
        """Refuse cells that have no value to show."""
        for role in (role for role in self.headers if self.text[role].str.startswith("#").any()):
            problem = "stands for a formula that was never computed. Open the file and save it."
            self.reject(self.text[role] == UNCOMPUTED, role, problem)
            self.reject(whole(self.text[role], _ERRORS), role, "is a spreadsheet's error. Fix it.")

    def require_names(self) -> list[str]:
        """Raise if a column of names has an empty cell. Returns the roles of those columns."""
        roles = [role for role in self.headers if role not in self.numeric]
        for role in (role for role in roles if self.blank(role).any()):
            problem = "it is empty. Fill it in, or delete the row."
            self.fail(self.blank(role).idxmax(), role, problem)
        return roles

    def require_whole(self) -> None:
        """Raise for a row that ends before a column that is read."""
        for row in self.text.index.intersection(self.body.short):
            problem = "the row ends before it. If it was not cut short, add the separators."
            self.fail(row, max(self.places, key=self.places.__getitem__), problem)

    def require_unmerged(self) -> None:
        """Raise for an amount that is merged across rows, which may be each row's or their sum."""
        for row, role in self.body.merged:
            if role in self.numeric and row in self.text.index:
                self.fail(row, role, "the cell is merged with another. Give each its own amount.")

    def summarise(self, stated: dict[str, str]) -> None:
        """Record what was taken, with each role's unit and range, and note what was not."""
        self.note(self.rows(self.body.hidden), "hidden in the workbook, and counted")
        self.note(self.rows([row for row, _ in self.body.merged]), "read through merged cells")
        said = [f"{h}, which has no header" if is_nameless(h) else quoted([h]) for h in self.unused]
        if said:
            names = f": {', '.join(said)}" if len(said) <= _MOST_NAMED else ""
            tell(f"{self.source}: {counted(len(said), 'column')} not used{names}.")
        parts = (f"{r} from {self.column(r)} {stated.get(r, '')}".strip() for r in self.headers)
        used = len(self.text)
        rows = f"{counted(used, 'row')} used, {len(self.body.cells) - used:,} left out"
        if titles := sum(bool(line.strip(",;| \t")) for line in self.body.title.splitlines()):
            rows += f", and {titles:,} above the header passed over"
        self.context.summary.append(f"{self.source}: {', '.join(parts)}; {rows}.")
