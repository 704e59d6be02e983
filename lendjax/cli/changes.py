"""The changes of `lendjax compare`. Each function makes one, and returns it in words."""

import re
from collections.abc import Callable

from lendjax.cli import output
from lendjax.reading.cells import numbers, units
from lendjax.reading.options import as_rate, listed
from lendjax.tables.scenario import Scenario
from lendjax.text import amount, basis_points, quoted

_SHARE = re.compile(r"([+-]?[0-9]*[.,]?[0-9]+) ?(%?)")
# One number with a decimal comma, or with commas between its thousands, and then any unit.
_WITH_COMMAS = re.compile(r"[+-]?([0-9 .'’]*,[0-9]|[0-9]{1,3}(,[0-9]{2,3})*,[0-9]{3})[^,]*")


def make(change: Callable[..., str], scenario: Scenario, text: str, *more: object) -> str:
    """Make one `change`. If it fails, the error names the option."""
    try:
        return change(scenario, text.strip(), *more)
    except ValueError as error:
        option = f"--{change.__name__.replace('_', '-')} {quoted([text], length=99)}"
        raise ValueError(f"{option}: {error}") from None


def cut(scenario: Scenario, text: str) -> str:
    name, given = _split(scenario, text)
    bank, share = scenario.find(name), 1.0 if given is None else _share(given)
    if share is None or not 0 < share <= 1:
        raise ValueError("The share to cut must be above 0% and at most 100%, as in BANK=50%.")
    scenario.cut(bank, share)
    how = "are cut" if share == 1 else f"shrink by {100 * share:g} %"
    return f"The credit lines of {scenario.shown[bank]} {how}."


def add_cost(scenario: Scenario, text: str) -> str:
    name, given = _split(scenario, text)
    bank = scenario.find(name)
    if given is None:
        raise ValueError("The cost is missing. Write it as in BANK=15bp.")
    rate = as_rate("The cost", given)
    shown, size = scenario.shown[bank], basis_points(abs(rate))
    if rate < 0 and bank in scenario.market.lenders:
        scenario.lower_return(bank, -rate)
        return f"{shown} earns {size} less on cash that it does not lend."
    scenario.add_cost(bank, rate)
    return f"Loans on the links of {shown} cost {size} {'less' if rate < 0 else 'more'}."


def drain_steps(text: str) -> list[str]:
    """Each step of a drain such as `BANK=10%,20%`. Commas within one number do not separate."""
    name, equals, given = text.rpartition("=")
    if ";" not in given and _WITH_COMMAS.fullmatch(given.strip()):
        return [text]
    steps = listed(given)
    suffix = re.sub(r".*[0-9]", "", steps[-1])  # as in 10,20,40%
    return [name + equals + step + suffix * step[-1:].isdigit() for step in steps]


def drain(scenario: Scenario, text: str, decimal: str | None) -> str:
    name, _, given = (part.strip() for part in text.rpartition("="))
    bank, unit = scenario.find(name) if name else None, scenario.market.unit
    if given.endswith("%") and (share := _share(given)) is not None:
        drained = share * scenario.budget(bank)
    else:
        drained = _amount(given, unit, decimal)
    scenario.drain(bank, drained)
    move = f"{'rise' if drained < 0 else 'fall'}{'s' * bool(bank)} by {amount(abs(drained), unit)}"
    if bank is None:
        return f"Budgets {move} in all, each in proportion."
    return f"The budget of {scenario.shown[bank]} {move}."


def merge(scenario: Scenario, text: str) -> str:
    pieces, banks = text.split(","), []
    while pieces:  # a name may contain commas, so take the longest one that is known
        names = {count: ",".join(pieces[:count]).strip() for count in range(len(pieces), 0, -1)}
        count = next((count for count, name in names.items() if scenario.matches(name)), 1)
        banks.append(scenario.find(names[count]))
        del pieces[:count]
    scenario.merge(banks)
    *others, last = (scenario.shown[bank] for bank in banks)
    said = f"{', '.join(others)} and {last} merge."
    if below := scenario.below_floor(banks[0]):
        said += f" The merged bank earns {basis_points(below)} less on all its idle cash."
    return said


def corridor(scenario: Scenario, r_min: str | None, r_max: str | None) -> list[str]:
    if r_min is None and r_max is None:
        return []
    old = float(scenario.game.r_min), float(scenario.game.r_max)
    floor = old[0] if r_min is None else as_rate("--new-r-min", r_min)
    ceiling = old[1] if r_max is None else as_rate("--new-r-max", r_max)
    new = output.corridor(floor, ceiling)
    if floor >= ceiling:
        raise ValueError(
            f"The new corridor would run from {new}. Its floor, --new-r-min, must be below its "
            "ceiling, --new-r-max."
        )
    scenario.move_corridor(floor, ceiling)
    said = [f"The corridor of {output.corridor(*old)} becomes {new}."]
    if scenario.game.quotas is not None and floor != old[0]:
        said.append("Own floors and quota rates stay where they are.")
    return said


def _split(scenario: Scenario, text: str) -> tuple[str, str | None]:
    """The two sides of BANK=VALUE. A bank's name may itself contain "="."""
    if "=" not in text or scenario.matches(text):
        return text, None
    name, _, value = text.rpartition("=")
    return name.strip(), value.strip()


def _share(text: str) -> float | None:
    found = _SHARE.fullmatch(text)
    return float(found[1].replace(",", ".")) / (100 if found[2] else 1) if found else None


def _amount(text: str, unit: str | None, decimal: str | None) -> float:
    """An amount in the `unit` of the tables, from text such as `2500`, `2,500.5` or `2.5bn`."""
    figure, words = re.split(r"(?<=[0-9])(?![0-9.,'’ ]*[0-9]|[eE][+-]?[0-9])|$", text, maxsplit=1)
    value, typed = numbers.parse_amount(figure, decimal), units.parse(words)
    if value is None or (words and not typed) or (typed and typed.percent):
        raise ValueError(
            "That is not an amount. Write AMOUNT or BANK=AMOUNT, as in 2500, 2.5bn or 10%."
        )
    if not typed:
        return value
    if not (stated := units.parse(unit or "")) or not units.same_currency(
        typed.currency, stated.currency
    ):
        raise ValueError(
            f"The tables' amounts are in {unit or 'no stated unit'}, so {typed} cannot be "
            "converted. Give a plain number in their unit."
        )
    return value * (typed.scale or 1) / (stated.scale or 1)
