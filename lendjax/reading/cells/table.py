"""The columns that were asked for from one table, each cell with the row that it came from."""

from dataclasses import dataclass, field, replace
from typing import NoReturn

import pandas as pd

from lendjax.reading.cells.context import ReadContext
from lendjax.reading.formats.grids import UNCOMPUTED
from lendjax.reading.formats.sheet import LABEL, Body, tell
from lendjax.reading.patterns import TEXT, whole
from lendjax.text import counted, printable, quoted

_ERRORS = r"#(?:N/A|NULL!|DIV/0!|VALUE!|REF!|NAME\?|NUM!|SPILL!|CALC!|Err:[0-9]+)"
_MOST_NAMED = 6  # more unused columns than these are counted, not named


def is_nameless(header: str) -> bool:
    return header.startswith("column ") and header[7:].isdecimal()


@dataclass(frozen=True)
class Table:
    """The columns that were found, indexed by row number. `text` and `typed` have one per role.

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
    context: ReadContext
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
        kept = {name: getattr(self, name)[rows] for name in ("text", "typed", "rest")}
        return replace(self, **kept, left_out=self.left_out + int((~rows).sum()))

    def formats(self, role: str) -> pd.Series:
        """What number formats write beside a column's cells, where they do."""
        cells = self.body.formats.get(role, {}).items()
        shown = pd.Series({row: cell.phrase for row, cell in cells if cell.phrase}, dtype=TEXT)
        return shown[shown.index.isin(self.text.index)].rename(int)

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
        rows = f"{counted(len(self.text), 'row')} used, {self.left_out:,} left out"
        if titles := sum(bool(line.strip(",;| \t")) for line in self.body.title.splitlines()):
            rows += f", and {titles:,} above the header passed over"
        self.context.summary.append(f"{self.source}: {', '.join(parts)}; {rows}.")
