"""The commands on networks: `solve --links`, `exits` and `networks`."""

import builtins
import errno
import os
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from typer.testing import CliRunner

from lendjax import files
from lendjax.cli import app
from tests import markets, oracles
from tests.cli.test_commands import MARKET, answer, folder, run  # noqa: F401

GROSS = {
    "budgets": np.array([10, 1, 25, 2]),
    "demands": np.array([5, 6, 14]),
    "r_min": 1,
    "r_max": 4,
}
GROSS["limits"] = np.where(np.eye(4, 3, -2) * [1, 0, 0], 0, np.inf)  # `$x$` is on both sides


@pytest.mark.thorough
def test_the_us_banks_on_their_synthetic_network():
    found = answer(
        "solve --id cert --budget frepo --demand frepp --r-min 2.4 --r-max 3 --out a --plot m.png",
        markets.public_file("fdic_2019q1.csv"),
        "--links",
        markets.public_file("synthetic_fdic_links.csv"),
    )
    assert_allclose(found["market_rate"], 2.51896077675, rtol=0, atol=1e-10)
    assert_allclose([found["volume"], pd.read_csv("a/loans.csv")["amount"].sum()], 54_526_970.146)


def test_a_dense_runs_stress_folder_resumes_on_the_sparse_layout(tmp_path):
    shutil.copytree(Path(__file__).with_name("stored"), tmp_path, dirs_exist_ok=True)
    stored = pd.read_parquet("draws")
    found = answer(f"stress {MARKET} --links links.csv --draws 20 --out draws")
    assert (len(stored), found["failed"]) == (10, 0)
    pd.testing.assert_frame_equal(pd.read_parquet("draws").head(10), stored)


def test_exits_rank_both_sides():
    found = answer(f"exits {MARKET} --top 3 --out tables --plot exits.png")
    assert_allclose(found["market_rate"], 1.85)
    listed = [(entry["bank"], entry["side"]) for entry in found["exits"]]
    assert listed == [("[bold]", "lender"), ("$x$", "lender"), ("Y", "borrower")]
    assert_allclose([entry["change_bp"] for entry in found["exits"]], [42.5, 42.5, -22.5])
    assert len(pd.read_csv("tables/exits.csv")) == len(answer(f"exits {MARKET}")["exits"]) == 6
    assert "X (+42.5 bp)" in run(f"exits {MARKET}").stdout
    panel = answer("exits panel.csv --by day --r-min 0 --r-max 1")
    assert [entry["market_rate"] for entry in panel[0]["exits"]] == [1, None]


def test_under_gross_a_bank_keeps_both_sides_and_leaves_both():
    found = answer(f"exits {MARKET} --gross")
    assert_allclose(found["market_rate"], oracles.equilibrium(GROSS)["market_rate"])
    (both,) = (entry for entry in found["exits"] if entry["bank"] == "$x$")
    assert both["side"] == "both"
    assert_allclose(both["market_rate"], oracles.exact([10, 1, 2], [6, 14], 1, 4)[1])


@pytest.mark.parametrize(("flags", "degree"), [("", 2), ("--gross", 2.75)])
def test_networks_of_the_highest_degree_are_the_complete_one(flags, degree):
    found = answer(f"networks {MARKET} {flags} --degree {degree} --draws 3")
    truth = oracles.equilibrium(
        GROSS if flags else markets.EXAMPLE | {"demands": np.array([6, 14])}
    )
    spread = np.cov(truth["rates"], aweights=truth["borrowed"], bias=True) ** 0.5
    assert_allclose([found["complete"], found["market_rate"]["p50"]], truth["market_rate"])
    assert_allclose(found["dispersion"]["mean"], spread, atol=1e-7)


def test_networks_are_called_synthetic_and_follow_the_seed():
    line = f"networks {MARKET} --degree 1 --draws 20"
    result = run(f"{line} --out tables --plot rates.png")
    assert "20 synthetic networks" in result.stdout and "synthetic" in result.stderr
    assert answer(line) == answer(line) != answer(f"{line} --seed 1")
    assert_allclose(
        pd.read_csv("tables/draws.csv")["volume"].mean(), answer(line)["volume"]["mean"]
    )


def test_every_command_says_what_it_took():
    for command in ("solve", "steer --target 2", "exits"):
        said = run(f"{command} {MARKET} --json").stderr
        assert 'budget from "budget"' in said and "6 rows used, 0 left out" in said


def lock(monkeypatch, name, readable):
    """Treat a file as Windows does while Excel has it open."""

    def guard(owner, function):
        real = getattr(owner, function)

        def guarded(*arguments, **options):
            if any(isinstance(x, os.PathLike) and Path(x).name == name for x in arguments):
                raise PermissionError(errno.EACCES, "Access is denied", str(arguments[0]))
            return real(*arguments, **options)

        monkeypatch.setattr(owner, function, guarded)

    for function in ("replace", "rename", "unlink"):
        guard(os, function)
    if not readable:
        guard(os, "link"), guard(builtins, "open"), guard(Path, "open")


@pytest.mark.parametrize("links", [True, False])
@pytest.mark.parametrize(
    ("name", "readable"),
    [("market.csv", True), ("borrowers.csv", True), ("lenders.csv", False)]
    + [("loans.csv", readable) for readable in (True, False)],
)
def test_a_locked_table_leaves_the_old_answer_whole(tmp_path, monkeypatch, name, readable, links):
    def contents():
        return {path.name: (path.read_bytes(), path.stat().st_mode) for path in answers.iterdir()}

    answers = tmp_path / "answers"
    run(f"solve {MARKET} --out answers")
    (answers / "market.csv").chmod(0o640)
    if name == "loans.csv":
        (answers / "lenders.csv").unlink()  # a table that is new must go again too
    before = contents()
    with monkeypatch.context() as patch:
        lock(patch, name, readable)
        if not links:
            patch.setattr(files, "_linked", lambda *_: False)
        line = "solve banks.csv --r-min 0 --r-max 2 --out answers --no-loans"
        result = CliRunner().invoke(app, line.split(), catch_exceptions=False)
    assert result.exit_code == 1 and f"{name}: It is locked" in result.stderr
    assert contents() == before


def test_a_second_out_leaves_no_table_of_the_first_and_keeps_permissions(tmp_path):
    run(f"solve {MARKET} --out answers --format excel")
    run(f"solve {MARKET} --out answers")
    (tmp_path / "answers/market.csv").chmod(0o600)
    (tmp_path / "answers/exits.csv").write_text("my,own\n")
    run(f"solve {MARKET} --out answers --no-loans")
    names = {path.name for path in (tmp_path / "answers").iterdir()}
    assert names == {"market.csv", "lenders.csv", "borrowers.csv", "exits.csv"}
    assert (tmp_path / "answers/market.csv").stat().st_mode & 0o777 == 0o600


@pytest.mark.parametrize(
    ("first", "second"),
    markets.combinations(
        ["exits", "design --target 2 --draws 20 --widths 1", "networks --draws 2 --degree 1"],
        ["solve", "compare --drain 1"],
        quick=1,
    ),
)
def test_other_commands_answers_stay(tmp_path, first, second):
    def tables():
        return {path.name: path.read_bytes() for path in (tmp_path / "answers").iterdir()}

    run(f"{first} {MARKET} --out answers")
    theirs = tables()
    run(f"{second} {MARKET} --out answers")
    both = tables()
    run(f"{first} {MARKET} --out answers")
    assert theirs.items() < both.items() and tables() == both
