"""What `lendjax compare` says and draws."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from lendjax.cli import output, saving
from lendjax.cli.output import percent
from lendjax.text import PARTS, amount, basis_points, titled

if TYPE_CHECKING:
    import pandas as pd

    from lendjax.tables import Comparison
    from lendjax.tables.scenario import Scenario

_SHOWN = 5
_SHORT = 28  # a merged lender is shown by its members' names if they fit in this length
_TRADED = {"lender": "lent", "borrower": "borrowed"}
_NOISE = 2e-8  # of the corridor's width, or of the volume: within the solver's tolerance


class Briefing(NamedTuple):
    """One market's comparison."""

    prefix: str  # names the market, if there are several
    changes: list[str]
    scenario: "Scenario"
    found: "Comparison"
    conduct: str


def show(briefing: Briefing) -> None:
    table, unit = briefing.found.market, briefing.scenario.market.unit
    width = (table["r_max"] - table["r_min"]).max()
    for change in briefing.changes:
        output.say(briefing.prefix + change, "bold")
    output.say()
    rate, cost = (_change(table[name], width) for name in ("market_rate", "funding_cost"))
    volume = _change(table["volume"], table["volume"].max())
    share = f" ({abs(volume) / old:.1%})" if (old := table["volume"][0]) else ""
    _say("The market rate", table["market_rate"], rate, basis_points(abs(rate)), percent)
    by = amount(abs(volume), unit) + share
    _say("Volume", table["volume"], volume, by, amount if volume else partial(amount, unit=unit))
    if not table["volume"].all():
        output.say("Where nothing is lent, the market rate is taken to be the ceiling.")
    _say("The funding cost", table["funding_cost"], cost, basis_points(abs(cost)), percent)
    output.say("That is the mean rate over all demand, with what is unmet borrowed at the ceiling.")
    if rate < 0 < cost:
        output.say("The market rate hides this rise, because it counts only what is still lent.")

    spreads = {words: table[f"spread_{name}"] for name, words in PARTS.items()}
    spreads["in all"] = table["market_rate"] - table["r_min"]
    output.table(
        "The market rate's spread over the floor (bp)",
        ["part", "before", "after", "change"],
        (
            [words, f"{100 * old:z.2f}", f"{100 * new:z.2f}", f"{100 * (new - old):+z.2f}"]
            for words, (old, new) in spreads.items()
        ),
    )
    output.say("Concentration (HHI) goes from {:.3f} to {:.3f}.".format(*table["hhi"]))
    _show_gains(briefing)
    if briefing.conduct != "cournot":
        output.say()
        output.say("Who lends, and who gets a cartel's profit, may be one possibility of several.")


def _change(values: "pd.Series", scale: float) -> float:
    old, new = values
    return new - old if abs(new - old) > _NOISE * scale else 0.0


def _say(name: str, values: "pd.Series", change: float, by: str, write: Callable) -> None:
    old, new = map(write, values)
    move = f"{'rises' if change > 0 else 'falls'} by {by}, from {old} to {new}"
    output.say(f"{name} {move if change else f'stays at {old}'}.")


def _show_gains(briefing: Briefing) -> None:
    unit, gains = briefing.scenario.market.unit, _gains(briefing)
    for verb, banks in _extremes(gains).items():
        if banks.empty:
            output.say()
            output.say(f"No bank {verb}.")
            continue
        output.table(
            titled(f"Who {verb} most", unit),
            ["bank", "side", "gain a year", "traded before", "after"],
            (
                [x.bank, x.side, _rounded(x.gain), amount(x.before), amount(x.after)]
                for x in banks.itertuples()
            ),
        )
    totals = gains.groupby("side")["gain"].sum()
    rows = [(f"all {side}s", totals.get(side, 0)) for side in _TRADED]
    rows += [(x.bank, x.gain) for x in gains[gains["merged"]].itertuples()]
    output.table(
        titled("Gains in all", unit), ["", "gain a year"], ([x, _rounded(gain)] for x, gain in rows)
    )


def _rounded(gain: float) -> str:
    return ("+" if gain > 0 else "") + amount(float(f"{gain:.4g}"))


def _gains(briefing: Briefing) -> "pd.DataFrame":
    """Each bank's gain and the amounts that it trades. Lenders that merge count as one."""
    import pandas as pd

    from lendjax.tables.markets import shown_names

    found, sides = briefing.found, []
    shown = shown_names(briefing.scenario.before) | briefing.scenario.shown
    joint: dict[str, str] = {}
    for group in briefing.scenario.mergers:
        name = " + ".join(shown[bank] for bank in group)
        joint |= dict.fromkeys(
            group, name if len(name) <= _SHORT else f"{shown[group[0]]} (merged)"
        )
    for side, traded in _TRADED.items():
        table, names = getattr(found, f"{side}s"), shown | (joint if side == "lender" else {})
        figures = table[["gain_per_year", f"{traded}_before", f"{traded}_after"]]
        figures = figures.set_axis(["gain", "before", "after"], axis=1)
        totals = figures.groupby(table["bank"].map(names), sort=False).sum().reset_index()
        sides.append(totals.assign(side=side, merged=totals["bank"].isin(joint.values())))
    gains, market = pd.concat(sides, ignore_index=True), found.market
    noise = _NOISE * ((market["r_max"] - market["r_min"]) * market["volume"]).max() / 100
    return gains.assign(gain=gains["gain"].where(gains["gain"].abs() > noise, 0.0))


def _extremes(gains: "pd.DataFrame") -> dict[str, "pd.DataFrame"]:
    return {
        "gains": gains[gains["gain"] > 0].nlargest(_SHOWN, "gain"),
        "loses": gains[gains["gain"] < 0].nsmallest(_SHOWN, "gain"),
    }


def draw(briefing: Briefing, path: Path) -> None:
    import pandas as pd

    from lendjax.plots import banks, power

    table = briefing.found.market
    extremes = pd.concat(_extremes(_gains(briefing)).values()).sort_values("gain", ascending=False)
    with saving.figure(path, 2, title=briefing.changes) as (left, right):
        power.spread_parts(briefing.found.spread, ax=left)
        rates, costs = (
            " to ".join(map(percent, table[x])) for x in ("market_rate", "funding_cost")
        )
        left.set_title(f"Market rate {rates}\nFunding cost {costs}")
        banks.gains(extremes, ax=right, amount_unit=briefing.scenario.market.unit)
