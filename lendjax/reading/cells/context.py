"""What the reading of one table hands on to the next."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from lendjax.reading.cells.units import Unit
from lendjax.text import quoted


class Column(NamedTuple):
    """A column of numbers that has been read."""

    source: str
    header: str
    role: str
    unit: Unit
    given: str  # the name by which the caller gave that unit, if any
    shrunk: float  # how many times smaller it is shown than stored
    magnitude: float = 0.0  # the mean logarithm of its amounts

    def __str__(self) -> str:
        return f"{self.source}, column {quoted([self.header or self.role], length=60)}"

    def option(self, example: str) -> str:
        return f"`unit={quoted([f'{self.header or self.role}={example}'], length=99)}`"


@dataclass(frozen=True)
class ReadContext:
    """The caller's options, and a record of what has been read with them."""

    named: Mapping[str, str] = field(default_factory=dict)  # each option that was given, as text
    decimal: str | None = None
    ignore: tuple[str, ...] = ()
    keep: tuple[str, ...] = ()
    drop: tuple[str, ...] = ()
    units: Mapping[str, Unit] = field(default_factory=dict)  # by header or role
    amounts: list[Column] = field(default_factory=list)
    rates: list[Column] = field(default_factory=list)
    summary: list[str] = field(default_factory=list)
