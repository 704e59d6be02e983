"""What each kind of file provides: rows that may be a header, and the cells below one."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import pandas as pd

MOST_BYTES = 2**30
HEADER_ROWS = 200  # how far down a header is looked for
GLIMPSE = 20  # the rows that are looked at to judge a header
LABEL = "label"  # a row's first cell that is not blank, in whichever column
INDEXED = "indexed"  # the place of a header whose first column was an index without a name
EXCEL, STATA, UNKNOWN = "1899-12-30", "1960-01-01", ""  # the days from which programs count
BUSINESS = "B"  # the days of a calendar that Stata keeps in another file


class Header(NamedTuple):
    cells: list[str]
    place: Any = None  # where it is, in the sheet's own terms
    above: Sequence[str] = ()
    below: Sequence[Sequence[str]] = ()  # the next few rows


@dataclass(frozen=True)
class Body:
    """The cells under a header, indexed by row number.

    There is a column for each *role*, which is what the column is used as, such as "budget".
    """

    cells: pd.DataFrame
    point_by_default: bool = True  # whether a lone `1.234` has a decimal point in this kind of file
    title: str = ""  # the text above the header
    captions: dict[str, list[str]] = field(default_factory=dict)  # what a file says of its columns
    overfull: Sequence[int] = ()  # rows with more cells than the header
    short: Sequence[int] = ()  # rows that end before a column that is read
    hidden: Sequence[int] = ()
    merged: Sequence[tuple[int, str]] = ()  # cells that show the value of a neighbour
    epoch: str = UNKNOWN
    lengths: Mapping[str, str] = field(default_factory=dict)  # of periods given by their first day


def too_large(source: str, size: int) -> None:
    if size > MOST_BYTES:
        problem = f"unpacks to {size / 2**30:.1f} GiB or more, above the limit of 1 GiB"
        raise ValueError(f"{source} {problem}. Split it, or delete columns that are not used.")
