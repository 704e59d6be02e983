"""Stata's dates and value labels."""

import pandas as pd
import pytest

from lendjax.reading.formats import frames
from lendjax.tables import read
from tests.reading.formats.samples import BANKS

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


@pytest.mark.parametrize(
    ("style", "ceiling"), [("td", 1), ("tm", 2), ("tq", 3), ("th", 4), ("ty", 5)]
)
def test_a_stata_period_gets_the_corridor_of_its_last_day(tmp_path, style, ceiling):
    panel = BANKS.assign(at=pd.Timestamp("2020-01-01"))
    panel.to_stata(tmp_path / "a.dta", write_index=False, convert_dates={"at": style})
    days = [f"2020-{day}" for day in ("01-01", "01-31", "03-31", "06-30", "12-31")]
    corridor = pd.DataFrame({"date": days, "floor": 0, "ceiling": [1, 2, 3, 4, 5]})
    assert read(tmp_path / "a.dta", by="at", corridor=corridor).game.r_max == ceiling


def test_statas_value_labels_and_elapsed_days(tmp_path):
    labels = {"bank": {1: "Ash", 2: "Fir"}, "kind": {1: "x", 2: "x"}}
    banks = BANKS.assign(bank=[1, 2, 3], kind=[1, 2, 2])
    banks.to_stata(tmp_path / "a.dta", write_index=False, value_labels=labels)
    corridor = pd.DataFrame({"date": [18262, 21915], "floor": 0, "ceiling": [1, 2]})
    corridor.to_stata(tmp_path / "b.dta", write_index=False)
    market = read(tmp_path / "a.dta", corridor=tmp_path / "b.dta")
    assert market.labels == ["2009-12-31", "2020-01-01"]
    assert (market.lenders[0], market.borrowers[0]) == (["Ash", "Fir"], ["3"])


def restyled(path, frame, style):
    """A Stata file whose one column of floats has this format."""
    frame.to_stata(path, write_index=False, version=118)
    path.write_bytes(path.read_bytes().replace(b"%10.0g", style.ljust(6, b"\0")))
    return path


@pytest.mark.parametrize(
    ("style", "count", "day"),
    [(b"%-td", 2020, "1965-07-13"), (b"%-tw", 2020, "1998-11-05"), (b"%-tq", 240, "2020-01-01")],
)
def test_statas_left_aligned_dates(tmp_path, style, count, day):
    corridor = pd.DataFrame({"date": [float(count)], "floor": 0, "ceiling": 1})
    assert read(BANKS, corridor=restyled(tmp_path / "a.dta", corridor, style)).labels == [day]


def test_statas_business_days_are_no_years(tmp_path):
    corridor = pd.DataFrame({"date": [2020.0], "floor": 0, "ceiling": 1})
    with pytest.raises(ValueError, match="counts business days"):
        read(BANKS, corridor=restyled(tmp_path / "a.dta", corridor, b"%tbx"))


def test_a_value_label_on_an_amount(tmp_path):
    def budgets(positions, labels):
        banks = BANKS.assign(position=positions)
        banks.to_stata(tmp_path / "a.dta", write_index=False, value_labels={"position": labels})
        return read(tmp_path / "a.dta", r_min=0, r_max=1).game.budgets.tolist()

    assert budgets([0, 50, -8], {0: "none"}) == [50]
    assert budgets([1, 2, 3], {1: "-8", 2: "1.5", 3: "7"}) == [1.5, 7]
    with pytest.raises(ValueError, match='"not reported" is not a number'):
        budgets([999, 50, -8], {999: "not reported"})


def test_stata_without_pandas_private_names(tmp_path, monkeypatch):
    class Public:
        def __init__(self, *args, **options):
            self.reader = pd.io.stata.StataReader(*args, **options)

        def __enter__(self):
            return self

        def __exit__(self, *_):
            pass

        def __getattr__(self, name):
            return getattr(self.reader, name.replace("_", "hidden", name.startswith("_")))

    monkeypatch.setattr(frames, "StataReader", Public)
    labels = {"bank": {1: "Ash", 2: "Fir"}}
    BANKS.assign(bank=[1, 2, 3]).to_stata(tmp_path / "a.dta", value_labels=labels)
    with pytest.warns(UserWarning, match="hides Stata's formats"):
        assert read(tmp_path / "a.dta", r_min=0, r_max=1).lenders == ["Ash", "Fir"]
