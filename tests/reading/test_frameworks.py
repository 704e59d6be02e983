"""Tables with own floors, quotas and stigma, and loans with their rates."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import lendjax as lj
from tests import markets

HEADER = "bank,position,own_floor,quota,quota_rate,quota_2,quota_rate_2,stigma"
ROWS = "\nA,10,,4,2.5,2,1.5,\nB,1,0.75,,,,,\nC,20,,,2.5,,,\nX,-6,,,,,,0.25\nY,-14,,,,,,\n"


def assert_clean(game):
    assert_allclose(game.quotas, [[4, 2, 0], [0, 0, np.inf], [0, 0, 0]])
    assert_allclose(game.premiums, [[1.5, 0.5, 0], [0, 0, -0.25], [0, 0, 0]])
    assert_allclose(game.stigma, [0.25, 0])


def test_the_summary_names_each_column_that_is_used(read):
    market = read(HEADER + ROWS)
    assert_clean(market.game)
    assert all(f'{name} from "{name}"' in market.summary[0] for name in HEADER.split(",")[2:])
    assert not read.notes


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("Bank,Position,Own floor (%),Quota 1,Quota 1 rate,QUOTA2,Quota rate 2,Stigma" + ROWS, {}),
        (HEADER + ROWS + "Total,11,,4,,2,,\n", {}),
        ((HEADER + ROWS).replace(",", ";").replace(".", ","), {}),
        ((HEADER + ROWS).replace("0.25", "25bp").replace("C,20,,", "C,20,-,-"), {}),
        ((HEADER + ROWS).replace("0.25", "25"), {"unit": "stigma=bp"}),
        (
            "bank,position (EUR mn),own_floor,quota (EUR mn),quota_rate,quota_2 (EUR bn),"
            "quota_rate_2 (bp),stigma" + ROWS.replace(",2,1.5", ",0.002,150"),
            {},
        ),
        (
            "bank,position,a,b,c,d,e,f" + ROWS,
            {"own_floor": "a", "quota": ["b", "d"], "quota_rate": ["c", "e"], "stigma": "f"},
        ),
    ],
)
def test_as_people_save_it(text, options, read):
    assert_clean(read(text, **options).game)


def test_similar_columns_are_not_taken_and_empty_ones_change_nothing(read):
    game = read("bank,position,quota share,floor,stigma score\nA,5,1,2,3\nB,-4,1,2,3\n").game
    assert not game.has_frictions and "3 columns not used" in read.notes
    empty = read(HEADER + "\nA,5,,,,,,\nB,-4,,,,,,\n").game
    assert_allclose(lj.market_rate(empty), lj.market_rate(game))


def test_a_rate_that_is_the_floor_but_for_rounding_does_not_rise(read):
    game = read("bank,position,quota,quota_rate\nA,5,1,0.9999999999999999\nB,-4,,\n").game
    assert game.premiums == 0


def test_what_has_no_effect_is_noted(read):
    read("bank,position,quota,quota_rate\nA,5,1,\nB,-4,1,2\n")
    assert "quota but no rate" in read.notes and "nothing to lend" in read.notes


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("quota\nA,5,1\nB,-4,", 'no quota_rate.*`quota_rate`.*`ignore="quota"`'),
        ("quota_rate_2\nA,5,1\nB,-4,", "no quota_2"),
        ("stigma,Stigma (bp)\nA,5,,\nB,-4,1,1", "could both be the stigma"),
        ("quota,quota_rate\nA,5,-1,2\nB,-4,,", 'row 2, column "quota".*negative'),
        ("own_floor\nA,5,low\nB,-4,", 'row 2, column "own_floor".*not a rate'),
        ("quota,quota_rate\nA,5,1,0.5\nB,-4,,", 'row 2, column "quota_rate".*0.5 %.*1 %.*several'),
        ("own_floor,quota,quota_rate\nA,5,3,1,2\nB,-4,,,", '"quota_rate".*2 %.*3 %.*several'),
        ("stigma\nA,5,\nB,-4,-3", 'row 3, column "stigma".*no rate above the floor'),
        ("stigma\nA,5,\nB,-4,25", 'typically 25.*`unit="stigma=bp"`'),
        ("stigma\nA,5,\nB,-4,0.0025", "typically 0.0025"),
        ("own_floor\nA,5,75\nB,-4,", "typically 75"),
    ],
)
def test_faults_name_their_cause(text, message, read):
    with pytest.raises(ValueError, match=message):
        read(f"bank,position,{text}\n")


def test_published_rates_stay_through_a_history_and_each_market_has_its_own(read):
    banks = "bank,position,own_floor,stigma\nA,5,0.5,\nB,-4,,0.1\n"
    game = read(banks, corridor="date,floor,ceiling\n2020-01-01,1,4\n2020-02-01,2,4\n").game
    assert_allclose(game.premiums[:, 0, 0], [-0.5, -1.5])
    assert_allclose(lj.market_rate(game), (4.1 + 0.5) / 2)
    panel = "day,bank,position,own_floor\n1,A,5,0.5\n1,B,-4,\n2,C,1,\n2,A,5,0\n2,B,-4,\n"
    assert_allclose(read(panel, by="day").game.premiums[..., 0], [[-0.5, 0], [0, -1]])


LOANS = "lender,borrower,amount,rate\nA,X,1,2\nA,X,2,2.6\nB,X,1,240bp\nA,Y,2,3\nX,Y,1,\n"


@pytest.mark.parametrize("sparse", [False, True])
def test_loans_with_rates_are_the_equilibrium(sparse, read):
    market = read(exposures=LOANS, loan_rate="rate", sparse=sparse)
    loans = lj.tables.frames(market, market.game).loans.set_index(["lender", "borrower"])
    expected = {("A", "X"): 3, ("A", "Y"): 2, ("B", "X"): 1, ("X", "Y"): 1}
    assert loans["amount"].to_dict() == pytest.approx(expected)
    assert_allclose(loans["rate"].groupby("borrower").first(), [2.4, 3])
    assert "no rate" in read.notes and np.isinf(market.game.budgets).all()
    said = " ".join(market.summary)
    assert "demand of 2 borrowers, and the cost of 4 links" in said and "scenario rests on" in said


def test_headroom_bounds_the_inferred_game_and_each_market_is_inferred(read):
    both = "day," + LOANS.replace("\n", "\n1,").removesuffix("1,") + "2,B,Y,3,1.5\n"
    game = read(exposures=both, loan_rate="rate", headroom=2, by="day").game
    assert_allclose(lj.market_rate(game), [(4 * 2.4 + 3 * 3) / 7, 1.5])
    assert_allclose(game.budgets.sum(axis=1), [14, 6])


@pytest.mark.parametrize(("unit", "rate"), [("fraction", 2.5), ("%", 0.025)])
def test_a_unit_settles_rates_that_could_be_fractions(unit, rate, read):
    loans = "lender,borrower,amount,rate\nA,X,1,0.025\n"
    market = read(exposures=loans, loan_rate="rate", unit=f"rate={unit}")
    assert_allclose(lj.market_rate(market.game), rate)


def test_a_column_of_rates_without_the_option_is_pointed_out(read):
    read(exposures=LOANS)
    assert '`loan_rate="rate"`, demands and costs would be inferred' in read.notes


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (LOANS.replace(",3\n", ",4\n"), {}, 'mean rate of "Y", 4 %.*less than the ceiling'),
        (LOANS.replace(",3\n", ",\n"), {}, '"Y", which is missing'),
        (LOANS.replace(",3\n", ",high\n"), {}, 'row 5, column "rate"'),
        ("lender,borrower,amount,rate\nA,X,1,0.025\n", {}, '`unit="rate=fraction"`'),
        (LOANS, {"headroom": 0.5}, "below 1"),
        (LOANS, {"corridor": "date,floor,ceiling\n2020-01-01,1,4\n"}, "Give a `date`"),
    ],
)
def test_loans_that_no_game_explains(text, options, message, read):
    with pytest.raises(ValueError, match=message):
        read(exposures=text, loan_rate="rate", **options)


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_loans_of_the_us_banks_give_back_their_rate():
    banks, links = map(markets.public_file, ("fdic_2019q1.csv", "synthetic_fdic_links.csv"))
    corridor, columns = (
        {"r_min": 2.4, "r_max": 3, "sparse": True},
        {"budget": "frepo", "demand": "frepp"},
    )
    market = lj.tables.read(banks, links=links, id="cert", **columns, **corridor)
    report = lj.tables.frames(market, market.game)
    again = lj.tables.read(exposures=pd.DataFrame(report.loans), loan_rate="rate", **corridor)
    assert_allclose(lj.market_rate(again.game), report.market["market_rate"], atol=1e-8)
