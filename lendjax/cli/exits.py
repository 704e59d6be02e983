"""`lendjax exits`"""

from typing import TYPE_CHECKING, Annotated

import typer

from lendjax.cli import cache, fallback, output, saving
from lendjax.cli.inputs import Inputs
from lendjax.cli.output import percent
from lendjax.text import amount, counted

if TYPE_CHECKING:
    import pandas as pd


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
    saving.check_plot(plot, inputs.files)
    cache.allow()
    records, tables = [], []
    for label, market in inputs.each_market(plot):
        from lendjax.tables.exits import exit_table

        fallback.note_for(market.game, None, len(market.lenders) + len(market.borrowers))
        rate, volume, table = exit_table(market)
        if failed := int((~table["converged"]).sum()):
            output.note(f"{counted(failed, 'exit')} left no market, or one that did not converge.")
        listed = table.head(top or (len(table) if json else 10))
        records.append(label | {"market_rate": rate, "volume": volume, "exits": _entries(listed)})
        tables.append(table.assign(**label)[[*label, *table]])
        if plot:
            from lendjax.plots import batches

            with saving.figure(plot, 1) as (ax,):
                batches.exits(table.head(min(top or 10, 30)), ax=ax)
    saving.save_parts(paths, tables, inputs.files)
    if json:
        output.print_json(records, single=inputs.by is None)
    else:
        for record in records:
            _print(record)


def _entries(table: "pd.DataFrame") -> list[dict]:
    return table.astype(object).where(table.notna(), None).to_dict("records")


def _print(record: dict) -> None:
    def cells(entry: dict) -> list[str]:
        if not entry["converged"]:
            return ["no market", "", "", ""]
        hit = entry["hardest_hit"] and f"{entry['hardest_hit']} ({entry['hardest_hit_bp']:+.3g} bp)"
        change, lost = f"{entry['change_bp']:+z.3g} bp", amount(entry["volume_lost"])
        return [percent(entry["market_rate"]), change, lost, hit or "none"]

    output.table(
        f"{output.prefix(record)}Market rate {percent(record['market_rate'])}; without each bank:",
        ["bank", "side", "rate", "change", "volume lost", "borrower hit hardest"],
        ([entry["bank"], entry["side"], *cells(entry)] for entry in record["exits"]),
    )
