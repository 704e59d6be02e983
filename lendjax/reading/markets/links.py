"""The table of links: credit lines and costs between pairs of banks."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from lendjax.reading.cells import numbers, phrases, rows
from lendjax.reading.cells.documents import Document
from lendjax.reading.cells.headers import NoHeader, Wanted, is_nameless
from lendjax.reading.cells.table import Table
from lendjax.reading.markets import money
from lendjax.reading.markets.aggregates import without_totals
from lendjax.reading.markets.banks import SIDES, Listing
from lendjax.reading.markets.matrices import read_matrix
from lendjax.reading.markets.names import identified
from lendjax.reading.patterns import among, has
from lendjax.text import quoted, suggestion

_NAMES = {
    "limit": (
        *("limit", "limits", "credit limit", "credit limits", "creditlimit", "credit line"),
        *("credit lines", "lending limit", "exposure limit", "counterparty limit", "line limit"),
    ),
    "cost": ("cost", "costs", "credit cost", "lending cost", "unit cost"),
}
_HINTS = {
    "limit": r"limit|\b(lim|lines?|cap|capacity|max\w*|ceiling|exposures?|amount|facility|size)\b",
    "cost": r"cost|\b(spreads?|premium|fees?|margin|charge|loss|rate|price|markup|kosten)\b",
}


def sides(document: Document) -> dict[str, Wanted]:
    return {
        side: document.wanted(side, (side, f"{side}s", f"{side} id", f"{side} name", other))
        for side, other in zip(SIDES, ("creditor", "debtor"), strict=True)
    }


def unpivoted(table: Table, amounts: pd.DataFrame) -> Table:
    """Undo a pivot table: leave out its totals, and repeat the names that it shows only once."""
    outer, inner = sorted(SIDES, key=table.places.__getitem__)
    names, markets = table.text[outer], table.text.get("market", table.rows([]))
    once = ~names.duplicated(keep=False) & ~among(names, table.context.keep)
    edge = table.rows(names.index[[0, -1]]) & once
    suspects = table.text[inner].where((names == "") | table.blank(inner) | edge)
    table = without_totals(table, outer, suspects, amounts, markets)
    names, gaps = table.text[outer], table.blank(outer) & ~table.blank(inner)
    if not gaps.any() or names[~gaps].groupby(markets).value_counts().gt(1).any():
        return table
    table.note(gaps, f"given the {outer} of the row above, as in a pivot table")
    return replace(table, text=table.text.assign(**{outer: names.mask(gaps).ffill().fillna("")}))


def read_links(document: Document, listing: Listing) -> Listing:
    """A row per link, with `lender`, `borrower`, and any of `market`, `limits` and `costs`."""
    schema, options, banks = sides(document), document.context.named, listing.rows
    schema |= {role: document.wanted(role, names, required=False) for role, names in _NAMES.items()}
    if "by" in options:
        by = listing.table.headers["market"] if is_nameless(options["by"]) else options["by"]
        schema["market"] = Wanted((by,), required=False)
    try:
        table = document.table([schema], _NAMES)
    except NoHeader:
        listed = options.keys() & {*SIDES, *_NAMES}
        if listed or not (matrix := read_matrix(document, banks["bank"], "limit")):
            raise
        return Listing(matrix[0].rows.rename(columns={"amount": "limits"}), matrix[0].table)
    lenders, borrowers = (among(table.text[side], banks["bank"]) for side in SIDES)
    table, roles = rows.records(table, "lender", lenders | borrowers), table.numeric
    _question_unused(table)
    amounts = money.read(table, ["limit"]) if "limit" in roles else table.typed[[]]
    table = unpivoted(table, amounts)
    table.require_whole()
    known = {r: banks["market" if r == "market" else "bank"] for r in table.require_names()}
    pairs = pd.DataFrame({role: identified(table, role, known[role]) for role in known})
    if "several_lines" not in options or "limit" not in roles:
        remedy = ", or pass `several_lines=True` if each is a line of its own" * ("limit" in roles)
        fault = f"is listed twice for this lender. Keep one row{remedy}."
        table.reject(pairs.duplicated(), "borrower", fault)

    stated = {}
    if "limit" in roles:
        amounts = amounts.loc[pairs.index]
        table.note(amounts["limit"].isna(), "with an empty limit, read as no limit", "link")
        pairs["limits"], stated = amounts["limit"].fillna(np.inf), money.described(table, amounts)
        table.reject(pairs["limits"] < 0, "limit", "is negative. Write 0 to close the link.")
    elif not roles:
        pairs["limits"] = np.inf
    if "cost" in roles:
        costs, stated["cost"] = numbers.rates(table, "cost", "cost", "(?i)nil")
        table.reject(np.isinf(costs), "cost", numbers.NO_RATE)
        pairs["costs"] = costs.fillna(0)
    table.summarise(stated)
    return Listing(pairs, table)


def _question_unused(table: Table) -> None:
    """Raise if an unused column of numbers may be the limit or the cost that is missing."""
    missing = [role for role in _NAMES if role not in table.numeric]
    named = (header for header in table.unused if missing and not is_nameless(header))
    for header in (header for header in named if has(table.rest[header], "[0-9]").any()):
        (bare, unit), name = phrases.split(header), table.flag(header)
        by_unit = {"limit": unit.scale or unit.currency, "cost": unit.percent}
        hinted = [r for r in missing if re.search(_HINTS[r], bare) or suggestion(bare, _NAMES[r])]
        if likely := hinted or list(filter(by_unit.get, missing)) or missing * (not table.numeric):
            lacking, role = " or ".join(quoted([role]) for role in missing), likely[0]
            remedy = f"Use it with `{role}={name}`, or pass over it with `ignore={name}`."
            table.refuse(f"there is no column {lacking}, and {name} may be the {role}. {remedy}")
