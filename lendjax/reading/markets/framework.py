"""The columns of a table of banks that give their tiers, own floors and stigma."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

from lendjax.reading.cells import numbers
from lendjax.reading.cells.headers import Wanted, aliases, normal
from lendjax.reading.cells.table import Table
from lendjax.text import quoted

ROLE = re.compile(r"own_floor|stigma|quota(_rate)?(_\d+)?")
_HEADER = re.compile(
    r"own ?floor|stigma|quota ?(?P<early>\d\d?)? ?(?P<rate>rate)? ?(?P<late>\d\d?)?"
)


def numbered(name: str, tier: int) -> str:
    """The role of a tier's `quota` or `quota_rate`, with tiers counted from one."""
    return name if tier == 1 else f"{name}_{tier}"


def rate_role(quota: str) -> str:
    return quota.replace("quota", "quota_rate")


def columns(table: Table) -> dict[str, Wanted]:
    """The columns that the caller has named, and those of the others that have a role's name."""
    named = {role: header for role, header in table.context.named.items() if ROLE.fullmatch(role)}
    taken, found = set(map(normal, named.values())), dict[str, str]()
    for header in table.unused:
        role = _role_of(header) if taken.isdisjoint(aliases(header, False)) else None
        if role and role not in named and found.setdefault(role, header) != header:
            both = f"{quoted([found[role]])} and {quoted([header])}"
            table.refuse(f"{both} could both be the {role}. Pass over one with `ignore`.")
    headers = found | named
    for role, header in headers.items():
        other = role.replace("_rate", "") if "rate" in role else rate_role(role)
        if other not in headers:
            table.refuse(
                f"{quoted([header])} gives the {role}, but there is no {other}. Name that column "
                f"with `{_option(other)}`, or pass over this one with `ignore={quoted([header])}`."
            )
    return {role: Wanted((header,), _option(role)) for role, header in headers.items()}


def _role_of(header: str) -> str | None:
    if not re.search("(?i)floor|stigma|quota", header):
        return None
    if not (found := next(filter(None, map(_HEADER.fullmatch, aliases(header, False))), None)):
        return None
    if not found[0].startswith("quota"):
        return "stigma" if found[0] == "stigma" else "own_floor"
    tier = int(found["early"] or found["late"] or 1)
    return numbered("quota_rate" if found["rate"] else "quota", tier)


def _option(role: str) -> str:
    return role.rstrip("0123456789").removesuffix("_")


def quota_roles(roles: Iterable[str]) -> list[str]:
    """Those of `roles` that are quotas, in the order of their tiers."""
    found = [role for role in roles if _option(role) == "quota"]
    return sorted(found, key=lambda role: int(role.partition("_")[2] or 1))


def read_rates(table: Table, quotas: pd.DataFrame) -> tuple[pd.DataFrame, dict[str, str]]:
    """The `quotas` with the columns of rates beside them, and each rate's unit and range."""
    found, stated = quotas.copy(), {}
    for role in filter(ROLE.fullmatch, table.numeric):
        if role in quotas:
            table.reject(quotas[role] < 0, role, "is negative. Leave it empty for no quota.")
            continue
        found[role], stated[role] = numbers.rates(table, role, normal(role), "[-–—]")
        table.reject(np.isinf(found[role]), role, numbers.NO_RATE)
    for role in quotas:
        unpaid = found[rate_role(role)].isna()
        table.note(unpaid & (quotas[role] > 0), f"with a {role} but no rate: it is unused", "bank")
        found[role] = quotas[role].mask(unpaid).fillna(0)
    return found, stated
