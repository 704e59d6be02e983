"""`lendjax networks`"""

from typing import Annotated

import typer

from lendjax.cli import cache, distributions, fallback, output, saving, shocks
from lendjax.cli.inputs import Inputs
from lendjax.cli.output import percent

_FIGURES = "market_rate", "volume", "dispersion"


def networks(
    inputs: Inputs,
    degree: Annotated[float, typer.Option(help="The lenders' mean number of links.")] = 6,
    draws: Annotated[int, typer.Option(min=1, max=10**7, help="How many networks.")] = 200,
    seed: shocks.SeedOption = 0,
    json: output.JsonOption = False,
    out: saving.OutOption = None,
    format: saving.FormatOption = "csv",
    plot: saving.PlotOption = None,
) -> None:
    """Solve a market whose links are unknown, on synthetic networks drawn from the banks' sizes."""
    if inputs.links:
        raise ValueError("networks draws its own links, so --links has no use here.")
    paths = saving.table_paths(out, format, ["draws"], inputs.files)
    saving.check_plot(plot, inputs.files)
    cache.allow()
    records: list[dict] = []
    tables = []
    for label, market in inputs.each_market(plot):
        import jax
        import pandas as pd

        from lendjax.policy.networks import complete_rate, on_drawn_networks
        from lendjax.progress import progress
        from lendjax.tables.markets import own_places, require_room

        own = own_places(market) if market.lenders else None
        if own is not None and (own >= 0).any():
            pairs = len(market.lenders) * len(market.borrowers)
            require_room(pairs, "pairs in the complete network", "Net the banks' two sides first.")
        fallback.note(draws * degree * len(market.lenders))
        rows: list[dict] = []
        with progress("Networks", draws) as advance:
            for row in on_drawn_networks(market.game, own, degree, draws, jax.random.key(seed)):
                rows.append(label | {"draw": len(rows)} | row)
                advance(1)
        tables.append(table := pd.DataFrame(rows))
        solved = table[table["converged"]]
        if solved.empty:
            raise ValueError("The market could not be solved on any of the networks.")
        record: dict = label | {
            "networks": "synthetic",
            "draws": draws,
            "failed": draws - len(solved),
        }
        record["mean_degree"] = float(table["links"].mean() / len(market.lenders))
        record["complete"] = complete_rate(market.game, own)
        records.append(record | {k: distributions.describe(solved[k].to_numpy()) for k in _FIGURES})
        if plot:
            from lendjax import plots

            with saving.figure(plot, 1) as (ax,):
                plots.rate_distribution(table["market_rate"].to_numpy(), ax=ax)
                complete = percent(record["complete"])
                ax.set_title(f"Synthetic networks; the complete one gives {complete}")
    output.defer(
        ["The networks are synthetic: drawn from the banks' sizes, with no limits or costs."]
    )
    saving.save_parts(dict.fromkeys(paths, tables), inputs.files, market.unit)
    if json:
        output.print_json(records, single=inputs.by is None)
        return
    for record in records:
        title = (
            f"{record['draws']:,} synthetic networks with {record['mean_degree']:.3g} links per "
            f"lender, of which {record['failed']:,} failed"
        )
        distributions.show(record, title, market.unit)
        output.say(f"On the complete network the rate is {percent(record['complete'])}.")
