"""Matrices, totals and a corridor's columns are taken for what they are on evidence alone."""

import numpy as np
import pytest

from tests.reading.samples import sizes

LENT = ([10, 5, 5], [7, 4, 9])
AROUND = {"spreads": "-1,2", "date": "2020-03-15"}


def matrix(rows, columns=None, corner="", diagonal=0):
    cells = [f"{diagonal},4,6", f"2,{diagonal},3", f"5,0,{diagonal}"]
    lines = map(",".join, zip(rows.split(","), cells, strict=True))
    return "\n".join([f"{corner},{columns or rows}", *lines, ""])


@pytest.mark.parametrize(
    "text",
    [
        matrix("Alder A/S,Birch,Oak"),
        matrix("Alder Bank,Birch & Co,7th", "Alder.Bank,Birch...Co,X7th", diagonal=9),
        matrix("1,2,3", "1.0,2.0,3.0", "id", "NaN"),
        "".join(f",{line}\n" for line in matrix("A,B,C", corner="Reporter").splitlines()),
    ],
)
def test_a_matrix_whose_sides_name_the_same_banks(read, text):
    market = read(exposures=text)
    assert sizes(market) == LENT
    assert market.lenders == [line.lstrip(",").split(",")[0] for line in text.splitlines()[1:]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (",Sourceid,Targetid,Weights\n0,1,2,4\n1,1,3,6\n2,2,3,3\n", "`lender"),
        ("bank,assets,liabilities\nA,10,2\nB,3,8\n", "`matrix"),
        (",A,B,C,zork\nA,0,1,1,9\nB,2,0,1,9\nC,1,1,0,8\n", '"zork" has a row or a column'),
        ("lender,Partei,Betrag,Zins\nA,B,1,2\nB,C,2,2\n", "`borrower`"),
        ("Ash A/S,0,4,6\nFir,2,0,3\nOak,5,NaN,0\n", "`lender`"),
        ("2001,2002,4\n2002,2003,6\n2003,2001,3\n", "`lender"),
        ("1,2,4\n2,3,6\n3,4,3\n4,1,5\n", "`lender"),
        ("0,4,6,1\n4,0,3,7\n6,3,0,2\n1,7,2,0\n", "labels on both sides"),
        (",A,B,capital\nA,0,1,9\nB,2,0,9\n", '"capital" has a row or a column, but not both'),
        (",A,B\nA,0,1\nB,2,0\nEquity,9,9\n", '"Equity" has a row or a column, but not both'),
        ("lender,borrower,amount\n1,2.0,4\n2,1.0,2\n", "differ only in how"),
        (
            "lender,borrower,amount,Stichtag\nA,B,1,31.03.2020\nA,B,2,30.06.2020\n",
            '`by="Stichtag"',
        ),
        ("lender,borrower,amount,t\nA,B,1,FY19\nA,B,2,FY20\nB,A,2,FY20\n", '`by="t"'),
        ("lender,borrower,amount,x\nA,B,1,1. Quartal 2020\nA,B,2,2. Quartal 2020\n", '`by="x"'),
        ("lender,borrower,amount,\nA,B,1,2020m1\nA,B,2,2020m2\n", '`ignore="column 4"'),
    ],
)
def test_tables_that_are_no_matrix_or_no_one_market(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(exposures=text)


def test_a_flag_or_the_corner_declares_a_matrix(read):
    apart = {"rows": "A,B,C", "columns": "X,Y,Z"}
    for market in (
        read(exposures=matrix(**apart), matrix=True),
        read(exposures=matrix(**apart, corner="lender \\ borrower")),
    ):
        assert sizes(market) == LENT and market.borrowers == list("XYZ")
    assert sizes(read(exposures=",A,B,x\nA,0,1,9\nB,2,0,9\n", drop="x")) == ([1, 2], [2, 1])
    with pytest.raises(ValueError, match="labels on both sides"):
        read(exposures="0,4,6\n2,0,3\n5,0,0\n", matrix=True)


@pytest.mark.parametrize("header", ["x", "capital"])
def test_a_matrix_passes_over_an_ignored_column(read, header):
    market = read(exposures=f",A,B,{header}\nA,0,1,9\nB,2,0,9\n", ignore=header)
    assert sizes(market) == ([1, 2], [2, 1])
    limits = read(links=f",Yew,Lime,{header}\nAsh,3,1,9\n", ignore=header).game.limits
    assert limits[0].tolist() == [1, 3]


def test_loans_of_one_date_add_up(read):
    loans = (
        ",lender,borrower,amount,kind,maturity\n0,A,B,1,repo,2020-02-01\n1,A,B,2,loan,2020-03-01\n"
    )
    assert sizes(read(exposures=loans)) == ([3], [3])


@pytest.mark.parametrize(
    ("row", "outcome"),
    [
        ("Other banks,4203", "kept"),
        ("Bank of Industry,4204", "kept"),
        ("World Savings,4204", "kept"),
        ("Foreign banks,4230", "kept"),
        ("Foreign banks,4203", "asked"),
        ("Other banks,4204", "asked"),
        ("Foreign banks,4204", "dropped"),
    ],
)
def test_a_row_below_two_that_add_up_to_4204(read, row, outcome):
    banks = f"bank,position\nAsh,3001\nFir,1203\n{row}\nYew,-9000\n"
    if outcome == "asked":
        with pytest.raises(ValueError, match=r"may be the sum.*`drop.*`keep"):
            read(banks)
    else:
        assert len(read(banks).lenders) == {"kept": 3, "dropped": 2}[outcome]


def test_each_column_has_its_own_rounding(read):
    rows = "Ash,301,0\nFir,122,1204\nElm,0,2007\nState banks,424,3211\nYew,0,9\n"
    assert "State banks" not in read(f"bank,budget (bn),demand (mn)\n{rows}").lenders


def test_round_figures_match_by_chance(read):
    with pytest.raises(ValueError, match="may be the sum"):
        read("bank,position\nAsh,3000\nFir,1000\nForeign banks,4000\nYew,-9000\n")


@pytest.mark.thorough
def test_a_remainder_near_the_net_position_stays(read):
    rng = np.random.default_rng(0)
    for _ in range(20):
        positions = rng.integers(500, 3000, 6) * [1, 1, 1, -1, -1, -1]
        rows = [f"B{k},{position}" for k, position in enumerate(positions)]
        market = read("\n".join(["bank,position", *rows, f"Other banks,{positions.sum() + 5}"]))
        assert "Other banks" in market.lenders + market.borrowers


def sdmx(*rows):
    head = "STRUCTURE,ACTION,TIME_PERIOD,OBS_VALUE,REF_AREA,OBS_COM\n"
    return head + "".join(f"dataflow,{row}\n" for row in rows)


@pytest.mark.parametrize(
    "corridor",
    [
        "date,Bank rate,Policy repo rate\n2020-01-01,7,2\n",
        "date,rate,inflation\n2020-01-01,2,7\n",
        "Date,Riksbank policy rate,comment\n2020-01-01,2,none\n",
        "Date,,rate\n2020,1 Jul.,7\n,11 Mar.,2\n2019,18 Sep.,7\n",
        ",Year,rate\n0,2019,7\n1,2020,2\n",
        "date,rate\n1668-10-01,6\n2020-01-01,2\n",
        "date,rate\n1990-01-23,17 to 18\n1991-02-30,1\n1992-01-01,#N/A\n2020-01-01,2\n2021,tbd\n",
        "date,rate\n1990-01-23,5\n1990-01-23,6\n2020-01-01,2\n",
        "date,rate\n27400,6\n43831,2\n",
        "date,Policy rate (FM.D.U2.EUR.4F.KR.MRR_RT.LEV)\n2020-01-01,2\n",
        "Year,Month,rate\n2020,3,2\n2020,4,7\n",
        "date,rate,unit\n2019-01-01,700,bp\n2020-01-01,200,\n",
        "End of month,rate\n2020-02,2\n2020-03,7\n",
        *(
            f"date,rate\n{now},2\n{then},7\n"
            for now, then in map(
                str.split, ("2020-M03 2020-M04", "2020m3 2020m4", "2020-S1 2020h2")
            )
        ),
        "date,rate\n2020-W11,2\n2020-W12,7\n",
        "date,rate\n2020-D075,2\n2020-D076,7\n",
        "Date;Series;Value\n2020-01-02;Policy rate;2,00\n",
        "FREQ,TIME_PERIOD,OBS_VALUE,COLLECTION\nM,2020-02,2,E\nM,2020-03,7,E\n",
        "TIME_PERIOD,OBS_VALUE,UNIT_MEASURE\n2020-01: January,200,BP: Basis points\n",
        sdmx("I,2019-01-01,7,A,", "I,2020-01-01,2,A,First change in a year"),
        sdmx("M,2020-01-01,2,A,", "M,2020-02-01,7,A,", "D,2020-02-01,,A,"),
        sdmx("I,2020-01-01,7,A,", "R,2020-01-01,2,A,"),
        sdmx("M,2020-02-01,7,A,", "M,2020-02-01,7,B,", "D,,,,", "M,2020-01-01,2,A,"),
        sdmx("A,2020-01-01,7,A,x", "A,2020-02-01,2,A,x", "D,2020-02-01,,A,-").replace(
            "OBS_COM", "X_STATUS"
        ),
        sdmx("I,2020-01-01,200,A,", "I,,,A,BP", "I,,,B,PC").replace("OBS_COM", "UNIT_MEASURE"),
        sdmx("M,2020-01-01,2,A,x", "D,2020-01-01,,A,-", "M,2020-01-01,,A,y"),
    ],
)
@pytest.mark.thorough
def test_the_policy_rate_of_a_day(read, corridor):
    assert read(corridor=corridor, **AROUND).game.r_min == 1


@pytest.mark.parametrize(
    ("corridor", "message"),
    [
        ("date,inflation rate,repo\n2020-01-01,7,2\n", "`rate"),
        ("date,inflation rate\n2020-01-01,7\n", "`rate"),
        ("date,Mortgage rate,Repo\n2020-01-01,7,2\n", "`rate"),
        ("date,rate,tenor\n2020-01-01,2,ON\n2020-02-01,7,1W\n2020-04-01,3,ON\n", "several series"),
        ("date,kind,value\n2020-01-01,repo,2\n2020-02-01,Lombard,7\n", "several series"),
        ("date,rate\n2020 Jan,7\nFeb,2\n", '"Feb" is not a date'),
        ("Year,,rate\n2019,9,2\n2020,7,7\n", "may hold from"),
        ("Announced,Wirksam,rate\n2020-03-12,2020-03-18,7\n", "may hold from"),
        ("date,rate\n21915,2\n", "not a date"),
        ("date,rate\n2020-01-01,7\n2020-02-01,2 to 3\n", "row 3.*not a rate"),
        ("date,rate\n2020-02-31,2\n2020-01-01,7\n", "row 2.*not a date"),
        (sdmx("I,2020-01-01,2,A,", "I,2020-02-01,7,B,"), "several series"),
        (sdmx("X,2020-01-01,2,A,"), "none of M, R, D"),
        ("TIME_PERIOD,OBS_VALUE,UNIT_MULT\n2020-01,200,-2\n", "`unit"),
    ],
)
def test_a_policy_rate_in_doubt(read, corridor, message):
    with pytest.raises(ValueError, match=message):
        read(corridor=corridor, **AROUND)


@pytest.mark.parametrize(
    ("header", "message"),
    [
        ("date,Inflation target lower limit,Inflation target upper limit,x", "`floor"),
        ("Inflation target\ndate,lower limit,upper limit,x", "`floor"),
        ("date,lower limit,upper limit,marginal lending rate", "`ceiling"),
        ("date,floor,ceiling,country", "several series"),
    ],
)
def test_a_corridor_that_may_be_another(read, header, message):
    with pytest.raises(ValueError, match=message):
        read(corridor=f"{header}\n2020-01-01,1,3,1\n2020-02-01,2,4,2\n", date="2020-03-15")


def test_a_long_table_and_a_history_with_a_bad_cell(read):
    long = "Date;Series;Value\n2020-01-02;Deposit rate;1,00\n2020-01-02;Lending rate;4,00\n"
    game = read(corridor=long, floor="Deposit rate", ceiling="Lending rate").game
    assert (game.r_min, game.r_max) == (1, 4)
    with pytest.raises(ValueError, match="not a rate"):
        read(corridor="date,floor,ceiling\n1990-01-01,low,4\n2020-01-01,1,4\n")
