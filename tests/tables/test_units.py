"""A unit phrase is understood whole, wherever it stands, or the reader asks for it."""

import pandas as pd
import pytest
from numpy.testing import assert_allclose
from typer.testing import CliRunner

import lendjax as lj
from lendjax.cli import app
from tests.tables.samples import sizes

MILLIONS = "bank,budget (EUR mn),demand (EUR mn)\nAsh,12,0\nYew,0,30\n"
DAY = "2020-03-15"


def two(budget, demand, title=""):
    return f'{title}\nbank,"{budget}","{demand}"\nAsh,1,0\nYew,0,1\n'


def link(title="", cost="cost", more=("", "")):
    return f'"{title}"\nlender,borrower,limit,"{cost}"{more[0]}\nAsh,Yew,1,1{more[1]}\n'


@pytest.mark.parametrize(
    ("budget", "demand", "ratio"),
    [
        ("budget (100 million yen)", "demand (billion yen)", 10),
        ("budget (10,000 yuan)", "demand (hundreds of millions of RMB)", 1e4),
        ("budget (thousand million)", "demand (10^6)", 1e-3),
        ("budget (NGN'000)", "demand (NGNm, consolidated)", 1e3),
        ("budget (Rs lakh)", "demand (Rs crore)", 100),
        ("budget (EUR)", "demand (€100m)", 1e8),
        ("budget_k", "demand_m", 1e3),
        ("cashThousands", "mn_need", 1e3),
        ("budget (zorks)", "demand (zorks)", 1),
        ("budget (overnight, 31.12.2020)", "demand_stressed", 1),
        ("Funds sold (RCONB987)", "Funds purchased (RCONB993)", 1),
    ],
)
def test_phrases_that_are_understood_or_alike(read, budget, demand, ratio):
    assert sizes(read(two(budget, demand), budget=budget, demand=demand)) == ([1], [ratio])


@pytest.mark.parametrize(
    ("budget", "demand"),
    [
        ("budget (oku yen)", "demand (billion yen)"),
        ("budget (EUR cents)", "demand (EUR)"),
        ("budget (5 million)", "demand (million)"),
        ("budget (mn, x10)", "demand (mn)"),
        ("budget (тыс. руб.)", "demand (млн руб.)"),
        ("budget (zorks)", "demand"),
        ("cash in oku", "need in man"),
        ("cash_k", "need_m"),
        ("cash_oku_yen", "need_mn_yen"),
    ],
)
def test_phrases_that_differ_and_are_not_understood(read, budget, demand):
    named = {"budget": budget, "demand": demand}
    with pytest.raises(ValueError, match=r"different units.* `unit"):
        read(two(budget, demand), **named)
    for unit in ([f"{budget}=100", "demand=thousands"], {"budget": 1, demand: "ten"}):
        assert sizes(read(two(budget, demand), **named, unit=unit)) == ([1], [10])


def test_a_row_under_the_header_is_understood_whole(read):
    banks = "bank,budget,demand\n,{},EUR mn\nAsh,1,0\nYew,0,1\n"
    assert sizes(read(banks.format("Excess reserves in EUR thousands")))[1] == [1000]
    with pytest.raises(ValueError, match="`unit"):
        read(banks.format("EUR myriad hundreds of millions"))


def test_any_iso_code_is_a_currency(read):
    with pytest.raises(ValueError, match="is in KES, so it is not in NGN"):
        read(two("budget (NGN mn)", "demand (KES mn)"))


@pytest.mark.parametrize(
    ("links", "limit", "cost"),
    [
        (link(cost="cost (b.p.)"), 1, 0.01),
        (link(cost="cost (per mille p.a.)"), 1, 0.1),
        (link(cost="cost (as a fraction)"), 1, 100),
        (link("Credit lines, costs in basis points"), 1, 0.01),
        (link("Costs in basis points", "cost (%)"), 1, 1),
        (link("Limits in EUR thousands and costs in bp"), 1e-3, 0.01),
        (link("Credit lines EUR bn"), 1e3, 1),
        (link("Amounts are in euros unless otherwise stated"), 1e-6, 1),
        (link("Top 1000 banks in Sweden, above EUR 5 bn; shock of +50 bp"), 1, 1),
        (link() + "Note: costs are in basis points\n", 1, 0.01),
        (link(more=(",unit", ",bp")), 1, 0.01),
        (link(more=(",limit unit,cost_unit", ",EUR,bp")), 1e-6, 0.01),
    ],
)
def test_units_of_links_wherever_they_stand(read, links, limit, cost):
    game = read(MILLIONS, links=links).game
    assert_allclose([game.limits.item(), game.costs.item()], [limit, cost], rtol=1e-12)


@pytest.mark.parametrize(
    "links",
    [
        *(link(cost=f"cost ({unit})") for unit in ("pips", "% per month", "monthly %", "EUR")),
        *(link(cost=f"cost ({unit})") for unit in ("0.01%", "10 bp", "bp, tenths", "% of rate")),
        *map(link, ("Costs in pips", "Unit: oku", "Limits in myriads of thousands")),
        *map(link, ("Costs (hundredths of a percent)", "Costs (10 bp)", "Lines (oku yen)")),
        link("In millions").replace("limit", "limit (EUR)"),
        link(more=(",unit", ",oku")),
        link(more=(",measure", ",bp")),
    ],
)
def test_units_of_links_in_doubt(read, links):
    with pytest.raises(ValueError, match=r"`unit|`ignore"):
        read(MILLIONS, links=links)
    game = read(MILLIONS, links=links, unit=["limit=bn", "cost=bp"]).game
    assert (game.limits.item(), game.costs.item()) == (1000, 0.01)


def test_a_title_gives_each_column_its_own_unit(read):
    assert sizes(read(two("budget", "demand", "Budget (EUR mn) and demand (EUR bn)")))[1] == [1000]
    with pytest.raises(ValueError, match="`unit"):
        read(two("budget", "demand", ",EUR mn,EUR bn"))


@pytest.mark.parametrize(
    ("corridor", "floor"),
    [
        ("date,floor,ceiling,unit\n2019-01-01,1,2,%\n2020-01-01,1,2,bp\n", 0.01),
        ("Key rates (basis points)\ndate,floor,ceiling\n2020-01-01,1,2\n", 0.01),
        ("Levels in percent; changes in basis points\ndate,floor,ceiling\n2020-01-01,1,2\n", 1),
        ("date,Deposit facility (DFR),ceiling [b]\nMultiplier:,1,1\n2020-01-01,1,2\n", 1),
        ("date,floor (pips),ceiling (pips)\n2020-01-01,1,2\n", None),
        ("date,floor (centesimi di punto),ceiling\n2020-01-01,100,200\n", None),
        ("date,floor,ceiling\nMultiplier:,0.01,0.01\n2020-01-01,1,2\n", None),
    ],
)
def test_units_of_a_corridor(read, corridor, floor):
    if floor is None:
        with pytest.raises(ValueError, match="`unit"):
            read(corridor=corridor, date=DAY)
    else:
        assert read(corridor=corridor, date=DAY).game.r_min == floor


@pytest.mark.parametrize(
    ("unit", "message"),
    [
        ("bp", "COLUMN=UNIT"),
        ("budget=zorks", "zorks"),
        ("bugdet=mn", "no such"),
        ("cost=mn", "rate"),
    ],
)
def test_a_wrong_unit_flag(read, unit, message):
    with pytest.raises(ValueError, match=message):
        read(MILLIONS, links=link(), unit=unit)


def test_the_commands_take_the_flags(tmp_path):
    (path := tmp_path / "exposures.csv").write_text(",Yew\nAsh,1\n")
    line = f"solve --exposures {path} --r-min 1 --r-max 4 --matrix --unit exposure=mn --unit x=1"
    assert '--unit names "x"' in CliRunner().invoke(app, line.split()).stderr


@pytest.mark.parametrize(
    ("limit", "cost", "corridor", "said"),
    [
        (3, 0.1, "1,4", ""),
        (3, 10, "1,4", 'may be in basis points: if so, pass `unit="cost=bp"'),
        (3000, 0.1, "1,4", "1,000 times smaller than was read: thousand"),
        (0.003, 0.1, "1,4", "1,000 times larger than was read: bn"),
        (3, 0.1, "0,25", "looks like basis points"),
        (3, 0, "0.01,0.04", "looks like fractions"),
    ],
)
def test_a_last_look_at_the_numbers(read, limit, cost, corridor, said):
    links = f"lender,borrower,limit (mn),cost\nAsh,Yew,{limit},{cost}\n"
    read(MILLIONS, links=links, corridor=f"date,floor,ceiling\n{DAY},{corridor}\n", date=DAY)
    assert said in read.notes and bool(said) == bool(read.notes)


def test_a_typed_corridor_that_looks_like_basis_points():
    with pytest.warns(UserWarning, match="`r_max=.400bp"):
        lj.tables.read(pd.DataFrame({"bank": ["A"], "position": [-1]}), r_min=100, r_max=400)


def test_the_summary_has_each_unit_and_range(read):
    banks = "bank,budget (bn),demand (mn)\nAsh,1.5,0\nYew,0,3000\nAll banks,1.5,3000\n"
    links = "lender,borrower,cost (bp)\nAsh,Yew,15\n"
    said = " ".join(read(banks, links=links).summary)
    assert all(part in said for part in ("in bn (0 to 1.5)", "in mn (0 to 3,000)", "in bp (15)"))
