"""The table of banks: who has cash to lend, and who needs it."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from lendjax.sheets import rows, units
from lendjax.sheets.cells import TEXT, among
from lendjax.sheets.headers import Layout, suggestion
from lendjax.sheets.sheet import quoted
from lendjax.sheets.sources import Document
from lendjax.sheets.table import Table
from lendjax.tables.reading.aggregates import without_aggregates, without_column_numbers
from lendjax.tables.reading.money import Money
from lendjax.text import printable

NAMES = ("bank", "bank name", "bank id", "name", "id", "institution")
_AMOUNTS = ("budget", "demand", "position")


class Banks(NamedTuple):
    """`listed` has a row per bank, with its `market`, name (`bank`), `budget` and `demand`."""

    listed: pd.DataFrame
    table: Table
    summary: str


def read_banks(document: Document, money: Money) -> Banks:
    table = document.table(_layouts(document), _AMOUNTS)
    roles, keep = [role for role in _AMOUNTS if role in table.headers], table.reading.keep
    _require_one_basis(table)
    for name in (*keep, *table.reading.drop):
        if not (table.text["bank"] == name).any():
            guess = suggestion(name, table.text["bank"])
            raise ValueError(f"{table.source} has no row {quoted([name])} to keep or drop.{guess}")
    known, panel = among(table.text["bank"], keep), "market" in table.headers
    table = rows.records(table.dropped("bank"), "bank", roles, known, exempt=known)
    table = without_column_numbers(table, "bank", keep)
    if table.body.short == [last := table.text.index[-1]]:  # the mark of a broken download
        table.require_whole(table.rows([last]))
    table.require_unmerged(roles)
    amounts = money.read(table, roles)
    markets = table.text["market"] if panel else pd.Series("", amounts.index, TEXT)
    table = without_aggregates(table, "bank", amounts, markets, keep)
    amounts, markets = amounts.loc[table.text.index], markets[table.text.index]
    stated = money.described(amounts)

    for role in ("bank", "market") if panel else ("bank",):
        if (unnamed := table.blank(role)).any():
            table.fail(unnamed.idxmax(), role, "it is empty. Fill it in, or delete the row.")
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
    _require_unique(table, banks, panel)
    table.note_the_rest()
    return Banks(banks.join(amounts), table, table.summary({"bank": "", "market": ""} | stated))


def _layouts(document: Document) -> list[Layout]:
    common, named = {"bank": document.wanted("id", NAMES, unnamed=True)}, document.reading.named
    if "by" in named:
        common["market"] = document.wanted("by")
    gross = common | {r: document.wanted(r, (r, f"{r}s")) for r in ("budget", "demand")}
    net = common | {"position": document.wanted("position", ("position",))}
    if "position" in named:
        return [net]
    return [gross] if "budget" in named or "demand" in named else [gross, net]


def _require_one_basis(table: Table) -> None:
    both = " ".join(table.headers.get(role, "") for role in ("budget", "demand"))
    if {"gross", "net"} <= set(units.words(both)) and not {"budget", "demand"} <= set(
        table.reading.named
    ):
        raise ValueError(
            f"{table.source}: {table.column('budget')} and {table.column('demand')} seem to be in "
            "different units, gross and net. If that is so, name both with `budget` and `demand`."
        )


def _require_unique(table: Table, banks: pd.DataFrame, panel: bool) -> None:
    repeated = banks.duplicated()
    if repeated.any():
        row = repeated.idxmax()
        first = (banks == banks.loc[row]).all(axis=1).idxmax()
        table.fail(
            row,
            "bank",
            f'"{printable(banks.at[row, "bank"], 60)}" is repeated from row {first}. '
            "Merge the rows, or name a column of unique identifiers with `id`"
            + ("." if panel else ", or the column that tells markets apart with `by`."),
        )
