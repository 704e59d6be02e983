"""Open a file of any supported kind, or a DataFrame, and find a `Table` in it."""

import decimal
import os
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from lendjax.reading.cells.context import ReadContext
from lendjax.reading.cells.headers import (
    UNIT_COLUMN,
    Places,
    Schema,
    Wanted,
    match,
    no_header,
    normal,
)
from lendjax.reading.cells.table import Table, is_nameless
from lendjax.reading.formats import containers, frames, workbooks
from lendjax.reading.formats.delimited import Delimited, decoded
from lendjax.reading.formats.grids import shown
from lendjax.reading.formats.sheet import LABEL, Header, Sheet, tell
from lendjax.reading.patterns import TEXT
from lendjax.text import quoted

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame

_INVISIBLE = " \t\r\n\u00a0\u2007\u2009\u202f\u3000\u200b\u200e\u200f\ufeff\x1a"
_NARROW = 16
_NUMBERS = float | int | np.number | decimal.Decimal
_MARKUP = re.compile(r"(?i)\s*(<(!doctype|!--|\?xml|html|head|body|table|meta|div|style)\b|mime-v)")


@dataclass(frozen=True)
class Document:
    name: str
    sheets: Sequence[Sheet]
    context: ReadContext

    @classmethod
    def open(cls, source: Source, what: str, context: ReadContext) -> "Document":
        if isinstance(source, pd.DataFrame):
            name = f"The {what} DataFrame"
            return cls(name, [frames.TypedSheet.of(name, source)], context)
        name, content = containers.load(Path(source))
        return cls(name, _sheets(name, content, context), context)

    def wanted(self, option: str, names: tuple[str, ...] = (), **how: Any) -> Wanted:
        """The column to look for: the one that the caller named, or else one of the `names`."""
        usual, given = Wanted(names, option, **how), self.context.named.get(option)
        return replace(usual, names=(given,), required=True, unnamed=False) if given else usual

    def table(
        self, schemas: Sequence[Schema], numeric: Collection[str] | None, rest: bool = True
    ) -> Table:
        """Read the columns of the first schema that fits. `numeric` are the roles that are numbers.

        If no schema fits, the error describes the first. The text of the other columns is kept too.
        Without `rest`, a table with many columns keeps only those that hold units or have no
        header.
        """
        sheet, header, places = self._find(schemas)
        ignored, others = set(map(normal, self.context.ignore)), {}
        for k in sorted(set(range(len(header.cells))) - set(places.values())):
            if normal(name := header.cells[k].strip() or f"column {k + 1}") not in ignored:
                others[f"{name} (column {k + 1})" if name in others else name] = k
        unused = [name for name in others if not UNIT_COLUMN.fullmatch(normal(name))]
        rest = rest or len(header.cells) <= _NARROW
        kept = {n: k for n, k in others.items() if rest or is_nameless(n) or n not in unused}
        cells = sheet.body(header, {str(k): k for k in kept.values()}).cells if kept else {}

        body = sheet.body(header, places)
        roles = [role for role in places if numeric is None or role in numeric]
        split = {role: _split(body.cells[role], role in roles) for role in body.cells}
        text, typed = (pd.DataFrame({role: x[k] for role, x in split.items()}) for k in (0, 1))
        if LABEL not in text:
            text[LABEL], typed[LABEL] = text[next(iter(places))], np.nan
        more = {name: _split(cells[str(k)], False)[0] for name, k in kept.items()}
        unused = [name for name in unused if not is_nameless(name) or (more[name] != "").any()]
        headers = {role: header.cells[k].strip() for role, k in places.items()}
        parts = text, typed, body, pd.DataFrame(more, text.index), self.context
        return Table(sheet.name, headers, places, unused, *parts, roles, body.captions)

    def _visible(self, header: Header) -> list[str]:
        """The header's cells, with blanks for the columns that the user asked to ignore."""
        ignored = set(map(normal, self.context.ignore))
        return ["" if ignored and normal(cell) in ignored else cell for cell in header.cells]

    def _find(self, schemas: Sequence[Schema]) -> tuple[Sheet, Header, Places]:
        def search(sheets: Sequence[Sheet]) -> list[tuple[Sheet, Header, Places]]:
            found = []
            for sheet in sheets:
                for header in sheet.headers():
                    if isinstance(sheet, frames.TypedSheet) and sheet.indexed:
                        header = _with_index_named(header, schemas[0])
                    if places := match(self.name, self._visible(header), schemas):
                        found.append((sheet, header, places))
                        break
            return found

        # The sheet that was named may be another table's.
        tab = self.context.named.get("sheet")
        found = search([s for s in self.sheets if tab and s.tab == tab]) or search(self.sheets)
        if not found:
            rows = (self._visible(header) for sheet in self.sheets for header in sheet.headers())
            no_header(self.name, rows, {} if callable(schemas[0]) else schemas[0])
        if len(found) > 1:
            tabs = quoted([sheet.tab for sheet, _, _ in found], 12)
            raise ValueError(f"{self.name} has such a table on {tabs}. Pick one with `sheet`.")
        if tab and found[0][0].tab not in (None, tab):
            tell(f'{self.name} has no such table on a sheet "{tab}"; "{found[0][0].tab}" was read.')
        return found[0]


def _with_index_named(header: Header, schema: Schema) -> Header:
    """Name an unnamed index after the first wanted column, unless another has that name."""
    if callable(schema) or (first := next(iter(schema.values()))).find(header.cells[1:]):
        return header
    return header._replace(cells=[first.names[0], *header.cells[1:]])


def _sheets(name: str, content: bytes, context: ReadContext) -> Sequence[Sheet]:
    if content.startswith(b"PAR1") and b"\0" in content[:4096]:
        return [frames.parquet(name, content)]
    if content.startswith(workbooks.SIGNATURES):
        return workbooks.read(name, content)
    if content.startswith(b"<stata_dta>") or re.search(r"(?i)\.dta(\.gz)?$", name):
        return [frames.stata(name, content)]
    text = decoded(name, content, context.named.get("encoding"))
    if "\0" in text:
        raise ValueError(f"{name} is not a CSV, TSV, Excel, Parquet or Stata file. Is it damaged?")
    if _MARKUP.match(text):
        kind = "an XML file" if "<?xml" in text[:99] and "<html" not in text[:999] else "a web page"
        raise ValueError(
            f"{name} is {kind}, whatever its name says. Open it in a spreadsheet program, and "
            "save it as .xlsx or CSV."
        )
    return [Delimited(name, text)]


def _split(cells: pd.Series, numeric: bool) -> tuple[pd.Series, pd.Series]:
    """A column's text, and the cells that are stored as numbers."""
    typed = pd.Series(np.nan, cells.index)
    if isinstance(cells.dtype, pd.CategoricalDtype):
        cells = cells.astype(object)
    if numeric and cells.dtype.kind in "iuf":
        typed[:] = cells.to_numpy(float, na_value=np.nan)
        return pd.Series("", cells.index, TEXT), typed
    if not isinstance(cells.dtype, pd.StringDtype) and cells.dtype.kind not in "iu":
        cells = cells.astype(object)
        if numeric:
            stored = cells.map(lambda x: isinstance(x, _NUMBERS) and type(x) is not bool).eq(True)
            typed[stored] = cells[stored].map(float).astype(float)
            cells = cells.mask(stored)
        cells = cells.map(shown, na_action="ignore")
    return cells.astype(TEXT).fillna("").str.strip(_INVISIBLE), typed
