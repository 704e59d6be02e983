import errno

import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import lendjax as lj
from lendjax.tables import writing

NAMES = ["=1+1", "007", "@é", "{=A1}", "X", "Y"]
BANKS = pd.DataFrame({"bank": NAMES, "position": [10, 1, 20, 2, -6, -14]})


@pytest.fixture(scope="module")
def report():
    market = lj.tables.read(BANKS, r_min=1, r_max=4)
    return lj.tables.frames(market, lj.solve(market.game))


def test_frames_carry_names_and_sensitivities(report):
    assert report.lenders["bank"].tolist() == NAMES[:4]
    assert_allclose(report.lenders["shadow_price"], [0, 0.7, 0, 0.55])
    assert_allclose(report.lenders["d_rate_d_budget"], [0, -0.05, 0, -0.05])
    assert_allclose(report.borrowers["d_rate_d_demand"], 0.0075)
    assert_allclose(report.loans.set_index(["lender", "borrower"]).loc[("007", "Y")], [0.7, 1.85])
    assert report.market.loc[0, ["lenders", "constrained_lenders"]].tolist() == [4, 2]


def test_another_games_solution_is_refused():
    market = lj.tables.read(BANKS, r_min=1, r_max=4)
    with pytest.raises(ValueError, match="not that of"):
        lj.tables.frames(market, lj.solve(lj.steer(market.game, 2.0)))


def test_names_stay_text(report, tmp_path):
    writing.write_tables(
        {tmp_path / f"t.{kind}": report.lenders for kind in ("csv", "xlsx", "parquet")}
    )
    cells = openpyxl.load_workbook(tmp_path / "t.xlsx").active["A"][1:]
    assert [(cell.value, cell.data_type) for cell in cells] == [(name, "s") for name in NAMES[:4]]
    assert pd.read_csv(tmp_path / "t.csv")["bank"].tolist() == ["'=1+1", "007", "'@é", "{=A1}"]
    pd.testing.assert_frame_equal(pd.read_parquet(tmp_path / "t.parquet"), report.lenders)


def test_long_tables_go_on_over_several_sheets(report, tmp_path, monkeypatch):
    monkeypatch.setattr(writing, "_SHEET_ROWS", 3)
    writing.write_tables({tmp_path / "loans.xlsx": report.loans})
    sheets = pd.read_excel(tmp_path / "loans.xlsx", sheet_name=None, engine="calamine")
    assert_allclose(pd.concat(sheets.values())["amount"], report.loans["amount"])


def test_a_failed_write_changes_nothing(report, tmp_path, monkeypatch):
    def full(table, path, title):
        path.write_text("half")
        raise OSError(errno.ENOSPC, "No space left on device")

    (tmp_path / "a.csv").write_text("old")
    monkeypatch.setitem(writing._WRITERS, ".parquet", full)
    with pytest.raises(OSError, match="No space"):
        writing.write_tables(
            {tmp_path / "a.csv": report.market, tmp_path / "b.parquet": report.market}
        )
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_a_plain_game_gets_numbered_banks():
    game = lj.Game([10, 1], [6, 14], 1, [3, 4])
    report = lj.tables.frames(game, lj.solve(game))
    assert report.lenders[["market", "bank"]].to_numpy().tolist() == [
        [0, 0],
        [0, 1],
        [1, 0],
        [1, 1],
    ]
    assert report.loans["borrower"].tolist() == [0, 1] * 4
