"""Turn a command's warnings into notes, and its errors into plain messages."""

import sys
import warnings
from collections.abc import Callable
from functools import wraps

import typer

from lendjax.cli import cache, output
from lendjax.cli.inputs import as_flags


def _show_warning(message: object, *_: object, **__: object) -> None:
    if not cache.mends(str(message)):
        output.note(as_flags(str(message)))


def explained(function: Callable[..., None]) -> Callable[..., None]:
    @wraps(function)
    def run(**options: object) -> None:
        with warnings.catch_warnings(), output.deferring():
            warnings.filterwarnings("always", module="lendjax")
            for for_developers in (DeprecationWarning, PendingDeprecationWarning, FutureWarning):
                warnings.simplefilter("ignore", for_developers)
            warnings.showwarning = _show_warning
            try:
                function(**options)
            except BrokenPipeError:
                raise
            except (ValueError, RuntimeError, OSError, MemoryError) as error:
                print(f"Error: {as_flags(output.explain(error))}", file=sys.stderr)
                raise typer.Exit(1) from None

    return run
