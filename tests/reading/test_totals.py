"""Totals are found by arithmetic, whatever they are called."""

import numpy as np
import pandas as pd
import pytest

import lendjax as lj
from tests.reading.samples import BANKS, CLEAN, ROWS, sizes

HEAD = "bank,budget,demand\n"


@pytest.mark.parametrize(
    "banks",
    [
        BANKS + "Итого,23,42\n",
        f"{HEAD}Germany,23,42\n{ROWS}",
        f"{HEAD}Всего,23,42\n{ROWS}Итого,23,42\n",
        BANKS + "Razem,23,42\nOgółem,23,42\n",
        BANKS.replace("Fir", "Razem,23,42\nFir"),
        BANKS.replace("Fir", "Sparkassen,15,1\nFir") + "Übrige,8,41\n合計,23,42\n",
        BANKS.replace("Ash", "Nord,15,1\nAsh").replace("Fir", "Süd,8,41\nFir"),
    ],
)
def test_totals_and_subtotals_of_any_name(read, banks):
    assert sizes(read(banks)) == CLEAN and "left out as totals" in read.notes


def test_a_rounded_total_and_one_of_signed_positions(read):
    rows = "A,1240.5\nB,310.2\nC,-905.4\nD,-648.3\n"
    banks = f"{HEAD}A,1240.5,0\nB,310.2,0\nC,0,905.4\nD,0,648.3\nToplam,1550.6,1553.7\n"
    assert read(banks).borrowers == ["C", "D"]
    assert read(f"bank,position\n{rows}Summa,-3.0\n").borrowers == ["C", "D"]


def test_a_sum_that_chance_may_explain_is_settled_by_a_flag(read):
    banks = "bank,position\nA,100\nB,37\nC,-60\nD,77\n"
    with pytest.raises(ValueError, match=r'"D" may be the sum.*`drop.*`keep'):
        read(banks)
    assert read(banks, keep="D").lenders == ["A", "B", "D"]
    assert read(banks, drop="D").lenders == ["A", "B"]


def test_two_banks_of_one_size_are_banks_also_under_a_total(read):
    banks = f"{HEAD}Razem,25,41\nA,17,0\nB,8,1\nC,0,20\nD,0,20\n"
    assert sizes(read(banks)) == ([17, 7], [20, 20])


def test_made_up_sizes_and_infinite_budgets_are_banks(read):
    rows = "".join(f"B{k},{k * np.pi},0\n" for k in range(1, 6))
    assert len(read(f"{HEAD}{rows}Fed,inf,0\nYew,0,9\n").lenders) == 6 and not read.notes


def test_each_market_of_a_panel_has_its_total(read):
    rows = [f"{day},{row}" for day in "xyz" for row in (*ROWS.split(), "Celkem,23,42")]
    assert read("\n".join([f"day,{HEAD}", *rows]), by="day").lenders[2] == ["Ash", "Beech", "Fir"]


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("markets", "size", "largest"), [(1, 3000, 20), (1, 3000, 900), (2000, 6, 9000)]
)
def test_coincidences_in_random_banks_are_no_totals(markets, size, largest):
    rng = np.random.default_rng(size + largest)
    signs = rng.choice([-1, 1], (markets, size))
    signs[:, 0] = -1
    positions = signs * rng.integers(1, largest, signs.shape)
    day, bank = np.indices(signs.shape).reshape(2, -1)
    frame = pd.DataFrame(
        {"day": day, "bank": [f"B{k}" for k in bank], "position": positions.ravel()}
    )
    game = lj.tables.read(frame, by="day", r_min=0, r_max=1).game
    assert game.budgets.sum() + game.demands.sum() == abs(positions).sum()


@pytest.mark.thorough
@pytest.mark.parametrize(
    "links",
    [
        "Popisky,Lime,Yew,Celkem\nAsh,3.5,1,4.5\nFir,,4.25,4.25\nCelkem,3.5,5.25,8.75\n",
        "lender,borrower,limit\nAsh,Lime,3.5\nAsh,Yew,1\nFir,Yew,4.25\nSoma,,8.75\n",
        "lender,borrower,limit\nAsh,Lime,3.5\n,Yew,1\nAsh Σ,,4.5\nFir,Yew,4.25\nGesamt,,8.75",
    ],
)
def test_pivot_tables_of_links_and_of_exposures(read, links):
    assert read(links=links).game.limits.tolist() == [[3.5, 1], [0, 0], [0, 4.25]]
    assert sizes(read(exposures=links.replace("limit", "amount"), matrix="limit" not in links)) == (
        [4.5, 4.25],
        [3.5, 5.25],
    )


def test_a_total_with_two_names_leads_a_list(read):
    loans = "lender,borrower,amount\nИтого,все,886.4\nA,B,312.4\nA,C,420.9\nB,C,153.1\n"
    assert read(exposures=loans).lenders == ["A", "B"]


def test_a_blank_lender_outside_a_pivot_table_is_an_error(read):
    with pytest.raises(ValueError, match=r"row 3.*it is empty"):
        read(links="lender,borrower\nAsh,Lime\n,Yew\nFir,Yew\nAsh,Yew\n")
