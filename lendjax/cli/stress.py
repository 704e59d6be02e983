"""`lendjax stress`"""

from pathlib import Path
from typing import Annotated

import typer

from lendjax.cli import cache, distributions, output, saving
from lendjax.cli.inputs import Inputs, SolverOption, solver_for
from lendjax.cli.output import amount, percent


def stress(
    inputs: Inputs,
    draws: Annotated[int, typer.Option(min=1, help="How many shocked markets.")] = 10_000,
    volatility: Annotated[
        float, typer.Option(min=0, max=5, help="Of the logarithm of each budget and demand.")
    ] = 0.2,
    dropout: Annotated[
        float, typer.Option(min=0, max=1, help="The chance that a lender withdraws.")
    ] = 0.05,
    correlation: Annotated[
        float, typer.Option(min=0, max=1, help="The common factor's share of the variance.")
    ] = 0.5,
    seed: Annotated[int, typer.Option(min=0, max=2**63 - 1, help="Fixes the draws.")] = 0,
    solver: SolverOption = None,
    json: output.JsonOption = False,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Keep the draws as Parquet, and resume.")
    ] = None,
    plot: saving.PlotOption = None,
) -> None:
    """Shock a market many times, and report the spread of its rate and volume."""
    if not volatility + dropout + correlation >= 0:
        raise ValueError("--volatility, --dropout and --correlation must be numbers.")
    saving.check_plot(plot, inputs.files)
    if out and plot and plot.resolve().is_relative_to(out.resolve()):
        raise ValueError("--out must hold only the draws, for pandas to read it. Plot elsewhere.")
    cache.allow()
    records = []
    for place, (label, market) in enumerate(inputs.each_market(plot)):
        import jax

        import lendjax as lj
        from lendjax.ensembles.run import run_shocked
        from lendjax.ensembles.shocked import Shocked

        shocks, key = lj.Shocks(volatility, correlation, dropout), jax.random.key(seed)
        shocked = Shocked.of(market.game, shocks, solver_for(market, solver), "stress")
        results = run_shocked(
            shocked, draws, key, out / f"market={place}" if out and label else out
        )
        solved = results["converged"]
        if not solved.any():
            raise ValueError("No draw could be solved. Lower --volatility.")
        spreads = {
            name: distributions.describe(results[name][solved])
            for name in ("market_rate", "volume")
        }
        records.append(label | {"draws": draws, "failed": int(draws - solved.sum())} | spreads)
        if plot:
            with saving.figure(plot, 1) as (ax,):
                lj.plots.rate_distribution(results["market_rate"], ax=ax)
    if json:
        output.print_json(records, single=inputs.by is None)
    else:
        for record in records:
            title = f"{record['draws']:,} draws, of which {record['failed']:,} failed"
            distributions.show(record, title, {"market_rate": percent, "volume": amount})
