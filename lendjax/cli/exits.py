"""`lendjax exits`"""

from functools import partial
from typing import TYPE_CHECKING, Annotated

import typer

from lendjax.cli import output, saving
from lendjax.cli.answers import Answer, answer_each
from lendjax.cli.inputs import Inputs
from lendjax.cli.output import percent
from lendjax.text import amount, counted, shortened, titled

if TYPE_CHECKING:
    from lendjax.tables import Markets


def exits(
    inputs: Inputs,
    top: Annotated[
        int | None, typer.Option(min=1, help="How many banks to list: 10, and in JSON all.")
    ] = None,
    json: output.JsonOption = False,
    out: saving.OutOption = None,
    format: saving.FormatOption = "csv",
    plot: saving.PlotOption = None,
) -> None:
    """Rank the banks by how far the rate moves when each one withdraws."""
    paths = saving.table_paths(out, format, ["exits"], inputs.files)

    def answer(market: "Markets", prefix: str) -> Answer:
        from lendjax.tables.exits import exit_table
        from lendjax.tables.markets import shown_names

        full, table = exit_table(market)
        if failed := int((~table["converged"]).sum()):
            output.note(f"{counted(failed, 'exit')} left no market, or one that did not converge.")
        shown = shown_names(market)
        if plot:
            from lendjax.plots import banks

            drawn = table.head(min(top or 10, 30))
            with saving.figure(plot, 1) as (ax,):
                banks.exits(drawn.assign(bank=drawn["bank"].map(shown)), ax=ax)
        listed = output.records(table.head(top or (len(table) if json else 10)))
        return Answer(full | {"exits": listed}, partial(_print, shown, market.unit), [table])

    answer_each(inputs, answer, json, plot, paths)


def _print(shown: dict[str, str], unit: str | None, record: dict) -> None:
    def cells(entry: dict) -> list[str]:
        if not entry["converged"]:
            return ["no market"]
        hit = "none"
        if (bank := entry["hardest_hit"]) is not None:
            hit = f"{shortened(shown[bank], 34)} ({entry['hardest_hit_bp']:+.3g} bp)"
        change, lost = f"{entry['change_bp']:+z.3g} bp", amount(entry["volume_lost"])
        return [percent(entry["market_rate"]), change, percent(entry["funding_cost"]), lost, hit]

    headers = ["bank", "side", "rate", "change", "funding cost", titled("volume lost", unit)]
    output.table(
        f"{output.prefix(record)}Market rate {percent(record['market_rate'])} and funding cost "
        f"{percent(record['funding_cost'])}; without each bank:",
        [*headers, "borrower hit hardest"],
        ([shown[entry["bank"]], entry["side"], *cells(entry)] for entry in record["exits"]),
    )
