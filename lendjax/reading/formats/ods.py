"""OpenDocument spreadsheets, whose cells say both what they hold and what they show."""

import io
import re
import zipfile
from xml.etree.ElementTree import Element, fromstring, iterparse

from lendjax.reading.formats.grids import UNCOMPUTED, Grid
from lendjax.reading.formats.sheet import too_large
from lendjax.reading.formats.styles import shown_as

_TABLE = "{urn:oasis:names:tc:opendocument:xmlns:table:1.0}"
_OFFICE = "{urn:oasis:names:tc:opendocument:xmlns:office:1.0}"
_NUMBER = re.compile(r"[.,]?[0-9](?:[0-9.,'’\s]*[0-9])?")


def read(name: str, archive: zipfile.ZipFile) -> list[Grid]:
    xml = archive.read("content.xml")
    styles = archive.read("styles.xml") if "styles.xml" in archive.namelist() else b""
    powers = _powers(styles, xml)
    defaults: list[int] = []
    grids, grid, row, epoch, width = [], Grid("", []), 0, Grid.epoch, 0
    for _, element in iterparse(io.BytesIO(xml)):
        if element.tag == f"{_TABLE}null-date":
            epoch = element.get(f"{_TABLE}date-value", epoch)[:10]
        elif element.tag == f"{_TABLE}table":
            grid.tab, grid.epoch = element.get(f"{_TABLE}name", ""), epoch
            grids.append(grid)
            grid, row, width, defaults = Grid("", []), 0, 0, []
        elif element.tag == f"{_TABLE}table-column":
            power = powers.get(element.get(f"{_TABLE}default-cell-style-name"), 0)
            defaults += [power] * min(_count(element, "columns-repeated"), 2**14)
        elif element.tag == f"{_TABLE}table-row":
            copies = _count(element, "rows-repeated")
            if cells := _cells(name, element, row, grid, powers, defaults):
                width = max(width, len(cells))
                too_large(f"{name}, out to row {row + copies},", 8 * (row + copies) * max(width, 8))
                grid.rows += [[]] * (row - len(grid.rows)) + [cells] * copies
                if element.get(f"{_TABLE}visibility", "visible") != "visible":
                    grid.hidden.update(range(row, row + copies))
            row += copies
            element.clear()
    return grids


def _powers(*parts: bytes) -> dict[str | None, int]:
    """The power of ten by which each style scales its numbers, if any style does."""
    powers: dict[str | None, int] = {}
    for xml in filter(None, parts) if any(b"display-factor" in xml for xml in parts) else ():
        for style in fromstring(xml).iter():
            facts = {k.rpartition("}")[2]: v for part in (*style, style) for k, v in part.items()}
            parent = facts.get("data-style-name") or facts.get("parent-style-name")
            if style.tag.endswith("style"):
                own = 1 - len(facts.get("display-factor", "1").partition(".")[0])
                powers[facts.get("name", "")] = own or powers.get(parent, 0)
    return powers


def _count(element: Element, what: str) -> int:
    return int(element.get(f"{_TABLE}number-{what}", 1))


def _cells(name: str, element: Element, row: int, grid: Grid, powers: dict, defaults: list) -> list:
    cells: list = []
    column = 0
    for cell in element:
        copies = _count(cell, "columns-repeated")
        down, across = _count(cell, "rows-spanned"), _count(cell, "columns-spanned")
        if down * across > 1:
            grid.spans.append((row, column, row + down - 1, column + across - 1))
        default = defaults[column] if column < len(defaults) else 0
        power = powers.get(cell.get(f"{_TABLE}style-name"), default)
        if cell.tag == f"{_TABLE}table-cell" and (value := _value(cell, power)) != "":
            too_large(f"{name}, out to column {column + copies},", 8 * (column + copies))
            cells += [""] * (column - len(cells)) + [value] * copies
        column += copies
    return cells


def _value(cell: Element, power: int) -> object:
    kind, stored = cell.get(f"{_OFFICE}value-type"), cell.get(f"{_OFFICE}value")
    text = "\n".join(map(_text, cell.iterfind("{*}p")))
    kinds = [value for key, value in cell.items() if key.endswith("}value-type")]
    formula = f"{_TABLE}formula" in cell.attrib
    if "error" in kinds or (formula and re.fullmatch(r"#[A-Z/0]+[!?]?|Err:\d+", text)):
        return text if text.startswith("#") else f"#{text or 'N/A'}"
    if kind == "percentage" and stored:
        return _as_shown(float(stored), text if "%" in text else "", 2)
    if kind in ("float", "currency") and stored:
        return _as_shown(float(stored), text, power)
    if kind == "date":
        return cell.get(f"{_OFFICE}date-value", text).removesuffix("T00:00:00")
    text = text or cell.get(f"{_OFFICE}string-value", "")
    return UNCOMPUTED if formula and not text and kind != "string" else text


def _as_shown(stored: float, text: str, power: int) -> float | str:
    """A number as its cell shows it. The scale comes from the text, or if unclear from `power`."""
    if not (found := _NUMBER.search(text)) or re.search(r"[0-9](?:[eE][+-]?|[/-])[0-9]", text):
        return shown_as(stored, power, "%" * (power == 2))
    digits = re.sub("[^0-9]", "", found[0])[:300]
    decimals = len((re.findall("[.,]([0-9]+)$", found[0]) or [""])[0][:300])
    fitting = (
        k
        for k in (power, 0, 2 * ("%" in text), -3, -6, -9, -12, -5, -7)
        for shift in {decimals, 0 if decimals == 3 else decimals}  # 1.234 may be in groups
        if abs(abs(stored) * 10.0**k * 10.0**shift - int(digits)) <= 0.51
    )
    phrase, padded = text.replace(found[0], " ", 1), re.fullmatch("0[0-9]+", text)
    return shown_as(stored, next(fitting, power), phrase, len(text) if padded else 0)


def _text(element: Element) -> str:
    tag = element.tag.rpartition("}")[2]
    if tag in ("s", "tab", "line-break"):
        return " " * min(int(next(iter(element.attrib.values()), 1)), 1000)
    return (element.text or "") + "".join(_text(part) + (part.tail or "") for part in element)
