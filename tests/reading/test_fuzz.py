"""Any input gives a value or the package's own error."""

import math

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lendjax.reading.cells import dates, numbers, phrases
from lendjax.reading.cells.units import Unit
from lendjax.tables import read

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def pieces(*words):
    parts = st.sampled_from(words) | st.text(max_size=2) | st.integers(0, 10**5).map(str)
    return st.lists(parts, max_size=8).map("".join)


NUMBERS = pieces(*"-+.,' ()%e−€$", "bp", "EUR", "inf", "NA", "1e999", "٣", "²", "9" * 400)
DATES = pieces(*"-/. Q", "2020", "02", "31", "Mar", "T00:00", "th", "年", "٣", "²", "9" * 30)
HEADERS = pieces(*"()[] _,%$'", "EUR", "mn", "bn", "bp", "in", "000", "budget", "(" * 500)


def refused_by_name(source, **options):
    try:
        return read(source, **{"r_min": 0, "r_max": 1} | options)
    except ValueError as error:
        assert any(word in str(error) for word in (".csv", "DataFrame", "must")), error


@pytest.mark.thorough
@settings(max_examples=500)
@given(NUMBERS, DATES, HEADERS)
def test_rates_dates_and_units(number, date, header):
    assert (rate := numbers.parse_rate(number)) is None or math.isfinite(rate)
    assert all(1599 <= day.year <= 2200 for day in dates.readings(date).values())
    assert isinstance(phrases.split(header)[1], Unit) and isinstance(phrases.in_title(header), Unit)


@pytest.mark.thorough
@settings(max_examples=100)
@given(NUMBERS, NUMBERS, HEADERS)
def test_amounts(first, second, unit):
    cells = {"bank": list("ABC"), f"budget {unit}": [first, "1", "0"], "demand": ["0", second, "9"]}
    market = refused_by_name(pd.DataFrame(cells))
    assert market is None or (market.game.demands >= 0).all()


@pytest.mark.thorough
@settings(max_examples=100)
@given(
    st.sampled_from(
        ["bank,position\n", "lender,borrower,amount\n", ",A,B\n", "date;floor;ceiling\n"]
    ),
    st.lists(
        pieces(*',,,;"\n\r\t', "A", "B", "-1", "Total", "2020-01-01", "All banks"), max_size=5
    ),
    st.binary(max_size=3),
)
def test_delimited_text(tmp_path_factory, header, rows, noise):
    path = tmp_path_factory.getbasetemp() / "fuzzed.csv"
    path.write_bytes((header + "\n".join(rows)).encode() + noise)
    if header.startswith("date"):
        banks = pd.DataFrame({"bank": ["A"], "position": [-1]})
        refused_by_name(banks, corridor=path, r_min=None, r_max=None)
    else:
        refused_by_name(path) if header.startswith("bank") else refused_by_name(
            None, exposures=path
        )


@pytest.mark.parametrize(
    ("header", "bare", "unit"),
    [
        ("floor_bp", "floor", Unit(percent=0.01)),
        ("Cost (basis points p.a.)", "cost", Unit(percent=0.01)),
        ("budget, EUR mn", "budget", Unit(1e6, "EUR")),
        ("budget in €m", "budget", Unit(1e6, "EUR")),
        ("limit [US$ '000]", "limit", Unit(1e3, "USD")),
        ("limit_keur", "limit", Unit(1e3, "EUR")),
        ("demand (Mrd. EUR, end of day)", "demand", Unit(1e9, "EUR")),
        ("loans_3_m", "loans 3m", Unit()),
        ("budget (3 m average)", "budget", Unit()),
    ],
)
def test_units_in_headers(header, bare, unit):
    assert phrases.split(header) == (bare, unit)
