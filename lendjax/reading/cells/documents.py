"""Open a file of any supported kind, or a DataFrame, and find a `Table` in it."""

import decimal
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from lendjax.reading.cells import headers
from lendjax.reading.cells.headers import UNIT_COLUMN, Schema, Wanted, is_nameless, normal
from lendjax.reading.cells.table import ReadContext, Table
from lendjax.reading.formats.grids import shown
from lendjax.reading.formats.sheet import INDEXED, LABEL, Header
from lendjax.reading.formats.sources import Sheet, Source, load
from lendjax.reading.patterns import TEXT, has
from lendjax.text import printable, quoted, tell

_INVISIBLE = " \t\r\n\u00a0\u2007\u2009\u202f\u3000\u200b\u200e\u200f\ufeff\x1a"
_NARROWED = {code + 0xFEE0: code for code in range(0x21, 0x7F)}  # from full-width digits and signs
_FEW = 16  # columns, up to which all are kept
_NUMBERS = float | int | np.number | decimal.Decimal


class Document:
    def __init__(self, source: Source, what: str, context: ReadContext) -> None:
        self.name, self.sheets = load(source, what, context.named.get("encoding"))
        self.context = context

    def wanted(self, option: str, names: tuple[str, ...] = (), **how: Any) -> Wanted:
        """The column to look for: the one that the caller named, or else one of the `names`."""
        usual, given = Wanted(names, option, **how), self.context.named.get(option)
        return replace(usual, names=(given,), required=True, unnamed=False) if given else usual

    def table(
        self, schemas: Sequence[Schema], numeric: Collection[str] | None, rest: bool = True
    ) -> Table:
        """Read the columns of the first schema that fits. `numeric` are the roles that are numbers.

        The `rest` are kept as text. Without it, a wide table keeps only units and nameless columns.
        """
        sheet, header, places = self._find(schemas, numeric or ())
        ignored, others = set(map(normal, self.context.ignore)), dict[str, int]()
        for k in sorted(set(range(len(header.cells))) - set(places.values())):
            name, number = header.cells[k].strip(), f"column {k + 1}"
            if ignored.isdisjoint([normal(name), number]):
                others[number if name in ("", *others) else name] = k
        unused = [name for name in others if not UNIT_COLUMN.fullmatch(normal(name))]
        rest = rest or len(header.cells) <= _FEW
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
        names = {role: header.cells[k].strip() for role, k in places.items()}
        parts = text, typed, body, pd.DataFrame(more, text.index), self.context
        tab = f', sheet "{printable(sheet.tab)}"' if len(self.sheets) > 1 else ""
        return Table(self.name + tab, names, places, others, unused, *parts, roles, body.captions)

    def _find(self, schemas: Sequence[Schema], numeric: Collection[str]) -> tuple:
        """The sheet, the header and the places of the columns."""
        ignored, tab = set(map(normal, self.context.ignore)), self.context.named.get("sheet")

        def visible(header: Header) -> Header:
            cells = ["" if ignored and normal(cell) in ignored else cell for cell in header.cells]
            return header._replace(cells=cells)

        def search(sheet: Sheet) -> tuple | None:
            for header in map(headers.joined, sheet.headers()):
                if header.place == INDEXED:
                    header = _with_index_named(header, schemas[0])
                seen = visible(header)
                fits = (headers.fit(self.name, seen, schema) for schema in schemas)
                places = next(filter(None, fits), {})
                figures = [place for role, place in places.items() if role in numeric]
                if places and not headers.is_divided(header, figures):
                    return sheet, header, places
            return None

        # The sheet that was named may be another table's.
        named = [sheet for sheet in self.sheets if tab and sheet.tab == tab]
        found = [*filter(None, map(search, named))] or [*filter(None, map(search, self.sheets))]
        if not found:
            rows = (visible(headers.joined(x)).cells for s in self.sheets for x in s.headers())
            headers.no_header(self.name, rows, {} if callable(schemas[0]) else schemas[0])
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


def _split(cells: pd.Series, numeric: bool) -> tuple[pd.Series, pd.Series]:
    """A column's text, and the cells that are stored as numbers."""
    typed = pd.Series(np.nan, cells.index)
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
    text = cells.astype(TEXT).fillna("").str.strip(_INVISIBLE)
    if numeric and has(text, "[！-～]").any():
        text = text.mask(~has(text, r"\pL"), text.str.translate(_NARROWED))
    return text, typed
