"""Headers of two rows, columns by their number, and columns known by what they hold."""

import pandas as pd
import pytest

import lendjax as lj
from tests.reading.samples import sizes

GROUPED = "Bank;Lent (mn);;Borrowed (bn);\n;Deals;Amount;Deals;Amount\nAsh;3;12;0;0\nYew;0;0;4;2\n"
AROUND = {"spreads": "-1,2", "date": "2025-03-31"}


@pytest.mark.parametrize(
    ("budget", "demand"),
    [("Lent (mn) Amount", "Borrowed (bn) Amount"), ("Lent Amount", "column 5")],
)
def test_two_rows_are_joined(read, budget, demand):
    assert sizes(read(GROUPED, budget=budget, demand=demand)) == ([12], [2000])


@pytest.mark.parametrize("lower", ["Deals;Amount;Deals;Amount", "2024;2025;2024;2025"])
def test_a_name_over_several_columns_stops(read, lower):
    banks = GROUPED.replace("Deals;Amount;Deals;Amount", lower)
    with pytest.raises(ValueError, match=r'could both be the budget.*`budget="column 2"`'):
        read(banks, budget="Lent", demand="Borrowed")


def test_a_name_over_one_column_is_enough(read):
    banks = ",Lent,Borrowed\nBank,Amount,Amount\nAsh,12,0\nYew,0,2\n"
    assert sizes(read(banks, budget="Lent", demand="Borrowed")) == ([12], [2])
    columns = pd.MultiIndex.from_tuples([("bank", ""), ("2025", "position")])
    frame = pd.DataFrame([["Ash", 12], ["Yew", -2]], columns=columns)
    assert sizes(lj.tables.read(frame, r_min=0, r_max=1)) == ([12], [2])


def test_a_number_never_makes_a_bank_the_header(read):
    with pytest.raises(ValueError, match="has no column"):
        read("Ash,12\nFir,3\nYew,-2\n", id="column 1", position="column 2")


@pytest.mark.parametrize(
    "corridor",
    [
        "№;Ставка;Действует с\n1;7,0;17 февраля 2025 г.\n2;2,0;24 марта 2025 г.\n",
        "Data;432 - Meta - % a.a.;Obs\n15/01/2025;7,00;\n20/03/2025;2,00;corte\nFonte;Copom;\n",
        "Monat;Jahr;Leitzins\n3;2025;2,0\n4;2025;7,0\n",
        "Tarih;Faiz\n07.03.2025;%2,00\n18.04.2025;%7,00\n",
    ],
)
def test_the_only_column_of_dates_and_of_rates(read, corridor):
    assert read(corridor=corridor, **AROUND).game.r_min == 1


def test_two_columns_of_rates_need_a_flag(read):
    with pytest.raises(ValueError, match="`rate`"):
        read(corridor="Datum;Leitzins;Basiszins\n2025-01-01;2,0;7,0\n", **AROUND)


@pytest.mark.parametrize(
    "text",
    [
        "lender,cpty,notional\n101,201,4\n102,202,6\n",
        "lender,Betrag,Partei\nAsh,4,Oak\nFir,6,Yew\n",
        "bank,Aktiva,Passiva\nAsh,4,2\nFir,6,7\n",
    ],
)
def test_a_list_that_could_pass_for_a_matrix(read, text):
    with pytest.raises(ValueError, match="`matrix=True`"):
        read(exposures=text)
