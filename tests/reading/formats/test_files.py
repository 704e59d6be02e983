"""Archives, text files, and files that are not what they seem."""

import gzip
import zipfile

import pandas as pd
import pytest

from lendjax.reading.formats import sheet
from lendjax.tables import read
from tests.reading.formats.samples import BANKS

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

CSV = BANKS.to_csv(index=False).encode()


def packed(path, **members):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return path


def test_gzip_zip_and_stata(tmp_path):
    (tmp_path / "a.csv.gz").write_bytes(gzip.compress(CSV))
    packed(tmp_path / "a.zip", **{"data/a.csv": CSV, "__MACOSX/._a.csv": "x", "README.txt": "x"})
    BANKS.astype({"position": "float32"}).to_stata(tmp_path / "a.dta", write_index=False)
    for name in ("a.csv.gz", "a.zip", "a.dta"):
        assert read(tmp_path / name, r_min=0, r_max=1).game.budgets.tolist() == [1.1, 2]


@pytest.mark.parametrize("currency", ["CNY", "JPY"])
def test_yuan_and_yen_share_a_sign(currency):
    banks = pd.DataFrame({"bank": ["A", "B"], f"position ({currency})": ["¥5", "-¥8"]})
    assert read(banks, r_min=0, r_max=1).summary[-1] == f"Amounts are in {currency}."


@pytest.mark.parametrize("name", ["licensed_banks.csv", "./banks.csv", "license holders.csv"])
def test_a_zipped_table_of_any_name(tmp_path, name):
    path = packed(tmp_path / "a.zip", **{name: CSV, "./LICENSE.txt": "x", "./.DS_Store": "x"})
    assert read(path, r_min=0, r_max=1).lenders == ["A", "B"]


def test_bars_with_decimal_commas(tmp_path):
    (path := tmp_path / "rate.txt").write_text("OD|SAZBA_V_%\n20200101|1,50\n")
    assert read(BANKS, corridor=path, rate="sazba", spreads="0,1").game.r_min == 1.5


def test_files_that_are_not_what_they_seem(tmp_path, monkeypatch):
    monkeypatch.setattr(sheet, "MOST_BYTES", 10_000)
    packed(tmp_path / "two.zip", a=CSV, b=CSV)
    for name, content, message in (
        ("page.xls", b"\xef\xbb\xbf <HTML><table>", "is a web page"),
        ("cut.gz", gzip.compress(CSV)[:-9], "damaged"),
        ("large.gz", gzip.compress(CSV * 1000), "above the limit"),
        ("cut.dta", b"<stata_dta><header>", "damaged Stata"),
        ("two.zip", None, 'several tables: "a", "b"'),
    ):
        if content:
            (tmp_path / name).write_bytes(content)
        with pytest.raises(ValueError, match=message):
            read(tmp_path / name, r_min=0, r_max=1)


@pytest.mark.parametrize(
    ("encoding", "name"),
    [
        ("cp1252", "Crédit Général"),
        ("cp1250", "Bank Spółdzielczy w Łodzi"),
        ("cp1251", "Первый городской банк"),
        ("cp1253", "Τράπεζα του βορρά"),
        ("cp1254", "Işık Yatırım Bankası"),
        ("cp932", "さくら信用金庫"),
        ("gbk", "长江农村商业银行"),
        ("cp949", "한강 저축은행"),
        *(
            (code, "Crédit 銀行")
            for code in ("utf-8", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
        ),
    ],
)
@pytest.mark.parametrize("before", [0, pytest.param(30_000, marks=pytest.mark.thorough)])
def test_encodings_wherever_the_first_accent_is(tmp_path, encoding, name, before):
    rows = ["bank,position", *(f"Bank {k},-1" for k in range(before + 1)), f"{name},1"]
    (path := tmp_path / "banks.csv").write_bytes("\r\n".join(rows).encode(encoding))
    assert read(path, r_min=1, r_max=2).lenders == [name]


def test_a_named_encoding_leaves_a_unicode_file_alone(tmp_path):
    (banks := tmp_path / "banks.csv").write_text("bank,position\nŽ,1\nB,-1\n", "utf-8")
    (links := tmp_path / "links.csv").write_text("lender,borrower\nŽ,B\n", "cp852")
    assert read(banks, links=links, r_min=1, r_max=2, encoding="cp852").lenders == ["Ž"]
    with pytest.raises(ValueError, match=r"links.csv cannot be read as zork.*`encoding`"):
        read(banks, links=links, r_min=1, r_max=2, encoding="zork")
