import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from lendjax.tables import frames, read
from tests import markets

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

BANKS = pd.DataFrame({"bank": ["Alder", "Crédit", "Oak", "Elm"], "position": [5, 6, -7, -8]})


def file(tmp_path, text):
    (tmp_path / "table.csv").write_text(text, encoding="utf-8")
    return tmp_path / "table.csv"


def linked(tmp_path, text):
    return read(BANKS, links=file(tmp_path, text), r_min=0, r_max=1).game


def test_limits_close_unlisted_pairs_and_an_empty_limit_is_none(tmp_path):
    rows = "Alder,Oak,2,5bp\nOak,Elm,1,0\nCre\u0301dit,Elm,,\n"
    with pytest.warns(UserWarning, match=r"1 link not used.*row 3"):
        game = linked(tmp_path, f"lender,borrower,limit,cost\n{rows}")
    assert_array_equal(game.limits, [[2, 0], [0, np.inf]])
    assert_array_equal(game.costs, [[0.05, 0], [0, 0]])


def test_costs_alone_close_nothing(tmp_path):
    game = linked(tmp_path, "Lender;Borrower;Cost (bp)\nAlder;Elm;-12,5\n")
    assert game.limits is None
    assert_array_equal(game.costs, [[0, -0.125], [0, 0]])


def test_links_in_a_panel_hold_everywhere_or_in_their_own_market():
    panel = pd.concat([BANKS.assign(day="a"), BANKS[::-1].assign(day="b")])
    links = pd.DataFrame({"lender": ["Alder"], "borrower": "Oak", "limit": 3})
    shared, own = (
        read(panel, by="day", links=table, r_min=0, r_max=1).game.limits
        for table in (links, links.assign(day="b"))
    )
    assert_array_equal(shared, [[[3, 0], [0, 0]], [[0, 0], [0, 3]]])
    assert_array_equal(own, [[[0, 0], [0, 0]], [[0, 0], [0, 3]]])


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("Aldr,Oak,1", r'row 2, column "lender": "Aldr" is not in .* Did you mean "Alder"'),
        ("Alder,Oak,1\nAlder,Oak,2", "row 3.*listed twice"),
        ("Alder,Oak,-1", "is negative"),
        ("Alder,Oak,1\nAlder,Ulm,", r'row 3, column "borrower"'),
    ],
)
def test_wrong_links(tmp_path, rows, message):
    with pytest.raises(ValueError, match=message):
        linked(tmp_path, f"lender,borrower,limit\n{rows}\n")


@pytest.mark.parametrize(
    ("typed", "rate"),
    [("2.4", 2.4), ("2,4", 2.4), ("2.4 %", 2.4), ("240bp", 2.4), ("-0.5", -0.5), ("−50 bps", -0.5)],
)
def test_typed_rates(typed, rate):
    assert read(BANKS, r_min=typed, r_max=9).game.r_min == rate


@pytest.mark.thorough
@pytest.mark.parametrize(
    "days",
    [
        ("2014-06-11", "2016-03-16"),
        ("11/06/2014", "16/03/2016"),
        ("6/11/14", "3/16/16"),
        ("11.06.2014", "16.03.2016"),
        ("11 Jun 2014", "16-Mar-16"),
        ("June 11th, 2014", "Wed, March 16, 2016"),
        ("20140611", "2016-03-16T00:00:00Z"),
        ("41801", "42445"),
        ("11. Juni 2014", "16. Mrz 2016"),
        ("11 de junio de 2014", "16 de marzo de 2016"),
        ("2014년 6월 11일", "２０１６年３月１６日"),
    ],
)
def test_dates_in_any_spelling_newest_first(tmp_path, days):
    path = file(tmp_path, f"Date;Floor;Ceiling\n{days[1]};-0,4;0,25\n{days[0]};-0,1;0,4\n")
    assert read(BANKS, corridor=path).labels == ["2014-06-11", "2016-03-16"]
    assert read(BANKS, corridor=path, date="2016-03-15").game.r_min == -0.1
    assert read(BANKS, corridor=path, date="2016-03-16").game.r_min == -0.4


def test_korean_dates_with_short_years(tmp_path):
    path = file(tmp_path, "Date;Floor;Ceiling\n14년 6월 11일;0;1\n16년 3월 16일;0;2\n")
    assert read(BANKS, corridor=path, date_order="ymd").labels == ["2014-06-11", "2016-03-16"]


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        ("03/04/2020,0,1", {}, r'row 2, column "date": "03/04/2020" is ambiguous.*`date_order'),
        ("13/04/2020,0,1\n04/13/2020,0,1", {}, "Write dates one way"),
        ("2020-02-30,0,1", {}, "is not a date"),
        ("2020-01-01,0,1\n2020-01-01,0,2", {}, "row 3.*repeated with other rates"),
        ("2020-01-01,1,0", {}, "row 2.*swapped"),
        ("2020-01-01,low,1", {}, '"low" is not a rate'),
        ("2020-01-01,0,1", {"date": "2019-12-31"}, "starts on 2020-01-01"),
        ("2020-01-01,0,1", {"date": "03/04/2020"}, "is ambiguous"),
        ("2020-01-01,0,1", {"r_min": 0}, "either `corridor`"),
    ],
)
def test_wrong_corridors(tmp_path, rows, options, message):
    with pytest.raises(ValueError, match=message):
        read(BANKS, corridor=file(tmp_path, f"date,floor,ceiling\n{rows}\n"), **options)


@pytest.mark.parametrize(
    ("days", "order", "last"),
    [
        ("24/08/01 25/01/27 25/12/22 26/02/03", None, "2026-02-03"),
        ("01/08/24 27/01/25 22/12/25 03/02/26", None, "2026-02-03"),
        ("11/05/2024 12/01/2024 01/02/2025", None, "2025-01-02"),
        ("24.08.01 25.01.27", "ymd", "2025-01-27"),
        ("dez/24 fev/25", None, "2025-02-01"),
        ("5-listopada-2024 6-grudnia-2024 7-listopada-2025", None, "2025-11-07"),
        ("5-listopada-2024 6-prosinca-2024 7-listopada-2025", None, "2025-10-07"),
        ("24/08/01 25/01/27", None, None),
        ("03/04/2020 01/02/2021 05/06/2020", None, None),
        ("5-listopada-2024", None, None),
    ],
)
def test_the_only_reading_of_dates(tmp_path, days, order, last):
    rows = "".join(f"{day},{k},99\n" for k, day in enumerate(days.split()))
    path = file(tmp_path, f"date,floor,ceiling\n{rows}")
    if last is None:
        with pytest.raises(ValueError, match=r"ambiguous|not a date"):
            read(BANKS, corridor=path)
    else:
        market = read(BANKS, corridor=path, date_order=order)
        assert market.labels[-1] == last and f"from {market.labels[0]} to" in str(market.summary)


def test_nil_closes_a_link_and_null_leaves_it_open(tmp_path):
    game = linked(tmp_path, "lender,borrower,limit,cost\nAlder,Oak,Nil,NULL\nAlder,Elm,NULL,Nil\n")
    assert game.limits[0].tolist() == [0, np.inf] and not game.costs.any()


def test_a_dated_panel_takes_each_markets_own_corridor(tmp_path):
    path = file(tmp_path, "date,floor,ceiling\n2020-01-01,0,1\n2020-03-15,,2\n")
    panel = pd.concat([BANKS.assign(day=day) for day in ("03/04/2020", "04/03/2020")])
    for order, ceilings in (("dmy", [2, 1]), ("mdy", [1, 2])):
        game = read(panel, by="day", corridor=path, date_order=order).game
        assert game.r_max.tolist() == ceilings and game.r_min.tolist() == [0, 0]


def test_the_central_banks_own_downloads():
    game = read(BANKS, corridor=markets.public_file("ecb_key_rates.csv"), date="2016-06-30").game
    assert (game.r_min, game.r_max) == (-0.4, 0.25)
    h15 = markets.public_file("fed_h15_monthly.csv")
    for floor, ceiling in (("RIFSPFF_N.M", "RIFSRP_F02_N.M"), ("federal funds", "primary credit")):
        game = read(BANKS, corridor=h15, floor=floor, ceiling=ceiling, date="2021-02-10").game
        assert (game.r_min, game.r_max) == (0.08, 0.25)


def test_a_pair_repeats_only_as_several_lines():
    banks = pd.DataFrame({"day": [1, 1, 2, 2], "bank": list("ABAB"), "position": [9, -8, 9, -8]})
    lines = {"day": [1, 2, 1], "limit": [9, 9, 1], "cost": [0.5, 0.25, 0]}
    links = pd.DataFrame({"lender": "A", "borrower": "B", **lines})
    options = {"links": links, "by": "day", "r_min": 0, "r_max": 1}
    with pytest.raises(ValueError, match=r"listed twice.*`several_lines=True`"):
        read(banks, **options)
    market = read(banks, **options, several_lines=True)
    assert market.game.limits.tolist() == [[9, 1], [9, 0]]
    assert frames(market, market.game).loans["amount"].tolist() == pytest.approx([2, 3])
    with pytest.raises(ValueError, match=r"listed twice for this lender\. Keep one row\.$"):
        read(banks, **options | {"links": links.drop(columns="limit")}, several_lines=True)
