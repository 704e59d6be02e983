"""CSV and its relatives, with whatever separator.

The standard library's parser reads them. Those of pandas and PyArrow cannot both accept the ragged
rows of titles and footnotes and tell which row a cell came from.
"""

import csv
import io
from collections.abc import Iterator, Mapping
from itertools import filterfalse, islice
from operator import itemgetter

import chardet
import pandas as pd

from lendjax.reading.formats.sheet import GLIMPSE, HEADER_ROWS, LABEL, Body, Header
from lendjax.reading.patterns import TEXT
from lendjax.text import tell

# Given a free choice, chardet takes a few accents for one of DOS's code pages.
_UNICODE = ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
_PAGES = ["big5", "gb18030", *(f"cp{n}" for n in (932, 949, 1250, 1251, 1252, 1253, 1254, 1257))]


def decoded(name: str, content: bytes, encoding: str | None) -> str:
    """A file's text. `encoding` is for all the files, so it does not apply to those in Unicode."""
    if content.isascii() and b"\0" not in content:  # spares chardet's models of languages
        return content.decode()
    lines = io.BytesIO(content)
    sample = b"".join([lines.readline(), *filterfalse(bytes.isascii, lines)])
    found = chardet.detect(
        sample, max_bytes=len(sample) + 1, compat_names=False, include_encodings=_UNICODE + _PAGES
    )["encoding"]
    used = found if found and found.startswith("utf") else encoding or found or "utf-8"
    try:
        text = content.decode(used)
    except (LookupError, UnicodeError) as error:
        raise ValueError(f"{name} cannot be read as {used} ({error}). Set `encoding`.") from None
    if used in _PAGES and not encoding:
        tell(f"{name} is not UTF-8, and was read as {used}. If names look wrong, set `encoding`.")
    return text


class Delimited:
    tab: str | None = None

    def __init__(self, name: str, text: str) -> None:
        self.name, self._lines = name, io.StringIO(text, newline="").readlines()

    def headers(self) -> Iterator[Header]:
        ended: dict[tuple[str, int], list[str]] = {}
        for start, line in enumerate(self._lines[:HEADER_ROWS]):
            separators = ",;\t|" + " " * ('" "' in line)  # R's default is a space
            # Try only the separators that the header has. A comma could be a decimal mark below.
            for separator in [s for s in separators if s in line or line.count('"') % 2] or ",;\t":
                lines = self._lines[start : start + GLIMPSE]
                reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
                try:
                    cells, place = next(reader), (separator, start, start + reader.line_num)
                    below = [row for row in reader if row]
                except csv.Error:
                    continue
                for reading in _with_row_names(cells, below, quoted=line.startswith('"')):
                    yield Header(reading, place, ended.get((separator, start), ()), below)
                ended[separator, place[2]] = cells

    def body(self, header: Header, places: Mapping[str, int]) -> Body:
        (separator, top, above), lines = header.place, self._lines
        named = max(k for k, cell in enumerate(header.cells) if cell.strip()) + 1
        width, needed = len(header.cells), max(places.values()) + 1
        pick = itemgetter(*places.values(), -1)
        reader = csv.reader(islice(lines, above, None), delimiter=separator, skipinitialspace=True)
        kept: list[str] = []
        numbers, overfull, short, start, end = [], [], [], above, above
        try:
            for cells in reader:
                start, end = end, above + reader.line_num
                if end > start + 1 or end == len(lines):  # an open quote swallows what follows
                    _require_closed(lines[start:end], separator, spans=end > start + 1)
                label = cells and (cells[0].strip() or next(filter(str.strip, cells), ""))
                if not label:
                    continue
                if len(cells) < width:
                    short += [start + 1] * (len(cells) < needed)
                    cells += [""] * (width - len(cells))
                elif len(cells) > width and any(map(str.strip, cells[named:])):
                    overfull.append(start + 1)
                cells.append(label)
                kept += pick(cells)  # flat, since a million tuples keep the garbage collector busy
                numbers.append(start + 1)
        except csv.Error as error:
            row = start + 1 if above + reader.line_num == end else end + 1
            problem = f"{error}. Is a quotation mark left open?"
            raise ValueError(f"{self.name}, row {row}: {problem}") from None
        roles = [*places, LABEL]
        columns = {role: kept[k :: len(roles)] for k, role in enumerate(roles)}
        table = pd.DataFrame(columns, pd.Index(numbers, dtype=int), dtype=TEXT)
        return Body(table, separator in ",| ", "".join(lines[:top]), overfull=overfull, short=short)


def _require_closed(lines: list[str], separator: str, spans: bool) -> None:
    try:
        list(csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True))
    except csv.Error as error:
        if spans or "end of data" in str(error):
            raise


def _with_row_names(header: list[str], rows: list[list[str]], quoted: bool) -> list[list[str]]:
    """The possible readings of a header. R leaves the column of row names out of it."""
    longer = header and rows and all(len(row) == len(header) + 1 for row in rows)
    if not longer or not all(row[-1].strip() for row in rows):
        return [header]
    # Rows can also be longer because their numbers contain the separator. That is ruled out if the
    # file uses quotation marks, numbers its rows, or is a square matrix.
    firsts = [row[0] for row in rows]
    numbered = firsts == [str(k + 1) for k in range(len(rows))]
    surely = quoted or numbered or set(firsts) <= set(header)
    return [["", *header], header] if surely else [header, ["", *header]]
