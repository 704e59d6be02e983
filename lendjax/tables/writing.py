"""Write DataFrames as CSV, Parquet or Excel files in which names stay text."""

import codecs
import csv
import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

from lendjax.files import naming, scratch_folder, together
from lendjax.reading.cells.documents import Document
from lendjax.reading.cells.table import ReadContext
from lendjax.reading.patterns import TEXT, has, replaced
from lendjax.tables.glossary import Entry

if TYPE_CHECKING:
    from xlsxwriter import Workbook

_SHEET_ROWS = 2**20 - 1
_WIDEST = 120  # characters


def write_tables(
    tables: Mapping[Path, pd.DataFrame],
    outdated: Sequence[Path] = (),
    explain: Callable[[str, pd.DataFrame], Mapping[str, Entry]] | None = None,
    scenario: Sequence[str] = (),
) -> None:
    """Write each table in the format of its path's suffix, and remove the `outdated` files.

    Nothing changes until all are written. `explain` gives a workbook its number formats, and a
    sheet on its columns. Before that, a sheet lists the changes of any `scenario`.
    """
    for path in tables:
        path.parent.mkdir(parents=True, exist_ok=True)
    with together(list(tables), outdated) as drafts:
        for (path, table), draft in zip(tables.items(), drafts, strict=True):
            if explain and path.suffix == ".xlsx":
                _write_excel(table, draft, path.stem, explain(path.stem, table), scenario)
            else:
                _WRITERS[path.suffix](table, draft, path.stem)


def columns_of(path: Path) -> list[str]:
    """The header of a CSV, Parquet or Excel file. It is empty if the file cannot be read.

    Raises:
        PermissionError: If the file is locked, so that its header is unknown.
    """
    try:
        with naming(path), warnings.catch_warnings(action="ignore"):
            if path.suffix != ".csv":
                return next(Document(path, "", ReadContext()).sheets[0].headers()).cells
            with path.open(encoding="utf-8-sig", newline="") as file:
                return next(csv.reader(file))
    except PermissionError:
        raise
    except (ValueError, OSError, LookupError, StopIteration, csv.Error):
        return []


def _write_csv(table: pd.DataFrame, path: Path, title: str) -> None:
    # CSV has no types. A leading apostrophe is how a spreadsheet is told that this is no formula.
    names = {name: v.astype(TEXT) for name, v in table.items() if v.dtype.kind == "O"}
    guarded = {k: replaced(v, r"^([=+\-@\t\r])", r"'\1") for k, v in names.items()}
    with path.open("wb") as file:
        if any(has(column, r"[^\x00-\x7f]").any() for column in names.values()):
            file.write(codecs.BOM_UTF8)  # or Excel reads the names in a Windows code page
        pyarrow.csv.write_csv(
            pa.Table.from_pandas(table.assign(**guarded), preserve_index=False), file
        )


def _write_parquet(table: pd.DataFrame, path: Path, title: str) -> None:
    table.to_parquet(path, index=False)


def _write_excel(
    table: pd.DataFrame,
    path: Path,
    title: str,
    entries: Mapping[str, Entry] | None = None,
    scenario: Sequence[str] = (),
) -> None:
    from xlsxwriter import Workbook
    from xlsxwriter.exceptions import FileCreateError

    # XlsxWriter spools every cell to files, which an interrupted export must not leave behind.
    with scratch_folder(path) as spool:
        book = Workbook(path, {"constant_memory": True, "use_zip64": True, "tmpdir": spool})
        _add_sheets(book, table, title, entries or {})
        if scenario:
            _add_sheets(book, pd.DataFrame({"change": scenario}), "scenario", {})
        if entries:
            rows = [(name, entry.unit, entry.meaning) for name, entry in entries.items()]
            meanings = pd.DataFrame(rows, columns=["column", "unit", "meaning"])
            _add_sheets(book, meanings, "columns", {})
        try:
            book.close()
        except FileCreateError as error:
            raise error.args[0] from None


def _add_sheets(
    book: "Workbook", table: pd.DataFrame, title: str, entries: Mapping[str, Entry]
) -> None:
    bold = book.add_format({"bold": True})
    formats = [entries[name].number_format if entries else "General" for name in table]
    styles = [book.add_format({"num_format": code}) for code in formats]
    widths = [_width(table[name], code) for name, code in zip(table, formats, strict=True)]
    for number, start in enumerate(range(0, max(len(table), 1), _SHEET_ROWS), 1):
        sheet = book.add_worksheet(title if number == 1 else f"{title} {number}")
        sheet.freeze_panes(1, 0)
        for column, width in enumerate(widths):
            sheet.set_column(column, column, width)
        sheet.write_row(0, 0, list(table), bold)
        part = table.iloc[start : start + _SHEET_ROWS]
        for row, values in enumerate(zip(*(part[name].tolist() for name in part), strict=True), 1):
            for column, value in enumerate(values):
                if isinstance(value, bool):
                    sheet.write_boolean(row, column, value)
                elif pd.isna(value):
                    continue
                elif isinstance(value, str) or not math.isfinite(value):
                    sheet.write_string(row, column, str(value))  # never taken for a formula
                else:
                    sheet.write_number(row, column, value, styles[column])


def _width(values: pd.Series, number_format: str) -> int:
    """The characters that a column needs for its header and its longest cell, with a margin."""
    if values.dtype.kind in "iuf":
        largest = np.abs(values[np.isfinite(values)].to_numpy()).max(initial=0)
        decimals = 10 if number_format == "General" else len(number_format.partition(".")[2])
        longest = len(f"-{largest:,.{decimals}f}")
    else:
        longest = max((len(str(text)) for text in values.unique()), default=0)
    return min(max(longest, len(values.name)) + 3, _WIDEST)


_WRITERS: dict[str, Callable[[pd.DataFrame, Path, str], None]] = {
    ".csv": _write_csv,
    ".parquet": _write_parquet,
    ".xlsx": _write_excel,
}
