"""`lendjax compare`, and the labels, units and workbooks of every command."""

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from typer.testing import CliRunner

from lendjax.cli import app
from tests import markets, oracles
from tests.cli.test_commands import answer, run

BANKS = """id,name,budget (EUR mn),demand (EUR mn)
A,"Alder, plc",10,0
B,Twin,1,0
C,$x$,25,5
E,Twin,2,0
O,=Oak,0,6
R,,0,14
"""
LINKS = (
    "lender,borrower,limit (EUR mn),cost\nA,O,3,0.1\nA,R,9,0.05\nC,R,8,0.2\nB,O,2,0\nE,O,1,0.1\n"
)
MARKET = "banks.csv --label name --r-min 1 --r-max 4"
NETWORK = f"{MARKET} --links links.csv"
FIELDS = {
    "budgets": np.array([10, 1, 20, 2.0]),
    "demands": np.array([6, 14.0]),
    "r_min": 1,
    "r_max": 4,
    "limits": np.array([[3, 9], [2, 0], [0, 8], [1, 0.0]]),
    "costs": np.array([[0.1, 0.05], [0, 0], [0, 0.2], [0.1, 0]]),
}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "banks.csv").write_text(BANKS)
    (tmp_path / "links.csv").write_text(LINKS)
    return tmp_path


def funding_cost(fields):
    found, demands = oracles.equilibrium(fields), fields["demands"]
    bill = found["rates"] @ found["borrowed"] + fields["r_max"] * (demands.sum() - found["volume"])
    return bill / demands.sum()


def assert_is(record, fields):
    truth, parts = oracles.equilibrium(fields), oracles.spread_parts(fields)
    del parts["hhi"]
    found = record["market_rate"], record["volume"], record["funding_cost"]
    assert_allclose(found, [truth["market_rate"], truth["volume"], funding_cost(fields)], atol=1e-7)
    assert record["spread"] == pytest.approx(parts, abs=1e-7)


@pytest.mark.parametrize(
    ("options", "changed"),
    [
        (["--cut", "=Oak"], {"limits": FIELDS["limits"] * [0, 1]}),
        (["--cut=A=50%", "--cut=A=0.5"], {"limits": FIELDS["limits"] * [[0.25], [1], [1], [1]]}),
        (["--drain", "A=8", "--drain", "B=-0.002bn"], {"budgets": np.array([2, 3, 20, 2])}),
        (["--drain", "22", "--drain", "10%"], {"budgets": FIELDS["budgets"] * 0.3}),
        (["--add-cost", "R=15bp"], {"costs": FIELDS["costs"] + [0, 0.15]}),
        (["--new-r-min", "-50bp", "--new-r-max", "2"], {"r_min": -0.5, "r_max": 2}),
    ],
)
def test_each_change_against_osqp(options, changed):
    found = answer(f"compare {NETWORK}", *options)
    assert_is(found["before"], FIELDS)
    assert_is(found["after"], FIELDS | changed)
    borrowers = sum(x["gain_per_year"] for x in found["banks"] if x["side"] == "borrower")
    assert_allclose(
        borrowers, 20 * (funding_cost(FIELDS) - funding_cost(FIELDS | changed)) / 100, atol=1e-7
    )


def test_solve_and_exits_report_the_funding_cost():
    assert_is(answer(f"solve {NETWORK}"), FIELDS)
    found = answer(f"exits {NETWORK}")
    costs = {entry["label"]: entry["funding_cost"] for entry in found["exits"]}
    without_oak = {k: FIELDS[k][..., 1:] for k in ("demands", "limits", "costs")}
    assert_allclose(found["funding_cost"], funding_cost(FIELDS))
    assert_allclose(costs["$x$"], funding_cost(FIELDS | {"budgets": np.array([10, 1, 0, 2])}))
    assert_allclose(costs["=Oak"], funding_cost(FIELDS | without_oak))


@pytest.mark.parametrize(
    ("conduct", "market"),
    markets.combinations(["competitive", "cartel"], [MARKET, NETWORK], quick=1),
)
def test_conduct(conduct, market):
    lines = (
        FIELDS
        if market == NETWORK
        else {"limits": np.full((4, 2), np.inf), "costs": np.zeros((4, 2))}
    )
    i, j = np.nonzero(lines["limits"])
    position, volume, _ = oracles.greatest_surplus(
        FIELDS["budgets"],
        FIELDS["demands"],
        i,
        j,
        lines["costs"][i, j] / 3,
        lines["limits"][i, j],
        conduct == "cartel",
    )
    after = answer(f"compare {market} --{conduct}")["after"]
    assert_allclose([after["market_rate"], after["volume"]], [1 + 3 * position, volume], rtol=1e-6)
    assert_allclose(sum(after["spread"].values()), 3 * position, atol=1e-6)
    markup = 0 if conduct == "competitive" else 3 * (1 - position)
    assert_allclose(after["spread"]["markup"], markup, atol=1e-6)


def test_a_merger_in_words_and_files(folder):
    run(f"solve {MARKET} --out answers")
    text = run(f"compare {MARKET} --merge A,B --merge B,C --out answers --plot m.svg").stdout
    assert "Alder, plc and Twin (B) merge." in text and "Who loses most (EUR mn)" in text
    assert (
        "rises by 50 bp, from 1.8500 % to 2.3500 %" in text
        and "Alder, plc + Twin (B) + $x$" in text
    )
    lenders = pd.read_csv("answers/lenders.csv")
    assert lenders["lent_after"].tolist() == pytest.approx([9, 0, 0, 2])
    assert pd.read_csv("answers/market.csv")["case"].tolist() == ["before", "after"]
    assert (folder / "answers/loans.csv").exists() and (folder / "m.svg").exists()


def test_the_market_rate_is_said_to_hide_distress():
    assert "The market rate hides this rise" in run(f"compare {NETWORK} --cut R").stdout


def test_a_market_that_stands_still_and_one_that_closes():
    assert "Volume stays at 14.3333 EUR mn." in run(f"compare {MARKET} --drain A=1").stdout
    assert "nothing is lent" in run(f"compare {MARKET} --drain 100%").stdout


def test_a_lender_without_the_floor_loses_and_a_higher_corridor_is_a_transfer():
    def gains(options):
        return {
            x["bank"]: x["gain_per_year"] for x in answer(f"compare {NETWORK} {options}")["banks"]
        }

    def income(fields, alternative):
        found = oracles.equilibrium(fields)
        loans = found["allocation"][2]
        return loans @ (found["rates"] - FIELDS["costs"][2]) + alternative * (20 - loans.sum())

    after = FIELDS | {"costs": FIELDS["costs"] - [[0], [0], [0.5], [0]]}
    assert_allclose(100 * gains("--add-cost C=-50bp")["C"], income(after, 0.5) - income(FIELDS, 1))
    shifted = {"A": 0.1, "B": 0.01, "C": 0.2, "E": 0.02, "O": -0.06, "R": -0.14}
    assert gains("--new-r-min 2 --new-r-max 5") == pytest.approx(shifted)


def test_a_merged_bank_does_not_lend_to_itself():
    after = answer(f"compare {MARKET} --gross --merge A,C")["after"]
    limits = np.where([[0, 1, 1], [1, 1, 1], [1, 1, 1]], np.inf, 0)
    sizes = {"budgets": np.array([35, 1, 2]), "demands": np.array([5, 6, 14])}
    assert_is(after, FIELDS | sizes | {"limits": limits, "costs": 0})


def test_a_panel_has_a_comparison_for_each_market(folder):
    (folder / "panel.csv").write_text("day,bank,position\n1,A,1\n1,B,-4\n2,A,3\n2,B,-4\n")
    line = "compare panel.csv --by day --r-min 0 --r-max 1 --drain A=1 --out answers"
    assert [x["after"]["market_rate"] for x in answer(line)] == pytest.approx([1, 0.5])
    assert pd.read_csv("answers/market.csv")["market"].tolist() == [1, 1, 2, 2]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("", "Give a change"),
        ("--competitive --cartel", "not both"),
        (
            "--cut Alder,plc",
            'No lender or borrower is named "Alder,plc". Did you mean "Alder, plc"',
        ),
        ("--cut Twin", 'is the label of "B", "E"'),
        ("--cut A=50%", "have no limits"),
        ("--cut A=50", "at most 100%"),
        ("--merge A", "two or more"),
        ("--merge A,O", "is a borrower"),
        ("--drain O=1", "is a borrower"),
        ("--drain A=11", "only 10 EUR mn"),
        ("--drain A", "not an amount"),
        ("--drain 1,000", "--decimal"),
        ("--drain 1$", "cannot be converted"),
        ("--add-cost A", "cost is missing"),
        ("--add-cost A=much", "not a rate"),
        ("--new-r-min 5", "must be below"),
        ("--cut A --label title", 'no column "title"'),
    ],
)
def test_errors_are_one_message(options, message):
    result = CliRunner().invoke(app, f"compare {MARKET} {options}".split(), catch_exceptions=False)
    assert result.exit_code == 1 and not result.stdout
    assert message in result.stderr and len(result.stderr.splitlines()) == 1


COMMANDS = [
    "solve",
    "compare --drain 1",
    "exits",
    "steer --target 2",
    "design --target 2 --draws 20 --widths 1 --liquidity 1",
    "networks --degree 1 --draws 2",
]


@pytest.mark.parametrize(("command",), markets.combinations(COMMANDS, quick=3))
def test_the_unit_reaches_the_terminal_and_explained_workbooks(command, folder):
    assert "EUR mn" in run(f"{command} {MARKET} --out answers --format excel").stdout
    for path in (folder / "answers").iterdir():
        table, *_, columns = openpyxl.load_workbook(path)
        explained = {name: (unit, meaning) for name, unit, meaning in list(columns.values)[1:]}
        assert list(explained) == [cell.value for cell in table[1]]
        assert "EUR mn" in [unit for unit, _ in explained.values()]
        for header, cell in zip(table[1], table[2], strict=True):
            (span,) = (x for x in table.column_dimensions.values() if x.min <= cell.column <= x.max)
            assert span.width > len(header.value)
            assert cell.data_type != "f"
            if cell.data_type == "n" and cell.value is not None:
                assert cell.number_format != "General"


@pytest.mark.thorough
def test_cutting_off_a_large_one_of_the_us_banks():
    found = answer(
        "compare --id cert --label name --budget frepo --demand frepp --r-min 2.4 --r-max 3",
        "--cut=588",
        markets.public_file("fdic_2019q1.csv"),
        "--links",
        markets.public_file("synthetic_fdic_links.csv"),
    )
    figures = [found[x][y] for y in ("market_rate", "funding_cost") for x in ("before", "after")]
    assert_allclose(figures, [2.519, 2.516, 2.616, 2.633], atol=5e-4)
    assert found["banks"][0]["label"].startswith("Manufacturers and Traders")
