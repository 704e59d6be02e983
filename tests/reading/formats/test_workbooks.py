"""Excel and OpenDocument workbooks."""

import datetime
import io
import re
import zipfile

import openpyxl
import pandas as pd
import pytest
import xlsxwriter
import xlwt

from lendjax.tables import read
from tests.reading.formats.samples import BANKS

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

HEAD = ["lender", "borrower", "limit", "cost"]


def xlsx(path, rows, hide, merge, epoch):
    book = openpyxl.Workbook()
    book.epoch = datetime.datetime(1904, 1, 1) if epoch else book.epoch
    for i, row in enumerate(rows, 1):
        for j, value in enumerate(row, 1):
            cell = book.active.cell(i, j, value[0] if isinstance(value, tuple) else value)
            cell.number_format = value[1] if isinstance(value, tuple) else "General"
    book.active.row_dimensions[3].hidden = hide
    if merge:
        book.active.merge_cells("C2:C3")
    book.save(plain := io.BytesIO())
    # As other writers do it: every element has a prefix, and the dimension is wrong.
    with zipfile.ZipFile(plain) as old, zipfile.ZipFile(path, "w") as new:
        for name in old.namelist():
            xml = old.read(name)
            if re.search("sheet1|styles|workbook.xml$", name):
                xml = re.sub(rb"<(/?)(\w+)", rb"<\1x:\2", xml).replace(b"xmlns=", b"xmlns:x=")
            new.writestr(name, re.sub(rb'dimension ref="[^"]*"', b'dimension ref="A1"', xml))


def xls(path, rows, hide, merge, epoch):
    book = xlwt.Workbook()
    book.dates_1904, sheet = epoch, book.add_sheet("One")
    for i, row in enumerate(rows):
        for j, value in enumerate(row):
            if isinstance(value, tuple):
                sheet.write(i, j, value[0], xlwt.easyxf(num_format_str=value[1]))
            elif value == "#DIV/0!":
                sheet.row(i).set_cell_error(j, 7)
            elif value is not None:
                sheet.write(i, j, xlwt.Formula(value[1:]) if value == "=1+1" else value)
    sheet.row(2).hidden = hide
    if merge:
        sheet.merged_ranges.append((1, 2, 2, 2))
    book.save(path)


def ods(path, rows, hide, merge, epoch):
    def cell(value, spans):
        if value is None:
            return "<t:covered-table-cell/>"
        facts, text = f'o:value-type="float" o:value="{value}"', value
        if isinstance(value, tuple):
            kind = "percentage" if value[1] == "0.00%" else "float"
            facts, text = f'o:value-type="{kind}" o:value="{value[0]}"', value[2]
        elif value == "=1+1":
            facts, text = 't:formula="of:=1+1"', ""
        elif isinstance(value, str):
            facts = 'o:value-type="string"' + ' t:formula="of:=1/0" o:string-value=""' * (
                "#" in value
            )
        span = ' t:number-rows-spanned="2"' * spans
        return f"<t:table-cell {facts}{span}><x:p>{text}</x:p></t:table-cell>"

    body = "".join(
        f'<t:table-row t:visibility="{"collapse" if hide and i == 2 else "visible"}">'
        + "".join(cell(value, merge and (i, j) == (1, 2)) for j, value in enumerate(row))
        + '<t:table-cell t:number-columns-repeated="16000"/></t:table-row>'
        for i, row in enumerate(rows)
    )
    spaces = " ".join(
        f'xmlns:{short}="urn:oasis:names:tc:opendocument:xmlns:{name}:1.0"'
        for short, name in (("o", "office"), ("t", "table"), ("x", "text"))
    )
    start = '<t:null-date t:date-value="1904-01-01"/>' * epoch
    with zipfile.ZipFile(path, "w") as archive:
        table = f'{start}<t:table t:name="One">{body}</t:table>'
        archive.writestr(
            "content.xml", f"<o:document-content {spaces}>{table}</o:document-content>"
        )


@pytest.fixture(params=[xlsx, xls, ods])
def workbook(request, tmp_path):
    def save(*rows, hide=False, merge=False, epoch=False):
        request.param(path := tmp_path / f"book.{request.param.__name__}", rows, hide, merge, epoch)
        return path

    return save


def test_percentages_merged_cells_and_hidden_rows(workbook):
    links = workbook(
        HEAD, ["A", "C", 5, (0.001, "0.00%", "0.10%")], ["B", "C", None, 0.2], hide=True, merge=True
    )
    with pytest.warns(UserWarning, match=r"1 row hidden .*\(row 3\)"):
        game = read(BANKS, links=links, r_min=0, r_max=1).game
    assert (game.limits.tolist(), game.costs.tolist()) == ([[5], [5]], [[0.1], [0.2]])


@pytest.mark.parametrize(
    ("limit", "cost"),
    [
        ((1_540_000, "#,##0.0,,", "1.5"), (25, '0" bp"', "25 bp")),
        ((1540, '[$€-407] #,##0" k"', "€ 1.540 k"), (0.25, '0.00"%"', "0,25%")),
        ((1_540_000, '[>=1000000]0.0,,"m";0,"k"', "1.5m"), (0.25, "0.0\\%;(0.0)", "0.3%")),
        ((1_540_000, '0\\.00," lakh"', "15.40 lakh"), (0.25, "0.00", "0.25")),
    ],
)
def test_a_number_is_what_its_format_shows(workbook, limit, cost):
    banks = BANKS.rename(columns={"position": "position (EUR mn)"})
    links = workbook(["lender", "borrower", "limit (mn)", "cost"], ["A", "C", limit, cost])
    game = read(banks, links=links, r_min=0, r_max=1).game
    assert (game.limits[0, 0], game.costs[0, 0]) == pytest.approx((1.54, 0.25))


@pytest.mark.parametrize(
    "cells", [[2, (25, '0" pips"', "25 pips")], [(200, '0" oku"', "200 oku"), 0]]
)
def test_a_format_that_leaves_the_unit_open(workbook, cells):
    with pytest.raises(ValueError, match="`unit"):
        read(BANKS, links=workbook(HEAD, ["A", "C", *cells]), r_min=0, r_max=1)


@pytest.mark.parametrize("limit", [1.5, 1_500_000])
def test_limits_may_be_in_the_unit_that_is_shown_or_in_that_which_is_stored(workbook, limit):
    positions = [(x * 1e6, "#,##0,,", str(x)) for x in (3, -8)]
    banks = workbook(["bank", "position"], *zip("AC", positions, strict=True))
    links = pd.DataFrame({"lender": ["A"], "borrower": "C", "limit": limit})
    game = read(banks, links=links, r_min=0, r_max=1).game
    assert (game.budgets.item(), game.limits.item()) == pytest.approx((3, 1.5))


def test_an_amount_that_two_banks_share_is_refused(workbook):
    banks = workbook(["bank", "budget", "demand"], ["A", 0, 5], ["B", 1, None], merge=True)
    with pytest.raises(ValueError, match=r'row 3, column "demand": the cell is merged'):
        read(banks, r_min=0, r_max=1)


@pytest.mark.parametrize(("cell", "message"), [("=1+1", "never computed"), ("#DIV/0!", "error")])
def test_a_cell_with_no_value_to_show(workbook, cell, message):
    with pytest.raises(ValueError, match=f'row 2, column "limit": .*{message}'):
        read(BANKS, links=workbook(HEAD, ["A", "C", cell, 0]), r_min=0, r_max=1)


@pytest.mark.parametrize(("epoch", "day"), [(False, "2015-12-31"), (True, "2020-01-01")])
def test_serial_dates_count_from_the_workbooks_epoch(workbook, epoch, day):
    path = workbook(["date", "floor", "ceiling"], [42369, 1, 4], epoch=epoch)
    assert read(BANKS, corridor=path).labels == [day]


def test_a_damaged_workbook_is_called_so(workbook):
    path = workbook(["bank", "position"], ["A", -1])
    path.write_bytes(path.read_bytes()[:600])
    with pytest.raises(ValueError, match="it is damaged"):
        read(path, r_min=0, r_max=1)


def test_a_zero_that_stands_for_a_formulas_result(tmp_path):
    def save(result):
        with xlsxwriter.Workbook(tmp_path / "banks.xlsx") as book:
            sheet = book.add_worksheet()
            sheet.write_column(0, 0, ["bank", "A", "B"])
            sheet.write_column(0, 1, ["position", -4])
            sheet.write_formula("B3", "=1+1", None, result)
        return tmp_path / "banks.xlsx"

    assert read(save(2), r_min=0, r_max=1).game.budgets.tolist() == [2]
    with pytest.raises(ValueError, match=r"row 3.*never computed"):
        read(save(0), r_min=0, r_max=1)
