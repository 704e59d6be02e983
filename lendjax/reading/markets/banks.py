"""The table of banks: who has cash to lend, and who needs it."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from lendjax.reading.cells import rows
from lendjax.reading.cells.documents import Document
from lendjax.reading.cells.headers import Wanted, no_header, normal
from lendjax.reading.cells.table import Table
from lendjax.reading.markets import framework, money, witnesses
from lendjax.reading.markets.aggregates import without_aggregates, without_column_numbers
from lendjax.reading.patterns import TEXT
from lendjax.text import quoted

SIDES = ("lender", "borrower")
NAMES = ("bank", "bank name", "bank id", "name", "id", "institution")
_AMOUNTS = ("budget", "demand", "position")


class Listing(NamedTuple):
    """Banks or links, by the number of their row in the `table` that they came from."""

    rows: pd.DataFrame
    table: Table


def read_banks(document: Document) -> Listing:
    """A row per bank, with its `market`, name (`bank`), `budget` and `demand`.

    It also has any `label`, and the roles of `framework.py` that the table has.
    """
    labelled = "label" in document.context.named
    table = document.table(_schemas(document), _AMOUNTS, rest=labelled)
    if more := framework.columns(table):
        schemas = [schema | more for schema in _schemas(document)]
        table = document.table(schemas, [*_AMOUNTS, *more], rest=labelled)
    labels = _labels(table, document.wanted("label")) if labelled else None
    if labels is not None:
        table = replace(table, unused=[name for name in table.unused if name != labels.name])
        table.context.summary.append(f"Banks are shown by their {quoted([labels.name])}.")
    roles, keep = [role for role in table.numeric if role in _AMOUNTS], table.context.keep
    quotas = framework.quota_roles(more)
    table, panel = without_column_numbers(rows.records(table, "bank")), "market" in table.headers
    if table.body.short == [table.text.index[-1]]:  # only the last row is cut short
        table.require_whole()
    table.require_unmerged()
    amounts = money.read(table, roles + quotas)
    markets = table.text["market"] if panel else pd.Series("", amounts.index, TEXT)
    table = without_aggregates(table, "bank", amounts[roles], markets, keep)
    amounts, markets = amounts.loc[table.text.index], markets[table.text.index]
    terms, stated = framework.read_rates(table, amounts[quotas])
    table.summarise(money.described(table, amounts) | stated)
    amounts = amounts[roles]

    table.require_names()
    if (empty := amounts.isna().all(axis=1)).any():
        table.fail(empty.idxmax(), roles[0], "the bank has no amount. Write 0, or delete the row.")
    table.note(amounts.isna().any(axis=1), "with an empty budget or demand, read as 0", "bank")
    amounts = amounts.fillna(0)
    for role in roles:
        if role != "position":
            table.reject(amounts[role] < 0, role, "is negative. Signed amounts need `position`.")
        if role != "budget":
            table.reject(np.isinf(amounts[role]), role, "is not a finite amount.")
    if "position" in roles:
        signed = amounts["position"]
        amounts = pd.DataFrame({"budget": signed.clip(lower=0), "demand": (-signed).clip(lower=0)})

    banks = pd.DataFrame({"market": markets, "bank": table.text["bank"]})
    for row in banks.index[banks.duplicated()][:1]:
        first = (banks == banks.loc[row]).all(axis=1).idxmax()
        remedy = "Merge the rows, or name identifiers with `id` or markets with `by`."
        table.reject(table.rows([row]), "bank", f"is repeated from row {first}. {remedy}")
    witnesses.check_totals(amounts, table.context)
    if labels is not None:
        banks["label"] = labels.mask(labels == "", banks["bank"])
    return Listing(banks.join([amounts, terms] if more else amounts), table)


def _labels(table: Table, wanted: Wanted) -> pd.Series:
    """The names to show. They play no part in telling banks from other rows."""
    columns = {table.headers["bank"]: table.text["bank"], **table.rest}
    headers = list(columns)
    if not (places := wanted.find(headers)):
        no_header(table.source, [headers], {"label": wanted})
    return columns[headers[places[0]]].rename(headers[places[0]])


def _schemas(document: Document) -> list[dict[str, Wanted]]:
    named = document.context.named
    names = sorted(NAMES, key=normal(named.get("label", "")).__eq__)  # try the labels last
    common = {"bank": document.wanted("id", tuple(names), unnamed=True)}
    if "by" in named:
        common["market"] = document.wanted("by")
    gross = common | {r: document.wanted(r, (r, f"{r}s")) for r in ("budget", "demand")}
    net = common | {"position": document.wanted("position", ("position",))}
    if "position" in named:
        return [net]
    return [gross] if "budget" in named or "demand" in named else [gross, net]
