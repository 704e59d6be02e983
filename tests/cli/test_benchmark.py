import json
import os
import sys

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from typer.testing import CliRunner

import lendjax as lj
from lendjax.cli import app
from lendjax.native import loader
from lendjax.selfcheck import accuracy, checks, games, host, suite, trying_cuda
from tests import markets, oracles, processes


def invoke(*options):
    return CliRunner().invoke(app, ["benchmark", *map(str, options)], catch_exceptions=False)


@pytest.fixture
def brief(monkeypatch, on_a_cpu):
    """One solver and one check, in one precision."""
    monkeypatch.setattr(trying_cuda, "may_run", lambda: False)
    monkeypatch.setattr(accuracy, "LADDERS", {lj.Newton(): (0, 2)})
    monkeypatch.setattr(suite, "CHECKS", {"dense frictions": checks.dense_frictions})
    monkeypatch.setattr(suite, "PROMISED", {"float64": 1e-8})
    return "--games", 5, "--size", 4


@pytest.mark.thorough
@pytest.mark.parametrize("size", [1, 7])
def test_everything_passes(size):
    result = invoke("--games", 9, "--size", size, "--device", "cpu", "--json")
    record = json.loads(result.stdout)
    assert result.exit_code == 0 and record["passed"] and record["device"] == "cpu"
    assert record["versions"]["jax"] == jax.__version__ and len(record["checks"]) == 8
    assert {(row["solver"], row["precision"]) for row in record["solvers"]} == {
        (type(solver).__name__, precision)
        for solver in markets.PUBLIC
        for precision in ("float32", "float64")
    }
    assert all(row["error"] < 1e-4 and row["games_per_second"] > 0 for row in record["solvers"])


def test_the_table_and_the_figure(brief, tmp_path):
    result = invoke(*brief, "--plot", tmp_path / "errors.svg")
    assert result.exit_code == 0 and "All passed." in result.stdout
    assert "5 synthetic games of 4 × 4" in result.stdout and result.stdout.count("Newton") == 1
    assert ("compiled kernel (" in result.stdout) == (loader.state().instructions is not None)
    assert "steps allowed" in (tmp_path / "errors.svg").read_text()


@pytest.mark.parametrize("factor", [1 + 1e-6, np.nan])
@pytest.mark.parametrize(("module", "part"), [(accuracy, "solvers"), (checks, "checks")])
def test_a_device_that_computes_wrongly_fails(module, part, factor, brief, monkeypatch):
    def faulty(game, *given, **options):
        found = lj.solve(game, *given, **options)
        return jax.tree.map(lambda x: x * factor if x.ndim == 3 else x, found)

    monkeypatch.setattr(module, "solve", faulty)
    result = invoke(*brief, "--json")
    record = json.loads(result.stdout)
    assert result.exit_code == 1 and "do not trust" in result.stderr and not record["passed"]
    assert [name for name in ("solvers", "checks") if not record[name][0]["passed"]] == [part]
    assert invoke(*brief).stdout.count("FAILED") == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--device gpu", "[cuda]"),
        ("--size 20000", "Lower --games"),
        ("--plot a.txt", ".png"),
    ],
)
def test_what_cannot_run_is_explained(options, message):
    if "gpu" in options and jax.default_backend() == "gpu":
        pytest.skip("this machine has a GPU")
    result = invoke(*options.split())
    assert result.exit_code == 1 and message in result.stderr and not result.stdout


def reporting(error, speed):
    findings = [5, [], [["dense", "float64", error]], [["dense", "float64", speed]]]
    return f"print({json.dumps(findings)!r})"


@pytest.fixture
def as_on_a_gpu(brief, monkeypatch):
    """The command takes the CPU for a card. Only the kernel's process is left to be set."""

    class Card:
        platform = device_kind = "gpu"

    run, cpu = suite.run, jax.devices("cpu")[0]
    monkeypatch.setenv("LENDJAX_NATIVE", "")
    monkeypatch.setattr(trying_cuda, "may_run", lambda: True)
    monkeypatch.setattr(suite, "find_device", lambda kind: Card)
    monkeypatch.setattr(suite, "run", lambda card, *x, **options: run(cpu, *x, **options))
    monkeypatch.setattr(suite, "_TIMED", {"dense frictions": checks.dense_batch})
    return lambda code: monkeypatch.setattr(trying_cuda, "_COMMAND", [sys.executable, "-c", code])


@pytest.mark.parametrize(
    ("code", "line"),
    [
        ("import os; os.kill(os.getpid(), 9)", "FAILED: Killed"),
        ("raise SystemExit('an illegal address')", "FAILED: an illegal address"),
        (reporting(error=1, speed=1e99), "FAILED: its answers are wrong"),
    ],
)
def test_a_fault_of_the_cuda_kernel_is_a_line_of_the_report(code, line, as_on_a_gpu, brief):
    as_on_a_gpu(code)
    result = invoke(*brief)
    assert result.exit_code == 1 and line in result.stdout and "Use pure JAX" in result.stdout
    os.environ["LENDJAX_NATIVE"] = "0"  # as advised
    assert invoke(*brief).exit_code == 0


def test_a_refused_kernel_fails_nothing_since_pure_jax_takes_its_place(as_on_a_gpu, brief):
    as_on_a_gpu(
        "from lendjax.selfcheck import suite, trying_cuda; from lendjax.native.cuda import gpu\n"
        "suite.find_device = lambda kind: gpu.warn('the card is too old')\n"
        "trying_cuda._main(1, 1)"
    )
    result = invoke(*brief)
    assert result.exit_code == 0 and "too old" in result.stdout and "Use pure JAX" in result.stdout


@pytest.mark.parametrize(("speed", "advice"), [(1e99, "the CUDA kernel"), (1e-9, "pure JAX")])
def test_the_faster_path_is_advised(speed, advice, as_on_a_gpu, brief):
    as_on_a_gpu(reporting(error=0, speed=speed))
    assert json.loads(invoke(*brief, "--json").stdout)["cuda"]["use"] == advice


@pytest.mark.thorough
def test_the_kernel_and_pure_jax_are_checked_and_timed(tmp_path):
    code, options = "from lendjax.cli import main; main()", ["--games", 4, "--size", 3, "--json"]
    variables = {"LENDJAX_NATIVE": "emulate", "XDG_CACHE_HOME": str(tmp_path)}
    record = json.loads(processes.run(code, "benchmark", *options, **variables))
    assert record["passed"] and record["path"] == "pure JAX" and record["cuda"]["passed"]
    assert len(record["cuda"]["checks"]) == 8 and len(record["cuda"]["speeds"]) == 4


def test_the_formulas_on_the_host_agree_with_the_oracles():
    fields = games.draw(3, 5, frictions=False)
    each = [{name: values[k] for name, values in fields.items()} for k in range(3)]
    game, exact = games.as_game(fields), [oracles.exact(**one, r_min=0, r_max=1)[0] for one in each]
    assert host.closed_form_errors(game, np.array(exact)).max() < 1e-14

    def rates(r_min, r_max):
        corridor = {"r_min": r_min, "r_max": r_max, "costs": 0.1}
        return np.array([oracles.equilibrium(one | corridor)["market_rate"] for one in each])

    by_floor = (rates(1e-4, 1) - rates(-1e-4, 1)) / 2e-4
    by_ceiling = (rates(0, 1 + 1e-4) - rates(0, 1 - 1e-4)) / 2e-4
    assert host.slope_errors(game, 0.1, by_floor, by_ceiling, 0).max() < 1e-6
    assert_allclose(host.slope_errors(game, 0.1, by_floor, by_ceiling + 0.01, 0), 0.01, atol=1e-6)
