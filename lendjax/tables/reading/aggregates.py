"""Rows that look like banks and are not: sums of other rows, parts of one, and column numbers.

A name alone does not settle it, since there are banks called Total Bank. Nor does a sum alone,
since a bank may equal two others. Each rule is a function; `without_aggregates` applies them.
"""

from collections.abc import Collection

import numpy as np
import pandas as pd

from lendjax.sheets.cells import among, has, starts, whole
from lendjax.sheets.rows import TOTAL
from lendjax.sheets.sheet import LABEL
from lendjax.sheets.table import Table

_GROUPS = "banks|institutions|mfis|lenders|borrowers|countries|banken|banques|bancos"
_PERHAPS = (
    rf"(?i)\b(?:(?:sub)?totals?|sum|summe|gesamt|all|alle|overall|aggregate|{_GROUPS}|system|"
    r"sector|industry|world|ensemble|zwischensumme)\b"
)
_SURELY = (
    rf"(?i)[^\pL]*(?:(?:(?:sub-?|grand )?total|sum)(?: of)?[^\pL]+(?:\pL+ ){{0,3}}(?:{_GROUPS})|"
    rf"alle? (?:\pL+ ){{0,3}}(?:{_GROUPS})|all|sum|overall|aggregate|average|mean|median|"
    r"sub-?total\b.*|(?:(?:the|total|whole|entire) )?(?:banking |financial )?"
    r"(?:system|sector|industry)(?: total)?|total market|market total)[^\pL]*"
)
_PART = r"(?i)[^\pL\pN]*(?:of which|o/w|thereof|davon|darunter|dont|di cui|de los cuales|waarvan)\b"
_SETTLE = "Leave it out with --drop, or count it as a bank with --keep."


def without_aggregates(
    table: Table,
    key: str,
    amounts: pd.DataFrame,
    groups: pd.Series,
    keep: Collection[str],
) -> Table:
    """`table` with its banks only. `groups` are the markets, and `keep` names certain banks."""
    free = ~among(table.text[key], keep)
    table = table.without(_parts(table, key) & free, "parts of the row above", key)
    rows = table.text.index
    amounts, groups, free = amounts.loc[rows].fillna(0), groups[rows], free[rows]
    names = table.text[key]
    surely = (whole(names, _SURELY) | (table.blank(key) & whole(table.text[LABEL], _SURELY))) & free
    perhaps = ((names == "") | has(names, _PERHAPS) | surely) & free

    sums = _named_sums(amounts, groups, perhaps, surely) if perhaps.any() else perhaps
    table.reject(
        surely & ~sums & (names != ""),
        key,
        f"is named like an aggregate, but is not the sum of the other rows. {_SETTLE}",
    )
    doubtful = perhaps & ~sums & has(names, rf"(?i)\b(?:totals?|{_GROUPS})\b")
    table.note(
        doubtful, "kept as banks: named like totals, but not the sum of the others", named=key
    )
    table = table.without(sums, "totals", key)
    _question_unnamed_sums(table, key, amounts[~sums], groups[~sums], free[~sums])
    return table


def without_column_numbers(table: Table, key: str, keep: Collection[str]) -> Table:
    """Official tables number their columns in a row under the header: 1, 2, 3 or (1), (2), (3)."""
    first, names = table.text.index[0], table.text[key]
    cells = {role: table.cell(first, role).strip("()[]. ") for role in table.headers}
    lettered = (
        cells[key] in ("", "A", "a", "А") and len(cells) > 2 and not names.str.len().le(1).all()
    )
    digits = {role: cell for role, cell in cells.items() if role != key or not lettered}
    if names[first] in keep or not all(c.isdecimal() and len(c) < 4 for c in digits.values()):
        return table
    offsets = {int(cell) - table.places[role] for role, cell in digits.items()}
    if (
        len(offsets) > 1
        or not -2 <= offsets.pop() <= 1
        or (lettered and (names.str.len() == 1).sum() > 1)
    ):
        return table
    if names[first].isdecimal() and whole(names.iloc[1:], "[0-9]+").any():
        if names.iloc[1] == str(int(names[first]) + 1):
            return table  # the banks themselves are numbered
        table.reject(
            table.rows([first]), key, f"starts a row that may number the columns. {_SETTLE}"
        )
    return table.without(table.rows([first]), "the numbers of the columns")


def named_as_aggregate(names: pd.Series) -> pd.Series:
    """Names that no bank has."""
    return whole(names, _SURELY) | whole(names, TOTAL) | starts(names, _PART)


def is_aggregate(names: pd.Series, amounts: pd.DataFrame) -> pd.Series:
    """For a matrix's columns, each a row of `amounts`: those that are, or add up, other ones."""
    surely = named_as_aggregate(names)
    perhaps = has(names, _PERHAPS) | surely
    return (
        surely | _named_sums(amounts, surely & False, perhaps, surely) if perhaps.any() else surely
    )


def _parts(table: Table, key: str) -> pd.Series:
    """A row that starts with "of which" repeats a part of the one above it."""
    return starts(table.text[key], _PART) | (table.blank(key) & starts(table.text[LABEL], _PART))


def _named_sums(
    amounts: pd.DataFrame, groups: pd.Series, perhaps: pd.Series, surely: pd.Series
) -> pd.Series:
    """The suspects that add up their market, the rows above them, those below, or the table."""
    everything = pd.Series(0, groups.index)
    slack = pd.Series(np.where(surely, 0.1, 0.03), groups.index)
    found = pd.Series(False, groups.index)
    # At first no suspect is counted in a sum. Then those that were no sum are, as "Other banks".
    for suspects in (perhaps, surely):
        apart = found | suspects
        for grouping in (
            groups,
            apart.shift(fill_value=False).cumsum(),
            apart.cumsum(),
            everything,
        ):
            found |= perhaps & _adds_up(amounts, ~apart, grouping, slack)
    return found


def _adds_up(
    amounts: pd.DataFrame, members: pd.Series, grouping: pd.Series, slack: pd.Series
) -> pd.Series:
    """Rows that equal the sum of the other members of their group, within what rounding explains.

    Each figure may be half a last digit off, but no total by more than the share `slack`.
    """
    parts = amounts.mask(~members, 0.0, axis=0)
    sums = parts.groupby(grouping).transform("sum") - parts
    sizes = parts.abs().groupby(grouping).transform("sum") - parts.abs()
    count = members.groupby(grouping).transform("sum") - members
    rounding = (count + 1) * _last_digit(amounts) / 2
    allowed = sizes.mul(slack, axis=0).clip(upper=rounding, axis=0) + sizes.mul(slack / 30, axis=0)
    return ((amounts - sums).abs() <= allowed).all(axis=1) & (count > 1) & (sizes > 0).any(axis=1)


def _last_digit(amounts: pd.DataFrame) -> float:
    values = amounts.to_numpy()[np.isfinite(amounts.to_numpy())]
    return next((10.0**-k for k in range(4) if np.array_equal(values.round(k), values)), 0.0)


def _question_unnamed_sums(
    table: Table, key: str, amounts: pd.DataFrame, groups: pd.Series, free: pd.Series
) -> None:
    """A first or last row with an ordinary name, such as a country's, that equals all the others.

    Chance explains that in one column, or among three banks. It does not in two columns of many.
    """
    edge = ~groups.duplicated() | ~groups.duplicated(keep="last")
    others = amounts.groupby(groups).transform("sum") - amounts
    equal = edge & free & ((amounts - others).abs() <= 1e-3 * others.abs()).all(axis=1)
    equal &= (groups.groupby(groups).transform("size") > 2) & (amounts != 0).any(axis=1)
    if equal.any():
        terms = (amounts != 0).groupby(groups).transform("sum") - 1
        telling = (terms.ge(2).sum(axis=1) > 1) & (terms.sum(axis=1) >= 5)
        table.reject(equal & telling, key, f"is the sum of all the other rows. {_SETTLE}")
        table.note(equal, "kept as a bank, though equal to the sum of the others", named=key)
