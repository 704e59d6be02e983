import pandas as pd
import pytest
from numpy.testing import assert_allclose

import lendjax as lj
from tests import oracles

BANKS = pd.DataFrame(
    {
        "bank": list("ABCEOR"),
        "name": ["Alder", "Twin", "Cedar", "Twin", "Oak", ""],
        "position (EUR bn)": [10, 1, 20, 2, -6, -14],
    }
)


def read(banks=BANKS, **options):
    return lj.tables.read(banks, label="name", r_min=1, r_max=4, **options)


def test_labels_and_the_unit_are_read():
    market = read()
    assert market.unit == "EUR bn" and market.lenders == list("ABCE")
    assert list(market.names.values()) == ["Alder", "Twin", "Cedar", "Twin", "Oak", "R"]
    plain = lj.tables.read(pd.DataFrame({"id": ["A", "B"], "position": [1, -1]}), r_min=1, r_max=4)
    assert plain.unit is plain.names is None


def test_frames_label_a_changed_game():
    market = read()
    report = lj.tables.frames(market, lj.merge(market.game, [2, 0]))
    assert report.lenders["lent"].tolist() == pytest.approx([0, 1, 8.5, 2])
    assert report.loans.iloc[-1, :4].tolist() == ["E", "Twin", "R", "R"]
    with pytest.raises(ValueError, match="must keep the batch shape"):
        lj.tables.frames(market, lj.Game([1], [1], 0, 1))


def test_a_second_table_is_matched_by_name():
    later = BANKS.assign(**{"position (EUR bn)": [10, 3, 20, 2, -6, -14]})[::-1]
    found = lj.tables.compare(read(), read(later))
    loans, rate, _ = oracles.exact([10, 3, 20, 2], [6, 14], 1, 4)
    assert found.lenders["bank"].tolist() == list("ABCE")
    assert_allclose(found.lenders["lent_after"], loans.sum(axis=1))
    assert_allclose(found.borrowers["rate_after"], rate)
    assert f"1.8500  {rate:.4f}" in repr(found) and "volume (EUR bn)" in repr(found)


def test_other_banks_or_units_are_refused():
    with pytest.raises(ValueError, match="only one of the two has A"):
        lj.tables.compare(read(), read(BANKS[1:]))
    with pytest.raises(ValueError, match="in EUR mn after"):
        lj.tables.compare(read(), read(BANKS.rename(columns=lambda x: x.replace("bn", "mn"))))
    with pytest.raises(ValueError, match="conduct must be"):
        lj.tables.compare(read(), read(), conduct="bertrand")


def test_each_market_of_a_panel_keeps_its_own_labels():
    panel = pd.concat([BANKS.assign(year="x"), BANKS[2:].assign(year="y", name="Other")])
    markets = read(panel, by="year")
    found = lj.tables.compare(markets, markets.game.replace(r_max=5.0))
    assert found.lenders["label"].tolist() == ["Alder", "Twin", "Cedar", "Twin", "Other", "Other"]
    assert found.market[["market", "case"]].sum(axis=1).tolist() == [
        "xbefore",
        "xafter",
        "ybefore",
        "yafter",
    ]
    assert_allclose(found.market["market_rate"], [1.85, 1 + 4 * 17 / 60, 2.35, 2.8])
