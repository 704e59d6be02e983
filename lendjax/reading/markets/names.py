"""Recognise one bank under the ways in which two tables write its name."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable

import pandas as pd

from lendjax.reading.cells.table import Table
from lendjax.reading.patterns import TEXT, among
from lendjax.text import quoted, suggestion

_CODE_AND_NAME = re.compile(r"([^:]+?)\s*(?::| - )\s*(.+)|([^(]+?)\s*\((.+)\)")


def spellings(name: str) -> list[str]:
    """A name in one Unicode form, and the two parts of one like `AU:Australia`."""
    name = unicodedata.normalize("NFKC", name)
    found = _CODE_AND_NAME.fullmatch(name) if len(name) < 300 else None
    return [name, *filter(None, found.groups() if found else ())]


def rewritten(name: str) -> str:
    """A canonical name, which undoes the changes made by R, Stata, floats and letter case.

    R writes `Alder.Bank` and `X7`, Stata writes `_7`, and a float column gives `7.0`.
    """
    letters = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", name))  # without accents
    letters = re.sub(r"^[X_]?0*([0-9]+)(?:\.0*)?$|^X(?=[0-9])", r"\1", letters)
    return re.sub(r"[\W_]+", ".", letters).strip(".").casefold() or name


def resolved(names: Iterable[str], known: Iterable[str], *, parts: bool) -> dict[str, str]:
    """Map each of `names` to the `known` name that it must be. Ambiguous ones are left out.

    With `parts`, `AU:Australia` is `AU`, and `Alder.Bank` is `Alder Bank`.
    """
    known, reach = set(known), 3 if parts else 1
    wholes, pieces = defaultdict(set), defaultdict(set)
    for name in known:
        whole, *rest = spellings(name)[:reach]
        wholes[whole].add(name)
        for piece in [*rest, rewritten(name)] if parts else ():
            pieces[piece].add(name)
    found = {}
    for name in filter(None, names):
        whole, *rest = spellings(name)[:reach]
        by_part = pieces[whole].union(*(wholes[piece] for piece in rest)) or pieces[rewritten(name)]
        if len(fits := {name} & known or wholes[whole] or by_part) == 1:
            (found[name],) = fits
    return found


def identified(table: Table, role: str, known: pd.Series, *, parts: bool = False) -> pd.Series:
    """A column's names as the table of banks has them."""
    names, known = table.text[role], known.drop_duplicates()
    if (strange := ~among(names, known)).any():
        found = resolved(names[strange].unique(), known, parts=parts)
        names = names.mask(strange, names[strange].map(found).astype(TEXT))
    if (unknown := names.isna()).any():
        table.reject(unknown, role, not_a_bank(table.text.at[unknown.idxmax(), role], known))
    return names


def require_one_spelling(table: Table, names: Iterable[str]) -> None:
    """Raise if two names differ only in spelling, as `OAK` and `Oak` do."""
    seen: dict[str, str] = {}
    for name in (name for name in dict.fromkeys(names) if name not in table.context.keep):
        if (other := seen.setdefault(rewritten(name), name)) != name:
            remedy = "Spell them alike, or if they are different banks, name one with `keep`."
            table.refuse(f"{quoted([other, name])} differ only in how they are written. {remedy}")


def not_a_bank(name: str, known: Iterable[str]) -> str:
    return "is not in the table of banks." + (suggestion(name, known) or " Add it, or `drop` it.")
