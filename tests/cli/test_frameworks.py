"""The commands on operating frameworks and inferred markets, and `compare` on other tables."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from typer.testing import CliRunner

from lendjax.cli import app, changes
from tests import framework_oracles as oracles
from tests.cli.test_commands import answer, run

PLAIN = "bank,position\nA,10\nB,1\nC,20\nE,2\nX,-6\nY,-14\n"
TIERED = (
    "bank,position,own_floor,quota,quota_rate,stigma\n"
    "A,10,,8,2.7,\nB,1,,,,\nC,20,2.3,17,2.7,\nE,2,,,,\nX,-6,,,,0.25\nY,-14,,,,\n"
)
CORRIDOR = "--r-min 2.4 --r-max 3"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "plain.csv").write_text(PLAIN)
    (tmp_path / "tiered.csv").write_text(TIERED)
    return tmp_path


def tiered(r_min=2.4, scale=1):
    return {
        "budgets": scale * np.array([10, 1, 20, 2.0]),
        "demands": np.array([6, 14.0]),
        "r_min": r_min,
        "r_max": 3,
        "quotas": np.array([[8, 0], [0, 0], [17, np.inf], [0, 0]]),
        "premiums": np.array([[2.7, 0], [0, 0], [2.7, 2.3], [0, 0]]) - r_min,
        "stigma": np.array([0.25, 0]),
    }


def incomes(fields):
    """What each lender earns a year on all its cash, lent or kept."""
    found, budgets = oracles.solved(fields), fields["budgets"]
    return (found["utilities"] + oracles.income(fields, budgets) + fields["r_min"] * budgets) / 100


def gains(record, side="lender"):
    return {x["bank"]: x["gain_per_year"] for x in record["banks"] if x["side"] == side}


def test_a_new_floor_leaves_published_rates_where_they_are():
    record = answer(f"compare tiered.csv {CORRIDOR} --new-r-min 2.2")
    assert "Own floors and quota rates stay where they are." in record["changes"]
    for case, fields in (("before", tiered()), ("after", tiered(2.2))):
        assert_allclose(record[case]["market_rate"], oracles.solved(fields)["market_rate"])
    expected = dict(zip("ABCE", incomes(tiered(2.2)) - incomes(tiered()), strict=True))
    assert gains(record) == pytest.approx(expected, abs=1e-9)


def test_another_table_brings_a_tier_and_the_briefing_names_it(folder):
    line = f"compare plain.csv {CORRIDOR} --after tiered.csv"
    record = answer(f"{line} --plot both.svg --out books --format xlsx")
    assert_allclose(record["after"]["market_rate"], oracles.solved(tiered())["market_rate"])
    plain = tiered() | {"quotas": np.zeros((4, 2)), "stigma": np.zeros(2)}
    expected = dict(zip("ABCE", incomes(tiered()) - incomes(plain), strict=True))
    assert gains(record) == pytest.approx(expected, abs=1e-9)
    assert record["changes"] == ["The banks are those of tiered.csv."]
    assert record["changes"][0] in (folder / "both.svg").read_text()
    for name in ("market", "lenders", "borrowers"):
        sheet = pd.read_excel(folder / "books" / f"{name}.xlsx", "scenario")
        assert sheet["change"].tolist() == record["changes"]


def test_a_lender_becomes_a_borrower_and_another_drops_out(folder):
    (folder / "later.csv").write_text(PLAIN.replace("E,2", "E,-4").replace("B,1", "B,0"))
    record = answer(f"compare plain.csv {CORRIDOR} --after later.csv")
    assert_allclose(record["after"]["market_rate"], 2.6)  # two ample lenders
    assert_allclose(gains(record)["E"], -2 * 0.17 / 100)
    assert_allclose(gains(record, "borrower")["E"], -4 * (2 / 3 * 0.2 + 0.6 / 3) / 100)
    back = answer(f"compare later.csv {CORRIDOR} --after plain.csv")
    assert_allclose(gains(back, "borrower")["E"], -gains(record, "borrower")["E"])
    assert "Who loses most" in run(f"compare plain.csv {CORRIDOR} --after later.csv").stdout


@pytest.mark.thorough
def test_other_links_and_several_markets(folder):
    (folder / "panel.csv").write_text("day,bank,position\n1,A,9\n1,X,-4\n2,A,1\n2,X,-4\n")
    (folder / "lines.csv").write_text("lender,borrower,line\nA,X,0.5\n")
    records = answer(f"compare panel.csv --by day {CORRIDOR} --after-links lines.csv --limit line")
    volumes = [[x[case]["volume"] for case in ("before", "after")] for x in records]
    assert_allclose(volumes, [[2, 0.5], [1, 0.5]])


def test_a_market_that_only_the_later_table_has_is_named(folder):
    first = "day,bank,position\n1,A,9\n1,X,-4\n"
    (folder / "first.csv").write_text(first)
    (folder / "both.csv").write_text(first + "2,A,1\n2,X,-4\n")
    said = run(f"compare first.csv --by day {CORRIDOR} --after both.csv").stderr
    assert "2: Only both.csv has this market" in said and "1: Only" not in said


def test_a_drain_in_steps_has_a_row_for_each_and_a_curve(folder):
    line = f"compare tiered.csv {CORRIDOR} --drain 10%,20%,40%"
    record = answer(f"{line} --plot curve.svg --out steps")
    rates = [oracles.solved(tiered(scale=x))["market_rate"] for x in (1, 0.9, 0.8, 0.6)]
    assert_allclose([x["market_rate"] for x in (record["before"], *record["steps"])], rates)
    assert_allclose(pd.read_csv(folder / "steps" / "drain.csv")["drained"], [0, 3.3, 6.6, 13.2])
    assert "10%; 20%; 40%" in (folder / "curve.svg").read_text()
    assert f"{rates[-1]:.4f}" in run(line).stdout


@pytest.mark.parametrize(
    ("text", "steps"),
    [
        *((x, [x]) for x in ("2,5%", "1,000,000", "2,5bn", "A, plc=1.000,5", "-10%", "1,00,000")),
        ("A, plc=10%, 20%", ["A, plc=10%", "A, plc=20%"]),
        ("10,20,40%", ["10%", "20%", "40%"]),
        ("2,5;5", ["2,5", "5"]),
        ("1bn,2.5bn", ["1bn", "2.5bn"]),
        ("1000,2000,4000", ["1000", "2000", "4000"]),
    ],
)
def test_commas_inside_a_number_make_no_steps(text, steps):
    assert changes.drain_steps(text) == steps


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("tiered.csv --new-r-min 2.8", '"A" would earn 2.7 % on some of its cash and 2.8 %'),
        ("plain.csv --after fewer.csv", "only one of the two has E"),
        ("plain.csv --drain 1%,2% --drain A=1;2", "Only one --drain"),
        ("plain.csv --drain 50%,150%", "only 33"),
        ("plain.csv --after market.csv --out .", "market.csv"),
    ],
)
def test_what_cannot_be_compared(line, message, folder):
    (folder / "fewer.csv").write_text(PLAIN.replace("E,2\n", ""))
    (folder / "market.csv").write_text(TIERED)
    result = CliRunner().invoke(app, f"compare {line} {CORRIDOR}".split())
    assert result.exit_code == 1 and message in result.stderr
    assert (folder / "market.csv").read_text() == TIERED


@pytest.mark.thorough
def test_a_market_is_inferred_from_its_own_loans():
    rate = answer(f"solve tiered.csv {CORRIDOR} --out found")["market_rate"]
    line = f"solve --exposures found/loans.csv {CORRIDOR}"
    assert '--loan-rate "rate"' in run(line).stderr
    assert_allclose(answer(f"{line} --loan-rate rate")["market_rate"], rate)
    assert "Every scenario rests on what was inferred" in run(f"{line} --loan-rate rate").stderr


@pytest.mark.thorough
@pytest.mark.parametrize("market", ["tiered.csv", "--exposures found/loans.csv --loan-rate rate"])
@pytest.mark.parametrize(
    "command",
    [
        "solve --plot x.png --out x --format xlsx",
        "compare --merge A,C --cut X --cartel",
        "steer --target 2.75 --instrument r_max",
        "simulate --steps 200",
        "stress --draws 200 --beyond 2.9",
        "design --target 2.7 --draws 20 --liquidity 1",
        "exits",
    ],
)
def test_every_command_starts_from_the_same_market(command, market):
    rate = answer(f"solve tiered.csv {CORRIDOR} --out found")["market_rate"]
    record = answer(f"{command} {market} {CORRIDOR}")
    if command.startswith(("stress", "design")):
        found = (
            record["market_rate"]["p50"]
            if "beyond" in record
            else record["settings"][0]["todays_rate"]
        )
        assert abs(found - rate) < 0.05
    else:
        found = record.get("before", record)
        assert_allclose(found.get("market_rate_before", found["market_rate"]), rate)


@pytest.mark.thorough
def test_drawn_networks_keep_the_framework():
    record = answer(f"networks tiered.csv {CORRIDOR} --degree 1.5 --draws 3")
    assert_allclose(record["complete"], oracles.solved(tiered())["market_rate"])


@pytest.mark.parametrize(("lenders", "mapped"), [(5, True), (2000, False)])
def test_the_figure_shows_the_corridor_and_a_heat_map_that_can_be_read(lenders, mapped, folder):
    positions = pd.Series([*range(1, lenders + 1), -40], name="position")
    positions.rename_axis("bank").rename("bank {}".format).to_csv(folder / "many.csv")
    run(f"solve many.csv {CORRIDOR} --plot market.svg")
    drawn = (folder / "market.svg").read_text()
    assert "corridor" in drawn and ("blank is none" in drawn) == mapped
