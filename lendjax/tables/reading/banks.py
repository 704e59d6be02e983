"""The table of banks: who has cash to lend, and who needs it."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from lendjax.sheets import rows, units
from lendjax.sheets.cells import TEXT, among
from lendjax.sheets.headers import Layout, Wanted, chosen, nearest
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


@dataclass(frozen=True)
class Columns:
    """The headers that the caller named."""

    id: str | None = None
    budget: str | None = None
    demand: str | None = None
    position: str | None = None
    by: str | None = None

    def layouts(self) -> list[Layout]:
        if self.position and (self.budget or self.demand):
            raise ValueError("Give either --position, or --budget and --demand.")
        common = {"bank": chosen(self.id, NAMES, "--id", unnamed=True)}
        if self.by:
            common["market"] = Wanted((self.by,), "--by")
        gross = common | {
            "budget": chosen(self.budget, ("budget", "budgets"), "--budget"),
            "demand": chosen(self.demand, ("demand", "demands"), "--demand"),
        }
        net = common | {"position": chosen(self.position, ("position",), "--position")}
        return [net] if self.position else [gross] if self.budget or self.demand else [gross, net]


@dataclass(frozen=True)
class Rulings:
    """The rows that the caller declared to be banks, and not to be."""

    keep: Collection[str] = ()
    drop: Collection[str] = ()

    def dropped(self, table: Table, *keys: str) -> Table:
        named = pd.concat([among(table.text[key], self.drop) for key in keys], axis=1).any(axis=1)
        return table.without(named, "asked with --drop", keys[0])

    def require_known(self, names: Collection[str], source: str) -> None:
        for name in (name for name in (*self.keep, *self.drop) if name not in names):
            guess = f" Did you mean {quoted([close])}?" if (close := nearest(name, names)) else ""
            raise ValueError(f"{source} has no row {quoted([name])} to keep or drop.{guess}")


def read_banks(document: Document, columns: Columns, rulings: Rulings, money: Money) -> Banks:
    table = document.table(columns.layouts(), _AMOUNTS)
    roles = [role for role in _AMOUNTS if role in table.headers]
    _require_one_basis(table, columns)
    if rulings.keep or rulings.drop:
        rulings.require_known(set(table.text["bank"]), table.source)
    known = among(table.text["bank"], rulings.keep)
    table = rows.records(rulings.dropped(table, "bank"), "bank", roles, known, exempt=known)
    table = without_column_numbers(table, "bank", rulings.keep)
    if table.body.short == [last := table.text.index[-1]]:  # the mark of a broken download
        table.require_whole(table.rows([last]))
    table.require_unmerged(roles)
    amounts = money.read(table, roles)
    markets = table.text["market"] if columns.by else pd.Series("", amounts.index, TEXT)
    table = without_aggregates(table, "bank", amounts, markets, rulings.keep)
    amounts, markets = amounts.loc[table.text.index], markets[table.text.index]
    stated = money.described(amounts)

    for role in ("bank", "market") if columns.by else ("bank",):
        if (unnamed := table.blank(role)).any():
            table.fail(unnamed.idxmax(), role, "it is empty. Fill it in, or delete the row.")
    if (empty := amounts.isna().all(axis=1)).any():
        table.fail(empty.idxmax(), roles[0], "the bank has no amount. Write 0, or delete the row.")
    table.note(amounts.isna().any(axis=1), "with an empty budget or demand, read as 0", "bank")
    amounts = amounts.fillna(0)
    for role in roles:
        if role != "position":
            table.reject(amounts[role] < 0, role, "is negative. Signed amounts need --position.")
        if role != "budget":
            table.reject(np.isinf(amounts[role]), role, "is not a finite amount.")
    if "position" in roles:
        signed = amounts["position"]
        amounts = pd.DataFrame({"budget": signed.clip(lower=0), "demand": (-signed).clip(lower=0)})

    banks = pd.DataFrame({"market": markets, "bank": table.text["bank"]})
    _require_unique(table, banks, panel=bool(columns.by))
    table.note_the_rest()
    return Banks(banks.join(amounts), table, table.summary({"bank": "", "market": ""} | stated))


def _require_one_basis(table: Table, columns: Columns) -> None:
    both = " ".join(table.headers.get(role, "") for role in ("budget", "demand"))
    if {"gross", "net"} <= set(units.words(both)) and not (columns.budget and columns.demand):
        raise ValueError(
            f"{table.source}: {table.column('budget')} and {table.column('demand')} seem to be in "
            "different units, gross and net. If that is so, name both with --budget and --demand."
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
            "Merge the rows, or name a column of unique identifiers with --id"
            + ("." if panel else ", or the column that tells markets apart with --by."),
        )
