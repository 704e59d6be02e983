"""Amounts and rates as people type them."""

import math
import re

import numpy as np
import pandas as pd

from lendjax.reading.cells import measures
from lendjax.reading.cells.table import Table
from lendjax.reading.cells.words import CURRENCY
from lendjax.reading.patterns import as_floats, has, replaced, whole

_SPACES = "[\\s\u00a0\u2007\u2009\u202f]+"
_MINUS = "[\u2212\u2013\u2014▲△]"
NO_RATE = "is not a rate. Write it as 2.4, 2.4% or 240bp."
_LONGEST_RATE = 100
_EXPONENT = r"(?:[eE][+-]?[0-9]+)?"
_RATE = re.compile(
    rf"([+-]?(?:[0-9]+[.,]?[0-9]*|[.,][0-9]+){_EXPONENT}) ?(%|bps?|b\.p\.?|basis points?)?",
    re.IGNORECASE,
)
MARKS = {None: None, "point": ".", ".": ".", "comma": ",", ",": ","}
_OTHER = {".": ",", ",": "."}
_UNLIMITED = r"(?i)\+?(?:inf|infinity|∞|unlimited)"


def _written_with(mark: str) -> str:
    """Numbers with this decimal mark: in groups of three, in Indian groups, or ungrouped."""
    other = _OTHER[mark]
    groups = "|".join(rf"[1-9][0-9]{{0,2}}(?:[{gap}][0-9]{{3}})+" for gap in (other, " ", "'’"))
    integer = rf"(?:{groups}|[1-9][0-9]?(?:[{other}][0-9][0-9])+[{other}][0-9]{{3}}|[0-9]+)"
    return rf"[+-]?(?:{integer}(?:[{mark}][0-9]*)?|[{mark}][0-9]+){_EXPONENT}"


def parse_rate(text: str) -> float | None:
    """A rate in percent from `2.4`, `2,4`, `2.4%` or `240bp`; `None` if it is not one."""
    if len(text) > _LONGEST_RATE:
        return None
    text = re.sub(_MINUS, "-", re.sub(_SPACES, " ", text).strip())
    text = re.sub("^([-+]?)% ?(.*)", r"\1\2%", text)  # as Turkish writes it
    if found := re.fullmatch(r"\((.*)\)(%?)|(.*)-", text):
        text = f"-{found[3] or found[1] + found[2]}" if any(found.groups()) else ""
    if not (found := _RATE.fullmatch(text)):
        return None
    value = float(found[1].replace(",", ".")) / (1 if found[2] in (None, "%") else 100)
    return value if math.isfinite(value) else None


def parse_amount(text: str, decimal: str | None) -> float | None:
    """One typed amount; `None` if it is none. `decimal` is the option of that name."""
    marks = [mark for mark in MARKS[decimal] or _OTHER if re.fullmatch(_written_with(mark), text)]
    if len(marks) > 1 and "," in text:
        raise ValueError("The comma is ambiguous. Leave it out, or name the mark with `decimal`.")
    if not marks:
        return None
    value = float(re.sub(f"[{_OTHER[marks[0]]} '’]", "", text).replace(",", "."))
    return value if math.isfinite(value) else None


def rates(table: Table, role: str, name: str, missing: str | None = None) -> tuple[pd.Series, str]:
    """A column of rates in percent, and its unit and range as they were written.

    Blank cells are NaN, as are those that match the pattern by which a published series marks
    what is `missing`. Cells that hold no rate are infinite.
    """
    text = table.text[role]
    given = (text != "") & ~whole(text, missing or "")
    values = text.map({cell: parse_rate(cell) for cell in text[given].unique()}).astype(float)
    values = values.mask(given & values.isna(), np.inf).fillna(table.typed[role])
    unit, sizes = measures.of_rates(table, role, name)
    converted = values * sizes.clip(lower=1) / (1 / sizes).clip(lower=1)
    values = values.where(has(text, "(?i)[%p]"), converted)  # a cell's own unit comes first
    return values, measures.described(unit, values[np.isfinite(values)] / unit.percent)


def amounts(table: Table, roles: list[str]) -> pd.DataFrame:
    """Columns of amounts as they are written, with one decimal mark. Blank cells are NaN."""
    plain, given = {role: _undressed(table, role) for role in roles}, table.context.decimal
    fits = {m: pd.DataFrame({r: whole(plain[r], _written_with(m)) for r in roles}) for m in _OTHER}
    votes = {m: (fits[m] & ~fits[_OTHER[m]]).to_numpy().sum() for m in _OTHER}
    mark, columns = given or max(votes, key=votes.__getitem__), {}
    for role, cells in plain.items():
        own, other, unlimited = fits[mark][role], fits[_OTHER[mark]][role], whole(cells, _UNLIMITED)
        known = own | other | unlimited | (cells == "")
        table.reject(~known, role, "is not a number. Give plain amounts in one unit.")
        if not given and not any(votes.values()):  # no cell tells what `1,234` is
            problem = 'is ambiguous. Name the decimal mark with `decimal="point"` or "comma".'
            table.reject(has(cells, "," if table.body.point_by_default else "[.,]"), role, problem)
        why = "`decimal` says" if given else "other amounts here do. Write them all one way"
        table.reject(other & ~own, role, f'does not have "{mark}" as its decimal mark, as {why}.')
        digits = replaced(cells.where(own), f"[{_OTHER[mark]} '’]", "")
        values = as_floats(replaced(digits, ",", "."))
        table.reject(np.isinf(values), role, "is too large a number.")
        columns[role] = values.mask(unlimited, np.inf).fillna(table.typed[role])
    return pd.DataFrame(columns)


def _undressed(table: Table, role: str) -> pd.Series:
    """A column's text without currency signs, and with every kind of minus written as "-"."""
    cells = table.text[role]
    dressed = ~whole(cells, r"-?[0-9][0-9.,]*|")
    if not dressed.any():
        return cells
    some = cells[dressed]
    for pattern, plain in (
        (_SPACES, " "),
        (_MINUS, "-"),
        ("^'", ""),
        (f"^([-+(]?) ?(?:{CURRENCY}) ?(.)", r"\1\2"),
        (f"(.) ?(?:{CURRENCY})([-)]?)$", r"\1\2"),
        (r"^\( ?(.*?) ?\)$", r"-\1"),
        (r"^([0-9].*?) ?-$", r"-\1"),
        (r"^([+-]) ", r"\1"),
        (r"^(-+|(?i:nil))$", "0"),  # accountants' zero
        (r" $", ""),
    ):
        some = replaced(some, pattern, plain)
    return cells.mask(dressed, some)
