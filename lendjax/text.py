"""Users' text and figures, made fit to show."""

import unicodedata
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import numpy as np

_REORDERING = set("\u202a\u202b\u202c\u202d\u202e\u2066\u2067\u2068\u2069\u2028\u2029")


def printable(text: object, most: int | None = None) -> str:
    """`text` with control characters spelled out, cut to `most` characters."""
    shown = "".join(
        char.encode("unicode_escape").decode()
        if unicodedata.category(char) in ("Cc", "Cs") or char in _REORDERING
        else char
        for char in str(text)
    )
    return shown if most is None or len(shown) <= most else shown[: most - 1] + "…"


def counted(count: int, noun: str) -> str:
    """`count` with a regular `noun`: 1 bank, 2,107 banks."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def some(names: Sequence[object], most: int = 10) -> str:
    """The first few `names`, and a count of the rest."""
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(printable(name, 48) for name in names[:most]) + more


def span(values: "np.ndarray", style: str = ",.6g") -> str:
    """The one value that an array holds, or its least and greatest."""
    known = values[values == values]
    if not known.size:
        return "none"
    low, high = (format(end.item(), style) for end in (known.min(), known.max()))
    return low if low == high else f"{low} to {high}"


def columns(rows: Sequence[Sequence[str]]) -> list[str]:
    """The lines of an indented table, whose cells are flush right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["".join(f"  {x:>{k}}" for x, k in zip(row, widths, strict=True)) for row in rows]


def listing(title: str, rows: Mapping[str, str]) -> str:
    """A title over an indented list of facts."""
    return "\n".join([title, *(f"  {name:<13}{text}" for name, text in rows.items())])
