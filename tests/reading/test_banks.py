import io
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from lendjax.reading.formats import sheet
from lendjax.tables import read

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

CLEAN = "bank,budget,demand\nCrédit,12500.5,0\n007,1200,300\nNA,0,6000.25\n"
FRAME = pd.read_csv(io.StringIO(CLEAN), dtype={"bank": str}, keep_default_na=False)
SAVED = {
    "clean": CLEAN.encode(),
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
    "utf-16 without a mark": CLEAN.encode("utf-16-be"),
    "windows": CLEAN.encode("cp1252"),
    "old mac": CLEAN.replace("\n", "\r").encode(),
    "german": "sep=;\nbank;budget;demand\nCrédit;12.500,5 €;0\n007;1.200 €;300\nNA;-;6.000,25\n",
    "french": "bank;budget;demand\nCrédit;12\u202f500,5;0\n007;1 200;300\nNA;0;6 000,25\n",
    "swiss": "bank;budget;demand\nCrédit;CHF 12'500.5;0\n007;1'200;300\nNA;0;6'000.25\n",
    "dollars": 'bank,budget,demand\nCrédit,"$12,500.50",\n007,"$1,200",$300\nNA,,"$6,000.25"\n',
    "headers": CLEAN.replace("bank,budget,demand", " BANK , Budget (EUR m),demand (EUR m) ,"),
    "report": "Budget and demand by bank\nMarch, 2020\n\nbank,budget,demand\n,EUR m,EUR m\n"
    "Crédit,12500.5,0\n,,\n007,1200,300\nbank,budget,demand\nNA,0,6000.25\nTOTAL:,1,1\n\n"
    "* provisional, unaudited\nSource: made up, 2020\n",
    "full-width": CLEAN.replace("12500.5", "１２５００．５").replace(",0\n", ",－\n"),
    "nil": CLEAN.replace(",0\n", ",Nil\n").replace("NA,0", "NA,None"),
    "a database's export": CLEAN.replace("d\n", "d\n----,------,------\n").replace(",0,", ",NULL,")
    + "\n(3 rows affected)\n",
    "a named total": CLEAN + "Total (all banks),13700.5,6300.25\n",
    "an unnamed total": CLEAN + ",13700.5,6300.25\n",
    "a total in another column": "name,bank,budget,demand\na,Crédit,12500.5,0\nb,007,1200,300\n"
    "c,NA,0,6000.25\nTotal,,5,5\n",
}


def load(tmp_path, content, **options):
    path = tmp_path / "banks.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read(path, r_min=1, r_max=2, **options)


def assert_clean(market):
    assert (market.lenders, market.borrowers, market.netted) == (["Crédit", "007"], ["NA"], 1)
    assert (market.game.budgets.tolist(), market.game.demands.tolist()) == (
        [12500.5, 900],
        [6000.25],
    )


@pytest.mark.parametrize("content", SAVED.values(), ids=SAVED)
def test_files_as_people_save_them(tmp_path, content):
    assert_clean(load(tmp_path, content))


def test_a_triangle_is_a_minus(tmp_path):
    assert load(tmp_path, "bank,position\nA,▲5\nB,△2\n").game.demands.tolist() == [5, 2]


def test_parquet_excel_and_dataframes(tmp_path):
    FRAME.set_index("bank").to_parquet(tmp_path / "banks.parquet")
    with pd.ExcelWriter(tmp_path / "banks.xlsx") as book:
        pd.DataFrame({"About": ["Synthetic"]}).to_excel(book, sheet_name="Cover")
        FRAME.to_excel(book, sheet_name="Banks", startrow=3, startcol=1, index=False)
    unnamed = FRAME.set_index("bank").rename_axis(None)
    for source in (tmp_path / "banks.parquet", tmp_path / "banks.xlsx", FRAME, unnamed):
        assert_clean(read(source, r_min=1, r_max=2))


def test_excel_cells_are_read_as_they_show(tmp_path):
    book = openpyxl.Workbook()
    banks, links = book.active, book.create_sheet("Links")
    for row in (["bank", "position"], [7, 1.234], [12, -3]):
        banks.append(row)
    for row in (["lender", "borrower", "limit", "cost"], ["007", 12, 1, 0.0005]):
        links.append(row)
    banks["A2"].number_format, links["D2"].number_format = "000", "0.00%"
    book.save(path := tmp_path / "market.xlsx")
    market = read(path, links=path, r_min=1, r_max=2)
    assert (market.lenders, market.borrowers) == (["007"], ["12"])
    assert (market.game.budgets[0], market.game.costs[0, 0]) == (1.234, 0.05)
    for broken in ("#N/A", "=1+1"):
        links["C2"] = broken
        book.save(path)
        with pytest.raises(ValueError, match=r'sheet "Links", row 2, column "limit"'):
            read(path, links=path, r_min=1, r_max=2)


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("A,12.5m,0\nB,0,1", r'banks.csv, row 2, column "budget": "12.5m" is not a number'),
        ("A,1,0\nB,0,n/a", r'row 3, column "demand": "n/a" is not a number'),
        ("B,0,1\nBank of the North,twelve,", r'row 3, column "budget": "twelve"'),
        ('A,"1,234",0\nB,0,1', r'row 2, column "budget": "1,234" is ambiguous.*`decimal'),
        ('A,"1,5",0\nB,0,1.5\nC,2.5,0', r'row 2, column "budget": "1,5" does not have'),
        ("A,€1,0\nB,0,$1", r'row 3, column "demand": "\$1" is not in EUR'),
        ("A,-1,0\nB,0,1", r'row 2, column "budget": "-1" is negative.*`position'),
        ("A,1,0\n\nB,0,1\nA,2,0", r'row 5, column "bank": "A" is repeated from row 2'),
        ("A,1,000,0\nB,0,1", "row 2 has more cells than the header"),
        ('A,1,0\n"B,0,1\nC,0,1', "row 3: .* quotation mark"),
        ("A,,\nB,0,1", r'row 2, column "budget": the bank has no amount'),
        (",1,0\nB,0,1", r'row 2, column "bank": it is empty'),
        ("A,1e999,0\nB,0,1", "too large"),
        ("A,1,0", "no bank has a net demand"),
        ("", "header but no rows"),
    ],
)
def test_wrong_or_ambiguous_rows(tmp_path, rows, message):
    with pytest.raises(ValueError, match=message):
        load(tmp_path, f"bank,budget,demand\n{rows}\n")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (b"bank,budgte,demand\nA,1,0", 'no column "budget".*Did you mean "budgte".*`budget'),
        (b"bank,budget,Budget,demand\nA,1,1,0", "could both be the budget"),
        (b"\x1f\x8b\x08\0\0\0\0\0\xff\xab\xcd\xef\x12\x34" + bytes(range(128, 255)), "compressed"),
        (b"PK\x03\x04 broken", "damaged or locked compressed file"),
        (b"\xd0\xcf\x11\xe0 broken", "not a readable workbook"),
        (b"PAR1\0 broken", "not a readable Parquet"),
        (b"bank,position\nA,1\n\0\0\0,-1", "damaged, or not a table"),
    ],
)
def test_wrong_files(tmp_path, content, message):
    with pytest.raises(ValueError, match=message):
        load(tmp_path, content)


def test_the_decimal_flag_settles_an_ambiguity(tmp_path):
    content = "bank;position\nA;1.234\nB;(5)\n"
    with pytest.raises(ValueError, match="ambiguous"):
        load(tmp_path, content)
    assert load(tmp_path, content, decimal="comma").game.budgets[0] == 1234
    assert load(tmp_path, content, decimal="point").game.budgets[0] == 1.234


def test_nothing_is_dropped_silently_and_total_bank_is_a_bank(tmp_path):
    with pytest.warns(UserWarning) as notes:
        market = load(tmp_path, CLEAN + "Total Bank,5,\nTotal,1,1\nSource: none\n")
    assert market.lenders[-1] == "Total Bank"
    said = " ".join(str(note.message) for note in notes)
    assert all(part in said for part in ("totals (row 6)", "footnotes (row 7)", "as 0 (row 5)"))


@pytest.mark.thorough
@given(st.floats(1e-6, 1e15), st.sampled_from([",.", ".,", " ,", "'."]))
def test_any_amount_in_any_convention(amount, marks):
    text = f"{amount:,.6f}".translate(str.maketrans(",.", marks))
    market = read(pd.DataFrame({"bank": ["A", "B"], "position": [text, "-1"]}), r_min=0, r_max=1)
    assert market.game.budgets[0] == float(f"{amount:.6f}")


def test_a_panel_is_one_padded_batch():
    panel = pd.DataFrame(
        {"land": list("xyxyyz"), "bank": list("AABBCA"), "position": [1, 2, -3, -4, 5, -6]}
    )
    markets = read(panel, by="land", r_min=0, r_max=1)
    assert markets.labels == ["x", "y", "z"] and markets.lenders == [["A"], ["A", "C"], []]
    assert_allclose(markets.game.budgets, [[1, 0], [2, 5], [0, 0]])
    assert_allclose(markets.game.demands, [[3], [4], [6]])


@pytest.mark.parametrize("positions", [[10.5, 1, -6], ["10.5", "1", "-6"]])
def test_categorical_columns(positions):
    banks = pd.DataFrame({"bank": ["A", "B", "C"], "position": positions}).astype("category")
    market = read(banks, r_min=0, r_max=1)
    assert market.lenders == ["A", "B"] and market.game.budgets.tolist() == [10.5, 1]


def test_limits_on_size_are_refused_before_the_work(tmp_path, monkeypatch):
    names = np.arange(20_002).astype(str)
    banks = pd.DataFrame({"bank": names, "position": np.resize([1, -1], names.size)})
    with pytest.raises(ValueError, match=r"100,020,001 pairs.*limit is 100,000,000"):
        read(banks, links="not even read.csv", r_min=0, r_max=1)
    monkeypatch.setattr(sheet, "MOST_BYTES", 10_000)
    with zipfile.ZipFile(tmp_path / "banks.xlsx", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/workbook.xml", " " * 20_000)
    with pytest.raises(ValueError, match="above the limit"):
        read(tmp_path / "banks.xlsx", r_min=0, r_max=1)
