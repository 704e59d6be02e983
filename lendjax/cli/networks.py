"""`lendjax networks`"""

from functools import partial
from typing import TYPE_CHECKING, Annotated

import typer

from lendjax.cli import distributions, output, saving, shocks
from lendjax.cli.answers import Answer, answer_each
from lendjax.cli.inputs import Inputs, note_if_in_pure_jax
from lendjax.cli.output import percent

if TYPE_CHECKING:
    from lendjax.tables import Markets

_FIGURES = "market_rate", "volume", "dispersion"
_SYNTHETIC = "The networks are synthetic: drawn from the banks' sizes, with no limits or costs."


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
    if not inputs.exposures:  # reading those says so itself
        note_if_in_pure_jax()

    def answer(market: "Markets", prefix: str) -> Answer:
        import jax
        import pandas as pd

        from lendjax.model.named import require_room
        from lendjax.policy.networks import complete_rate, on_drawn_networks
        from lendjax.progress import progress
        from lendjax.tables.markets import own_places

        own = own_places(market) if market.lenders else None
        if own is not None and (own >= 0).any():
            pairs = len(market.lenders) * len(market.borrowers)
            require_room(pairs, "pairs in the complete network", "Net the banks' two sides first.")
        rows: list[dict] = []
        with progress("Networks", draws) as advance:
            for row in on_drawn_networks(market.game, own, degree, draws, jax.random.key(seed)):
                rows.append({"draw": len(rows)} | row)
                advance(1)
        table = pd.DataFrame(rows)
        solved = table[table["converged"]]
        if solved.empty:
            raise ValueError("The market could not be solved on any of the networks.")
        record: dict = {"networks": "synthetic", "draws": draws, "failed": draws - len(solved)}
        record["mean_degree"] = float(table["links"].mean() / len(market.lenders))
        record["complete"] = complete_rate(market.game, own)
        record |= {name: distributions.describe(solved[name].to_numpy()) for name in _FIGURES}
        if plot:
            from lendjax import plots

            with saving.figure(plot, 1) as (ax,):
                plots.rate_distribution(table["market_rate"].to_numpy(), ax=ax)
                complete = percent(record["complete"])
                ax.set_title(f"Synthetic networks; the complete one gives {complete}")
        return Answer(record, partial(_print, market.unit), [table])

    output.defer([_SYNTHETIC])
    answer_each(inputs, answer, json, plot, paths)


def _print(unit: str | None, record: dict) -> None:
    title = (
        f"{record['draws']:,} synthetic networks with {record['mean_degree']:.3g} links per "
        f"lender, of which {record['failed']:,} failed"
    )
    distributions.show(record, title, unit)
    output.say(f"On the complete network the rate is {percent(record['complete'])}.")
