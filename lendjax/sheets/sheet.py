"""What each kind of file provides: rows that may be a header, and the cells below one."""

import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Protocol

import pandas as pd

from lendjax.sheets.units import Unit
from lendjax.text import printable

HEADER_ROWS = 200  # how far down a header is looked for
LABEL = "label"  # a row's first cell that is not blank, in whichever column
EXCEL, STATA, UNKNOWN = "1899-12-30", "1960-01-01", ""  # the days from which programs count
BUSINESS = "B"  # the days of a calendar that Stata keeps in another file


@dataclass(frozen=True)
class Reading:
    """The caller's options. Messages name them in backticks, which commands turn into flags."""

    named: Mapping[str, str] = field(default_factory=dict)  # columns, sheet, encoding, date_order
    decimal: str | None = None
    ignore: tuple[str, ...] = ()
    keep: tuple[str, ...] = ()
    drop: tuple[str, ...] = ()
    units: Mapping[str, Unit] = field(default_factory=dict)  # by header or role
    matrix: bool = False
    used: dict[str, str] = field(default_factory=dict)  # the role that each unit has settled

    def unit_of(self, names: Iterable[str], role: str) -> Unit:
        for name in (name for name in names if name in self.units):
            self.used[name] = role
            return self.units[name]
        return Unit()


class Header(NamedTuple):
    cells: list[str]
    place: object = None  # where it is, in the sheet's own terms


@dataclass(frozen=True)
class Body:
    """The cells under a header: a column per role, indexed by row number."""

    cells: pd.DataFrame
    point_by_default: bool = True  # whether a lone `1.234` has a decimal point in this kind of file
    title: str = ""  # the text above the header
    captions: Mapping[str, str] = field(default_factory=dict)  # what a file says of its columns
    formats: Mapping[str, Mapping[int, str]] = field(default_factory=dict)  # words beside numbers
    overfull: Sequence[int] = ()  # rows with more cells than the header
    short: Sequence[int] = ()  # rows that end before a column that is read
    hidden: Sequence[int] = ()
    merged: Sequence[tuple[int, str]] = ()  # cells that show the value of a neighbour
    epoch: str = UNKNOWN
    lengths: Mapping[str, str] = field(default_factory=dict)  # of periods given by their first day


class Sheet(Protocol):
    @property
    def name(self) -> str:
        """How messages name it."""

    @property
    def tab(self) -> str | None:
        """Its name inside a workbook."""

    def headers(self) -> Iterator[Header]: ...

    def body(self, header: Header, places: Mapping[str, int]) -> Body: ...


def tell(message: str) -> None:
    """Whatever is skipped or assumed in reading is said, as a warning."""
    warnings.warn(message, UserWarning, stacklevel=2)


def quoted(texts: Sequence[object], most: int = 5, length: int = 40) -> str:
    """Some of `texts`, for a message."""
    listed = ", ".join(f'"{printable(text, length)}"' for text in texts[:most])
    return listed + (f" and {len(texts) - most:,} more" if len(texts) > most else "")
