"""Find the columns that are wanted in a header."""

import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import accumulate, zip_longest
from typing import NoReturn, TypeAlias

from lendjax.reading.cells import phrases
from lendjax.reading.formats.sheet import Header
from lendjax.text import quoted, suggestion

UNIT_COLUMN = re.compile(
    r"(?:(?P<of>amount|value|rate|budget|demand|position|limit|cost|floor|ceiling)s? )?"
    r"(?:(?P<currency>currency|ccy)(?: code)?|units?(?: (?:of )?measure)?|scale|multiplier|uom|"
    r"measure|unit mult|denomination|einheit|unité)(?:: ?.*)?"
)
_GAPS = dict.fromkeys(map(ord, "_-\ufeff\u200b"), " ")
_FIGURE = re.compile(r"[-+(]?[\d.,' ]*\d[)%]?")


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
    like: tuple[Callable[[str, tuple], bool], ...] = ()  # tests for the only column of its kind

    def find(self, header: Sequence[str], below: Sequence[Sequence[str]] = ()) -> list[int]:
        plain, names = _normals(tuple(header)), _normals(self.names)
        for name in names:
            if places := [k for k, cell in enumerate(plain) if cell == name]:
                return places
            if is_nameless(name) and 0 <= (k := int(name[7:]) - 1) < len(header):
                return [] if _FIGURE.fullmatch(plain[k]) else [k]
        for name in names:
            start = name.partition(" ")[0]
            near = {k: cell.startswith(name) for k, cell in enumerate(plain) if start in cell}
            sized = self.option not in ("id", None)  # what follows the name may be a foreign unit
            if places := [k for k in near if name in aliases(header[k], sized and near[k])]:
                return places
        for name in names if self.partial else ():
            if places := [k for k, cell in enumerate(plain) if re.search(as_words(name), cell)]:
                return [k for k in places if not re.search(self.unless, plain[k])] or places[:1]
        for test in self.like:
            columns = zip(plain, zip_longest(*below, fillvalue=""), strict=False)
            if len(places := [k for k, column in enumerate(columns) if test(*column)]) == 1:
                return places
        named = [k for k, cell in enumerate(plain) if cell][:1]
        if self.unnamed and named and named[0]:
            return [named[0] - 1]
        return named if self.first else []


Places: TypeAlias = dict[str, int]
Schema: TypeAlias = dict[str, Wanted] | Callable[[Sequence[str]], Places | None]


def normal(header: object) -> str:
    return " ".join(str(header).translate(_GAPS).casefold().split())


@lru_cache(256)
def _normals(header: tuple[str, ...]) -> list[str]:
    return list(map(normal, header))


def is_nameless(header: str) -> bool:
    return header.startswith("column ") and header[7:].isdecimal()


def aliases(header: str, world: bool) -> list[str]:
    """The names that a column goes by: its header and each line of it, with or without a unit."""
    texts = [header, *header.splitlines()]
    bare = (phrases.split(text, world=world or not text.isascii())[0] for text in texts)
    return [normal(text) for text in (*texts, *bare)]


def joined(header: Header) -> Header:
    """Join a header's two rows, if it has two. A name above covers the blanks to its right."""
    upper, lower = ([cell.strip() for cell in row] for row in (header.above, header.cells))
    if len(upper) != len(lower) or sum(map(bool, upper)) < 2 or not _are_labels(lower):
        return header
    if (upper[0] and lower[0] and upper[0] != lower[0]) or not _are_labels(upper):
        return header
    covers: Iterable[str] = accumulate(upper, lambda last, own: own or last)
    rows = zip(upper, covers, lower, strict=True)
    return header._replace(cells=[f"{over}\n{x}".strip() if x else own for own, over, x in rows])


def is_divided(header: Header, columns: Iterable[int]) -> bool:
    """Whether the next row divides the name over one of these columns among several."""
    upper, lower = header.cells, [cell.strip() for cell in next(iter(header.below), ())]
    spanned = {k for k in range(1, min(len(upper), len(lower))) if not upper[k].strip()}
    divided = {k for k in spanned if lower[k] and lower[k - 1]}
    return any({k, k + 1} & divided for k in columns) and _are_labels(lower)


def _are_labels(row: Sequence[str]) -> bool:
    """Whether a row may be part of a header. Years may, unless a bank's name stands before them."""
    figures = filter(_FIGURE.fullmatch, row)
    return all(not row[0] and re.fullmatch(r"(19|20)\d\d", cell) for cell in figures)


def as_words(words: str) -> str:
    """A pattern for `words`, where they are no part of longer ones."""
    return rf"(?<![^\W_]){re.escape(words)}(?![^\W_])"


def fit(source: str, row: Header, schema: Schema) -> Places | None:
    """Where the columns of a schema are, if this row has them."""
    if callable(schema):
        return schema(row.cells)
    header = row.cells
    found = {role: x.find(header, row.below) for role, x in schema.items() if x.required}
    taken = {at[0] for at in found.values() if at}
    if len(taken) < len(found):
        return None  # a column is missing, or this is a title that holds several of the names
    for role, wanted in schema.items():
        if not wanted.required and (at := [k for k in wanted.find(header) if k not in taken]):
            found[role] = at
            taken.add(at[0])
    for role, at in found.items():
        if len(at) > 1:
            both = " and ".join(
                f"{quoted([header[k]], length=60)} (column {k + 1})" for k in at[:2]
            )
            option = schema[role].option
            other = f', or name one, as with `{option}="column {at[0] + 1}"`' if option else ""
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
