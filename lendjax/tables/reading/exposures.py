"""A market from who lent how much to whom, with no table of banks."""

import re

import numpy as np
import pandas as pd

from lendjax.sheets import dates, rows
from lendjax.sheets.cells import TEXT, among, whole
from lendjax.sheets.headers import NoHeader, normal
from lendjax.sheets.sheet import quoted
from lendjax.sheets.sources import Document
from lendjax.sheets.table import Table
from lendjax.tables.reading.aggregates import named_as_aggregate
from lendjax.tables.reading.banks import Banks
from lendjax.tables.reading.links import SIDES, Lines, sides
from lendjax.tables.reading.matrices import read_matrix
from lendjax.tables.reading.money import Money
from lendjax.tables.reading.names import require_one_spelling

_AMOUNTS = ("amount", "amounts", "exposure", "exposures", "value", "claims", "claim")
_PERIOD = r"\b(date|period|quarter|month|year|week|wave|snapshot|vintage|as of|when|season)\b"
_WITH_A_YEAR = r"[^\W\d].*\b(19|20)\d\d$|^(19|20)\d\d[^\d.,]"
_CODE = r"^(?![-+]?\d*[.,]\d+%?$).*\d"  # a digit in anything but a rate
_MATURITY = r"matur|\bdue\b|expir|tenor"


def read_exposures(document: Document, headroom: float, money: Money) -> tuple[Banks, Lines]:
    """Budgets are what banks lent, demands what they borrowed, and limits the exposures."""
    if isinstance(headroom, bool | str) or not headroom > 0:
        raise ValueError(f"`headroom` must be a positive number, but is {headroom!r}.")
    layout, options = sides(document), document.reading.named
    layout["amount"] = document.wanted("amount", _AMOUNTS)
    if "by" in options:
        layout["market"] = document.wanted("by")
    try:
        table = document.table([layout], ["amount"], rest=True)
    except NoHeader as error:
        if options.keys() & {*SIDES, "amount", "by"}:
            raise
        if not (matrix := read_matrix(document, None, money, "exposure")):
            raise NoHeader(
                f"{error} A matrix has labels on both sides, and no number in its corner; if they "
                "name different banks, say that rows lend to columns with `matrix`."
            ) from None
        pairs, order, table, summary = matrix
        pairs, banks = pairs.assign(market=""), pd.DataFrame({"market": "", "bank": order})
    else:
        pairs, table, summary = _listed(table, money)
        mentions = pairs.melt("market", list(SIDES), value_name="bank", ignore_index=False)
        banks = mentions.sort_index(kind="stable")[["market", "bank"]].drop_duplicates()
        require_one_spelling(table.source, banks["bank"], table.reading.keep)

    if (endless := np.isinf(pairs["amount"])).any():
        raise ValueError(f"{table.source}, row {endless.idxmax()}: an exposure is not finite.")
    own = pairs["lender"] == pairs["borrower"]
    table.note(own, "of a bank to itself left out", "exposure")
    pairs = pairs[~own].reset_index(names="row")
    keys = ["market", *SIDES]
    pairs = pairs.groupby(keys, sort=False, as_index=False).agg({"amount": "sum", "row": "first"})
    pairs, banks = pairs.astype(dict.fromkeys(keys, TEXT)).set_index("row"), banks.astype(TEXT)
    for side, role in zip(SIDES, ("budget", "demand"), strict=True):
        totals = pairs.groupby(["market", side])["amount"].sum().rename(role)
        banks = banks.join(totals, on=["market", "bank"]).fillna({role: 0.0})
    first = pairs.reset_index().groupby("market")["row"].first()
    banks = banks.set_axis(banks["market"].map(first).fillna(0).astype(int).to_numpy())
    pairs = pairs[pairs["amount"] > 0]
    lines = pairs[keys].assign(limits=pairs["amount"] * headroom)
    said = f"Limits are {headroom:g} × the exposures."
    return Banks(banks, table, summary), Lines(lines, table, said)


def _listed(table: Table, money: Money) -> tuple[pd.DataFrame, Table, str]:
    named = ~table.blank("lender") & ~table.blank("borrower")
    known = named & named.cumsum().gt(1)  # the first may be a row of descriptions
    table = rows.records(table.dropped(*SIDES), "lender", ["amount"], known)
    table = table.without(whole(table.text["borrower"], rows.TOTAL), "totals", "borrower")
    table.require_whole()
    table.require_unmerged(["amount"])
    keys = [*SIDES, *(["market"] if "market" in table.headers else [])]
    for role in keys:
        table.reject(table.blank(role), role, "is no name. Fill it in, or delete the row.")
    for role in SIDES:
        doubtful = named_as_aggregate(table.text[role]) & ~among(
            table.text[role], table.reading.keep
        )
        table.reject(doubtful, role, "is named like an aggregate. Settle it with `drop` or `keep`.")
    amounts = money.read(table, ["amount"])
    table.note(amounts["amount"].isna(), "with an empty amount, read as 0")
    table.reject(amounts["amount"] < 0, "amount", "is negative. Swap the lender and the borrower.")
    pairs = pd.DataFrame({"market": "", **{role: table.text[role] for role in keys}})
    _require_one_period(table, pairs)
    table.note(pairs.duplicated(), "added to an earlier one of the same pair")
    table.note_the_rest()
    summary = table.summary(dict.fromkeys(keys, "") | money.described(amounts))
    return pairs.assign(amount=amounts["amount"].fillna(0)), table, summary


def _require_one_period(table: Table, pairs: pd.DataFrame) -> None:
    """The exposures of two dates are two markets, and their sum is none.

    A column of periods shows by its header, by its dates, or by codes such as `FY19` that tell
    the rows of one pair apart.
    """
    repeated = pairs.duplicated().sum()
    for header, cells in table.rest.items():
        values, plain = cells[cells != ""].unique()[: dates.SAMPLE], normal(header)
        other = cells != cells.groupby(pairs["market"]).transform("first")
        if re.search(_MATURITY, plain) or not other.any():
            continue
        dated = all(any(dates.readings(x, None)) or re.search(_WITH_A_YEAR, x) for x in values)
        # A column with a new value in each of many rows numbers the loans.
        numbers = cells.nunique() == len(cells) > 2 or dates.counts_rows(header, list(cells[:9]))
        coded = (
            repeated
            and not numbers
            and all(dates.is_part(x) or re.search(_CODE, x) for x in values)
        )
        coded = coded and pairs.assign(at=cells).duplicated().sum() < repeated
        if re.search(_PERIOD, plain) or dated or coded:
            flags = f"`by={quoted([header])}`, or add them up with `ignore={quoted([header])}`."
            table.reject(other, header, f"may be another period. Solve each with {flags}")
