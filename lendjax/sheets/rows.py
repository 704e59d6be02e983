"""Tell a table's records from the headings, totals and footnotes around them.

Each rule is a function that marks rows. `records` applies them in turn.
"""

import re
from dataclasses import replace

import pandas as pd

from lendjax.sheets import units
from lendjax.sheets.cells import has, starts, whole
from lendjax.sheets.sheet import LABEL
from lendjax.sheets.table import Table

TOTAL = (
    r"(?i)[^\pL\pN]*((grand|sub)[ -]?)?(totals?|totale|totaal|summe|gesamt(summe)?|insgesamt)"
    r"[^\pL\pN]*"
)
_CREDIT = r"(?i)(#\s*)?(sources?|notes?|quellen?|fuentes?|fonte|bron|anmerkung(en)?|hinweis)\s*:"
_MARKED = r"[#*†‡©¹²³]|\(?[0-9a-z]\)|\[[0-9]+\]|//"
_UNIT_ROW = r"(?i)(unit|einheit|unité|scale|(unit )?multiplier)s?:?"
_SENTENCE = re.compile(r"[^\W\d_]{2,}.*\s.*[^\W\d_]{2,}", re.DOTALL)
_NO_FIGURE = re.compile(r"(?i)\b(not|no|none|unknown|missing|confidential|see)\b")
_HEADING_ROWS = 20


def records(
    table: Table,
    key: str,
    numeric: list[str],
    known: pd.Series | None = None,
    exempt: pd.Series | None = None,
    strict: bool = True,
) -> Table:
    """`table` without blank rows, headings, totals and footnotes, and with `NA` made empty.

    Rows are taken for records by their figures, or because the caller has `known` them to be.
    Those that are `exempt` are no totals, whatever their names. Unless `strict`, cells may
    still hold a spreadsheet's errors.
    """
    blank = pd.concat([table.blank(role) for role in table.headers], axis=1)
    figures = table.typed[numeric].notna().any(axis=1)
    known = figures & False if known is None else known[figures.index]
    for role in numeric:
        figures |= has(table.text[role], "[0-9]")
    captions = _captions(table, key, numeric, known)
    figures = (figures | known) & ~captions
    rules = (
        (_repeated_headers(table) | captions, "headings", None),
        (_totals(table, key) & (True if exempt is None else ~exempt[known.index]), "totals", key),
        (footnotes := _footnotes(table, figures, blank), "footnotes", None),
    )
    table = replace(with_captions(table, key, captions), notes=list(table.text[LABEL][footnotes]))
    filled = ~(blank.all(axis=1) & (table.text[LABEL] == ""))
    table = replace(table.only(filled), left_out=table.left_out)
    for rows, why, named in rules:
        table = table.without(rows[table.text.index], why, named)
    if table.text.empty:
        raise ValueError(f"{table.source} has a header but no rows with figures.")
    for row in table.text.index.intersection(table.body.overfull)[:1]:
        raise ValueError(
            f"{table.source}, row {row} has more cells than the header. Put quotation marks around "
            "names and numbers that hold the separator."
        )
    if strict:
        table.require_values()
    return _without_na(table, numeric)


def with_captions(table: Table, key: str, rows: pd.Series) -> Table:
    """`table`, knowing that these rows describe its columns.

    What stands where a unit would is put in brackets, so that it must be understood as one.
    """
    labels, said = table.text.loc[rows, key], {}
    unlabelled = ~has(labels, r"[\pL\pN]")
    for role in table.headers:
        cells = table.text.loc[rows, role]
        unit = whole(labels, _UNIT_ROW) | (unlabelled & cells.map(_may_be_a_unit).astype(bool))
        marked = cells.mask(unit, "(" + cells + ")")[(cells != "") & (cells != table.headers[role])]
        said[role] = [*table.captions.get(role, []), *marked]
    return replace(table, captions=said)


def _may_be_a_unit(caption: str) -> bool:
    """One word; or any with a unit's among them, unless a description sets its unit off."""
    words, apart = units.words(caption), re.search(r".( in |, |\()", caption)
    return len(words) < 2 or (any(map(units.is_firm, words)) and not apart)


def _repeated_headers(table: Table) -> pd.Series:
    """Long reports repeat their header on each page."""
    same = [table.text[role] == name for role, name in table.headers.items()]
    return pd.concat(same, axis=1).all(axis=1)


def _captions(table: Table, key: str, numeric: list[str], known: pd.Series) -> pd.Series:
    """Rows of units or descriptions, between the header and the first record.

    Under a name, single words such as `twelve` are mistakes in a record, and no caption.
    """
    found = pd.Series(False, table.text.index)
    unnamed = table.blank(key) | (table.text[key] == table.headers[key])
    unnamed |= whole(table.text[key], f"{_UNIT_ROW}|(currency|descriptions?):?")
    for row in table.text.index[:_HEADING_ROWS]:
        cells = [cell for role in numeric if (cell := table.text.at[row, role])]
        if known[row] or table.typed.loc[row, numeric].notna().any():
            break
        if unnamed[row]:
            fits = all(_is_unit(cell, False) or not re.match(r"\W*\d", cell) for cell in cells)
        else:
            fits = bool(cells) and all(
                _is_unit(cell, True) or _is_description(cell) for cell in cells
            )
        if not fits:
            break
        found[row] = bool(cells) or table.text.at[row, LABEL] != ""
    return found


def _is_unit(cell: str, named: bool) -> bool:
    """`'000` is one, but `$1,000` is an amount, and beside a name so are `ten` and `100m`."""
    words = units.words(cell)
    if not units.parse(cell) or cell.isdecimal():
        return False
    if re.search("[1-9]", cell):
        return not named and any(map(units.is_size, words))
    return not named or any(map(units.is_firm, words))


def _is_description(cell: str) -> bool:
    return bool(_SENTENCE.match(cell[:300])) and not _NO_FIGURE.search(cell)


def _totals(table: Table, key: str) -> pd.Series:
    """Rows whose whole name is `Total`, in the key's column or in an earlier one."""
    return whole(table.text[key], TOTAL) | (table.blank(key) & whole(table.text[LABEL], TOTAL))


def _footnotes(table: Table, figures: pd.Series, blank: pd.DataFrame) -> pd.Series:
    """Below the last figure, a row is a note if it looks like one or stands apart.

    A full record with words for figures is not, and fails later as the error that it is.
    """
    label = table.text[LABEL]
    credit = starts(label, _CREDIT)
    below = ~(figures & ~credit)[::-1].cummax()[::-1]
    apart = (below & (label.index.to_series().diff() > 1)).cummax()
    lone = blank.sum(axis=1) >= len(table.headers) - 1
    sentence = label.str.count(" ") >= 5
    remark = ~figures & starts(label, _MARKED) & (below | lone)
    odd = credit | lone | (apart & sentence) | ((apart | sentence) & blank.any(axis=1))
    return (below & odd) | remark


def _without_na(table: Table, numeric: list[str]) -> Table:
    """R writes `NA` for an empty cell. As a name it is a bank, or Namibia."""
    missing = table.text[numeric] == "NA"
    if not missing.any(axis=None):
        return table
    table.note(missing.any(axis=1), "with NA among the numbers, read as an empty cell")
    emptied = {role: table.text[role].mask(missing[role], "") for role in numeric}
    return replace(table, text=table.text.assign(**emptied))
