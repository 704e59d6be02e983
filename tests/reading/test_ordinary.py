"""Synthetic files in the forms that analysts save, each of which is read with no further option."""

import pandas as pd
import pytest

import lendjax as lj
from tests.reading.samples import BANKS, CLEAN, sizes

LOANS = {("Ash", "Fir"): 4, ("Ash", "Oak"): 6, ("Fir", "Ash"): 2, ("Fir", "Oak"): 3}


def loans(market):
    limits = pd.DataFrame(market.game.limits, market.lenders, market.borrowers).stack()
    return limits[limits > 0].to_dict()


@pytest.mark.parametrize(
    "matrix",
    [
        ",ASH,FIR,Oak\nAsh,,4,6\nFir,2,,3\n",
        "lender,Ash,Fir,Oak\nAsh,,4,6\nFir,2,,3\n",
        "2023,Ash,Fir,Oak\nAsh,,4,6\nFir,2,,3\nOak,,,\n",
        "Ash,Fir,Oak,bank\n0,4,6,Ash\n2,0,3,Fir\n",
        "Ash,Fir,Oak,\n0,4,6,Ash\n2,0,3,Fir\n",
        "bank,Ash,Fir,Oak,remarks\nAsh,-,4,6,revised in 2023\nFir,2,-,3,\n",
        "country,bank,Ash,Fir,Oak\nSE,Ash,,4,6\nNO,Fir,2,,3\n",
        pd.DataFrame({"ash": [0, 2], "fir": [4, 0], "Oak": [6, 3], "bank": ["Ash", "Fir"]}),
    ],
)
def test_matrices(read, matrix):
    assert loans(read(exposures=matrix)) == LOANS


@pytest.mark.parametrize("corner", ["", "lender", "bank"])
def test_a_matrix_of_lenders_and_other_borrowers(read, corner):
    assert sizes(read(exposures=f"{corner},Oak,Yew\nAsh,3,4\nFir,,8\n")) == ([7, 8], [3, 12])
    assert "only lend or only borrow" in read.notes


def test_a_matrix_of_limits_in_capitals_and_with_remarks(read):
    market = read(links="YEW,LIME,notes,lender\n3,,new,ASH\n,4,,FIR\n")
    assert loans(market) == {("Ash", "Yew"): 3, ("Fir", "Lime"): 4}
    assert '1 column not used: "notes"' in read.notes


@pytest.mark.parametrize(
    ("header", "cells"),
    [
        ("notice period", "1 day|1 week"),
        ("executed", "2024-03-28 09:30|2024-03-28 14:15"),
        ("deal", "MM-2024-{}1|MM-2024-{}2"),
        ("days", "1|7"),
        ("seniority", "senior|junior"),
        ("id", "{}1|{}2"),
        ("ticket", "20{}1|20{}2"),
        ("last reviewed", "2024-01-1{}|2024-01-1{}"),
    ],
)
def test_deals_of_one_day_add_up(read, header, cells):
    rows = [
        f"{lender},{borrower},{amount / 2},{cell.format(k)}"
        for k, ((lender, borrower), amount) in enumerate(LOANS.items())
        for cell in cells.split("|")
    ]
    assert loans(read(exposures="\n".join([f"lender,borrower,amount,{header}", *rows]))) == LOANS


@pytest.mark.parametrize(
    ("header", "first", "second"),
    [
        ("date,Northbank floor,Northbank ceiling,votes", "7-2-10", "9-0-0"),
        ("date,floor,ceiling (discount window),fetched", "2021-02-01", "2021-02-01"),
        ("Gültig ab,floor,ceiling,Gültig bis", "2020-06-30", ""),
        ("date,floor,ceiling,Wirksam", "2020-01-22", "2020-07-08"),
        ("date,Deposit facility,Marginal lending facility,Bank lending rate", "5.1", "4.2"),
        ("date,floor,ceiling,instrument", "14-day repo", "7-day repo"),
    ],
)
def test_corridors_beside_other_columns(read, header, first, second):
    corridor = f"{header}\n2020-01-15,1,4,{first}\n2020-07-01,0,3,{second}\nSource,Central bank\n"
    game = read(corridor=corridor, date="2020-03-31").game
    assert (game.r_min, game.r_max) == (1, 4)


def test_another_date_matters_only_if_it_changes_the_answer(read):
    corridor = "date,floor,ceiling,Wirksam\n2020-01-15,1,4,2020-01-22\n2020-07-01,0,3,2020-07-08\n"
    with pytest.raises(ValueError, match='from "date" or from "Wirksam"'):
        read(corridor=corridor, date="2020-07-03")
    assert read(corridor=corridor, date="2020-07-03", ignore="Wirksam").game.r_min == 0
    renamed = corridor.replace("Wirksam", "effective date")
    assert read(corridor=renamed, date="2020-07-03").game.r_min == 1


@pytest.mark.parametrize(
    ("corridor", "options"),
    [
        (
            "Dia;Serie;Valor\n2020-01-02;Depósito;1\n2020-01-02;Crédito;4\n",
            {"floor": "Depósito", "ceiling": "Crédito"},
        ),
        (
            "Effective Date,Rate Type,Rate (%),Volume ($Billions),Revision Indicator (Y/N)\n"
            "03/16/2020,ON,2,90,Y\n03/13/2020,ON,7,91,N\n03/12/2020,ON,7,90,Y\n",
            {"spreads": "-1,2"},
        ),
        ("fecha,tasa (porcentaje anual)\n2020-01-15,2\n", {"spreads": "-1,2", "rate": "tasa"}),
        (
            "Effective Date,Bank Rate,SDF,MSF\n1,2,3,4\n15-01-2020,4,1,4\n",
            {"floor": "SDF", "ceiling": "MSF"},
        ),
        ("date,inflation rate\n2020-01-15,2\n", {"spreads": "-1,2", "rate": "inflation rate"}),
    ],
)
def test_downloads_of_rates(read, corridor, options):
    game = read(corridor=corridor, date="2020-03-31", **options).game
    assert (game.r_min, game.r_max) == (1, 4)


@pytest.mark.parametrize("tail", ["", "2024-01-01,,\n"])
def test_a_corridor_that_ended_years_ago(read, tail):
    read(corridor=f"date,floor,ceiling\n2020-01-15,1,4\n{tail}", date="2023-06-30")
    assert "ends on 2020-01-15, over 3 years before 2023-06-30" in read.notes


def test_round_subtotals_vouch_for_each_other(read):
    rows = "Ash,10,0\nFir,5,0\nLending banks,15,0\nOak,0,6\nYew,0,14\nOther banks,0,20\n"
    assert sizes(read(f"bank,budget,demand\n{rows}")) == ([10, 5], [6, 14])


def test_remarks_are_named_and_passed_over(read):
    assert sizes(read(BANKS.replace("budget", "Budget (est.)") + "Source,Survey\n")) == CLEAN
    assert '"Budget (est.)" is read with no unit; "est" is not understood' in read.notes


def test_only_a_close_name_is_suggested():
    with pytest.raises(ValueError, match=r'"docket", "demand"\. Name'):
        lj.tables.read(pd.DataFrame(columns=["bank", "docket", "demand"]), r_min=0, r_max=1)
