"""What `lendjax compare` says and draws for a drain in several steps."""

from pathlib import Path
from typing import TYPE_CHECKING

from lendjax.cli import output, saving
from lendjax.cli.answers import Answer
from lendjax.cli.briefing import Briefing
from lendjax.text import amount, titled

if TYPE_CHECKING:
    import pandas as pd

    from lendjax.tables import Comparison


def answer(briefings: list[Briefing], place: int, steps: list[str], plot: Path | None) -> Answer:
    """The answer if the drain at this `place` among the drains has `steps`, one briefing each."""
    first, name = briefings[0], steps[0].rpartition("=")[0].strip()
    sizes = [step.rpartition("=")[2] for step in steps]
    drained = [each.scenario.drains[place] for each in briefings]
    table = _table(sizes, drained, [each.found for each in briefings])

    scenario, unit, whose = first.scenario, first.scenario.market.unit, "Budgets are"
    if name:
        whose = f"The budget of {scenario.shown[scenario.find(name)]} is"
    changes = [x for x in first.changes if all(x in each.changes for each in briefings)]
    changes.append(f"{whose} drained in steps: {'; '.join(sizes)}.")
    if plot:
        _draw(table, changes, unit, plot)
    before, *after = map(output.nested, output.records(table))
    said = [first.prefix + change for change in changes]
    record = {"changes": changes, "before": before, "steps": after}
    return Answer(record, lambda _: _show(table, said, unit), [table], said)


def _table(steps: list[str], drained: list[float], found: list["Comparison"]) -> "pd.DataFrame":
    """A row for the market as it was read, and one for each step."""
    import pandas as pd

    rows = [found[0].market.iloc[:1], *(each.market.iloc[1:] for each in found)]
    market = pd.concat(rows, ignore_index=True).drop(columns="case")
    market.insert(0, "step", ["before", *steps])
    market.insert(1, "drained", [0.0, *drained])
    return market.assign(change_bp=100 * (market["market_rate"] - market["market_rate"][0]))


def _show(steps: "pd.DataFrame", changes: list[str], unit: str | None) -> None:
    for change in changes:
        output.say(change, "bold")
    rates = "market rate %", "change (bp)", "funding cost %"
    output.table(
        "The market at each step",
        ["step", titled("drained", unit), *rates, titled("volume", unit)],
        (
            [
                row.step,
                amount(row.drained),
                f"{row.market_rate:z.4f}",
                f"{row.change_bp:+z.2f}",
                f"{row.funding_cost:z.4f}",
                amount(row.volume),
            ]
            for row in steps.itertuples()
        ),
    )
    output.say("The funding cost is the mean rate over all demand, with the unmet at the ceiling.")


def _draw(steps: "pd.DataFrame", changes: list[str], unit: str | None, path: Path) -> None:
    from lendjax.plots import drains

    with saving.figure(path, 2, title=changes) as (left, right):
        drains.rates(steps, left, unit)
        drains.volume(steps, right, unit)
