"""Amounts and rates as people type them."""

import math
import re

import numpy as np
import pandas as pd

from lendjax.sheets import units
from lendjax.sheets.cells import as_floats, extracted, has, replaced, whole
from lendjax.sheets.table import Table
from lendjax.sheets.units import Unit

_SPACES = "[\\s\u00a0\u2007\u2009\u202f]+"
_MINUS = "[\u2212\u2013\u2014]"
_CURRENCY = "|".join(map(re.escape, sorted([*units.SIGNS, *units.CODES], key=len, reverse=True)))
_LONGEST_RATE = 100
_EXPONENT = r"(?:[eE][+-]?[0-9]+)?"
_RATE = re.compile(
    rf"([+-]?(?:[0-9]+[.,]?[0-9]*|[.,][0-9]+){_EXPONENT}) ?(%|bps?|basis points?)?", re.IGNORECASE
)
_UNLIMITED = r"(?i)\+?(?:inf|infinity|∞|unlimited)"


def _written_with(mark: str, other: str) -> str:
    """Numbers with this decimal mark: in groups of three, in Indian groups, or ungrouped."""
    groups = "|".join(rf"[1-9][0-9]{{0,2}}(?:[{gap}][0-9]{{3}})+" for gap in (other, " ", "'’"))
    integer = rf"(?:{groups}|[1-9][0-9]?(?:[{other}][0-9][0-9])+[{other}][0-9]{{3}}|[0-9]+)"
    return rf"[+-]?(?:{integer}(?:[{mark}][0-9]*)?|[{mark}][0-9]+){_EXPONENT}"


def parse_rate(text: str) -> float | None:
    """A rate in percent from `2.4`, `2,4`, `2.4%` or `240bp`; `None` if it is not one."""
    if len(text) > _LONGEST_RATE:
        return None
    text = re.sub(_MINUS, "-", re.sub(_SPACES, " ", text).strip())
    if found := re.fullmatch(r"\((.*)\)(%?)|(.*)-", text):
        text = f"-{found[3] or found[1] + found[2]}" if any(found.groups()) else ""
    if not (found := _RATE.fullmatch(text)):
        return None
    value = float(found[1].replace(",", ".")) / (1 if found[2] in (None, "%") else 100)
    return value if math.isfinite(value) else None


def rate_unit(table: Table, role: str) -> Unit:
    """The unit of a column of rates, which is percent unless it says otherwise."""
    unit = table.unit(role)
    if unit.percent is None and unit.scale and unit.currency:
        raise ValueError(
            f"{table.source}, column {table.column(role)} is in {unit}, but the {role} is a rate. "
            "Give it in percent or bp."
        )
    return Unit(percent=unit.percent or 1.0)


def rates(table: Table, role: str, missing: str = "") -> pd.Series:
    """A column of rates in percent. Blank cells, and those that match `missing`, are NaN."""
    text = table.text[role]
    given = (text != "") & ~whole(text, missing)
    values = text.map({cell: parse_rate(cell) for cell in text[given].unique()}).astype(float)
    wrong = (given & values.isna()) | np.isinf(table.typed[role])
    table.reject(wrong, role, "is not a rate. Write it as 2.4, 2.4% or 240bp.")
    values, percent = values.fillna(table.typed[role]), rate_unit(table, role).percent
    converted = values / 100 if percent == 0.01 else values * percent
    return values.where(has(text, "(?i)[%p]"), converted)  # a cell's own unit comes first


def amount_unit(table: Table, role: str) -> Unit:
    """What the header, the rows under it, the title and the cells say of a column of amounts."""
    unit = table.unit(role)
    if unit.scale is None and unit.percent is None:
        stated = units.in_title(table.body.title)
        unit = unit if unit.clashes(stated) else unit | stated
    stated_scale = unit.scale or (1.0 if unit.currency else None)
    signs = extracted(table.text[role], _CURRENCY)
    for sign in signs.unique():
        currency = units.SIGNS.get(sign, sign)
        if not units.same_currency(unit.currency, currency):
            table.reject(
                signs == sign, role, f"is not in {unit.currency}. Convert to one currency."
            )
        unit |= Unit(currency=currency)
    return unit._replace(scale=stated_scale)


def amounts(table: Table, roles: list[str], decimal: str | None) -> pd.DataFrame:
    """Columns of amounts as they are written, with one decimal mark. Blank cells are NaN."""
    plain = {role: _undressed(table, role) for role in roles}
    marks = {".": ",", ",": "."}
    fits = {
        mark: {role: whole(cells, _written_with(mark, other)) for role, cells in plain.items()}
        for mark, other in marks.items()
    }
    for role, cells in plain.items():
        known = fits["."][role] | fits[","][role] | (cells == "") | whole(cells, _UNLIMITED)
        table.reject(~known, role, "is not a number. Give plain amounts in one unit.")
    mark = decimal or _decimal_mark(table, plain, fits)
    columns = {}
    for role, cells in plain.items():
        table.reject(
            fits[marks[mark]][role] & ~fits[mark][role],
            role,
            f'does not have "{mark}" as its decimal mark, as '
            + ("--decimal says." if decimal else "other amounts here do. Write them all one way."),
        )
        digits = replaced(cells.where(fits[mark][role]), f"[{marks[mark]} '’]", "")
        values = as_floats(replaced(digits, ",", "."))
        table.reject(np.isinf(values), role, "is too large a number.")
        columns[role] = values.mask(whole(cells, _UNLIMITED), np.inf).fillna(table.typed[role])
    return pd.DataFrame(columns)


def _undressed(table: Table, role: str) -> pd.Series:
    """A column's text without currency signs, and with each way to write a minus made plain."""
    cells = table.text[role]
    dressed = ~whole(cells, r"-?[0-9][0-9.,]*|")
    if not dressed.any():
        return cells
    some = cells[dressed]
    for pattern, plain in (
        (_SPACES, " "),
        (_MINUS, "-"),
        ("^'", ""),
        (f"^([-+(]?) ?(?:{_CURRENCY}) ?(.)", r"\1\2"),
        (f"(.) ?(?:{_CURRENCY})([-)]?)$", r"\1\2"),
        (r"^\( ?(.*?) ?\)$", r"-\1"),
        (r"^([0-9].*?) ?-$", r"-\1"),
        (r"^([+-]) ", r"\1"),
        (r"^-+$", "0"),  # accountants' zero
        (r" $", ""),
    ):
        some = replaced(some, pattern, plain)
    return cells.mask(dressed, some)


def _decimal_mark(
    table: Table, plain: dict[str, pd.Series], fits: dict[str, dict[str, pd.Series]]
) -> str:
    """The mark that most of the telling cells use. Without any, `1,234` is in doubt."""
    votes = {
        mark: sum(int((fits[mark][role] & ~fits[other][role]).sum()) for role in plain)
        for mark, other in (".,", ",.")
    }
    if any(votes.values()):
        return max(votes, key=votes.__getitem__)
    for role, cells in plain.items():
        table.reject(
            has(cells, "," if table.body.point_by_default else "[.,]"),
            role,
            "is ambiguous: its mark may set off thousands or decimals. "
            "Name the decimal mark with --decimal point or --decimal comma.",
        )
    return "."
