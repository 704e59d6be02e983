"""`design`, and `stress --beyond`."""

import json
import math

import pandas as pd
import pytest
from numpy.testing import assert_allclose
from typer.testing import CliRunner

from lendjax.cli import app
from tests import oracles
from tests.cli.test_commands import MARKET, answer, folder, run  # noqa: F401


@pytest.mark.thorough
@pytest.mark.parametrize("links", ["", "--links links.csv"])
def test_stress_confirms_the_chosen_corridor(links):
    options = f"{links} --draws 50 --seed 3 --volatility 0.3"
    found = answer(f"design {MARKET} {options} --target 2.5 --max-std 5bp --out tables")
    assert len(found["settings"]) == 25 and found["settings"][13]["width"] == 3
    table = pd.read_csv("tables/design.csv")
    pd.testing.assert_frame_equal(table, pd.DataFrame(found["settings"]))
    for corridor in (found["settings"][11], found["choice"]):
        ends = f"--r-min {corridor['r_min']} --r-max {corridor['r_max']}"
        again = answer(f"stress banks.csv {ends} {options}")
        seen = again["market_rate"]["mean"], again["market_rate"]["std"], again["volume"]["mean"]
        assert_allclose(seen, [2.5, corridor["std"], corridor["volume"]], 1e-8)
    assert_allclose(found["choice"]["std"], 0.05, 1e-8)


@pytest.mark.thorough
def test_design_in_words_and_as_a_figure(tmp_path):
    line = f"design {MARKET} --draws 50 --target 2,5 --widths 25bp;0,5 --liquidity 2"
    result = run(f"{line} --max-std 1bp --plot design.png")
    assert "volume cannot depend" in result.stdout and (tmp_path / "design.png").exists()
    assert "50 bp" in result.stdout and "The widest corridor" in result.stdout
    assert answer(f"{line} --plot design.svg") == answer(line)
    assert answer(f"{line} --max-std 1bp --volatility 0 --dropout 0")["choice"] is None
    curve = answer(line)["settings"][0]["todays_rate"]
    (today,) = answer(f"design {MARKET} --draws 50 --target 2 --widths 3 --liquidity 2")["settings"]
    assert_allclose(curve, 2 + 1 - today["r_min"])  # the corridor shifted back to today's floor
    assert f"{curve:.4f}" in result.stdout.partition("The demand for reserves")[2]
    assert "write 100bp" in run(f"{line} --widths 100").stderr


@pytest.mark.thorough
def test_a_panel_with_a_market_that_has_no_lender():
    market = "panel.csv --by day --r-min 0 --r-max 1 --draws 200"
    panel = answer(f"design {market} --target 2 --widths 1 --liquidity 1 --out tables")
    assert [entry["settings"][0]["std"] > 0 for entry in panel] == [True, False]
    assert pd.read_csv("tables/design.csv")["market"].tolist() == [x["market"] for x in panel]
    chances = [x["beyond"]["probability"] for x in answer(f"stress {market} --beyond 1")]
    assert_allclose(chances, [0.05, 1], 0.2)


@pytest.mark.thorough
def test_beyond_tells_the_story_by_name():
    line = f"stress {MARKET} --draws 2000 --beyond 390bp"
    found = answer(line)["beyond"]
    assert (found["rate"], found["tail"]) == (3.9, "upper") and found["market_rate"] >= 3.9
    assert 0 < found["standard_error"] < 0.1 * found["probability"] < 1e-5
    assert found["withdrawn"][:2] == ["$x$", "[bold]"] and found["common_factor"] <= 0
    story = run(f"stress {MARKET} --draws 2000 --beyond 3.5 --dropout 0").stdout
    assert "nobody" in story and "[bold]" in story and "\x1b" not in story


@pytest.mark.thorough
def test_the_storys_percentages_give_its_rate():
    found = answer(f"stress {MARKET} --draws 2000 --beyond 3.5 --dropout 0 --volatility 0.6")
    story, amounts = found["beyond"], {}
    own = {bank["bank"]: bank["change"] for bank in story["banks"]}
    sides = {"common_change": {"[bold]": 10, "\x1b[31mB": 1, "$x$": 20, "=1+1": 2}}
    for side, banks in (sides | {"common_demand_change": {"X": 6, "Y": 14}}).items():
        amounts[side] = [size * (1 + own.get(bank, story[side])) for bank, size in banks.items()]
    assert_allclose(oracles.exact(*amounts.values(), 1, 4)[1], story["market_rate"])
    both = (1 + story["common_change"]) * (1 + story["common_demand_change"])
    assert_allclose(both, math.exp(-(0.6**2)))


@pytest.mark.parametrize(
    ("text", "widths", "noted"),
    [
        ("25,50bp", [0.25, 0.5], True),
        ("0,5;2;12,5bp", [0.005, 0.02, 0.125], True),
        ("0.25,1,150bp", [0.25, 1, 1.5], True),
        ("50bp,2", [0.5, 2], True),
        ("2%,50bp", [2, 0.5], False),
        ("1,2", [1, 2], False),
    ],
)
def test_a_unit_at_the_end_of_a_list(text, widths, noted):
    result = run(f"design {MARKET} --draws 50 --target 2 --liquidity 1 --json --widths {text}")
    assert [setting["width"] for setting in json.loads(result.stdout)["settings"]] == widths
    assert ("is read as" in result.stderr) == noted


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        (f"design {MARKET} --target 2 --draws 50 --widths 1e308", "a width that float64 can"),
        ("stress banks.csv --r-min 0 --r-max 1e308", "a width that float64 can"),
        (f"stress {MARKET} --draws 2000 --beyond -1e300", "nearest was 1.6."),
    ],
)
def test_an_absurd_number_is_named_as_the_cause(line, cause):
    result = CliRunner().invoke(app, line.split(), catch_exceptions=False)
    assert result.exit_code == 1 and cause in result.stderr
