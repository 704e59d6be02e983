"""`lendjax stress`"""

from functools import partial
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from lendjax.cli import distributions, output, saving, shocks, tails
from lendjax.cli.answers import Answer, answer_each
from lendjax.cli.inputs import Inputs, SolverOption, solver_for

if TYPE_CHECKING:
    from lendjax.tables import Markets

_MOST_TAIL_DRAWS = 100_000  # their error is about 1 %


def stress(
    inputs: Inputs,
    draws: shocks.DrawsOption = shocks.DRAWS,
    volatility: shocks.VolatilityOption = shocks.VOLATILITY,
    dropout: shocks.DropoutOption = shocks.DROPOUT,
    correlation: shocks.CorrelationOption = shocks.CORRELATION,
    seed: shocks.SeedOption = 0,
    beyond: Annotated[
        str | None,
        typer.Option(metavar="RATE", help="Also find the chance of this rate, and what it takes."),
    ] = None,
    solver: SolverOption = None,
    json: output.JsonOption = False,
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Keep the draws as Parquet, and resume.")
    ] = None,
    plot: saving.PlotOption = None,
) -> None:
    """Shock a market many times, and report the spread of its rate and volume."""
    shocks.check(volatility, dropout, correlation)
    if out and plot and plot.resolve().is_relative_to(out.resolve()):
        raise ValueError("--out must hold only the draws, for pandas to read it. Plot elsewhere.")
    places = count()

    def answer(market: "Markets", prefix: str) -> Answer:
        import jax

        import lendjax as lj
        from lendjax.ensembles.run import run_shocked
        from lendjax.ensembles.shocked import Shocked
        from lendjax.reading.options import as_rate

        model, key = lj.Shocks(volatility, correlation, dropout), jax.random.key(seed)
        method, tail = solver_for(market, solver), {}
        if beyond is not None:  # first, so that a rate out of reach does not wait for the draws
            rate, some = as_rate("--beyond", beyond), min(draws, _MOST_TAIL_DRAWS)
            found = lj.reverse_stress(market.game, model, rate, draws=some, key=key, solver=method)
            tail["beyond"] = tails.describe(found, market, model)
        shocked = Shocked.of(market.game, model, method, "stress")
        folder = out / f"market={next(places)}" if out and prefix else out
        results = run_shocked(shocked, draws, key, folder)
        solved = results["converged"]
        if not solved.any():
            shocks.explain_failure(market.game, method)
        spreads = {
            name: distributions.describe(results[name][solved])
            for name in ("market_rate", "volume")
        }
        counts = {"draws": draws, "failed": int(draws - solved.sum())}
        if plot:
            with saving.figure(plot, 1) as (ax,):
                lj.plots.rate_distribution(results["market_rate"], ax=ax)
        return Answer(counts | spreads | tail, partial(_print, market))

    answer_each(inputs, answer, json, plot)


def _print(market: "Markets", record: dict) -> None:
    title = f"{record['draws']:,} draws, of which {record['failed']:,} failed"
    distributions.show(record, title, market.unit)
    if "beyond" in record:
        tails.show(record, market)
