"""What commands print: results to standard output, notes to standard error."""

import io
import json
import math
import re
import sys
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING, Annotated

import typer

from lendjax.text import PARTS, printable, shortened

if TYPE_CHECKING:
    import pandas as pd
    from rich.console import Console

JsonOption = Annotated[bool, typer.Option("--json", help="Print JSON.")]

_NO_MEMORY = re.compile("(?i)out of memory|RESOURCE_EXHAUSTED|bad_alloc")  # as XLA words it

_deferred: list[str] = []


@contextmanager
def deferring() -> Iterator[None]:
    try:
        yield
    finally:
        _deferred.clear()


def defer(lines: Iterable[str]) -> None:
    """Hold `lines` back until the first result is printed, so that an error appears alone."""
    _deferred.extend(lines)


def _release() -> None:
    while _deferred:
        print(printable(_deferred.pop(0)), file=sys.stderr)


def note(message: str) -> None:
    print(f"Note: {printable(message)}", file=sys.stderr)


def explain(error: Exception) -> str:
    if isinstance(error, MemoryError) or (
        isinstance(error, RuntimeError) and _NO_MEMORY.search(str(error))
    ):
        return "There is not enough memory for this. Try a smaller part."
    if isinstance(error, OSError) and error.strerror:
        return printable(
            f"{error.filename}: {error.strerror}." if error.filename else error.strerror
        )
    return printable(error)


def records(table: "pd.DataFrame") -> list[dict]:
    """A table's rows for JSON, which has null for what is missing or unlimited."""
    known = table.notna() & (table != math.inf)
    return table.astype(object).where(known, None).to_dict("records")


def nested(record: dict) -> dict:
    """A row of a market's table, with the parts of its spread under one key."""
    spread = {name: record.pop(f"spread_{name}") for name in PARTS}
    return record | {"spread": spread}


def print_json(records: list[dict], single: bool) -> None:
    _release()
    print(json.dumps(records[0] if single else records, indent=2, allow_nan=False))


def _console() -> "Console":
    from rich.console import Console

    _release()
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a name must not crash an ASCII terminal
    return Console(highlight=False, width=None if sys.stdout.isatty() else 200)


def say(text: str = "", style: str = "") -> None:
    """Print `text` as it is; nothing in it is read as markup."""
    from rich.text import Text

    _console().print(Text(printable(text), style), soft_wrap=True)


def facts(rows: Iterable[tuple[str, str]]) -> None:
    rows = list(rows)
    width = max(len(name) for name, _ in rows)
    for name, value in rows:
        say(f"{name:<{width}}  {value}")


def table(title: str, headers: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """A table whose first column holds names, and whose others hold figures."""
    from rich import box
    from rich.table import Table
    from rich.text import Text

    grid = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for place, header in enumerate(headers):
        grid.add_column(Text(header), justify="right" if place else "left", overflow="fold")
    for row in rows:
        grid.add_row(*(Text(shortened(cell, 48)) for cell in row))
    say()
    say(title, "bold")
    _console().print(grid)


def prefix(record: dict) -> str:
    """What starts a line about one market of several."""
    return f"{record['market']}: " if "market" in record else ""


def percent(rate: float) -> str:
    return f"{rate:z.4f} %"


def corridor(r_min: float, r_max: float) -> str:
    return f"{r_min:z.5g} % to {r_max:z.5g} %"
