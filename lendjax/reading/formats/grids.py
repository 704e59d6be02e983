"""A workbook's sheet, with each cell as it is shown."""

import datetime
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import pandas as pd

from lendjax.reading.formats.sheet import EXCEL, GLIMPSE, HEADER_ROWS, LABEL, Body, Header

UNCOMPUTED = "#UNCOMPUTED"  # stands for a formula that was saved without its result
EPOCHS = {False: EXCEL, True: "1904-01-01"}


@dataclass
class Grid:
    tab: str | None
    rows: list[list]
    hidden: set[int] = field(default_factory=set)  # these, like `spans`, count from zero
    spans: list[tuple[int, int, int, int]] = field(default_factory=list)  # top, left, bottom, right
    epoch: str = EPOCHS[False]

    def put(self, row: int, column: int, value: object) -> None:
        self.rows += [[] for _ in range(row + 1 - len(self.rows))]
        self.rows[row] += [""] * (column + 1 - len(self.rows[row]))
        self.rows[row][column] = value

    def headers(self) -> Iterator[Header]:
        rows: list[list[str]] = [[]]
        for index in range(min(len(self.rows), HEADER_ROWS)):
            rows += [list(map(shown, row)) for row in self.rows[len(rows) - 1 : index + GLIMPSE]]
            yield Header(rows[index + 1], index, rows[index], rows[index + 2 :])

    def body(self, header: Header, places: Mapping[str, int]) -> Body:
        first, padding = header.place + 1, [""] * len(header.cells)
        rows = {}
        for number, row in enumerate(self.rows[first:], first + 1):
            if label := next((text for cell in row if (text := shown(cell).strip())), ""):
                row = row if len(row) >= len(padding) else row + padding
                rows[number] = [*(row[k] for k in places.values()), label]
        merged = []
        for top, left, bottom, right in self.spans:
            inside = top < len(self.rows) and left < len(self.rows[top])
            value = self.rows[top][left] if inside else ""
            # Text that runs across columns is a title or a footnote, and stays in its first one.
            right = left if isinstance(value, str) and not value.endswith("%") else right
            for place, (role, k) in enumerate(places.items()):
                covered = range(top + 1, min(bottom + 1, len(self.rows)) + 1)
                for number in covered if left <= k <= right and value != "" else ():
                    if number in rows and (number, k) != (top + 1, left):
                        rows[number][place] = value
                        merged.append((number, role))
        return Body(
            pd.DataFrame(list(rows.values()), list(rows), [*places, LABEL], object),
            point_by_default=False,
            title="\n".join("\t".join(map(shown, row)) for row in self.rows[: first - 1]),
            hidden=sorted(row + 1 for row in self.hidden),
            merged=merged,
            epoch=self.epoch,
        )


def shown(cell: object) -> str:
    if isinstance(cell, datetime.datetime) and cell.time() == datetime.time():
        return cell.date().isoformat()
    return str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell)
