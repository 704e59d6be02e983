"""Excel's XML workbooks.

Calamine reads the values quickly, but it drops formats and errors: 2.4% comes as 0.024, and #N/A as
blank. So the XML of a sheet that has any is read a second time here.
"""

import io
import posixpath
import re
import zipfile
from xml.etree import ElementTree

from python_calamine import CalamineWorkbook

from lendjax.reading.formats.grids import EPOCHS, UNCOMPUTED, Grid
from lendjax.reading.formats.sheet import too_large
from lendjax.reading.formats.styles import formatted, is_plain

_BUILT_IN = {"9": "0%", "10": "0.00%"}
_TRUE = ("1", "true")
_SPECIAL = re.compile(rb"""t=["']e["']|hidden=|zeroHeight|mergeCell|[<:]f[ />]""")
_FILLED = re.compile(rb"""[<:]c [^>]*?\br=["']([A-Z]{1,3})(\d+)["'][^>]*(?<!/)>""")


def read(name: str, content: bytes, archive: zipfile.ZipFile) -> list[Grid]:
    book = ElementTree.fromstring(archive.read("xl/workbook.xml"))
    relations = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    targets = {r.get("Id"): posixpath.join("/xl", r.get("Target", "")) for r in relations}
    values, styles = CalamineWorkbook.from_filelike(io.BytesIO(content)), _styles(archive)
    flags = {key for part in book for key, value in part.items() if value in _TRUE}
    grids = []
    for sheet in book.iterfind("{*}sheets/{*}sheet"):
        relation = next(value for key, value in sheet.items() if key.endswith("}id"))
        xml = archive.read(posixpath.normpath(targets[relation]).lstrip("/"))
        if b"sheetData" in xml:
            _require_compact(name, xml)
            cells = values.get_sheet_by_name(tab := sheet.attrib["name"], load_merged_cells=False)
            rows = cells.to_python(skip_empty_area=False)
            grids.append(Grid(tab, rows, epoch=EPOCHS["date1904" in flags]))
            if styles or _SPECIAL.search(xml):
                _mend(grids[-1], xml, styles, stale="fullCalcOnLoad" in flags)
    return grids


def _styles(archive: zipfile.ZipFile) -> dict[str, str]:
    """The number formats that change what a cell means, by the number of their style."""
    if "xl/styles.xml" not in archive.namelist():
        return {}
    root = ElementTree.fromstring(archive.read("xl/styles.xml"))
    own = root.iterfind("{*}numFmts/{*}numFmt")
    codes = _BUILT_IN | {found.attrib["numFmtId"]: found.attrib["formatCode"] for found in own}
    styles = (codes.get(xf.get("numFmtId", ""), "") for xf in root.iterfind("{*}cellXfs/{*}xf"))
    return {str(k): style for k, style in enumerate(styles) if not is_plain(style)}


def _require_compact(name: str, xml: bytes) -> None:
    """Raise if a stray cell in a far corner would make the sheet too large for memory."""
    if places := _FILLED.findall(xml):
        letters = max({letters for letters, _ in places}, key=lambda x: (len(x), x)).decode()
        corner = f"{letters}{max(int(digits) for _, digits in places)}"
        row, column = _place(corner)
        too_large(f"{name}, out to cell {corner},", 8 * (row + 1) * (column + 1))


def _place(reference: str) -> tuple[int, int]:
    letters = reference.rstrip("0123456789")
    column = sum(26**k * (ord(letter) - 64) for k, letter in enumerate(reversed(letters)))
    return int(reference[len(letters) :]) - 1, column - 1


def _mend(grid: Grid, xml: bytes, styles: dict[str, str], stale: bool) -> None:
    """Add the formats, errors, merged cells and hidden rows that Calamine drops.

    `stale` means that the file asks for every formula to be computed when it is opened.
    """
    row, zeros, computed = -1, [], False
    for _, element in ElementTree.iterparse(io.BytesIO(xml)):
        tag = element.tag.rpartition("}")[2]
        if tag == "mergeCell":
            first, _, last = element.attrib["ref"].partition(":")
            grid.spans.append((*_place(first), *_place(last or first)))
        if tag != "row":
            continue
        row, column = int(element.get("r", row + 2)) - 1, -1
        if element.get("hidden") in _TRUE:
            grid.hidden.add(row)
        for cell in element:
            column = _place(cell.attrib["r"])[1] if "r" in cell.attrib else column + 1
            inner = {part.tag.rpartition("}")[2]: part.text for part in cell}
            kind, value = cell.get("t", "n"), inner.get("v")
            is_text = "is" in inner or (kind == "str" and "v" in inner)
            if kind == "e":
                grid.put(row, column, value or "#N/A")
            elif "f" in inner and not (value or is_text):
                grid.put(row, column, UNCOMPUTED)
            elif kind == "n" and value and (style := styles.get(cell.get("s", "0"))):
                grid.put(row, column, formatted(float(value), style))
            if "f" in inner and value:
                zeros += [(row, column)] * (value == "0")
                computed |= value != "0"
        element.clear()
    # Some writers save a zero in place of each result that they did not compute.
    for place in zeros if stale and not computed else ():
        grid.put(*place, UNCOMPUTED)
