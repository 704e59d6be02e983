"""A labelled matrix of amounts, in which rows lend to columns."""

import re
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from lendjax.reading.cells import dates, numbers, phrases, rows
from lendjax.reading.cells.documents import Document
from lendjax.reading.cells.headers import NoHeader, Places, is_nameless, normal
from lendjax.reading.cells.table import Table
from lendjax.reading.cells.words import CURRENCY
from lendjax.reading.formats.grids import shown
from lendjax.reading.markets import money, names
from lendjax.reading.markets.aggregates import named_as_aggregate, totals, without_aggregates
from lendjax.reading.markets.banks import NAMES, Listing
from lendjax.reading.patterns import TEXT, whole
from lendjax.text import counted, quoted, tell

_LENDS, _BORROWS = r"(lend|credit|from|report|source)\w*", r"(borrow|debt|to|counterpart|target)\w*"
_CORNER = rf"({'|'.join(NAMES)}|country|lender|creditor|from|)s?"
_TWO_HEADINGS = rf"{_LENDS}[^/\\|]*[/\\|] ?{_BORROWS}.*"
_NO_BANK = (
    r"\b(\w*[ck]apital|equity|assets?|liabilities|amount|value|weights?|exposures?|limit|cost|date|"
    r"to|target|borrower|debtor|counterparty|budget|demand|position|lent|borrowed|tier 1|cet1|rwa)$"
)
_NO_LINK = r"(?i)\.+|x|nan|<na>|n/a"  # as on the diagonal
_FIGURE = rf"[-+(]?({CURRENCY})?[-+(\d.,'’\pZ]*\d[-+)\d.eE\pZ]*({CURRENCY})?|(?i:inf|unlimited)"


def read_matrix(document: Document, known: pd.Series | None, role: str) -> tuple | None:
    """Read the `lender`, `borrower` and `amount` of each positive cell, and all the banks' names.

    Returns `None` if the document is not a matrix. If banks are `known`, its labels must be theirs.
    """
    try:
        table = _labelled(document.table([partial(_all_columns, known)], None), known)
    except NoHeader:
        return None
    if not table.numeric or (known is None and not _is_matrix(table)):
        return None
    corner, context = normal(table.headers["lender"]), table.context
    if re.match(rf"(borrower|debtor|to)s?\b|{_BORROWS}.*[/\\|] ?{_LENDS}", corner):
        problem = "but in a matrix the rows lend to the columns. Transpose it."
        table.refuse(f"the rows are headed {table.column('lender')}, {problem}")
    table = rows.records(table, "lender")
    for name in filter(is_nameless, table.unused):
        figures = table.typed[name].notna() | whole(table.text[name], _FIGURE)
        if table.places[name] > table.places["lender"] and figures.mean() > 0.5:
            table.refuse(f'{name} has figures but no label. Give it one, or `ignore="{name}"`.')
    table.require_whole()
    table.require_unmerged()
    amounts, unit = _amounts(table, role)
    keep = [*context.keep, *([] if known is None else known)]
    headers = pd.Series(table.headers, dtype=TEXT)[table.numeric]
    context.met.update(headers)
    kept = headers.isin([*keep, *context.drop])
    sums = totals(headers.mask(kept), amounts.T, kept & False)[0]
    if (gone := sums | (named_as_aggregate(headers) & ~kept) | headers.isin(context.drop)).any():
        tell(f"{table.source}: columns left out as not banks: {quoted(list(headers[gone]))}.")
    amounts, headers = amounts.loc[:, ~gone], headers[~gone]
    table = without_aggregates(table, "lender", amounts, pd.Series(0, amounts.index), keep)
    amounts = amounts.loc[table.text.index]
    table.note(amounts.isna().any(axis=1), "with empty cells, read as no link")
    table.require_names()

    if known is None:
        lenders, borrowers = _own_banks(table, headers, amounts)
    else:
        lenders = names.identified(table, "lender", known, parts=True)
        borrowers = headers.map(names.resolved(headers, known, parts=True))
        for header in headers[borrowers.isna()]:
            table.refuse(f"the column {quoted([header])} {names.not_a_bank(header, known)}")
    table.reject(lenders.duplicated(), "lender", "has two rows. Keep one.")
    for name in borrowers[borrowers.duplicated()]:
        table.refuse(f"{quoted([name])} has two columns. Keep one.")
    for name in amounts.columns[(amounts < 0).any()]:
        table.reject(amounts[name] < 0, name, "is negative. Write 0 for no link.")

    i, j = np.nonzero(amounts.to_numpy() > 0)
    ends = {"lender": lenders.array.take(i), "borrower": borrowers.astype(TEXT).array.take(j)}
    pairs = pd.DataFrame(ends | {"amount": amounts.to_numpy()[i, j]}, amounts.index[i])
    said = f"and a matrix of {role}s in {counted(len(borrowers), 'column')} {unit}"
    replace(table, headers={"lender": table.headers["lender"]}).summarise({"lender": said})
    return Listing(pairs, table), list(dict.fromkeys([*lenders, *borrowers]))


def _all_columns(known: pd.Series | None, header: Sequence[str]) -> Places | None:
    """A matrix's header has labels, most of which must be `known` banks if there are any."""
    labels = [cell.strip() for cell in header[1:] if cell.strip()]
    if known is None:
        fits = len(labels) > 1 or (labels and _is_corner(header[0]))
    else:
        banks = names.resolved(map(str.strip, header), known, parts=True)
        fits = labels and 2 * len(banks) >= len(labels)
    return {f"column {k + 1}": k for k in range(len(header))} if fits else None


def _labelled(table: Table, known: pd.Series | None) -> Table:
    """Make the column of row labels the `lender`, and drop the columns of remarks."""
    text, typed, ignored = table.text, table.typed, set(map(normal, table.context.ignore))
    headers = {c: x for c, x in table.headers.items() if normal(x or c) not in ignored}
    filled = [c for c in headers if not table.blank(c).all()] or list(headers)
    worded = [c for c in headers if typed[c].isna().all() and not whole(text[c], _FIGURE).any()]
    first = filled[: 1 if headers[filled[0]] else 2]  # an index may come before the labels
    cells = {c: text[c].mask(typed[c].notna(), typed[c].map(shown)) for c in first + worded}

    def promise(c: str) -> tuple[int, bool, bool]:
        """How likely a column is to hold the row labels."""
        shared = names.resolved(cells[c], headers.values() if known is None else known, parts=True)
        return len(shared), bool(headers[c]) and _is_corner(headers[c]), c in worded

    label = max((c for c in cells if c in filled), key=promise)
    banks = names.resolved(headers.values(), cells[label] if known is None else known, parts=True)
    remarks = {c for c in worded if headers[c] not in banks}
    numeric = [c for c, header in headers.items() if header and c not in {label, *remarks}]
    others = [c for c in filled if c not in {label, *numeric}]
    return replace(
        table,
        headers={"lender": headers[label]} | {c: headers[c] for c in numeric},
        places=table.places | {"lender": table.places[label]},
        unused=[headers[c] or c for c in others],
        text=text.assign(lender=cells[label]),
        typed=typed.assign(lender=np.nan),
        numeric=numeric,
    )


def _is_corner(cell: str) -> bool:
    """Whether a cell fits a matrix's corner: empty, a unit, "lender", or as in `from / to`."""
    return bool(re.search(r"[/\\]", cell) or re.fullmatch(_CORNER, phrases.split(cell)[0]))


def _is_declared(table: Table) -> bool:
    corner = normal(table.headers["lender"])
    return "matrix" in table.context.named or bool(re.fullmatch(_TWO_HEADINGS, corner))


def _is_matrix(table: Table) -> bool:
    """Tell a matrix from a list of loans, a table of banks, or a matrix without labels."""
    (corner, *headers), labels = table.headers.values(), table.text["lender"]
    shared = len(names.resolved(headers, labels, parts=True))
    figures = whole(pd.Series([corner, *headers]), f"{_FIGURE}|{_NO_LINK}")
    if figures.all():  # a header of numbers may be data, so two signs of a matrix are needed
        signs = bool(dates.readings(corner, None)), _is_declared(table), shared == len(headers)
        return sum(signs) >= 2
    if _is_declared(table) or 2 * shared >= len(headers):
        return True
    between = table.unused and table.places[table.numeric[0]] > table.places["lender"] + 1
    named = 2 * sum(bool(re.search(_NO_BANK, normal(x))) for x in headers) >= len(headers)
    numbered = figures[1:].all() and not re.fullmatch(_CORNER, normal(corner))
    if between or named or numbered or labels.duplicated().any():
        return False
    # With no label on both sides, a list has codes or text, and a table of banks two full columns.
    coded = whole(labels, _FIGURE).all() and not figures.any()
    full = len(headers) < 3 and not any(table.blank(column).any() for column in table.numeric)
    banks = full and normal(corner) in NAMES
    return shared > 0 or (_is_corner(corner) and not (coded or table.unused or banks))


def _own_banks(table: Table, headers: pd.Series, amounts: pd.DataFrame) -> tuple[pd.Series, ...]:
    """The banks' names in the rows and in the columns, when there is no table of banks.

    Raises if a label on one side only, such as `capital`, may not be a bank.
    """
    labels, keep = table.text["lender"], table.context.keep
    shared = names.resolved(headers[~headers.isin(keep)], labels[~labels.isin(keep)], parts=True)
    # A column may be headed by its row's code, or by a version of its name that software mangled.
    coded = {row: h for h, row in shared.items() if names.rewritten(h) != names.rewritten(row)}
    lenders = labels.map(lambda label: coded.get(label, label)).astype(TEXT)
    borrowers = headers.map(lambda h: coded.get(shared[h], shared[h]) if h in shared else h)
    names.require_one_spelling(table, [*lenders, *borrowers])
    alone = sorted(({*borrowers} ^ {*lenders}) - {*keep})
    # A balance-sheet figure has a value for every bank, and is often larger than the loans.
    full = {*borrowers[(amounts > 0).all()], *lenders[(amounts > 0).all(axis=1)]}
    dwarfing = {*borrowers[amounts.gt(amounts.sum(axis=1) / 2, axis=0).all() & (len(shared) > 2)]}
    for name in () if _is_declared(table) else sorted(full.intersection(alone)):
        if re.search(_NO_BANK, normal(name)) or (name in dwarfing and "bank" not in normal(name)):
            remedy = "Leave it out with `drop`, or count it as a bank with `keep` or `matrix=True`."
            table.refuse(f"{quoted([name])} has a row or a column, but not both. {remedy}")
    if alone:
        tell(f"{table.source}: taken for banks that only lend or only borrow: {quoted(alone)}.")
    return lenders, borrowers


def _amounts(table: Table, role: str) -> tuple[pd.DataFrame, str]:
    """Read all cells as one long column, which is fast even for thousands of columns."""
    roles = table.numeric
    text = pd.DataFrame({role: pd.array(table.text[roles].to_numpy(object).ravel(), TEXT)})
    text[role] = text[role].mask(whole(text[role], _NO_LINK), "")
    typed = pd.DataFrame({role: table.typed[roles].to_numpy().ravel()})
    cells = pd.DataFrame({role: table.body.cells.loc[table.text.index, roles].to_numpy().ravel()})
    title = f"{table.body.title}\n{table.headers['lender']}"
    if role == "limit" and phrases.in_title(title, {"cost"}, rate=True).percent:
        raise ValueError(f"{table.source} is in rates, but a matrix holds limits. List the costs.")
    body = replace(table.body, title=title, cells=cells)
    long = replace(table, text=text, typed=typed, body=body, rest=table.rest[[]])
    long = replace(long, headers={role: role}, numeric=[role])
    try:
        amounts = money.read(long, [role])
    except ValueError:
        numbers.amounts(table, roles)  # raise the same error, with the cell's own row and column
        raise
    values = amounts[role].to_numpy().reshape(len(table.text), len(roles))
    return pd.DataFrame(values, table.text.index, roles), money.described(table, amounts)[role]
