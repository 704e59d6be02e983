"""Find the columns that are wanted in a header."""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import NoReturn, TypeAlias

from lendjax.reading.cells import phrases
from lendjax.text import printable, quoted, suggestion

UNIT_COLUMN = re.compile(
    r"(?:(?P<of>amount|value|rate|budget|demand|position|limit|cost|floor|ceiling)s? )?"
    r"(?:(?P<currency>currency|ccy)(?: code)?|units?(?: (?:of )?measure)?|scale|multiplier|uom|"
    r"measure|unit mult|denomination|einheit|unité)(?:: ?.*)?"
)


class NoHeader(ValueError):
    """No row of a source has the columns that are wanted."""


@dataclass(frozen=True)
class Wanted:
    """A column to find, by the first of its `names` that a header has."""

    names: tuple[str, ...]
    option: str | None = None  # the option with which the user can name a different column
    required: bool = True
    partial: bool = False  # whether a name may be only a part of the header
    unless: str = "(?!)"  # partial matches with this pattern are used only if there is no other
    first: bool = False  # whether the first named column serves when no name fits
    unnamed: bool = False  # whether a first column without a header can serve instead

    def find(self, header: Sequence[str]) -> list[int]:
        plain, names = [normal(cell) for cell in header], [normal(name) for name in self.names]
        for name in names:
            if places := [k for k, cell in enumerate(plain) if cell == name]:
                return places
        for name in names:
            near = (k for k, cell in enumerate(plain) if name in cell)
            if places := [k for k in near if normal(phrases.split(header[k])[0]) == name]:
                return places
        for name in names if self.partial else ():
            if places := [k for k, cell in enumerate(plain) if re.search(as_words(name), cell)]:
                return [k for k in places if not re.search(self.unless, plain[k])] or places[:1]
        named = [k for k, cell in enumerate(plain) if cell][:1]
        if self.unnamed and named and named[0]:
            return [named[0] - 1]
        return named if self.first else []


Places: TypeAlias = dict[str, int]
Schema: TypeAlias = dict[str, Wanted] | Callable[[Sequence[str]], Places | None]


def normal(header: object) -> str:
    return " ".join(re.sub(r"[_\-\ufeff\u200b]", " ", str(header)).casefold().split())


def as_words(words: str) -> str:
    """A pattern for `words`, where they are no part of longer ones."""
    return rf"(?<![^\W_]){re.escape(words)}(?![^\W_])"


def match(source: str, header: Sequence[str], schemas: Sequence[Schema]) -> Places | None:
    """Where the columns of the first schema that fits `header` are."""
    fits = (x(header) if callable(x) else _fit(source, header, x) for x in schemas)
    return next(filter(None, fits), None)


def _fit(source: str, header: Sequence[str], schema: dict[str, Wanted]) -> Places | None:
    found = {role: wanted.find(header) for role, wanted in schema.items() if wanted.required}
    taken = {at[0] for at in found.values() if at}
    if len(taken) < len(found):
        return None  # a column is missing, or this is a title that holds several of the names
    for role, wanted in schema.items():
        if not wanted.required and (at := [k for k in wanted.find(header) if k not in taken]):
            found[role] = at
            taken.add(at[0])
    for role, at in found.items():
        if len(at) > 1:
            both = " and ".join(f'"{printable(header[k], 60)}" (column {k + 1})' for k in at[:2])
            other = f", or name one with `{schema[role].option}`" if schema[role].option else ""
            raise ValueError(f"{source}: {both} could both be the {role}. Rename one{other}.")
    return {role: found[role][0] for role in schema if role in found}


def no_header(source: str, rows: Iterable[Sequence[str]], schema: dict[str, Wanted]) -> NoReturn:
    """Say which column is missing from the row that looks most like a header."""

    def promise(row: Sequence[str]) -> tuple[int, int]:
        hits = {k for w in schema.values() if not w.first for k in w.find(row)[:1] if row[k]}
        return len(hits), sum(bool(cell.strip()) for cell in row)

    header = [cell.strip() for cell in max(rows, key=promise, default=[])]
    if not any(header):
        raise NoHeader(f"{source} is empty.")
    missing = [wanted for wanted in schema.values() if wanted.required and not wanted.find(header)]
    if not missing:
        raise NoHeader(f"{source}: one column is named for two roles. Give each its own.")
    name, option = missing[0].names[0], missing[0].option
    found = f"It has {quoted(list(filter(None, header)), 12)}.{suggestion(name, header, 0.8)}"
    remedy = f"Name the column with `{option}`." if option else "Rename a column."
    raise NoHeader(f"{source} has no column {quoted([name], length=99)}. {found} {remedy}")
