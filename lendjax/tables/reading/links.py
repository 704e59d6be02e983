"""The table of links: credit lines and costs between pairs of banks."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from lendjax.sheets import measures, numbers, phrases, rows
from lendjax.sheets.cells import among
from lendjax.sheets.headers import NoHeader, Wanted, normal, suggestion
from lendjax.sheets.sheet import quoted
from lendjax.sheets.sources import Document
from lendjax.sheets.table import Table, is_nameless
from lendjax.tables.reading.matrices import read_matrix
from lendjax.tables.reading.money import Money
from lendjax.tables.reading.names import identified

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


class Lines(NamedTuple):
    """`pairs` has `lender`, `borrower`, and any of `market`, `limits` and `costs`, by row."""

    pairs: pd.DataFrame
    table: Table
    summary: str


def sides(document: Document) -> dict[str, Wanted]:
    return {
        side: document.wanted(side, (side, f"{side}s", f"{side} id", f"{side} name", other))
        for side, other in zip(SIDES, ("creditor", "debtor"), strict=True)
    }


def read_links(document: Document, banks: pd.DataFrame, money: Money) -> Lines:
    layout, options = sides(document), document.reading.named
    layout |= {role: document.wanted(role, names, required=False) for role, names in _NAMES.items()}
    if "by" in options:
        layout["market"] = Wanted((options["by"],), required=False)
    try:
        table = document.table([layout], _NAMES)
    except NoHeader:
        listed = options.keys() & {*SIDES, *_NAMES}
        if listed or not (matrix := read_matrix(document, banks["bank"], money, "limit")):
            raise
        return Lines(
            matrix.pairs.rename(columns={"amount": "limits"}), matrix.table, matrix.summary
        )
    roles = [role for role in _NAMES if role in table.headers]
    _question_unused(table, roles)
    named = among(table.text["lender"], banks["bank"]) | among(
        table.text["borrower"], banks["bank"]
    )
    table = rows.records(table, "lender", roles, named)
    table.require_whole()
    keys = [*SIDES, *(["market"] if "market" in table.headers else [])]
    known = {role: banks["market" if role == "market" else "bank"] for role in keys}
    pairs = pd.DataFrame({role: identified(table, role, known[role]) for role in keys})
    table.reject(pairs.duplicated(), "borrower", "is listed twice for this lender. Keep one row.")

    stated = dict.fromkeys(keys, "")
    if "limit" in roles:
        amounts = money.read(table, ["limit"])
        table.note(amounts["limit"].isna(), "with an empty limit, read as no limit", "link")
        pairs["limits"], stated = amounts["limit"].fillna(np.inf), stated | money.described(amounts)
        table.reject(pairs["limits"] < 0, "limit", "is negative. Write 0 to close the link.")
    elif not roles:
        pairs["limits"] = np.inf
    if "cost" in roles:
        costs, unit = numbers.rates(table, "cost", "cost")
        table.reject(np.isinf(costs), "cost", numbers.NO_RATE)
        pairs["costs"], stated["cost"] = (
            costs.fillna(0),
            measures.described(unit, costs / unit.percent),
        )
    table.note_the_rest()
    return Lines(pairs, table, table.summary(stated))


def _question_unused(table: Table, roles: list[str]) -> None:
    """Refuse to pass over a column that may be the limit or the cost that was not found."""
    unused = [header for header in table.unused if not is_nameless(header)]
    for header in unused:
        bare, unit = phrases.split(header)
        for role in (role for role in _NAMES if role not in roles):
            by_unit = unit.percent is not None if role == "cost" else unit.scale or unit.currency
            misspelt = suggestion(bare, _NAMES[role])
            if re.search(_HINTS[role], normal(bare)) or by_unit or misspelt:
                name = quoted([header])
                raise ValueError(
                    f"{table.source}: the column {name} may be the {role}. Use it with "
                    f"`{role}={name}`, or pass over it with `ignore={name}`."
                )
    if unused and not roles:
        raise ValueError(
            f'{table.source} has no column "limit" or "cost", but has {quoted(unused)}. Name '
            "one with `limit` or `cost`, or pass over each with `ignore`."
        )
