"""OpenDocument spreadsheets, whose cells say both what they hold and what they show."""

import io
import re
from xml.etree import ElementTree

from lendjax.sheets.containers import too_large
from lendjax.sheets.grids import UNCOMPUTED, Grid, formatted

_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
_OFFICE = "{urn:oasis:names:tc:opendocument:xmlns:office:1.0}"


def read(name: str, xml: bytes) -> list[Grid]:
    grids, grid, row, epoch, width = [], Grid("", []), 0, Grid.epoch, 0
    for _, element in ElementTree.iterparse(io.BytesIO(xml)):
        if element.tag == f"{_TABLE}null-date":
            epoch = element.get(f"{_TABLE}date-value", epoch)[:10]
        elif element.tag == f"{_TABLE}table":
            grid.tab, grid.epoch = element.get(f"{_TABLE}name", ""), epoch
            grids.append(grid)
            grid, row, width = Grid("", []), 0, 0
        elif element.tag == f"{_TABLE}table-row":
            copies = _count(element, "rows-repeated")
            if cells := _cells(name, element, row, grid):
                width = max(width, len(cells))
                too_large(f"{name}, out to row {row + copies},", 8 * (row + copies) * max(width, 8))
                grid.rows += [[]] * (row - len(grid.rows)) + [cells] * copies
                if element.get(f"{_TABLE}visibility", "visible") != "visible":
                    grid.hidden.update(range(row, row + copies))
            row += copies
            element.clear()
    return grids


def _count(element: ElementTree.Element, what: str) -> int:
    return int(element.get(f"{_TABLE}number-{what}", 1))


def _cells(name: str, element: ElementTree.Element, row: int, grid: Grid) -> list:
    cells: list = []
    column = 0
    for cell in element:
        copies = _count(cell, "columns-repeated")
        down, across = _count(cell, "rows-spanned"), _count(cell, "columns-spanned")
        if down * across > 1:
            grid.spans.append((row, column, row + down - 1, column + across - 1))
        if cell.tag == f"{_TABLE}table-cell" and (value := _value(cell)) != "":
            too_large(f"{name}, out to column {column + copies},", 8 * (column + copies))
            cells += [""] * (column - len(cells)) + [value] * copies
        column += copies
    return cells


def _value(cell: ElementTree.Element) -> object:
    kind, stored = cell.get(f"{_OFFICE}value-type"), cell.get(f"{_OFFICE}value")
    text = "\n".join(map(_text, cell.iterfind("{*}p")))
    if "error" in (v for key, v in cell.items() if key.endswith("}value-type")) or (
        f"{_TABLE}formula" in cell.attrib and re.fullmatch(r"#[A-Z/0]+[!?]?|Err:\d+", text)
    ):
        return text if text.startswith("#") else f"#{text or 'N/A'}"
    if kind in ("float", "currency", "percentage") and stored:
        percent = kind == "percentage" or text.endswith("%")
        return formatted(
            float(stored), "%" if percent else "0" * len(text) * bool(re.fullmatch(r"0\d+", text))
        )
    if kind == "date":
        return cell.get(f"{_OFFICE}date-value", text).removesuffix("T00:00:00")
    text = text or cell.get(f"{_OFFICE}string-value", "")
    return (
        UNCOMPUTED if not text and kind != "string" and f"{_TABLE}formula" in cell.attrib else text
    )


def _text(element: ElementTree.Element) -> str:
    tag = element.tag.rpartition("}")[2]
    if tag in ("s", "tab", "line-break"):
        return " " * min(int(next(iter(element.attrib.values()), 1)), 1000)
    return (element.text or "") + "".join(_text(part) + (part.tail or "") for part in element)
