"""`lendjax benchmark`"""

import math
import platform
from importlib.metadata import version
from typing import TYPE_CHECKING, Annotated, Literal

import typer

import lendjax
from lendjax.cli import cache, output, saving
from lendjax.text import amount, counted

if TYPE_CHECKING:
    from lendjax.benchmark.suite import Findings

_MOST_PAIRS = 10**8


def benchmark(
    device: Annotated[
        Literal["cpu", "gpu"] | None, typer.Option(help="By default, the one that JAX prefers.")
    ] = None,
    games: Annotated[
        int | None, typer.Option(min=1, help="Games in a batch; by default, by size and device.")
    ] = None,
    size: Annotated[int, typer.Option(min=1, help="Lenders, and borrowers, in a game.")] = 16,
    json: output.JsonOption = False,
    plot: saving.PlotOption = None,
) -> None:
    """Check on synthetic games that lendjax is right on this device, and time it."""
    saving.check_plot(plot, [])
    if (pairs := (games or 1) * size**2) > _MOST_PAIRS:
        raise ValueError(
            f"That is {pairs:,} pairs of banks in a batch, but the most is {_MOST_PAIRS:,}. "
            "Lower --games or --size."
        )
    cache.configure()  # to none, so that compile times are true
    from lendjax.benchmark import suite

    chosen = suite.find_device(device)
    found = suite.run(chosen, games or suite.default_games(chosen, size), size, ladder=bool(plot))
    versions = {name: version(name) for name in ("jax", "jaxlib", "numpy")}
    record = {
        "device": chosen.platform,
        "device_kind": chosen.device_kind,
        **suite.newtons_path(chosen),
        "versions": {
            "lendjax": lendjax.__version__,
            "python": platform.python_version(),
            **versions,
        },
        "games": found.games,
        "size": size,
        **_results(found),
    }
    if json:
        output.print_json([record], single=True)
    else:
        _print(record)
    if plot:
        from lendjax.plots import accuracy

        with saving.figure(plot, 1) as (ax,):
            accuracy.errors(found.trials, ax)
    if not record["passed"]:
        raise RuntimeError(
            "Some checks failed, so do not trust lendjax on this device. "
            "Please report this with the output of --json."
        )


def _results(found: "Findings") -> dict:
    def entry(row: tuple) -> dict:
        figures = {name: x for name, x in row._asdict().items() if name != "limit"}  # type: ignore[attr-defined]
        unknown = [
            name for name, x in figures.items() if isinstance(x, float) and not math.isfinite(x)
        ]
        return figures | dict.fromkeys(unknown) | {"passed": found.passes(row)}  # type: ignore[arg-type]

    solvers = [entry(trial) for trial in found.trials if trial.limit is None]
    checks = list(map(entry, found.checks))
    passed = all(row["passed"] for row in solvers + checks)
    return {"passed": passed, "solvers": solvers, "checks": checks}


def _print(record: dict) -> None:
    def verdict(row: dict) -> list[str]:
        error = "no answer" if row["error"] is None else f"{row['error']:.0e}"
        return [row["precision"], error, "ok" if row["passed"] else "FAILED"]

    def speed(row: dict) -> list[str]:
        return [
            amount(float(f"{row['games_per_second']:.3g}")),
            f"{row['compile_seconds']:.1f} s",
        ]

    count, size = counted(record["games"], "synthetic game"), record["size"]
    output.facts(
        [
            ("Device", ", ".join(dict.fromkeys([record["device"], record["device_kind"]]))),
            ("Path", f"{record['path']}, since {record['path_reason']}"),
            ("Versions", ", ".join(" ".join(pair) for pair in record["versions"].items())),
            ("Batch", f"{count} of {size} × {size}"),
        ]
    )
    output.table(
        "Solvers, against the closed form",
        ["solver", "precision", "worst error", "result", "games a second", "compile time"],
        ([row["solver"], *verdict(row), *speed(row)] for row in record["solvers"]),
    )
    output.table(
        "Checks, against NumPy on the host",
        ["check", "precision", "worst error", "result"],
        ([row["check"], *verdict(row)] for row in record["checks"]),
    )
    if record["passed"]:
        output.say()
        output.say("All passed.")
