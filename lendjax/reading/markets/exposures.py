"""A market from who lent how much to whom, with no table of banks."""

import re

import numpy as np
import pandas as pd

from lendjax.reading.cells import dates, numbers, phrases, rows
from lendjax.reading.cells.documents import Document
from lendjax.reading.cells.headers import NoHeader, normal
from lendjax.reading.cells.table import Table
from lendjax.reading.cells.words import period_of
from lendjax.reading.markets import money
from lendjax.reading.markets.aggregates import named_as_aggregate
from lendjax.reading.markets.banks import SIDES, Listing
from lendjax.reading.markets.links import sides, unpivoted
from lendjax.reading.markets.matrices import read_matrix
from lendjax.reading.markets.names import require_one_spelling
from lendjax.reading.patterns import TEXT, among, has, whole
from lendjax.text import tell

_AMOUNTS = ("amount", "amounts", "exposure", "exposures", "value", "claims", "claim")
_SURELY_PERIODS = ("date", "reporting date", "period", "time period", "quarter", "month", "year")
_PERIOD = r"\b(date|quarter|month|year|week|wave|snapshot|vintage|as of|scenario)\b"
_OF_A_DEAL = r"matur|\b(due|end|until|term|days)\b|expir|tenor|repay|redem|collateral|secur"
_KIND = r"\b(kind|type|category|instrument|product|tranche|seniority|deal|time)\b"
_RATE = r"\b(rates?|interest|yield|zins(satz)?|taux|tasa|tasso)\b"
_TERMS = r"(?i)\d+ ?[dwmy][a-z]*|o/?n|overnight|.*\d:\d\d.*|\d*[.,]\d+%?|repo|deposit|(un)?secured"


def read_exposures(document: Document, headroom: float | None) -> tuple[Listing, Listing]:
    """Budgets are what banks lent, demands what they borrowed, and limits the exposures.

    If the loans have rates, the banks also get their mean `rate` and the links their `loans`.
    Budgets and limits are then unlimited, unless there is a `headroom`.
    """
    schema, options = sides(document), document.context.named
    priced = "loan_rate" in options
    if headroom is None:
        headroom = np.inf if priced else 1.0
    if isinstance(headroom, bool | str) or not headroom > 0:
        raise ValueError(f"`headroom` must be a positive number, but is {headroom!r}.")
    if priced and headroom < 1:
        raise ValueError(
            "With `loan_rate`, a `headroom` below 1 would forbid the loans themselves."
        )
    if priced:
        schema["rate"] = document.wanted("loan_rate")
    schema["amount"] = document.wanted("amount", _AMOUNTS)
    if "by" in options:
        schema["market"] = document.wanted("by")
    try:
        table = document.table([schema], ["amount", "rate"])
    except NoHeader as error:
        listed = options.keys() & {*SIDES, "amount", "by", "loan_rate"}
        if listed or not (matrix := read_matrix(document, None, "exposure")):
            hint = " If it is a matrix, with labels on both sides, say so with `matrix=True`."
            raise NoHeader(f"{error}{'' if listed else hint}") from None
        (pairs, table), order = matrix
        pairs, banks = pairs.assign(market=""), pd.DataFrame({"market": "", "bank": order})
    else:
        pairs, table = _listed(table)
        mentions = pairs.melt("market", list(SIDES), value_name="bank", ignore_index=False)
        banks = mentions.sort_index(kind="stable")[["market", "bank"]].drop_duplicates()
        require_one_spelling(table, banks["bank"])

    for row in pairs.index[np.isinf(pairs["amount"])]:
        raise ValueError(f"{table.source}, row {row}: an exposure is not finite.")
    own, keys = pairs["lender"] == pairs["borrower"], ["market", *SIDES]
    table.note(own, "of a bank to itself left out", "exposure")
    pairs = pairs[~own & (pairs["amount"] > 0)].astype(dict.fromkeys(keys, TEXT))
    banks = banks.astype(TEXT).reset_index(drop=True)
    for side, role in zip(SIDES, ("budget", "demand"), strict=True):
        totals = pairs.groupby(["market", side])["amount"].sum().rename(role)
        banks = banks.join(totals, on=["market", "bank"]).fillna({role: 0.0})
    loans = pairs.groupby(keys)["amount"].transform("sum")
    pairs["limits"] = loans * headroom
    if priced:
        pairs["loans"] = loans
        banks = banks.join(_mean_rates(table, pairs), on=["market", "bank"])
        banks["budget"] *= np.where(banks["budget"] > 0, headroom, 1)
    else:
        table.context.summary.append(f"Limits are {headroom:g} × the exposures.")
    return Listing(banks, table), Listing(pairs.drop_duplicates(keys), table)


def _mean_rates(table: Table, loans: pd.DataFrame) -> pd.Series:
    """Each borrower's rate, as the mean by volume over those of its loans that have one."""
    table.note(loans["rate"].isna(), "with no rate, left out of the borrower's mean", "loan")
    known = loans[loans["rate"].notna()]
    sums = known.assign(paid=known["rate"] * known["amount"]).groupby(["market", "borrower"])
    return (sums["paid"].sum() / sums["amount"].sum()).rename("rate")


def _listed(table: Table) -> Listing:
    named = ~table.blank("lender") & ~table.blank("borrower")
    # The first row may hold units.
    table = rows.records(table, "lender", named & named.cumsum().gt(1))
    table = table.without(whole(table.text["borrower"], rows.TOTAL), "totals", "borrower")
    table.require_unmerged()
    amounts = money.read(table, ["amount"])
    table = unpivoted(table, amounts)
    table.require_whole()
    keys = table.require_names()
    for role, names in table.text[list(SIDES)].items():
        doubtful = named_as_aggregate(names) & ~among(names, table.context.keep)
        table.reject(doubtful, role, "is named like an aggregate. Settle it with `drop` or `keep`.")
    amounts = amounts.loc[table.text.index]
    table.note(amounts["amount"].isna(), "with an empty amount, read as 0")
    table.reject(amounts["amount"] < 0, "amount", "is negative. Swap the lender and the borrower.")
    pairs = pd.DataFrame({"market": "", **table.text[keys]})
    for header, cells in table.rest.items():
        _require_one_market(table, pairs, header, cells)
    table.note(pairs.duplicated(), "added to an earlier one of the same pair")
    pairs["amount"], stated = amounts["amount"].fillna(0), money.described(table, amounts)
    if "rate" in table.numeric:
        pairs["rate"], stated["rate"] = numbers.rates(table, "rate", "rate", "[-–—]")
        table.reject(np.isinf(pairs["rate"]), "rate", numbers.NO_RATE)
    else:
        _mention_rates(table)
    table.summarise(stated)
    return Listing(pairs, table)


def _mention_rates(table: Table) -> None:
    """Say what `loan_rate` would do, if an unused column seems to hold the loans' rates."""
    for header in table.unused:
        named = re.search(_RATE, normal(header)) or phrases.split(header, world=False)[1].percent
        if named and has(table.rest[header], "[0-9]").any():
            tell(
                f"{table.source}: with `loan_rate={table.flag(header)}`, demands and costs would "
                "be inferred so that the market reproduces these loans at these rates. Without it, "
                "the market's rate need not be theirs."
            )
            return


def _require_one_market(table: Table, pairs: pd.DataFrame, header: str, cells: pd.Series) -> None:
    """Raise if this column splits the list by period or scenario, each of which is a market."""
    plain, sample = normal(header), [cell for cell in cells.unique()[:50] if cell]
    if cells.nunique() < 2 or re.search(_OF_A_DEAL, plain):
        return
    counted = not cells.is_unique and all(re.search(r"\d|^[IV]+$", cell) for cell in sample)
    surely = plain in _SURELY_PERIODS or (counted and period_of(plain))
    if surely or (pairs.duplicated().any() and _splits(pairs, plain, cells, sample)):
        periods = cells.map({x: str(dates.readings(x, None).get("dmy", x)) for x in cells.unique()})
        groups, name = [pairs[key] for key in (["market"] if surely else pairs)], table.flag(header)
        other = periods != periods.groupby(groups).transform("first")
        remedy = f"Solve each with `by={name}`, or add them up with `ignore={name}`."
        table.reject(other, header, f"may be another period or scenario. {remedy}")


def _splits(pairs: pd.DataFrame, header: str, cells: pd.Series, sample: list[str]) -> bool:
    """Whether a column holds periods, or repeats most pairs without describing a deal."""
    numbered = cells.is_unique and len(cells) > 2  # as deals are
    named = re.search(_PERIOD, header) or (not numbered and period_of(header))
    if named or all(_is_period(cell, numbered) for cell in sample):
        return True
    count, listed = len(pairs.drop_duplicates()), len(pairs.assign(value=cells).drop_duplicates())
    repeats = count > 1 and listed >= 1.5 * count and 2 * listed > count * cells.nunique()
    return repeats and not re.search(_KIND, header) and not whole(cells, _TERMS).any()


def _is_period(cell: str, numbered: bool) -> bool:
    """Whether a cell is a date or a period, such as `Q1` or `FY19`, and not a deal's number."""
    if dates.readings(cell, None):
        return not (numbered and cell.isdecimal())
    yearly = re.search(r"(?i)\b(19|20)\d\d\b|^fy ?\d", cell) or dates.readings(f"{cell} 2020")
    return bool(yearly) and not numbered
