"""`lendjax benchmark`"""

import math
import os
import platform
import statistics
from importlib.metadata import version
from typing import TYPE_CHECKING, Annotated, Literal

import typer

import lendjax
from lendjax.cli import cache, output, saving
from lendjax.text import amount, counted

if TYPE_CHECKING:
    from lendjax.selfcheck.suite import Findings
    from lendjax.selfcheck.trying_cuda import Verdict

_MOST_PAIRS = 10**8
_ADVICE = {
    "the CUDA kernel": "Use the CUDA kernel here. It is the default.",
    "pure JAX": "Use pure JAX here: set LENDJAX_NATIVE=0.",
    "neither": "Use neither path here.",
}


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
    from lendjax.devices import paths
    from lendjax.selfcheck import accuracy, suite, trying_cuda

    verdict = trying_cuda.run(games, size) if device != "cpu" and trying_cuda.may_run() else None
    chosen, kernels_are_off = suite.find_device(device), paths.chosen() == "0"
    if chosen.platform != "gpu" and paths.chosen() != "emulate":
        verdict = None
    if verdict:
        os.environ[paths.VARIABLE] = "0"  # this process takes the other path
    count = games or suite.default_games(chosen, size)
    found = suite.run(chosen, count, size, accuracy.LADDERS, ladder=bool(plot), timed=bool(verdict))
    versions = {name: version(name) for name in ("jax", "jaxlib", "numpy")}
    record: dict = {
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
    if verdict:
        record["cuda"] = _comparison(verdict, found, record["passed"])
        record["passed"] &= record["cuda"]["passed"] or verdict.refused or kernels_are_off
    if json:
        output.print_json([record], single=True)
    else:
        _print(record)
    if plot:
        from lendjax.plots.accuracy import errors

        with saving.figure(plot, 1) as (ax,):
            errors(found.trials, ax)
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


def _comparison(verdict: "Verdict", pure: "Findings", pure_passed: bool) -> dict:
    """The CUDA kernel's results, its speed beside that of pure JAX, and which of them to use."""
    record: dict = {"fault": verdict.fault, "passed": False, "solvers": [], "checks": []}
    record |= {"speeds": [], "use": "pure JAX" if pure_passed else "neither"}
    if verdict.findings is None:
        return record
    record |= _results(verdict.findings)
    for (batch, precision, kernel), other in zip(verdict.findings.speeds, pure.speeds, strict=True):
        speeds = {"kernel": kernel, "pure_jax": other.games_per_second}
        record["speeds"].append({"batch": batch, "precision": precision, **speeds})
    lead = statistics.geometric_mean(row["kernel"] / row["pure_jax"] for row in record["speeds"])
    if record["passed"] and (lead > 1 or not pure_passed):
        record["use"] = "the CUDA kernel"
    return record


def _print(record: dict) -> None:
    count, size = counted(record["games"], "synthetic game"), record["size"]
    path = f"{record['path']}, since {record['path_reason']}"
    output.facts(
        [
            ("Device", ", ".join(dict.fromkeys([record["device"], record["device_kind"]]))),
            ("Path", "pure JAX, and then the CUDA kernel" if "cuda" in record else path),
            ("Versions", ", ".join(" ".join(pair) for pair in record["versions"].items())),
            ("Batch", f"{count} of {size} × {size}"),
        ]
    )
    _print_results(record, "Solvers", "Checks")
    if "cuda" in record:
        _print_comparison(record["cuda"])
    elif record["passed"]:
        output.say()
        output.say("All passed.")


def _print_results(record: dict, solvers: str, checks: str) -> None:
    def verdict(row: dict) -> list[str]:
        error = "no answer" if row["error"] is None else f"{row['error']:.0e}"
        return [row["precision"], error, "ok" if row["passed"] else "FAILED"]

    def speed(row: dict) -> list[str]:
        return [_rounded(row["games_per_second"]), f"{row['compile_seconds']:.1f} s"]

    output.table(
        f"{solvers}, against the closed form",
        ["solver", "precision", "worst error", "result", "games a second", "compile time"],
        ([row["solver"], *verdict(row), *speed(row)] for row in record["solvers"]),
    )
    output.table(
        f"{checks}, against NumPy on the host",
        ["check", "precision", "worst error", "result"],
        ([row["check"], *verdict(row)] for row in record["checks"]),
    )


def _print_comparison(cuda: dict) -> None:
    def cells(row: dict) -> list[str]:
        speeds = map(_rounded, (row["pure_jax"], row["kernel"]))
        return [row["batch"], row["precision"], *speeds, f"{row['kernel'] / row['pure_jax']:.2g} ×"]

    if cuda["fault"] is None:
        _print_results(cuda, "The CUDA kernel", "Its checks")
        header = ["batch", "precision", "pure JAX", "CUDA kernel", "speed-up"]
        output.table("Newton's games a second", header, map(cells, cuda["speeds"]))
    output.say()
    if not cuda["passed"]:
        output.say(f"The CUDA kernel FAILED: {cuda['fault'] or 'its answers are wrong'}")
    output.say(_ADVICE[cuda["use"]])


def _rounded(speed: float) -> str:
    return amount(float(f"{speed:.3g}"))
