"""The table of links: credit lines and costs between pairs of banks."""

import re

import numpy as np
import pandas as pd

from lendjax.reading.cells import numbers, phrases, rows
from lendjax.reading.cells.documents import Document
from lendjax.reading.cells.headers import NoHeader, Wanted
from lendjax.reading.cells.table import Table, is_nameless
from lendjax.reading.markets import money
from lendjax.reading.markets.banks import Listing
from lendjax.reading.markets.matrices import read_matrix
from lendjax.reading.markets.names import identified
from lendjax.reading.patterns import among, has
from lendjax.text import quoted, suggestion

SIDES = ("lender", "borrower")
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


def read_links(document: Document, banks: pd.DataFrame) -> Listing:
    """A row per link, with `lender`, `borrower`, and any of `market`, `limits` and `costs`."""
    schema, options = sides(document), document.context.named
    schema |= {role: document.wanted(role, names, required=False) for role, names in _NAMES.items()}
    if "by" in options:
        schema["market"] = Wanted((options["by"],), required=False)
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
    table.require_whole()
    known = {r: banks["market" if r == "market" else "bank"] for r in table.require_names()}
    pairs = pd.DataFrame({role: identified(table, role, known[role]) for role in known})
    if "several_lines" not in options or "limit" not in roles:
        remedy = ", or pass `several_lines=True` if each is a line of its own" * ("limit" in roles)
        fault = f"is listed twice for this lender. Keep one row{remedy}."
        table.reject(pairs.duplicated(), "borrower", fault)

    stated = {}
    if "limit" in roles:
        amounts = money.read(table, ["limit"])
        table.note(amounts["limit"].isna(), "with an empty limit, read as no limit", "link")
        pairs["limits"], stated = amounts["limit"].fillna(np.inf), money.described(table, amounts)
        table.reject(pairs["limits"] < 0, "limit", "is negative. Write 0 to close the link.")
    elif not roles:
        pairs["limits"] = np.inf
    if "cost" in roles:
        costs, stated["cost"] = numbers.rates(table, "cost", "cost")
        table.reject(np.isinf(costs), "cost", numbers.NO_RATE)
        pairs["costs"] = costs.fillna(0)
    table.summarise(stated)
    return Listing(pairs, table)


def _question_unused(table: Table) -> None:
    """Raise if an unused column of numbers may be the limit or the cost that is missing."""
    missing = [role for role in _NAMES if role not in table.numeric]
    for header in table.unused if missing else ():
        (bare, unit), name = phrases.split(header), quoted([header])
        by_unit = {"limit": unit.scale or unit.currency, "cost": unit.percent}
        hinted = [r for r in missing if re.search(_HINTS[r], bare) or suggestion(bare, _NAMES[r])]
        likely = hinted or list(filter(by_unit.get, missing)) or missing * (not table.numeric)
        if likely and not is_nameless(header) and has(table.rest[header], "[0-9]").any():
            lacking, role = " or ".join(quoted([role]) for role in missing), likely[0]
            raise ValueError(
                f"{table.source} has no column {lacking}, and {name} may be the {role}. Use it "
                f"with `{role}={name}`, or pass over it with `ignore={name}`."
            )
