"""The `lendjax` command. Its modules import JAX and pandas only once a command runs."""

import gc
import os
from typing import Annotated

import typer

import lendjax
from lendjax.cli import cache, interrupts
from lendjax.cli.benchmark import benchmark
from lendjax.cli.compare import compare
from lendjax.cli.design import design
from lendjax.cli.errors import explained
from lendjax.cli.exits import exits
from lendjax.cli.inputs import command
from lendjax.cli.networks import networks
from lendjax.cli.simulate import simulate
from lendjax.cli.solve import solve
from lendjax.cli.steer import steer
from lendjax.cli.stress import stress

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
for function in (solve, compare, steer, simulate, stress, design, exits, networks):
    app.command()(explained(command(function)))
app.command()(explained(benchmark))


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"lendjax {lendjax.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", help="Show the version.", callback=_show_version)
    ] = False,
) -> None:
    """Solve interbank lending games. Rates are in percent. Try: lendjax solve --example"""


def main() -> None:
    interrupts.stop_at_once()
    cache.offer()
    # JAX would otherwise reserve three quarters of a card that others may share.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    # After each product, NumPy's threads would spin on the cores that the solves need.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Importing JAX and pandas makes many lasting objects, which the collector would visit over
    # and over, and once more at exit.
    gc.set_threshold(100_000)
    try:
        app(prog_name="lendjax")
    finally:
        gc.freeze()
