"""Tell a table's records from the headings, totals and footnotes around them."""

import re
from dataclasses import replace

import pandas as pd

from lendjax.reading.cells import units
from lendjax.reading.cells.table import Table
from lendjax.reading.formats.sheet import HEADER_ROWS, LABEL
from lendjax.reading.patterns import among, has, whole

_TOTALS = "totals?|totale|totaal|summe|gesamt(summe)?|insgesamt"
TOTAL = rf"(?i)[^\pL\pN]*((grand|sub)[ -]?)?({_TOTALS})[^\pL\pN]*"
_CREDIT = r"(?i)(#\s*)?(sources?|notes?|quellen?|fuentes?|fonte|bron|anmerkung(en)?|hinweis)\s*"
_MARKED = r"^([#*†‡©¹²³]|\(?[0-9a-z]\)|\[[0-9]+\]|//)"
_UNIT_ROW = r"(?i)(unit|einheit|unité|scale|(unit )?multiplier)s?:?"
_SENTENCE = re.compile(r"[^\W\d_]{2,}.*\s.*[^\W\d_]{2,}", re.DOTALL)
_EMPTY = ("NA", "NULL", "null", "Null", "None", "none")  # as a name, NA is Namibia
_NO_FIGURE = re.compile(r"(?i)\b(not|no|none|unknown|missing|confidential|see)\b")


def records(table: Table, key: str, known: pd.Series | bool = False) -> Table:
    """`table` without blank rows, headings, totals and footnotes, and with `NULL` made empty.

    A row is a record if it has a number, or if it is marked in `known`. If the `key` is a date,
    cells may still hold a spreadsheet's errors, which matter only on the days that are asked for.
    """
    text, label, dated = table.text, table.text[LABEL], key == "date"
    blank = pd.concat([table.blank(role) for role in table.headers], axis=1)
    kept = among(text[key], table.context.keep)
    figures = table.typed[table.numeric].notna().any(axis=1) | kept | known
    captions = ~figures.cummax() & _captions(table, key)
    for role in table.numeric:
        figures |= has(text[role], r"^\PL*\d\PL*$" if dated else "[0-9]|^(?i:nil)$")
    if dated and (numbered := has(text[key], r"\pN.{2}|.{2}\pN")).any():
        captions = ~numbered.cummax()
        figures |= whole(text[key], r"[0-9/.\- ]{4,}")
    footnotes = _footnotes(table, figures & ~captions, blank, dated)
    repeated = text[list(table.headers)].eq(pd.Series(table.headers)).all(axis=1)
    repeated |= whole(label, "---+")  # the line under a database's header
    names, context = text.drop(columns=[LABEL, *table.numeric]), table.context
    context.met.update(x for x in (*context.keep, *context.drop) if names.eq(x).any(axis=None))
    dropped = names.isin(context.drop).any(axis=1)
    totals = whole(text[key].mask(text[key] == "", label), TOTAL) & ~kept

    notes = text.loc[footnotes, [LABEL, *table.numeric[:1]]].itertuples(index=False)
    table = replace(table, captions=_said(table, key, captions), notes=list(map(": ".join, notes)))
    table = table.only(~blank.all(axis=1) | (label != ""))
    table = table.without(dropped, "asked with `drop`", key)
    table = table.without(repeated | captions, "headings")
    table = table.without(totals, "totals", key)
    table = table.without(footnotes, "footnotes")
    if table.text.empty:
        raise ValueError(f"{table.source} has a header but no rows with figures.")
    for row in table.text.index.intersection(table.body.overfull)[:1]:
        remedy = "Put quotation marks around names and numbers that hold the separator."
        raise ValueError(f"{table.source}, row {row} has more cells than the header. {remedy}")
    if not dated:
        table.require_values()
    missing = table.text[table.numeric].isin(_EMPTY)
    table.note(missing.any(axis=1), "with NA, NULL or None for a number, read as an empty cell")
    return replace(table, text=table.text.mask(missing.reindex_like(table.text).eq(True), ""))


def _said(table: Table, key: str, rows: pd.Series) -> dict[str, list[str]]:
    """The captions that these rows give each column. Likely units are put in brackets."""
    labels, said = table.text.loc[rows, key], {}
    for role in table.headers if rows.any() else ():
        cells = table.text.loc[rows, role]
        unit = whole(labels, _UNIT_ROW) | ~(has(labels, r"[\pL\pN]") | has(cells, r"\S+ \S+ \S"))
        marked = cells.mask(unit, "(" + cells + ")")[(cells != "") & (cells != table.headers[role])]
        said[role] = [*table.captions.get(role, []), *marked]
    return table.captions | said


def _captions(table: Table, key: str) -> pd.Series:
    """Rows of units or descriptions, between the header and the first record."""
    unnamed = whole(table.text[key], f"{_UNIT_ROW}|(currency|descriptions?|banks?|names?):?|")
    named, found = ~unnamed & (table.text[key] != table.headers[key]), []
    for row in table.text.index[:HEADER_ROWS]:
        cells = [cell for cell in table.text.loc[row, table.numeric] if cell]
        if (named[row] and not cells) or not all(_describes(cell, named[row]) for cell in cells):
            break
        found.append(row)
    return table.rows(found)


def _describes(cell: str, named: bool) -> bool:
    """Whether a cell is a caption. Beside a bank's name, `twelve` or `100m` is a bad amount."""
    unit = units.is_firm(cell, world=not named)
    if named:
        sentence = _SENTENCE.match(cell[:300]) and not _NO_FIGURE.search(cell)
        return bool(sentence or (unit and not re.search("[1-9]|^0+$", cell)))
    return bool(unit and not cell.isdecimal()) or not re.match(r"\W*\d", cell)


def _footnotes(table: Table, figures: pd.Series, blank: pd.DataFrame, dated: bool) -> pd.Series:
    """Which rows are footnotes: those below the last number that look like one or stand apart.

    A bank with words in place of its numbers is not a footnote, and causes an error later.
    """
    label = table.text[LABEL]
    credit = has(label, f"^{_CREDIT}:") | (whole(label, _CREDIT) & ~figures)
    below = ~(figures & ~credit)[::-1].cummax()[::-1]
    apart = (below & (label.index.to_series().diff() > 1)).cummax()
    lone = blank.sum(axis=1) >= len(table.headers) - 1
    sentence = label.str.count(" ") >= 5
    remark = ~figures & has(label, _MARKED) & (below | lone)
    odd = credit | lone | (apart & sentence) | ((apart | sentence) & blank.any(axis=1))
    return (below & (odd | (dated & ~has(label, r"\pN")))) | remark
