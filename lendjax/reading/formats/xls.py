"""Excel's binary workbooks of 1997 to 2003."""

import io

import xlrd

from lendjax.reading.formats.grids import EPOCHS, UNCOMPUTED, Grid
from lendjax.reading.formats.styles import formatted, is_plain


def read(content: bytes) -> list[Grid]:
    book = xlrd.open_workbook(
        file_contents=content, formatting_info=True, ragged_rows=True, logfile=io.StringIO()
    )
    return [
        Grid(
            sheet.name,
            [[_value(book, cell) for cell in sheet.row(k)] for k in range(sheet.nrows)],
            {row for row, facts in sheet.rowinfo_map.items() if facts.hidden},
            [(top, left, bottom - 1, right - 1) for top, bottom, left, right in sheet.merged_cells],
            EPOCHS[bool(book.datemode)],
        )
        for sheet in book.sheets()
    ]


def _value(book: xlrd.Book, cell: xlrd.sheet.Cell) -> object:
    if cell.ctype == xlrd.XL_CELL_ERROR:
        return xlrd.error_text_from_code.get(cell.value, "#N/A")
    if cell.ctype == xlrd.XL_CELL_BOOLEAN:
        return bool(cell.value)
    if cell.ctype in (xlrd.XL_CELL_NUMBER, xlrd.XL_CELL_DATE):
        found = book.format_map.get(book.xf_list[cell.xf_index].format_key)
        style = (found and found.format_str) or ""
        if cell.ctype == xlrd.XL_CELL_DATE and is_plain(style):
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        return formatted(cell.value, style)
    # An empty cell has a type of its own. Empty text is what writers save for a formula's result.
    return UNCOMPUTED if cell.ctype == xlrd.XL_CELL_TEXT and not cell.value else cell.value
