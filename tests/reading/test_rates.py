"""Costs and corridors are rates a year, in percent or in a unit that the file states."""

import pandas as pd
import pytest

import lendjax as lj
from tests.reading.samples import DAY, MILLIONS, link


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("how", "odd"),
    [
        *(({"cost": f"cost ({unit})"}, "1,15") for unit in ("pips", "EUR", "Punkte")),
        ({"cost": "cost (Anteil)"}, "1,0.0015"),
        ({"title": "Costs in pips"}, "1,15"),
    ],
)
def test_unknown_words_on_a_cost_stop_beside_implausible_numbers(read, how, odd):
    game = read(MILLIONS, links=link(**how)).game
    assert (game.limits.item(), game.costs.item()) == (1, 1) and "not understood" in read.notes
    with pytest.raises(ValueError, match=r"not understood and may be the cause.*`unit="):
        read(MILLIONS, links=link(**how, figures=odd))
    game = read(MILLIONS, links=link(**how, figures=odd), unit=["limit=mn", "cost=%"]).game
    assert f"{game.limits.item():g},{game.costs.item():g}" == odd


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("cost", "title"),
    [
        *((f"cost ({x})", "") for x in ("% monthly", "%/month", "daily, bp", "% p.m.", "% a.m.")),
        *(
            (x, "")
            for x in (
                "Quarterly cost",
                "costPerMonth",
                "cost (% per 30 days)",
                "Kosten pro Monat",
                "Monatliche Kosten",
                "月利率(%)",
            )
        ),
        *((x, "") for x in ("Спред, % в день", "Coût mensuel", "koszt (% na kwartał)")),
        *((f"cost (% {x})", "") for x in ("trimestral", "miesięcznie", "semanal", "havi")),
        ("cost", "Monthly costs in %"),
    ],
)
def test_a_cost_per_day_month_or_quarter(read, cost, title):
    with pytest.raises(ValueError, match="not in % or bp a year"):
        read(links=link(title, cost), cost=cost)
    assert read(links=link(title, cost), cost=cost, unit="cost=%").game.costs.max() == 1


@pytest.mark.parametrize(
    "cost",
    [
        "3 month cost",
        "Same-day cost (%)",
        "cost (end of month)",
        "Custo (% a.a.)",
        "Costo (% anual)",
        "Kosten (% jährlich)",
        "Coût de la ligne (% par an)",
    ],
)
def test_a_period_that_says_something_else(read, cost):
    assert read(links=link(cost=cost), cost=cost).game.costs.max() == 1


@pytest.mark.parametrize(
    "unit", ["% per month", "monthly %", "0.01%", "10 bp", "bp, tenths", "hundredths of a percent"]
)
def test_a_rate_that_is_plainly_in_another_unit(read, unit):
    with pytest.raises(ValueError, match="is not in % or bp"):
        read(MILLIONS, links=link(cost=f"cost ({unit})"))


@pytest.mark.parametrize(
    ("corridor", "floor"),
    [
        ("date,floor,ceiling,unit\n2019-01-01,1,2,%\n2020-01-01,1,2,bp\n", 0.01),
        ("Key rates (basis points)\ndate,floor,ceiling\n2020-01-01,1,2\n", 0.01),
        ("Levels in percent; changes in basis points\ndate,floor,ceiling\n2020-01-01,1,2\n", 1),
        ("date,Deposit facility (DFR),ceiling [b]\nMultiplier:,1,1\n2020-01-01,1,2\n", 1),
        ("date,floor (pips),ceiling (pips)\n2020-01-01,1,2\n", 1),
        ("date,floor (pips),ceiling (pips)\n2020-01-01,100,200\n", None),
        ("date,floor,ceiling\n2020-01-01,1,2\nUnit,bp,\n", 0.01),
        ("date,floor (centesimi di punto),ceiling\n2020-01-01,100,200\n", None),
        ("Monthly rates in percent\ndate,floor (monthly),ceiling\n2020-01-01,1,2\n", 1),
        ("date,floor (% pro Monat),ceiling\n2020-01-01,1,2\n", None),
        ("date,floor,ceiling\nMultiplier:,0.01,0.01\n2020-01-01,1,2\n", None),
    ],
)
def test_units_of_a_corridor(read, corridor, floor):
    if floor is None:
        with pytest.raises(ValueError, match="`unit"):
            read(corridor=corridor, date=DAY)
    else:
        assert read(corridor=corridor, date=DAY).game.r_min == floor


def test_a_typed_corridor_that_looks_like_basis_points():
    with pytest.warns(UserWarning, match="`r_max=.400bp"):
        lj.tables.read(pd.DataFrame({"bank": ["A"], "position": [-1]}), r_min=100, r_max=400)
