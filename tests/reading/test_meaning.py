"""Each column and row is used or named."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import lendjax as lj
from tests import markets
from tests.reading.samples import BANKS, CLEAN, ROWS, sizes


@pytest.mark.parametrize(
    ("banks", "said"),
    [
        (BANKS, ""),
        (BANKS + "Banking sector,23,42\n", '"Banking sector"'),
        (BANKS + "All institutions,24,41\n", '"All institutions"'),
        (f"bank,budget,demand\nAll banks,23,42\n{ROWS}", '"All banks"'),
        (BANKS.replace("Fir", "Large banks,15,1\nFir") + "Small banks,8,41\n", '"Large banks"'),
        (
            BANKS.replace("Ash", "State banks,15,1\nAsh").replace("Fir", "Foreign banks,8,41\nFir"),
            "State",
        ),
        (BANKS.replace("Fir", " - of which: overnight,2,1\nFir"), "parts of the row above"),
        (f"bank,budget,demand\n(1),(2),(3)\n{ROWS}", "numbers of the columns"),
        (f"bank,budget,demand\nA,1,2\n{ROWS}", "numbers of the columns"),
        (f"bank,budget,demand\nName,Lent for 1 day,Borrowed for 1 day\n{ROWS}", "headings"),
        (BANKS.replace(",0", ",NA"), "with NA"),
        (f'"budget","demand"\n{ROWS}', ""),
        (
            '"bank" "budget" "demand"\n'
            + "".join(
                f'"{k + 1}" {row}\n' for k, row in enumerate(ROWS.replace(",", " ").splitlines())
            ),
            "column 1, which has no header",
        ),
        (BANKS.replace("\n", ",x\n"), '1 column not used: "x"'),
        (BANKS.replace("\n", ",x" * 9 + "\n"), "9 columns not used."),
    ],
)
def test_banks_among_other_rows_and_columns(read, banks, said):
    assert sizes(read(banks)) == CLEAN
    assert said in read.notes and bool(said) == bool(read.notes)


def test_real_banks_that_resemble_aggregates_stay(read):
    assert read("bank,position\nAsh,1\nFir,2\nOak,3\nYew,-9\n").lenders == ["Ash", "Fir", "Oak"]
    assert read(BANKS + "Total foreign,4,0\n").lenders[-1] == "Total foreign"
    assert "kept as banks" in read.notes
    assert read("id,budget,demand\n1,2,3\n2,5,0\n").borrowers == ["1"]
    assert read(BANKS + "Other banks,4,0\nAll banks,27,42\n").lenders[-1] == "Other banks"


def test_a_row_in_doubt_is_settled_by_a_flag(read):
    row, name = "All banks,90,42", "All banks"
    with pytest.raises(ValueError, match=f'row 7, column "bank": "{name}" .* `drop.* `keep'):
        read(BANKS + row)
    assert sizes(read(BANKS + row, drop=name)) == CLEAN
    assert name in (kept := read(BANKS + row, keep=name)).lenders + kept.borrowers


def test_units_across_columns_and_files(read):
    banks = "Liquidity (EUR millions)\nbank,budget,demand_eur_bn\nAsh,12,0\nYew,0,0.03\n"
    market = read(banks, links="lender,borrower,limit,cost\n,,€ '000,bp\nAsh,Yew,2500,15\n")
    assert sizes(market) == ([12], [30]) and market.summary[-1] == "Amounts are in EUR mn."
    assert (market.game.limits.item(), market.game.costs.item()) == (2.5, 0.15)


@pytest.mark.parametrize(
    ("banks", "links", "message"),
    [
        ("bank,position (EUR)\nA,1\nB,-1", "limit (USD)\nA,B,1", "is in USD, so it is not in EUR"),
        ("bank,position (EUR)\nA,1\nB,-1", "limit\nA,B,£1", '"£1" is not in EUR'),
        ("bank,position,ccy\nA,1,EUR\nB,-1,USD", "limit\nA,B,1", 'row 3.*`ignore="ccy"'),
        ("bank,budget (bn),demand (mn)\nA,1,0\nB,0,1", "limit\nA,B,1", "has no unit"),
        ("bank,position\nA,1\nB,-1", "limit (%)\nA,B,1", "is in percent"),
        ("bank,position\nA,1\nB,-1", "limit,spread\nA,B,1,1", 'may be the cost.* `cost="spread"'),
        ("bank,position\nA,1\nB,-1", "cost,limti\nA,B,1,1", "may be the limit"),
        ("bank,position\nA,1\nB,-1", "x\nA,B,1", 'no column "limit" or "cost"'),
        ("bank,position\nA,1\nB,-1", "limit,cost\nA,B,1", "row 2.*cut short"),
    ],
)
def test_what_could_change_the_answer_is_refused(read, banks, links, message):
    with pytest.raises(ValueError, match=message):
        read(banks, links=f"lender,borrower,{links}\n")


def test_units_that_need_no_conversion(read):
    assert sizes(read(f"bank,budget (%),demand (%)\n{ROWS}")) == CLEAN
    panel = "land,bank,position,currency\nx,A,1,EUR\nx,B,-2,EUR\ny,A,-3,USD\n"
    assert read(panel, by="land").game.demands.tolist() == [[2], [3]]
    scaled = panel.replace("currency", "unit").replace("EUR", "mn").replace("USD", "bn")
    assert read(scaled, by="land", links="lender,borrower,limit\nA,B,1\n").game.limits.sum() == 1
    with pytest.raises(ValueError, match="a unit per market"):
        read(scaled, by="land", links="lender,borrower,limit (mn)\nA,B,1\n")


def test_an_index_without_a_name_is_the_first_column(read):
    links = pd.DataFrame({"borrower": ["Yew"], "limit": [3]}, ["Ash"])
    assert read(links=links).game.limits[0].tolist() == [0, 3]


def test_flags_settle_the_columns_of_links(read):
    links = "p,q,line,spread\nAsh,Yew,3,0.5\n"
    game = read(links=links, lender="p", borrower="q", limit="line", ignore="spread").game
    assert game.costs is None and game.limits[0].tolist() == [0, 3]
    assert np.isinf(read(links="lender,borrower\nAsh,Yew\n").game.limits).sum() == 1


def test_matrices_of_limits(read):
    listed = read(links="lender,borrower,limit\nAsh,Yew,3\nFir,Lime,4\n").game.limits
    frame = pd.DataFrame([[3, 0], [0, 4]], ["Ash", "Fir"], ["Yew", "Lime"])
    for matrix in (
        ",Yew,Lime\nAsh,3,\nFir,-,4\n",
        "Lines\n\nfrom \\ to,Lime,Yew,Total\nFir (F),4,0,4\nAsh,0,3,3\nTotal,4,3,7\n",
        '"Yew","Lime"\n"Ash",3,NA\n"Fir",0,4\n',
        frame,
    ):
        assert_allclose(read(links=matrix).game.limits, listed)
    for matrix, message in (
        (",Yew,Lima\nAsh,3,1\n", 'column "Lima" is not in .* "Lime"'),
        (",Yew,Lime\nAsh,3,much\n", 'row 2, column "Lime": "much"'),
        ("borrower,Ash,Fir\nYew,3,1\n", "Transpose it"),
        ("Costs in bp\n,Yew,Lime\nAsh,3,1\n", "a matrix holds limits"),
    ):
        with pytest.raises(ValueError, match=message):
            read(links=matrix)


def test_exposures_as_a_list_or_a_matrix(read):
    listed = "lender,borrower,amount\nA,B,1\nB,C,4\nA,B,2\nC,A,5\nC,C,9\n"
    for exposures in (listed, "country,C,A,B\nA:Aland,0,0,3\nB:Beland,4,0,0\nC:Celand,9,5,0\n"):
        market = read(exposures=exposures, headroom=2)
        assert market.lenders == market.borrowers == list("ABC") and "to itself" in read.notes
        assert sizes(market) == ([3, 4, 5], [5, 3, 4])
        assert market.game.limits.tolist() == [[0, 6, 0], [0, 0, 8], [10, 0, 0]]
    dated = "lender,borrower,amount,date\nA,B,1,2020-01-01\nA,B,2,2020-07-01\n"
    with pytest.raises(ValueError, match=r'row 3.*`by="date"'):
        read(exposures=dated)
    corridor = "date,floor,ceiling\n2020-01-01,0,1\n2020-05-01,0,2\n"
    panel = read(exposures=dated, by="date", corridor=corridor, sparse=True).game
    assert (panel.limits.tolist(), panel.r_max.tolist()) == ([[1], [2]], [1, 2])
    with pytest.raises(ValueError, match='"Oak", "OAK" differ only'):
        read(exposures="lender,borrower,amount\nOak,Ash,1\nAsh,OAK,2\n")
    with pytest.raises(ValueError, match='no column "lender"'):
        read(exposures="from,to,weight\n1,2,5\n2,3,4\n")


def test_the_bis_claims_and_freds_target_range():
    claims = markets.public_file("bis_claims_2022q4.csv")
    for headroom, rate in ((1, 1.5724186124), (1.5, 1.4892682050)):
        game = lj.tables.read(exposures=claims, headroom=headroom, r_min=1, r_max=4).game
        assert_allclose(lj.market_rate(game), rate, rtol=0, atol=1e-9)
    files = [markets.public_file(f"fred_target_{end}.csv") for end in ("upper", "lower")]
    game = lj.tables.read(exposures=claims, corridor=files, date="2019-03-31").game
    assert (game.r_min, game.r_max) == (2.25, 2.5)


def test_netting_counts_the_links_that_it_removes_and_gross_keeps_them(read):
    links = "lender,borrower,limit\nAsh,Fir,1\nYew,Lime,2\nAsh,Yew,3\nFir,Fir,4\n"
    assert read(links=links, sparse=True).game.limits.tolist() == [3]
    assert "2 links removed by netting, 50% of all" in read.notes
    market = read(links=links, sparse=True, gross=True)
    assert sizes(market) == ([12, 3, 7, 1], [1, 2, 9, 30]) and market.netted == 0
    assert market.game.limits.tolist() == [1, 3, 2] and "lends to itself" in read.notes
    assert np.argwhere(read(gross=True).game.limits == 0).tolist() == [[1, 0], [2, 1], [3, 3]]


def test_a_network_too_large_for_a_matrix():
    names = np.arange(30_000).astype(str)
    banks = pd.DataFrame({"bank": names, "position": np.resize([1, -1], names.size)})
    links = pd.DataFrame({"lender": names[::2], "borrower": names[1::2], "limit": 1})
    for sparse in (True, None):
        assert (
            len(lj.tables.read(banks, links=links, sparse=sparse, r_min=0, r_max=1).game.links)
            == 15_000
        )


SDMX = "KEY,SERIES,KIND,TIME_PERIOD,OBS_VALUE,TITLE,UNIT_MULT\n" + "".join(
    f"FM.{code}.{kind},{code},{kind},2020-01-0{day},{value},{title},0\n"
    for code, kind, value, title in (
        ("DFR", "CHG", 0.25, "Deposit facility - Change"),
        ("DFR", "LEV", 1, "Deposit facility - Level"),
        ("MLFR", "LEV", 4, "Marginal lending facility - Level"),
    )
    for day in (1, 2)
)


@pytest.mark.parametrize(
    ("corridor", "options"),
    [
        ("date,floor_bp,ceiling in %\n2020-01-01,100,4\n", {}),
        ("date,floor,ceiling\nUnit,bp,bp\n2020-01-01,100,400\n", {}),
        ("Year,Month,floor,ceiling\n2020,Jan,1,4\n,Apr,0,2\n", {}),
        ("Day,Month,Year,floor,ceiling\n1,3,2020,1,4\n20,3,2020,0,2\n", {}),
        (
            "Date,Valid from,floor,ceiling\n2020-01-01,2020-01-08,1,4\n2020-03-12,2020-03-18,0,2\n",
            {},
        ),
        ("date,DFR change,DFR level,MLFR level\n2020-01-01,0.25,1,4\n", {}),
        ("date,floor,ceiling\n2000-01-01,3,2\n2020-01-01,1,4\n", {}),
        (["DATE,HI\n2020-02-01,4\n", "DATE,LO\n2020-01-01,1\n"], {"floor": "LO", "ceiling": "HI"}),
        (["date,floor,ceiling\n2020-01-01,1,4\n", "date,floor,ceiling\n2019-01-01,0,2\n"], {}),
        ("DATE,IUDBEDR\n2020-01-01,2\n", {"spreads": "-100bp,2%"}),
        ("date,a,b\n2020-01-01,9,2\n", {"spreads": (-1, 2), "rate": "b"}),
        (SDMX, {}),
        (SDMX, {"floor": "DFR,LEV", "ceiling": "marginal lending"}),
        (SDMX, {"spreads": "0,3", "rate": "FM.DFR.LEV"}),
    ],
)
def test_corridors_in_every_form(read, corridor, options):
    game = read(corridor=corridor, date="2020-03-15", **options).game
    assert (game.r_min, game.r_max) == (1, 4)


@pytest.mark.parametrize(
    ("corridor", "options", "message"),
    [
        ("date,DFR change,MLFR\n2020-01-01,0.25,4\n", {}, '"DFR change" does not hold the level'),
        ("date,floor,ceiling\n,Change,Level\n2020-01-01,1,4\n", {}, "does not hold the level"),
        ("date,Value date,floor,ceiling\n2020-01-01,2020-04-01,1,4\n", {}, "`ignore"),
        ("date,floor,ceiling\n2020-01-01,3,2\n2021-01-01,1,4\n", {}, "row 2.*swapped"),
        (["date,floor\n2020-01-01,1\n"] * 2, {}, "no file has the ceiling"),
        ("date,rate\n2020-01-01,1\n", {"spreads": "25bp,25bp"}, "first must be lower"),
        (SDMX, {"floor": "LEV"}, "several series could be the floor"),
        (SDMX, {"floor": "CHG"}, "a change, not a level"),
        (SDMX, {"floor": "EONIA"}, 'no series "EONIA"'),
    ],
)
def test_corridors_in_doubt(read, corridor, options, message):
    with pytest.raises(ValueError, match=message):
        read(corridor=corridor, date="2020-03-15", **options)
