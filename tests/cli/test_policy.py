"""`design`, and `stress --beyond`."""

import pandas as pd
import pytest
from numpy.testing import assert_allclose

from tests.cli.test_commands import MARKET, answer, folder, run  # noqa: F401


@pytest.mark.parametrize(
    "links", ["", pytest.param("--links links.csv", marks=pytest.mark.thorough)]
)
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


def test_design_in_words_and_as_a_figure(tmp_path):
    line = f"design {MARKET} --draws 50 --target 2,5 --widths 25bp;0,5 --liquidity 2"
    result = run(f"{line} --max-std 1bp --plot design.png")
    assert "volume cannot depend" in result.stdout and (tmp_path / "design.png").exists()
    assert "50 bp" in result.stdout and "The widest corridor" in result.stdout
    assert answer(f"{line} --plot design.svg") == answer(line)
    assert answer(f"{line} --max-std 1bp --volatility 0 --dropout 0")["choice"] is None
    assert "write 100bp" in run(f"{line} --widths 100").stderr


@pytest.mark.thorough
def test_a_panel_with_a_market_that_has_no_lender():
    market = "panel.csv --by day --r-min 0 --r-max 1 --draws 200"
    panel = answer(f"design {market} --target 2 --widths 1 --liquidity 1 --out tables")
    assert [entry["settings"][0]["std"] > 0 for entry in panel] == [True, False]
    assert pd.read_csv("tables/design.csv")["market"].tolist() == [x["market"] for x in panel]
    chances = [x["beyond"]["probability"] for x in answer(f"stress {market} --beyond 1")]
    assert_allclose(chances, [0.05, 1], 0.2)


def test_beyond_tells_the_story_by_name():
    line = f"stress {MARKET} --draws 2000 --beyond 390bp"
    found = answer(line)["beyond"]
    assert (found["rate"], found["tail"]) == (3.9, "upper") and found["market_rate"] >= 3.9
    assert 0 < found["standard_error"] < 0.1 * found["probability"] < 1e-5
    assert found["withdrawn"][:2] == ["$x$", "[bold]"] and found["common_factor"] <= 0
    story = run(f"stress {MARKET} --draws 2000 --beyond 3.5 --dropout 0").stdout
    assert "nobody" in story and "[bold]" in story and "\x1b" not in story
