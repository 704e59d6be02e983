import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from typer.testing import CliRunner

from lendjax.cli import app
from tests import markets, oracles, processes

BANKS = "bank,budget,demand\n[bold],10,0\n\x1b[31mB,1,0\n$x$,25,5\n=1+1,2,0\nX,0,6\nY,0,14\n"
MARKET = "banks.csv --r-min 1 --r-max 400bp"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "banks.csv").write_text(BANKS)
    (tmp_path / "links.csv").write_text("lender,borrower,cost\n$x$,X,0.5\n")
    (tmp_path / "rates.csv").write_text(
        "date,floor,ceiling\n2020-01-01,1,4\n2020-01-02,1,4\n2020-01-03,-1,2\n"
    )
    (tmp_path / "panel.csv").write_text(
        "day,bank,position\n2020-01-02,A,1\n2020-01-02,B,-4\n2020-01-03,B,-4\n"
    )
    return tmp_path


def run(line, *more):
    result = CliRunner().invoke(app, [*line.split(), *map(str, more)], catch_exceptions=False)
    assert result.exit_code == 0, result.stderr
    return result


def answer(line, *more):
    return json.loads(run(line, *more, "--json").stdout)


def test_solve_as_json():
    found = answer(f"solve {MARKET}")
    expected = {"market_rate": 1.85, "volume": 43 / 3, "unmet_demand": 17 / 3, "netted": 1}
    expected |= {"lenders": 4, "borrowers": 2, "constrained_lenders": 2, "converged": True}
    expected |= {"d_rate_d_r_min": 43 / 60, "d_rate_d_r_max": 17 / 60}
    assert {name: found[name] for name in expected} == pytest.approx(expected)
    assert found["most_influential"][0] == {
        "bank": "Y",
        "side": "borrower",
        "bp_per_percent": pytest.approx(0.105),
    }


def test_a_rate_that_no_bank_moves_gets_a_sentence_and_no_empty_table(folder):
    (folder / "banks.csv").write_text("bank,position\nA,60\nB,60\nC,-20\n")
    text = run(f"solve {MARKET}").stdout
    assert "No bank moves the rate" in text and "moves the rate most" not in text


def test_solve_in_words_with_files(folder):
    result = run(f"solve {MARKET} --out answers --format parquet --plot market.png")
    for text in ("1.8500 %", "1 bank with both", "+0.717 bp", "[bold]", r"\x1b[31mB"):
        assert text in result.stdout
    assert "\x1b" not in result.stdout and "Wrote" in result.stderr and "Wrote" not in result.stdout
    assert_allclose(pd.read_parquet("answers/loans.parquet")["amount"].sum(), 43 / 3)
    assert len(list(folder.glob("answers/*"))) == 4
    assert (folder / "market.png").read_bytes().startswith(b"\x89PNG")


def test_links():
    costs = np.zeros((4, 2))
    costs[2, 0] = 0.5
    fields = markets.EXAMPLE | {"demands": np.array([6, 14]), "costs": costs}
    rate = answer(f"solve {MARKET} --links links.csv")["market_rate"]
    assert_allclose(rate, oracles.equilibrium(fields)["market_rate"])


@pytest.mark.thorough
def test_histories_and_panels_print_lists():
    history = answer("solve banks.csv --corridor rates.csv --plot history.svg")
    assert [day["date"] for day in history] == ["2020-01-01", "2020-01-02", "2020-01-03"]
    assert_allclose([day["market_rate"] for day in history], [1.85, 1.85, -0.15])
    panel = "panel.csv --by day --corridor rates.csv"
    rates = {row["market"]: row["market_rate"] for row in answer(f"solve {panel} --plot panel.png")}
    assert rates == {"2020-01-02": 3.25, "2020-01-03": 2}
    assert "3.2500" in run(f"solve {panel} --out tables").stdout
    assert [row["market_rate"] for row in answer(f"simulate {panel} --steps 2")] == [3.25, 2]
    assert [row["r_max"] for row in answer(f"steer {panel} --target 2")] == [2.75, 2]


@pytest.mark.parametrize("solver", ["closed-form", "newton"])
def test_the_us_banks(solver):
    found = answer(
        f"solve --id cert --budget frepo --demand frepp --r-min 2.4 --r-max 3 --solver {solver}",
        markets.public_file("fdic_2019q1.csv"),
    )
    assert_allclose(found["market_rate"], 2.434811143698, rtol=0, atol=6e-9)
    assert [found[key] for key in ("lenders", "borrowers", "constrained_lenders")] == [
        2107,
        1139,
        2097,
    ]


def test_steer():
    line = f"steer {MARKET} --target 2 --instrument liquidity"
    found = answer(line)
    assert_allclose([found["market_rate"], found["liquidity_scale"]], [2, 20 / 39])
    assert "scale every budget by 0.512821" in run(line).stdout


@pytest.mark.thorough
def test_simulate_counts_the_steps_until_the_rate_stays(folder):
    found = answer(
        f"simulate {MARKET} --dynamics cyclic,synchronous --alpha 1 --steps 40 --plot run.png"
    )
    loans, fields, far = np.zeros((4, 2)), markets.EXAMPLE | {"demands": np.array([6, 14])}, 0
    for step in range(40):
        loans[step % 4] = oracles.best_responses(fields, loans)[step % 4]
        far = step + 1 if abs(oracles.outputs(fields, loans)["market_rate"] - 1.85) > 0.01 else far
    assert [entry["dynamics"] for entry in found["runs"]] == ["cyclic", "synchronous"]
    assert found["runs"][0]["steps_to_1bp"] == far + 1 and (folder / "run.png").exists()
    assert "not in 2" in run(f"simulate {MARKET} --steps 2").stdout


@pytest.mark.thorough
def test_stress():
    calm = answer(f"stress {MARKET} --draws 50 --volatility 0 --dropout 0")
    assert_allclose([calm["market_rate"][name] for name in ("mean", "p01", "p99")], 1.85)
    found = answer(f"stress {MARKET} --draws 2000 --out draws --plot spread.png")
    assert (found["draws"], found["failed"]) == (2000, 0)
    rates = pd.read_parquet("draws")["market_rate"]
    assert 1 < found["market_rate"]["p01"] < found["market_rate"]["p50"] == rates.median()
    assert answer(f"stress {MARKET} --draws 2000 --out draws") == found
    assert "4.0000 %" in run(f"stress {MARKET} --draws 50 --dropout 1").stdout


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("solve", "table of banks, or --example"),
        ("solve missing.csv --r-min 0 --r-max 1", "missing.csv does not exist"),
        ("solve banks.csv --r-min 0", "--r-max is missing"),
        ("solve banks.csv --r-min 3 --r-max 1", "Are they swapped"),
        ("solve banks.csv --r-min low --r-max 1", "is not a rate"),
        (f"solve {MARKET} --links links.csv --solver closed-form", "without frictions"),
        (f"solve {MARKET} --plot figure.txt", "must end in"),
        (f"solve {MARKET} --out banks.csv", "is a file"),
        (f"steer {MARKET} --target 1.1 --instrument liquidity", "run from 1.6 to 4"),
        (f"simulate {MARKET} --dynamics lazy", "is not one of"),
        (f"simulate {MARKET} --alpha 2", "alpha must be in"),
        (f"stress {MARKET} --beyond 4.5", "more than the ceiling"),
        (f"design {MARKET} --target 2 --widths 0,25", "--widths must be positive"),
        (f"design {MARKET} --target 2 --liquidity ample", "is not a factor"),
        (f"design {MARKET} --target 2 --draws {10**13}", "GiB of memory"),
        ("stress banks.csv --corridor rates.csv", "Pick a day with --date"),
    ],
)
def test_errors_are_one_message(line, message):
    result = CliRunner().invoke(app, line.split(), catch_exceptions=False)
    assert result.exit_code == 1 and not result.stdout
    assert message in result.stderr and len(result.stderr.splitlines()) == 1


def test_an_input_is_never_replaced(folder):
    (folder / "banks.csv").rename("lenders.csv")
    result = CliRunner().invoke(
        app, ["solve", "lenders.csv", "--r-min", "1", "--r-max", "4", "--out", "."]
    )
    assert "is an input" in result.stderr and (folder / "lenders.csv").read_text() == BANKS


def test_help_does_not_load_jax():
    out = processes.run(
        """
        import sys
        from lendjax.cli import app
        for command in ("", "solve", "compare", "steer", "simulate", "stress", "design"):
            app([*command.split(), "--help"], standalone_mode=False)
        assert not {"jax", "pandas", "numpy"} & set(sys.modules)
        """
    )
    assert "volatility" in out


def test_a_workbook_is_read_with_no_librarys_warning_and_written_with_names_as_text(folder):
    banks = pd.DataFrame({"bank": ["<r>A & B</r>", "C"], "position": [5, -4]})
    banks.to_excel(folder / "banks.xlsx", index=False, engine="openpyxl")
    said = run("solve banks.xlsx --r-min 1 --r-max 4 --out answers --format excel").stderr
    assert "deprecated" not in said
    lenders = pd.read_excel(folder / "answers/lenders.xlsx", engine="openpyxl")
    assert lenders["bank"].tolist() == ["<r>A & B</r>"]
