"""Find rows that look like banks but are totals, parts of another row, or column numbers.

A name does not show that a row is a total, since there are banks called Total Bank. A sum does, in
any language, if chance cannot explain it. An English name for a group lowers that bar.
"""

from collections.abc import Collection

import numpy as np
import pandas as pd

from lendjax.reading.cells.rows import TOTAL
from lendjax.reading.cells.table import Table
from lendjax.reading.formats.sheet import LABEL
from lendjax.reading.patterns import among, has, whole

_GROUPS = "banks|institutions|mfis|lenders|borrowers|countries|banken|banques|bancos"
_TOTALS = "(sub-?)?totals?|sum|summe|gesamt|zwischensumme|overall|aggregate|ensemble"
_WHOLES = f"{_TOTALS}|system|sector|industry|world|all"
_GROUP = rf"(?i)\b({_GROUPS})\b|^\PL*({_TOTALS})\b|\b({_WHOLES})\PL*(\(.*)?$"
_ONE_BANK = r"(?i)\b(bank|banque|banco|banca|bancorp|trust|ltd|plc|inc|corp)\b"
_REMAINDER = r"(?i)^\PL*(all |the )?(others?|rest|remain\pL+|misc\pL*|übrige|sonstige|autres)\b"
_SURELY = (
    rf"(?i)\PL*((((sub-?|grand )?total|sum)( of)?\PL+|alle? )(\pL+ ){{0,3}}({_GROUPS})|"
    r"all|sum|overall|aggregate|average|mean|median|sub-?total\b.*|total market|market total|"
    r"((the|total|whole|entire) )?(banking |financial )?(system|sector|industry)( total)?)\PL*"
)
_PART = r"(?i)^\PL*(of which|o/w|thereof|davon|darunter|dont|di cui|de los cuales|waarvan)\b"
_SETTLE = "Leave it out with `drop`, or count it as a bank with `keep`."
# A row is a total if a coincidence is this unlikely: with other evidence for it, and without.
_UNLIKELY, _HARDLY = 0.02, 1e-3
_FEW = 10  # in one column, a sum of fewer rows is evidence only if it is exact
_Verdict = tuple[pd.Series, pd.Series]  # the rows that are sums of others, and those that may be


def without_aggregates(
    table: Table, key: str, amounts: pd.DataFrame, groups: pd.Series, keep: Collection[str]
) -> Table:
    """Drop the rows that are not banks. `groups` are the markets, and `keep` names sure banks."""
    names = table.text[key].mask(among(table.text[key], keep))
    labels = names.mask(names == "", table.text[LABEL])
    table = table.without(has(labels, _PART), "parts of the row above", key)
    table = without_totals(table, key, names[table.text.index], amounts, groups)
    names = names[table.text.index]
    problem = f"is named like an aggregate, but is not the sum of the other rows. {_SETTLE}"
    table.reject(_surely(names), key, problem)
    named = has(names, rf"(?i)\b(totals?|{_GROUPS})\b") & ~has(names, _REMAINDER)
    table.note(named, "kept as banks, though named like totals", named=key)
    return table


def without_totals(
    table: Table, key: str, names: pd.Series, amounts: pd.DataFrame, groups: pd.Series
) -> Table:
    sums, doubts = totals(names, amounts.loc[names.index], groups[names.index])
    table.reject(doubts, key, f"may be the sum of other rows. {_SETTLE}")
    return table.without(sums, "totals", key)


def totals(names: pd.Series, amounts: pd.DataFrame, groups: pd.Series) -> _Verdict:
    """Find subtotals and then totals. A row whose name is NaN is surely a bank."""
    amounts = amounts.where(np.isfinite(amounts), 0.0)
    groups = pd.Series(pd.factorize(groups)[0], groups.index)
    sums = doubts = pd.Series(False, names.index)
    for find in (_subtotals, _named_sums, _grand_totals) if amounts.size else ():
        sure, unsure = find(names[~sums], amounts[~sums], groups[~sums])
        sums, doubts = sums | sure, doubts | unsure
    return sums, doubts & ~sums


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


def _surely(names: pd.Series) -> pd.Series:
    return whole(names, _SURELY) & ~has(names, _REMAINDER)


def _subtotals(names: pd.Series, amounts: pd.DataFrame, groups: pd.Series) -> _Verdict:
    """Rows of any name that sum the rows above them, or below them, up to the next such row."""
    for step in (1, -1) if names.count() > 1 else ():
        starts = groups[::step].diff() != 0
        if (closes := _closing(amounts[::step], starts) & names[::step].notna()).any():
            blocks = (closes.shift(fill_value=False) | starts).cumsum()
            closes, blocks = (x[blocks.isin(blocks[closes])] for x in (closes, blocks))
            chance = _chance(amounts.loc[blocks.index], ~closes, blocks, closes & False)
            sizes = blocks.groupby(blocks).transform("size")
            joint = (chance * sizes).where(closes).groupby(groups).transform("prod")
            # Alone, a sum of two rows proves nothing: made-up sizes often go as 1 : 2 : 3.
            several = closes.groupby(groups).transform("sum") > 1
            bar = np.where(several, _UNLIKELY, _HARDLY**2 * (sizes > 3)) / groups.nunique()
            if (sure := closes & (joint < bar)).any():
                return sure & (chance < 1), sure & (chance >= 1)
    return pd.Series(False, names.index), pd.Series(False, names.index)


def _closing(amounts: pd.DataFrame, starts: pd.Series) -> pd.Series:
    """The rows that are near the sum of those since the last such row, or since a start."""
    weights = np.sqrt(np.arange(amounts.shape[1]) + 1)  # so that columns cannot cancel by chance
    closes, run, near = [], 0.0, False
    for value, start in zip((amounts.to_numpy() @ weights).tolist(), starts.tolist(), strict=True):
        run = 0.0 if start or near else run
        closes.append(near := run != 0 and 0.999 < value / run < 1.001)
        run += value
    return pd.Series(np.array(closes), starts.index)


def _grand_totals(names: pd.Series, amounts: pd.DataFrame, groups: pd.Series) -> _Verdict:
    """Rows of any name that sum all the others. In the middle, more rows could do so by chance."""
    everyone, edge = groups.notna(), ~groups.duplicated() | ~groups.duplicated(keep="last")
    chance = _chance(amounts, everyone, groups, ~everyone)
    like_last = (amounts == amounts.groupby(groups).transform("last")).all(axis=1)
    twins = like_last & (like_last.groupby(groups).transform("sum") == 2)
    if twins.any():  # a total may stand twice, as above the banks and below them
        chance = chance.clip(upper=_chance(amounts, ~twins, groups, ~everyone).where(twins))
    chance = chance.where(names.notna(), np.inf)
    if np.isinf(chance).all():
        return ~everyone, ~everyone
    terms = _of_others(amounts.to_numpy() != 0, groups.to_numpy())
    chance *= groups.groupby(groups).transform("size").mask(edge, 1)
    joint = chance.groupby(names).transform("prod") * groups.nunique()  # of a name in all markets
    in_two_columns, several = (terms > 1).sum(axis=1) > 1, terms.sum(axis=1) > 2
    sums = ((joint <= _UNLIKELY) & in_two_columns) | (joint <= _HARDLY)
    return sums, (chance * groups.nunique() <= _UNLIKELY) & several


def _named_sums(names: pd.Series, amounts: pd.DataFrame, groups: pd.Series) -> _Verdict:
    """Rows that are named like groups, or not at all, and sum a market, a block or the table."""
    surely = _surely(names)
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
    values, digits, inside = amounts.to_numpy(), _last_digits(amounts), members.to_numpy()[:, None]
    parts, codes, slack = values * inside, grouping.to_numpy(), loose.to_numpy()[:, None]
    others, sizes, count = (_of_others(x, codes) for x in (parts, abs(parts), inside * 1.0))
    gaps = abs(values - others)
    rounding = np.minimum(sizes * (0.03 + 0.07 * slack), (count + 1) * digits / 2)
    exact = (gaps <= 1e-9 * sizes).all(axis=1)
    near = ((gaps <= rounding + sizes * (slack / 300 + 1e-9)) & (count > 1)).all(axis=1)
    usual = np.maximum(abs(others), sizes / count.clip(1))  # signed amounts may cancel
    chance = ((2 * gaps + digits.min()) / usual.clip(1e-200)).clip(max=1).prod(axis=1)
    weak = (count[:, 0] < 2) | (~exact & (count[:, 0] < _FEW) & ((sizes > 0).sum(axis=1) < 2))
    fits = (exact | near) & sizes.any(axis=1) & values.any(axis=1)
    return pd.Series(np.where(fits, np.where(weak, 1.0, chance), np.inf), amounts.index)


def _of_others(values: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """For each row, the sum of the other rows in its group."""
    return np.column_stack([np.bincount(groups, column)[groups] for column in values.T]) - values


def _last_digits(amounts: pd.DataFrame) -> np.ndarray:
    """The power of ten to which each column is rounded."""
    values, powers = amounts.to_numpy()[:1000], np.arange(-12, 7)
    exact = np.array([np.isclose(values.round(k), values, 1e-13, 0).all(axis=0) for k in powers])
    return np.where(exact.any(axis=0), 10.0 ** -powers[exact.argmax(axis=0)], 0.0)
