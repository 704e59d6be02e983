"""Find rows that look like banks but are totals, parts of another row, or column numbers.

A name alone does not show that a row is a total, because there are banks called Total Bank. Nor
does a sum alone, because a bank may equal two others by chance. So the rules here use both.
"""

from collections.abc import Collection

import numpy as np
import pandas as pd

from lendjax.reading.cells.rows import TOTAL
from lendjax.reading.cells.table import Table
from lendjax.reading.formats.sheet import LABEL
from lendjax.reading.patterns import among, has, whole

_GROUPS = "banks|institutions|mfis|lenders|borrowers|countries|banken|banques|bancos"
_TOTALS = "(?:sub-?)?totals?|sum|summe|gesamt|zwischensumme|overall|aggregate|ensemble"
_GROUP = (
    rf"(?i)\b(?:{_GROUPS})\b|^[^\pL]*(?:{_TOTALS})\b|"
    rf"\b(?:{_TOTALS}|system|sector|industry|world|all)[^\pL]*(?:\(.*)?$"
)
_ONE_BANK = r"(?i)\b(?:bank|banque|banco|banca|bancorp|trust|ltd|plc|inc|corp)\b"
_REMAINDER = (
    r"(?i)^[^\pL]*(?:all |the )?(?:others?|rest|remain\pL+|misc\pL*|übrige|sonstige|autres)\b"
)
_SURELY = (
    rf"(?i)[^\pL]*(?:(?:(?:sub-?|grand )?total|sum)(?: of)?[^\pL]+(?:\pL+ ){{0,3}}(?:{_GROUPS})|"
    rf"alle? (?:\pL+ ){{0,3}}(?:{_GROUPS})|all|sum|overall|aggregate|average|mean|median|"
    r"sub-?total\b.*|(?:(?:the|total|whole|entire) )?(?:banking |financial )?"
    r"(?:system|sector|industry)(?: total)?|total market|market total)[^\pL]*"
)
_PART = r"(?i)^\PL*(of which|o/w|thereof|davon|darunter|dont|di cui|de los cuales|waarvan)\b"
_SETTLE = "Leave it out with `drop`, or count it as a bank with `keep`."
# A row is a total if a coincidence is this unlikely: if it is named like a group, and if it is not.
_UNLIKELY, _HARDLY = 0.02, 1e-3
_FEW = 10  # in one column, a sum of fewer rows is evidence only if it is exact


def without_aggregates(
    table: Table, key: str, amounts: pd.DataFrame, groups: pd.Series, keep: Collection[str]
) -> Table:
    """Drop the rows that are not banks. `groups` are the markets, and `keep` names sure banks."""
    kept = among(table.text[key], keep)
    names = table.text[key].mask(kept, "bank")
    labels = names.mask(names == "", table.text[LABEL])
    table = table.without(has(labels, _PART), "parts of the row above", key)
    rows = table.text.index
    names, amounts, groups = names[rows], amounts.loc[rows].fillna(0), groups[rows]
    surely = _surely(labels[rows])
    sums, doubts = _sums(names, amounts, groups, surely)
    problem = f"is named like an aggregate, but is not the sum of the other rows. {_SETTLE}"
    table.reject(surely & ~sums & (names != ""), key, problem)
    table.reject(doubts, key, f"may be the sum of other rows. {_SETTLE}")
    table, amounts, groups = table.without(sums, "totals", key), amounts[~sums], groups[~sums]
    edge = (~groups.duplicated() | ~groups.duplicated(keep="last")) & ~kept[groups.index]
    others = amounts.groupby(groups).transform("sum") - amounts
    equal = edge & ((amounts - others).abs() <= 1e-3 * others.abs()).all(axis=1)
    equal &= (groups.groupby(groups).transform("size") > 2) & (amounts != 0).any(axis=1)
    if equal.any():
        table.reject(equal & _is_telling(amounts, groups), key, f"sums the other rows. {_SETTLE}")
    named = has(names[~sums], rf"(?i)\b(totals?|{_GROUPS})\b") & ~has(names[~sums], _REMAINDER)
    table.note(named | equal, "kept as banks, though named like totals or equal to one", named=key)
    return table


def without_column_numbers(table: Table) -> Table:
    """Official tables number their columns in a row under the header: 1, 2, 3 or A, (1), (2)."""
    first, names = table.text.index[0], table.text["bank"]
    cells = {role: table.cell(first, role).strip("()[]. ") for role in table.headers}
    if cells["bank"] in ("", "A", "a", "А") and len(cells) > 2 and not whole(names[1:], ".?").any():
        del cells["bank"]
    if names[first] in table.context.keep or not whole(pd.Series(cells), "[0-9]{1,3}").all():
        return table
    offsets = {int(cell) - table.places[role] for role, cell in cells.items()}
    if len(offsets) > 1 or not -2 <= offsets.pop() <= 1:
        return table
    if names[first].isdecimal() and whole(names[1:], "[0-9]+").any():
        if names.iloc[1] == str(int(names[first]) + 1):
            return table  # the banks themselves are numbered
        table.reject(table.rows([first]), "bank", f"may be the number of its column. {_SETTLE}")
    return table.without(table.rows([first]), "the numbers of the columns")


def named_as_aggregate(names: pd.Series) -> pd.Series:
    """Which names can only be those of totals or of parts."""
    return _surely(names) | whole(names, TOTAL) | has(names, _PART)


def is_aggregate(names: pd.Series, amounts: pd.DataFrame) -> pd.Series:
    """Which columns of a matrix are totals. Each column is given as a row of `amounts`."""
    surely = named_as_aggregate(names)
    return surely | _sums(names, amounts, surely & False, surely)[0]


def _surely(names: pd.Series) -> pd.Series:
    return whole(names, _SURELY) & ~has(names, _REMAINDER)


def _sums(
    names: pd.Series, amounts: pd.DataFrame, groups: pd.Series, surely: pd.Series
) -> tuple[pd.Series, pd.Series]:
    """The rows that are totals, and those that may be.

    A row with a suspect name is compared with the sums of its market, of the rows above it, of
    those below it, and of the whole table.
    """
    certain, rest = surely | (names == ""), has(names, _REMAINDER)
    if not (perhaps := certain | (has(names, _GROUP) & ~has(names, _ONE_BANK))).any():
        return perhaps, perhaps
    chance = pd.Series(np.inf, groups.index)
    # The first round leaves all suspects out of the sums. The second includes those that turned out
    # not to be totals, such as "Other banks".
    for suspects in (perhaps, surely):
        apart = suspects | (np.isfinite(chance) & (~rest | (chance <= _HARDLY)))
        blocks = apart.shift(fill_value=False).cumsum(), apart.cumsum()
        for grouping in (groups, *blocks, pd.Series(0, groups.index)):
            chance = chance.clip(upper=_chance(amounts, ~apart, grouping, surely).where(perhaps))
    # Several subtotals together are stronger evidence than one. A row named like a remainder counts
    # as a total only with such support.
    fits = np.isfinite(chance)
    joint = chance.where(fits & ~certain, 1.0).groupby(groups).transform("prod")
    sums = fits & (certain | ((chance < 1) & (joint <= _UNLIKELY) & (~rest | (joint < chance))))
    return sums, fits & ~sums & ((chance <= _HARDLY) | ~rest)


def _chance(
    amounts: pd.DataFrame, members: pd.Series, grouping: pd.Series, loose: pd.Series
) -> pd.Series:
    """The probability that a row is this near to the sum of its group's others by accident.

    It is infinite if the gap is more than rounding each figure could explain. Rows that are `loose`
    may be a little further off.
    """
    parts, digits = amounts.mask(~members, 0.0, axis=0), _last_digits(amounts)
    gaps = (amounts - parts.groupby(grouping).transform("sum") + parts).abs()
    sizes = parts.abs().groupby(grouping).transform("sum") - parts.abs()
    count = members.groupby(grouping).transform("sum") - members
    rounding = sizes.mul(0.03 + 0.07 * loose, axis=0).clip(upper=np.outer(count + 1, digits) / 2)
    exact = (gaps <= 1e-9 * sizes).all(axis=1)
    near = (gaps <= rounding + sizes.mul(loose / 300 + 1e-9, axis=0)).all(axis=1) & (count > 1)
    chance = ((2 * gaps + digits.min()) / sizes).where(sizes > 0, 1.0).clip(upper=1).prod(axis=1)
    weak = (count < 2) | (~exact & (count < _FEW) & ((sizes > 0).sum(axis=1) < 2))
    return chance.mask(weak, 1.0).where((exact | near) & (sizes > 0).any(axis=1), np.inf)


def _last_digits(amounts: pd.DataFrame) -> np.ndarray:
    """The power of ten to which each column is rounded."""
    values, powers = amounts.to_numpy(), np.arange(-12, 7)
    exact = np.array([np.isclose(values.round(k), values, 1e-13, 0).all(axis=0) for k in powers])
    return np.where(exact.any(axis=0), 10.0 ** -powers[exact.argmax(axis=0)], 0.0)


def _is_telling(amounts: pd.DataFrame, groups: pd.Series) -> pd.Series:
    """Whether a row equals the sum of all others too exactly for a coincidence."""
    terms, everyone = (amounts != 0).groupby(groups).transform("sum") - 1, groups.notna()
    rare = _chance(amounts, everyone, groups, ~everyone) <= _HARDLY
    in_two_columns = (terms.ge(2).sum(axis=1) > 1) & (terms.sum(axis=1) >= 5)
    return in_two_columns | (rare & (terms.sum(axis=1) > 2))
