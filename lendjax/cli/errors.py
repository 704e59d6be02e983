"""The frame that every command runs in: warnings become notes, and errors plain messages."""

import sys
import warnings
from collections.abc import Callable
from functools import wraps

import typer

from lendjax.cli import cache, output


def _show_warning(message: object, *_: object, **__: object) -> None:
    if not cache.mends(str(message)):
        output.note(str(message))


def explained(function: Callable[..., None]) -> Callable[..., None]:
    @wraps(function)
    def run(**options: object) -> None:
        with warnings.catch_warnings(), output.deferring():
            warnings.filterwarnings("always", module="lendjax")
            warnings.showwarning = _show_warning
            try:
                function(**options)
            except BrokenPipeError:
                raise
            except (ValueError, RuntimeError, OSError, MemoryError) as error:
                print(f"Error: {output.explain(error)}", file=sys.stderr)
                raise typer.Exit(1) from None

    return run
