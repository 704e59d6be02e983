"""The caller's options: which go together, and what their text means."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

from lendjax.reading.cells import dates, numbers, units
from lendjax.reading.cells.headers import normal
from lendjax.reading.cells.numbers import MARKS
from lendjax.reading.cells.table import ReadContext
from lendjax.reading.markets.framework import numbered
from lendjax.text import printable, quoted, tell

_OF_FRAMEWORK = "own_floor", "quota", "quota_rate", "stigma"
_NEEDED_BY = {
    ("corridor",): ("date", "floor", "ceiling", "spreads"),
    ("spreads",): ("rate",),
    ("exposures",): ("headroom", "amount", "matrix", "loan_rate"),
    ("links",): ("limit", "cost", "several_lines"),
    ("links", "exposures"): ("lender", "borrower"),
}
_RULES_OUT = {
    "corridor": ("r_min", "r_max"),
    "spreads": ("floor", "ceiling"),
    "exposures": ("links", "id", "label", "budget", "demand", "position", *_OF_FRAMEWORK),
    "matrix": ("loan_rate",),
    "position": ("budget", "demand"),
}


def checked(options: Mapping[str, Any]) -> ReadContext:
    """Check the arguments of `read`. One that would have no effect is an error."""
    given = {name for name, value in options.items() if value is not None and value is not False}
    if options["decimal"] not in MARKS or options["date_order"] not in (None, *dates.ORDERS):
        raise ValueError("`decimal` is point or comma, and `date_order` is dmy, mdy or ymd.")
    if len(given & {"banks", "exposures"}) != 1:
        raise ValueError("Give either a table of banks, or `exposures`.")
    for needed, names in _NEEDED_BY.items():
        if given.isdisjoint(needed) and (idle := given.intersection(names)):
            raise ValueError(f"`{min(idle)}` has no use without `{needed[0]}`.")
    for first, names in _RULES_OUT.items():
        if first in given and (others := given.intersection(names)):
            raise ValueError(f"Give either `{first}` or `{min(others)}`, and not both.")
    named = {name: str(x) for name, x in options.items() if isinstance(x, Hashable) and x}
    for name in given & {"quota", "quota_rate"}:
        named |= {numbered(name, tier): x for tier, x in enumerate(_several(options[name]), 1)}
    ignore, keep, drop = (_several(options[name]) for name in ("ignore", "keep", "drop"))
    stated, decimal = _units(options["unit"]), MARKS[options["decimal"]]
    return ReadContext(named, stated, decimal, ignore, keep, drop)


def _several(values: str | Sequence[str]) -> tuple[str, ...]:
    return (values,) if isinstance(values, str) else tuple(map(str, values))


def _units(given: str | Sequence[str] | Mapping[str, str]) -> dict[str, units.Unit]:
    if not isinstance(given, Mapping):
        given = dict(entry.rpartition("=")[::2] for entry in _several(given))
    found = {}
    for column, text in given.items():
        if not column or not (unit := units.parse(str(text))):
            usage = "COLUMN=UNIT, with a unit such as bp, %, 'EUR mn', 10000 or 1"
            raise ValueError(f"`unit` takes {usage}, but got {quoted([text])}.")
        found[normal(column)] = unit.understood | units.Unit(None if unit.percent else 1.0)
    return found


def as_rate(option: str, value: float | str | None) -> float:
    """A rate in percent, from a number or from text such as `2,4`, `2.4%` or `240bp`."""
    if value is None:
        raise ValueError(f"{option} is missing. Give `r_min` and `r_max`, or a `corridor` file.")
    rate = numbers.parse_rate(value) if isinstance(value, str) else float(value)
    if rate is None:
        raise ValueError(f'{option} "{printable(value)}" is not a rate. Write 2.4, 2.4% or 240bp.')
    return rate


def listed(text: str) -> list[str]:
    """The entries of a list. Semicolons separate numbers that have decimal commas."""
    return [entry.strip() for entry in text.split(";" if ";" in text else ",")]


def listed_rates(option: str, text: str) -> list[str]:
    """`listed`, where a last `bp` also serves the bare numbers before it, as in `25,50bp`.

    If none of those is above 1, as in `0.5,1,150bp`, they stay in percent.
    """
    entries = listed(text)
    bare = [entry for entry in entries if entry[-1:].isdigit()]
    if not bare or "b" not in text.lower():
        return entries
    shared = "b" in entries[-1].lower() and max(abs(as_rate(option, x)) for x in bare) > 1
    entries = [entry + ("bp" if shared else "%") * (entry in bare) for entry in entries]
    tell(f"{option} {printable(text)} is read as {'; '.join(entries)}.")
    return entries


def as_spreads(value: str | Sequence[float | str]) -> tuple[float, float]:
    parts = listed_rates("`spreads`", value) if isinstance(value, str) else value
    rates = [as_rate("`spreads`", part) for part in parts]
    if len(rates) != 2 or not rates[0] < rates[1]:
        raise ValueError(
            f"`spreads` takes two rates to add to the policy rate, and the first must be lower, as "
            f'in `spreads="-25bp,25bp"` or "-0,25;0,25". It got {quoted(parts)}.'
        )
    return rates[0], rates[1]
