"""A labelled matrix of amounts, in which rows lend to columns."""

import re
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from lendjax.sheets import numbers, phrases, rows
from lendjax.sheets.cells import TEXT, whole
from lendjax.sheets.headers import NoHeader, Places, normal
from lendjax.sheets.sheet import quoted, tell
from lendjax.sheets.sources import Document
from lendjax.sheets.table import Table
from lendjax.tables.reading import names
from lendjax.tables.reading.aggregates import is_aggregate, without_aggregates
from lendjax.tables.reading.banks import NAMES, Rulings
from lendjax.tables.reading.money import Money
from lendjax.text import counted

_CORNERS = {*NAMES, "", "lender", "lenders", "creditor", "country", "from"}
_OF_A_LIST = re.compile(
    r"\b(to|target|borrowers?|debtor|counterparty|amount|value|weight|exposure|limit|cost|date)\b"
)


class Matrix(NamedTuple):
    """`pairs` has the `lender`, `borrower` and `amount` of each positive cell, by row number."""

    pairs: pd.DataFrame
    banks: list[str]
    table: Table
    summary: str


class _Cells:
    """The roles that hold numbers: every column but that of the labels."""

    def __contains__(self, role: object) -> bool:
        return role not in ("lender", "label")


def read_matrix(
    document: Document, known: pd.Series | None, rulings: Rulings, money: Money, role: str
) -> Matrix | None:
    """`None` if the document is no matrix. With `known` banks, its labels must be theirs."""
    try:
        table = document.table([partial(_places, known)], _Cells())
    except NoHeader:
        return None
    columns = {name: header for name, header in table.headers.items() if name != "lender"}
    labels = list(table.text["lender"].unique())
    shared = names.resolved(labels, columns.values(), parts=True)
    if known is None and not _is_matrix(table.headers["lender"], list(columns.values()), shared):
        return None
    if re.match(r"(borrower|debtor|to)s?\b", normal(table.headers["lender"])):
        raise ValueError(
            f"{table.source}: the rows are headed {table.column('lender')}, but in a matrix "
            "the rows lend to the columns. Transpose it."
        )
    table = rows.records(rulings.dropped(table, "lender"), "lender", list(columns))
    table.require_whole()
    table.require_unmerged(list(columns))
    amounts, unit = _amounts(table, list(columns), money, role)
    keep = [*rulings.keep, *([] if known is None else known)]
    amounts = _without_total_columns(table, amounts, columns, replace(rulings, keep=keep))
    table = without_aggregates(table, "lender", amounts, pd.Series(0, amounts.index), keep)
    amounts = amounts.loc[table.text.index]
    table.note(amounts.isna().any(axis=1), "with empty cells, read as no link")

    headers = [columns[name] for name in amounts]
    if known is None:
        lenders = table.text["lender"].map(lambda label: shared.get(label, label)).astype(TEXT)
        borrowers = headers
        if shared and (rowless := [name for name in headers if name not in shared.values()]):
            tell(
                f"{table.source}: {counted(len(rowless), 'column')} without a row taken for banks "
                f"that only borrow: {quoted(rowless)}. If they are no banks, --ignore them."
            )
    else:
        lenders = names.identified(table, "lender", known, parts=True)
        borrowers = _borrowers(table, headers, known)
    table.reject(table.blank("lender"), "lender", "is no name. Fill it in, or delete the row.")
    table.reject(lenders.duplicated(), "lender", "has two rows. Keep one.")
    if repeated := [name for name, k in pd.Series(borrowers).value_counts().items() if k > 1]:
        raise ValueError(f"{table.source}: {quoted(repeated)} has two columns. Keep one.")
    for name in amounts.columns[(amounts < 0).any()]:
        table.reject(amounts[name] < 0, name, "is negative. Write 0 for no link.")

    i, j = np.nonzero(amounts.to_numpy() > 0)
    ends = {"lender": lenders.array.take(i), "borrower": pd.array(borrowers, TEXT).take(j)}
    pairs = pd.DataFrame(ends | {"amount": amounts.to_numpy()[i, j]}, amounts.index[i])
    table.note_the_rest()
    summary = (
        f"{table.source}: a matrix of {role}s {unit}, in which "
        f"{counted(len(lenders), 'row')} lend to {counted(len(borrowers), 'column')}; "
        f"{counted(table.left_out, 'row')} left out."
    )
    return Matrix(pairs, list(dict.fromkeys([*lenders, *borrowers])), table, summary)


def _places(known: pd.Series | None, header: Sequence[str]) -> Places | None:
    named = [k for k, cell in enumerate(header) if cell.strip()]
    if not named:
        return None
    # The first named cell heads the rows' labels, unless it is a bank and they are to its left.
    first = header[named[0]].strip()
    stranger = known is not None and not names.resolved([first], known, parts=True)
    if not named[0] or _is_corner(first) or (stranger and len(named) > 1):
        corner, columns = named[0], named[1:]
    else:
        corner, columns = named[0] - 1, named
    labels = [header[k].strip() for k in columns]
    if known is None:
        fits = len(labels) >= (1 if _is_corner(header[corner]) else 2)
    else:
        fits = 2 * len(names.resolved(labels, known, parts=True)) >= max(len(labels), 1)
    return {"lender": corner} | {f"column {k}": k for k in columns} if fits else None


def _is_corner(cell: str) -> bool:
    """Empty, a word for the lenders, a unit, or two headings in one, as in `from / to`."""
    plain = normal(phrases.split(cell)[0]) in _CORNERS
    return plain or bool(re.search(r"[/\\]", cell)) or bool(phrases.in_title(cell))


def _is_matrix(corner: str, headers: list[str], shared: dict[str, str]) -> bool:
    """A list whose banks have numbers for names would pass for a matrix, were it not for this."""
    listlike = any(_OF_A_LIST.search(normal(header)) for header in headers)
    return bool(shared) or (_is_corner(corner) and not listlike)


def _amounts(table: Table, roles: list[str], money: Money, role: str) -> tuple[pd.DataFrame, str]:
    """All cells at once, as one long column: a matrix may have thousands of columns."""
    cells = table.text[roles].to_numpy(object).ravel()
    text = pd.DataFrame({role: pd.array(cells, TEXT)})
    text[role] = text[role].mask(whole(text[role], r"\.+|x|X"), "")  # as on the diagonal
    typed = pd.DataFrame({role: table.typed[roles].to_numpy().ravel()})
    places = {row: k * len(roles) for k, row in enumerate(table.text.index)}
    shown = (enumerate(map(table.formats, roles))) if table.body.formats else ()
    formats = {places[row] + k: words for k, column in shown for row, words in column.items()}
    title = f"{table.body.title}\n{table.headers['lender']}"
    body = replace(table.body, title=title, formats={role: formats})
    long = replace(
        table, headers={role: role}, text=text, typed=typed, body=body, numeric=[role], rest={}
    )
    try:
        amounts = money.read(long, [role])
    except ValueError:
        numbers.amounts(table, roles)  # this finds the same fault, in its place
        raise
    values = amounts[role].to_numpy().reshape(len(table.text), len(roles))
    return pd.DataFrame(values, table.text.index, roles), money.described(amounts)[role]


def _without_total_columns(
    table: Table, amounts: pd.DataFrame, columns: dict[str, str], rulings: Rulings
) -> pd.DataFrame:
    headers = pd.Series(columns, dtype=TEXT)
    totals = is_aggregate(headers, amounts.fillna(0).T) & ~headers.isin(list(rulings.keep))
    if (gone := totals | headers.isin(list(rulings.drop))).any():
        listed = quoted(headers[gone].tolist())
        tell(f"{table.source}: {counted(int(gone.sum()), 'column')} left out as no bank: {listed}.")
    return amounts.loc[:, ~gone]


def _borrowers(table: Table, headers: list[str], known: pd.Series) -> list[str]:
    found = names.resolved(headers, known, parts=True)
    for header in (header for header in headers if header not in found):
        raise ValueError(
            f"{table.source}: the column {quoted([header])} {names.not_a_bank(header, known)}"
        )
    return [found[header] for header in headers]
