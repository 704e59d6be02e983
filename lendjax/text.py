"""Format users' text and numbers so that they are safe and easy to read."""

import difflib
import math
import unicodedata
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import numpy as np

_REORDERING = set("\u202a\u202b\u202c\u202d\u202e\u2066\u2067\u2068\u2069\u2028\u2029")

# The parts of the market rate's spread, as every table and figure words them.
PARTS = {
    "costs": "lenders' costs",
    "markup": "markup (market power)",
    "budgets": "scarce budgets",
    "limits": "full credit lines",
}


def printable(text: object, most: int | None = None) -> str:
    """`text` with control characters spelled out, cut to `most` characters."""
    shown = "".join(
        char.encode("unicode_escape").decode()
        if unicodedata.category(char) in ("Cc", "Cs") or char in _REORDERING
        else char
        for char in str(text)
    )
    return shown if most is None or len(shown) <= most else shown[: most - 1] + "…"


def shortened(name: object, most: int) -> str:
    """Shorten a bank's name. An identifier in brackets is kept, to tell similar names apart."""
    start, bracket, end = printable(name).rpartition(" (")
    if start and end.endswith(")") and len(end) < most // 2:
        return printable(start, most - len(bracket + end)) + bracket + end
    return printable(name, most)


def tell(message: str) -> None:
    """Warn of something in a user's tables that was skipped or assumed."""
    warnings.warn(message, UserWarning, stacklevel=2)


def counted(count: int, noun: str) -> str:
    """`count` with a regular `noun`: 1 bank, 2,107 banks."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def some(names: Sequence[object], most: int = 10) -> str:
    """The first few `names`, and a count of the rest."""
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(shortened(name, 48) for name in names[:most]) + more


def quoted(texts: Sequence[object], most: int = 5, length: int = 40) -> str:
    """Some of `texts`, for a message."""
    lines = (str(text).replace("\n", " ") for text in texts[:most])
    listed = ", ".join(f'"{printable(line, length)}"' for line in lines)
    return listed + (f" and {len(texts) - most:,} more" if len(texts) > most else "")


def suggestion(name: str, known: Iterable[str], cutoff: float = 0.75) -> str:
    """ "Did you mean …?", if one of the `known` names is close to `name`."""
    folded = {other.casefold(): other for other in known if len(other) < 300}
    close = difflib.get_close_matches(name.casefold()[:300], folded, n=1, cutoff=cutoff)
    return f" Did you mean {quoted([folded[close[0]]], length=60)}?" if close else ""


def amount(value: float, unit: str | None = None) -> str:
    """An amount to about six digits, grouped in thousands, and then its unit if it has one."""
    if not math.isfinite(value) or 0 < abs(value) < 1e-3:
        text = f"{value:.6g}"
    else:
        decimals = max(5 - math.floor(math.log10(abs(value))), 0) if value else 0
        text = f"{value:z,.{decimals}f}"
        text = text.rstrip("0").rstrip(".") if "." in text else text
    return f"{text} {unit}" if unit else text


def basis_points(rate: float, digits: int = 3) -> str:
    """A difference of rates in percent, to so many digits."""
    return f"{float(f'{100 * rate:.{digits}g}'):z,g} bp" if abs(rate) >= 1e-9 else "0 bp"


def titled(name: str, unit: str | None) -> str:
    """The heading of a column or an axis, with its unit if it has one."""
    return f"{name} ({unit})" if unit else name


def span(values: "np.ndarray", style: str | Callable[[float], str] = amount) -> str:
    """The one value that an array holds, or its least and greatest."""
    known = values[values == values]
    if not known.size:
        return "none"
    write = style if callable(style) else f"{{:{style}}}".format
    low, high = (write(end.item()) for end in (known.min(), known.max()))
    return low if low == high else f"{low} to {high}"


def columns(rows: Sequence[Sequence[str]]) -> list[str]:
    """The lines of an indented table, whose cells are flush right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["".join(f"  {x:>{k}}" for x, k in zip(row, widths, strict=True)) for row in rows]


def aligned(rows: Sequence[Sequence[str]]) -> list[str]:
    """Like `columns`, but the first column holds names and is flush left."""
    width = max(len(name) for name, *_ in rows)
    return columns([[name.ljust(width), *cells] for name, *cells in rows])


def listing(title: str, rows: Mapping[str, str]) -> str:
    """A title over an indented list of facts."""
    return "\n".join([title, *(f"  {name:<13}{text}" for name, text in rows.items())])
