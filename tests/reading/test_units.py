"""Units are used wherever they stand. Unknown words stop the reader where a unit is at stake."""

import pytest
from numpy.testing import assert_allclose
from typer.testing import CliRunner

import lendjax as lj
from lendjax.cli import app
from tests.reading.samples import DAY, MILLIONS, link, sizes, two


@pytest.mark.parametrize(
    ("budget", "demand", "ratio"),
    [
        ("budget (100 million yen)", "demand (billion yen)", 10),
        ("budget (10,000 yuan)", "demand (hundreds of millions of RMB)", 1e4),
        ("budget (thousand million)", "demand (10^6)", 1e-3),
        ("budget (NGN'000)", "demand (NGNm, consolidated)", 1e3),
        ("budget (Rs lakh)", "demand (Rs crore)", 100),
        ("budget (EUR)", "demand (€100m)", 1e8),
        ("budget (Rs Cr)", "demand (Rs lacs)", 0.01),
        ("Размещение, млн руб.", "Привлечение, млрд руб.", 1e3),
        ("Избыток в тысячах рублей", "Дефицит в миллионах рублей", 1e3),
        ("運用額（十億円）", "調達額（億円）", 0.1),
        ("拆出金额万元", "拆入金额亿元", 1e4),
        ("拆出金额元", "拆入金额万元", 1e4),
        ("ให้กู้ (ล้านบาท)", "กู้ (พันบาท)", 1e-3),
        ("운용(백만원)", "조달(억원)", 100),
        ("Anlage TEUR", "Mio. € Aufnahme", 1e3),
        ("Prêts (Md€)", "Emprunts (en millions d'euros)", 1e-3),
        ("Verilen Bin TL", "Alınan MİLYON TL", 1e3),
        ("Lokaty w tys. zł", "Depozyty [mld PLN]", 1e6),
        ("Utlåning, mnkr", "Upplåning, mdkr", 1e3),
        ("Otorgado (mil millones)", "Recibido (millones)", 1e-3),
        ("budget (USD mil)", "demand (USD mn)", 1),
        ("budget (SEK tn)", "demand (SEK bn)", 1e-3),
        ("budget_k", "demand_m", 1e3),
        ("budget_usd", "demand_amt", 1),
        ("Lent m USD 2023", "Borrowed th USD 2023", 1e-3),
        ("Surplus $k Dec-23", "Deficit $m Dec-23", 1e3),
        ("Lent USD 2023", "Borrowed USD FY23 mn", 1e6),
        ("cashThousands", "mn_need", 1e3),
        ("budget (zorks)", "demand (zorks)", 1),
        ("budget (overnight, 31.12.2020)", "demand_stressed", 1),
        ("Funds sold (RCONB987)", "Funds purchased (RCONB993)", 1),
    ],
)
def test_phrases_that_are_understood_or_alike(read, budget, demand, ratio):
    assert sizes(read(two(budget, demand), budget=budget, demand=demand)) == ([1], [ratio])


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("budget", "demand"),
    [
        ("budget (GBP)", "demand (pence)"),
        ("budget (GBP)", "demand (GBp)"),
        ("budget (tn kr)", "demand (mn kr)"),
        ("budget (USD mn)", "demand (LCU mn)"),
        ("budget (mn zorks)", "demand (mn blorks)"),
        ("budget (oku yen)", "demand (billion yen)"),
        ("budget (EUR cents)", "demand (EUR)"),
        ("budget (5 million)", "demand (million)"),
        ("budget (zehn Millionen)", "demand (Millionen)"),
        ("budget (mn, x10)", "demand (mn)"),
        ("budget (R$ mil)", "demand (R$ milhões)"),
        ("Sobra (R$ mil)", "Falta (R$ MM)"),
        ("Aktiva (Billion)", "Passiva (Millionen)"),
        ("Aset (Rp M)", "Utang (Rp jt)"),
        ("Lent zork EUR", "Borrowed mn EUR"),
        ("Lent (GBP)", "Borrowed pence"),
        ("Lent USD mn", "LCU mn borrowed"),
        ("cash_k", "need_m"),
        ("cash_oku", "need_mn"),
    ],
)
def test_unknown_words_beside_a_unit_stop_however_plausible_the_numbers(read, budget, demand):
    named = {"budget": budget, "demand": demand}
    with pytest.raises(ValueError, match="`unit="):
        read(two(budget, demand), **named)
    for unit in ([f"{budget}=100", "demand=thousands"], {"budget": 1, demand: "ten"}):
        assert sizes(read(two(budget, demand), **named, unit=unit)) == ([1], [10])


@pytest.mark.parametrize(
    ("budget", "demand"),
    [
        ("Lent (est.)", "Borrowed"),
        ("Excedente (activo)", "Faltante (pasivo)"),
        ("cash in oku", "need in man"),
    ],
)
def test_remarks_stop_only_beside_implausible_numbers(read, budget, demand):
    named = {"budget": budget, "demand": demand}
    assert sizes(read(two(budget, demand, need=20), **named)) == ([1], [20])
    assert "not understood" in read.notes
    with pytest.raises(ValueError, match=r"0.02 times the demands.* not understood.* `unit="):
        read(two(budget, demand, need=50), **named)


@pytest.mark.parametrize("unit", ["R$ mil", "miles de millones de pesos", "USD mil"])
def test_answers_get_no_unit_that_was_not_understood(read, unit):
    assert read(two(f"budget ({unit})", f"demand ({unit})")).unit is None


@pytest.mark.parametrize(
    ("budget", "demand"),
    [
        ("budget", "demand"),
        ("Excess cash", "Shortfall"),
        ("budget (oku)", "demand (oku)"),
        ("Sold (RCONB987)", "Bought (overnight)"),
        ("budget (mn, est.)", "demand (mn)"),
    ],
)
def test_lopsided_totals_alone_give_a_note(read, budget, demand):
    assert sizes(read(two(budget, demand, need=500), budget=budget, demand=demand)) == ([1], [500])
    assert "0.002 times the demands" in read.notes


@pytest.mark.parametrize(
    ("unit", "label"),
    [("in millions of euros", "EUR mn"), ("Mio. Euro", "EUR mn"), ("億円", "JPY 100,000,000s")],
)
def test_the_unit_of_the_answers_can_be_read_again(read, unit, label):
    for text in (unit, label):
        assert read(two(f"budget ({text})", f"demand ({text})")).unit == label


@pytest.mark.parametrize("title", ["Encours interbancaires en euros", "Tagesgeld in EUR"])
def test_a_foreign_title_gives_its_currency_and_no_scale(read, title):
    links = "lender,borrower,limit (EUR)\nAsh,Yew,1\n"
    assert read(two("budget", "demand", title), links=links).unit == "EUR"
    with pytest.raises(ValueError, match="`unit="):
        read(MILLIONS, links=link(title))


@pytest.mark.parametrize("title", ["Cifras en miles", "Saldos en USD (miles)", "Em milhares"])
def test_a_title_in_thousands_is_not_plain(read, title):
    with pytest.raises(ValueError, match="`unit="):
        read(two("budget", "demand", title), links="lender,borrower,limit (USD)\nAsh,Yew,1\n")
    assert read(two("budget", "demand", title), links=link()).unit is None


def test_a_row_under_the_header_gives_units(read):
    banks = "bank,budget,demand\n,{},EUR mn\nAsh,1,0\nYew,0,1\n"
    assert sizes(read(banks.format("Excess reserves in EUR thousands")))[1] == [1000]
    assert sizes(read(banks.format("Tsd. Euro").replace("EUR mn", "Mio. EUR")))[1] == [1000]
    with pytest.raises(ValueError, match=r"myriad.*`unit"):
        read(banks.format("myriad thousands of euros"))


def test_a_unit_beside_unknown_words_is_used(read):
    banks = two("budget (EUR mn Konzern)", "demand (EUR bn, est.)", need=0.002)
    assert sizes(read(banks)) == ([1], [2]) and '"est" is not understood' in read.notes


def test_a_usual_name_is_found_before_a_foreign_unit(read):
    links = "lender,borrower,limit_tys\nAsh,Yew,500\n"
    game = read(two("budget Mio EUR", "demand_mrd"), links=links).game
    assert (game.demands.item(), game.limits.item()) == (1000, 0.5)


def test_two_currencies_inside_headers(read):
    named = {"budget": "Lent USD 2023", "demand": "Borrowed m EUR 2023"}
    with pytest.raises(ValueError, match="is in EUR, so it is not in USD"):
        read(two(**named), **named)


def test_a_column_of_scales_under_any_header(read):
    with pytest.raises(ValueError, match=r'row 3.*`ignore="reported in"`'):
        read("bank,position,reported in\nAsh,1,millions\nYew,-900,thousands\n")


@pytest.mark.parametrize(
    "pair",
    ["NGN|KES", "руб.|долл.", "Swiss francs|euros", "Canadian dollars|US dollars", "円|美元"],
)
def test_two_currencies_by_code_or_by_name(read, pair):
    budget, demand = (f"(mn {currency})" for currency in pair.split("|"))
    with pytest.raises(ValueError, match="so it is not in"):
        read(two(f"budget {budget}", f"demand {demand}"))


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
        (link("Amounts in euros (thousands)"), 1e-3, 1),
        (link("Linien in EUR (Tsd.)"), 1e-3, 1),
        (link("Amounts are in euros unless otherwise stated"), 1e-6, 1),
        (link("Lines to USD clearing banks (above EUR 5 bn); amounts (top 10)"), 1, 1),
        (link("Top 1000 banks in Sweden, above EUR 5 bn; shock of +50 bp"), 1, 1),
        (link() + "Note: costs are in basis points\n", 1, 0.01),
        (link(more=(",unit", ",bp")), 1, 0.01),
        (link(more=(",Maß", ",bp")), 1, 0.01),
        (link(more=(",limit unit,cost_unit", ",EUR,bp")), 1e-6, 0.01),
    ],
)
def test_units_of_links_wherever_they_stand(read, links, limit, cost):
    game = read(MILLIONS, links=links).game
    assert_allclose([game.limits.item(), game.costs.item()], [limit, cost], rtol=1e-12)


@pytest.mark.parametrize(
    "how",
    [
        {"title": "Unit: oku"},
        {"title": "Cifras en miles de pesos"},
        {"title": "In zorks"},
        {"more": (",unit", ",oku")},
    ],
)
def test_limits_that_say_something_do_not_take_the_banks_unit(read, how):
    with pytest.raises(ValueError, match=r"not understood.*`unit="):
        read(MILLIONS, links=link(**how))


def test_a_currency_under_a_title_in_millions(read):
    links = "In millions\nlender,borrower,limit (EUR)\nAsh,Yew,{}\n"
    assert read(MILLIONS, links=links.format(3)).game.limits.item() == 3
    with pytest.raises(ValueError, match="`unit"):
        read(MILLIONS, links=links.format(3_000_000))


def test_a_title_gives_each_column_its_own_unit(read):
    assert sizes(read(two("budget", "demand", "Budget (EUR mn) and demand (EUR bn)")))[1] == [1000]
    assert sizes(read(two("budget", "demand", ",crore,lakh")))[1] == [0.01]
    with pytest.raises(ValueError, match="`unit"):
        read(two("budget", "demand", "Lending in crore; borrowing in lakh"))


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


def test_messages_name_keywords_in_python_and_flags_in_commands(tmp_path):
    (path := tmp_path / "banks.csv").write_text("bank,position\n`keep`,1\n`keep`,-1\n")
    with pytest.raises(ValueError, match="identifiers with `id`") as error:
        lj.tables.read(path, r_min=1, r_max=4)
    assert "--" not in str(error.value)
    line = ["solve", str(path), "--r-min", "1", "--r-max", "4"]
    assert '"`keep`" is repeated' in (said := CliRunner().invoke(app, line).stderr)
    assert "identifiers with --id or markets with --by." in said
    path.write_text("bank,budget (oku),demand\nAsh,1,0\nYew,0,900\n")
    assert '--unit "budget (oku)=mn" and --unit' in CliRunner().invoke(app, line).stderr


def test_the_commands_take_the_flags(tmp_path):
    (path := tmp_path / "exposures.csv").write_text(",Yew\nAsh,1\n")
    line = f"solve --exposures {path} --r-min 1 --r-max 4 --matrix --unit exposure=mn --unit x=1"
    assert '--unit names "x"' in CliRunner().invoke(app, line.split()).stderr


@pytest.mark.parametrize(
    ("limit", "cost", "corridor", "said"),
    [
        (3, 0.1, "1,4", ""),
        (3, 10, "1,4", "may be in basis points"),
        (3000, 0.1, "1,4", "250 times its lender's budget"),
        (0.003, 0.1, "1,4", "0.00025 times its lender's budget"),
        (3, 0.1, "0,25", "looks like basis points"),
        (3, 0, "0.01,0.04", "looks like fractions"),
    ],
)
def test_a_last_look_at_the_numbers(read, limit, cost, corridor, said):
    links = f"lender,borrower,limit (mn),cost\nAsh,Yew,{limit},{cost}\n"
    read(MILLIONS, links=links, corridor=f"date,floor,ceiling\n{DAY},{corridor}\n", date=DAY)
    assert said in read.notes and bool(said) == bool(read.notes)


def test_the_summary_has_each_unit_and_range(read):
    banks = "bank,budget (bn),demand (mn)\nAsh,1.5,0\nYew,0,3000\nAll banks,1.5,3000\n"
    links = "lender,borrower,cost (bp)\nAsh,Yew,15\n"
    said = " ".join(read(banks, links=links).summary)
    assert all(part in said for part in ("in bn (0 to 1.5)", "in mn (0 to 3,000)", "in bp (15)"))
