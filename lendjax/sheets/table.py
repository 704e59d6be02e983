"""The columns that were asked for from one table, each cell with the row that it came from."""

from dataclasses import dataclass, field, replace
from typing import NoReturn

import pandas as pd

from lendjax.sheets.cells import TEXT, among, whole
from lendjax.sheets.grids import UNCOMPUTED
from lendjax.sheets.sheet import LABEL, Body, Reading, quoted, tell
from lendjax.text import counted, printable

_ERRORS = r"#(?:N/A|NULL!|DIV/0!|VALUE!|REF!|NAME\?|NUM!|SPILL!|CALC!|Err:[0-9]+)"
_WIDE = 6  # more unused columns than these are counted, not named


def is_nameless(header: str) -> bool:
    return header.startswith("column ") and header[7:].isdecimal()


@dataclass(frozen=True)
class Table:
    """`text` and `typed` have a column per role and are indexed by row number.

    A cell that the file stores as a number is in `typed`, where no decimal mark is in doubt.
    """

    source: str
    headers: dict[str, str]
    places: dict[str, int]
    unused: list[str]  # the headers of the other columns; `column 3` if it has none
    text: pd.DataFrame
    typed: pd.DataFrame
    body: Body
    rest: pd.DataFrame  # the text of some other columns, by header
    reading: Reading
    numeric: list[str]  # the roles that hold numbers
    captions: dict[str, list[str]]  # from under the header
    notes: list[str] = field(default_factory=list)  # the footnotes
    left_out: int = 0

    def fail(self, row: int, role: str, problem: str) -> NoReturn:
        raise ValueError(f"{self.source}, row {row}, column {self.column(role)}: {problem}")

    def column(self, role: str) -> str:
        header = self.headers.get(role, role)
        return f'"{printable(header, 60)}"' if header else str(self.places[role] + 1)

    def reject(self, wrong: pd.Series, role: str, problem: str) -> None:
        """Fail at the first `wrong` row, with its cell, of a role or a header, before `problem`."""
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
        """Tell what was done with `rows`, if there are any, quoting the role `named`."""
        if rows.any():
            numbers = rows.index[rows.to_numpy()]
            listed = ", ".join(map(str, numbers[:5])) + (", …" if len(numbers) > 5 else "")
            where = f"row{'s' if len(numbers) > 1 else ''} {listed}"
            names = ""
            if named:
                cells = self.text.loc[numbers, named]
                names = (
                    f": {quoted(cells.where(cells != '', self.text.loc[numbers, LABEL]).tolist())}"
                )
            tell(f"{self.source}: {counted(len(numbers), noun)} {what} ({where}){names}.")

    def without(self, rows: pd.Series, why: str, named: str | None = None) -> "Table":
        self.note(rows, f"left out as {why}", named=named)
        return self.only(~rows) if rows.any() else self

    def dropped(self, *keys: str) -> "Table":
        named = [among(self.text[key], self.reading.drop) for key in keys]
        return self.without(pd.concat(named, axis=1).any(axis=1), "asked with `drop`", keys[0])

    def only(self, rows: pd.Series) -> "Table":
        kept = {name: getattr(self, name)[rows] for name in ("text", "typed", "rest")}
        return replace(self, **kept, left_out=self.left_out + int((~rows).sum()))

    def formats(self, role: str) -> pd.Series:
        """What number formats write beside a column's cells, where they do."""
        shown = pd.Series(self.body.formats.get(role, {}), dtype=TEXT)
        return shown[shown.index.isin(self.text.index)].rename(int)

    def require_values(self) -> None:
        """Refuse cells that have no value to show."""
        for role in self.headers:
            cells = self.text[role]
            if not cells.str.startswith("#").any():
                continue
            if (stale := cells == UNCOMPUTED).any():
                problem = "it holds a formula that was never computed. Open the file and save it."
                self.fail(stale.idxmax(), role, problem)
            self.reject(whole(cells, _ERRORS), role, "is a spreadsheet's error. Correct the cell.")

    def require_whole(self, rows: pd.Series | None = None) -> None:
        """Refuse rows that end before a column that is read: what was cut off is unknown."""
        short = self.rows(self.body.short) & (True if rows is None else rows)
        if short.any():
            row = short.idxmax()
            role = max(self.places, key=self.places.__getitem__)
            self.fail(
                row, role, "the row ends before it. If it was not cut short, add the separators."
            )

    def require_unmerged(self, roles: list[str]) -> None:
        """Refuse an amount that stands across several rows: it may be each one's, or their sum."""
        for row, role in self.body.merged:
            if role in roles and row in self.text.index:
                self.fail(row, role, "the cell is merged with another. Give each its own amount.")

    def note_the_rest(self) -> None:
        """Name what was read though it is out of sight, and what was not read."""
        self.note(self.rows(self.body.hidden), "hidden in the workbook, and counted")
        self.note(self.rows([row for row, _ in self.body.merged]), "read through merged cells")
        if unused := [
            f"{name}, which has no header" if is_nameless(name) else quoted([name])
            for name in self.unused
        ]:
            names = f": {', '.join(unused)}" if len(unused) <= _WIDE else ""
            tell(f"{self.source}: {counted(len(unused), 'column')} not used{names}.")

    def summary(self, roles: dict[str, str]) -> str:
        """What was taken, from the roles and the unit and range of each."""
        parts = (
            f"{role} from {self.column(role)} {unit}".strip()
            for role, unit in roles.items()
            if role in self.headers
        )
        rows = f"{counted(len(self.text), 'row')} used, {self.left_out:,} left out"
        if titles := sum(bool(line.strip(",;| \t")) for line in self.body.title.splitlines()):
            rows += f", and {titles:,} above the header passed over"
        return f"{self.source}: {', '.join(parts)}; {rows}."
