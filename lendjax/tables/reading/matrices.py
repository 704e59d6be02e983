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
from lendjax.tables.reading.banks import NAMES
from lendjax.tables.reading.money import Money
from lendjax.text import counted

_LENDS, _BORROWS = r"(lend|credit|from|report|source)\w*", r"(borrow|debt|to|counterpart|target)\w*"
_CORNER = re.compile(rf"|({'|'.join(NAMES)}|country|lender|creditor|from)s?")
_TWO_HEADINGS = re.compile(rf"{_LENDS}[^/\\|]*[/\\|] ?{_BORROWS}.*")
_NO_LINK = r"(?i)\.+|x|nan|<na>|n/a"  # as on the diagonal
_NUMBER = re.compile(r"[-+]?[0-9][0-9.,]*(e[-+]?[0-9]+)?|nan?")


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
    document: Document, known: pd.Series | None, money: Money, role: str
) -> Matrix | None:
    """`None` if the document is no matrix. With `known` banks, its labels must be theirs."""
    try:
        table = document.table([partial(_places, known, False)], _Cells())
        if table.blank("lender").all():  # the matrix starts further to the right
            table = document.table([partial(_places, known, True)], _Cells())
    except NoHeader:
        return None
    columns = {name: header for name, header in table.headers.items() if name != "lender"}
    labels, corner = list(table.text["lender"].unique()), normal(table.headers["lender"])
    shared = names.resolved(columns.values(), labels, parts=True)
    declared = document.reading.matrix or bool(_TWO_HEADINGS.fullmatch(corner))
    if _NUMBER.fullmatch(corner):
        return None  # its first row is data
    if known is None and not declared and 2 * len(shared) < len(columns):
        names.require_one_spelling(table.source, [*labels, *columns.values()], table.reading.keep)
        return None
    if re.match(rf"(borrower|debtor|to)s?\b|{_BORROWS}.*[/\\|] ?{_LENDS}", corner):
        raise ValueError(
            f"{table.source}: the rows are headed {table.column('lender')}, but in a matrix "
            "the rows lend to the columns. Transpose it."
        )
    table = rows.records(table.dropped("lender"), "lender", list(columns))
    table.require_whole()
    table.require_unmerged(list(columns))
    amounts, unit = _amounts(table, list(columns), money, role)
    keep = [*table.reading.keep, *([] if known is None else known)]
    amounts = _without_total_columns(table, amounts, columns, keep)
    table = without_aggregates(table, "lender", amounts, pd.Series(0, amounts.index), keep)
    amounts = amounts.loc[table.text.index]
    table.note(amounts.isna().any(axis=1), "with empty cells, read as no link")

    headers = [columns[name] for name in amounts]
    if known is None:
        lenders, borrowers = _own_banks(table, headers, shared, declared)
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


def _places(known: pd.Series | None, headed: bool, header: Sequence[str]) -> Places | None:
    named = [k for k, cell in enumerate(header) if cell.strip()]
    if not named:
        return None
    # The first named cell heads the rows' labels, unless it is a bank and they are to its left.
    first = header[named[0]].strip()
    stranger = known is not None and not names.resolved([first], known, parts=True)
    if headed or not named[0] or _is_corner(first) or (stranger and len(named) > 1):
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
    """Empty, a word for the lenders, or two headings in one, as in `from / to`."""
    return bool(_CORNER.fullmatch(phrases.split(cell)[0]) or _TWO_HEADINGS.fullmatch(normal(cell)))


def _own_banks(
    table: Table, headers: list[str], shared: dict[str, str], declared: bool
) -> tuple[pd.Series, list[str]]:
    """The names of the rows and the columns. A column without a row may be `capital`."""
    # A column is often headed by a code, or else by what software made of its row's name.
    coded = {row: h for h, row in shared.items() if names.rewritten(h) != names.rewritten(row)}
    lenders = table.text["lender"].map(lambda label: coded.get(label, label)).astype(TEXT)
    borrowers = [coded.get(shared[h], shared[h]) if h in shared else h for h in headers]
    names.require_one_spelling(table.source, [*lenders, *borrowers], table.reading.keep)
    alone = ({*borrowers} ^ {*lenders}) - {*table.reading.keep}
    if odd := [name for name in (*borrowers, *lenders) if name in alone]:
        if not declared:
            raise ValueError(
                f"{table.source}: {quoted(odd)} has a row or a column, but not both. If it is no "
                "bank, `drop` it. If rows lend to columns and all are banks, say so with `matrix`."
            )
        tell(f"{table.source}: taken for banks that only lend or only borrow: {quoted(odd)}.")
    return lenders, borrowers


def _amounts(table: Table, roles: list[str], money: Money, role: str) -> tuple[pd.DataFrame, str]:
    """All cells at once, as one long column: a matrix may have thousands of columns."""
    cells = table.text[roles].to_numpy(object).ravel()
    text = pd.DataFrame({role: pd.array(cells, TEXT)})
    text[role] = text[role].mask(whole(text[role], _NO_LINK), "")
    typed = pd.DataFrame({role: table.typed[roles].to_numpy().ravel()})
    places = {row: k * len(roles) for k, row in enumerate(table.text.index)}
    shown = enumerate(map(table.formats, roles)) if table.body.formats else ()
    formats = {places[row] + k: words for k, column in shown for row, words in column.items()}
    title = f"{table.body.title}\n{table.headers['lender']}"
    if role == "limit" and phrases.in_title(title, {"cost"}, rate=True).percent:
        raise ValueError(f"{table.source} is in rates, but a matrix holds limits. List the costs.")
    body = replace(table.body, title=title, formats={role: formats})
    long = replace(table, text=text, typed=typed, body=body, rest=table.rest[[]])
    long = replace(long, headers={role: role}, numeric=[role])
    try:
        amounts = money.read(long, [role])
    except ValueError:
        numbers.amounts(table, roles)  # this finds the same fault, in its place
        raise
    values = amounts[role].to_numpy().reshape(len(table.text), len(roles))
    return pd.DataFrame(values, table.text.index, roles), money.described(amounts)[role]


def _without_total_columns(
    table: Table, amounts: pd.DataFrame, columns: dict[str, str], keep: list[str]
) -> pd.DataFrame:
    headers = pd.Series(columns, dtype=TEXT)
    totals = is_aggregate(headers, amounts.fillna(0).T) & ~headers.isin(keep)
    if (gone := totals | headers.isin(list(table.reading.drop))).any():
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
