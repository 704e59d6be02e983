"""`lendjax steer`"""

import dataclasses
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from lendjax.cli import cache, output, saving
from lendjax.cli.inputs import Inputs
from lendjax.cli.output import percent
from lendjax.text import amount

if TYPE_CHECKING:
    from lendjax import Game
    from lendjax.tables import Markets


def steer(
    inputs: Inputs,
    target: Annotated[str, typer.Option(metavar="RATE", help="The market rate to reach.")],
    instrument: Annotated[
        Literal["corridor", "r_min", "r_max", "liquidity"],
        typer.Option(help="Shift the corridor, move one end, or scale all budgets."),
    ] = "corridor",
    json: output.JsonOption = False,
    out: saving.OutOption = None,
    format: saving.FormatOption = "csv",
    loans: saving.LoansOption = True,
) -> None:
    """Say what it takes to bring the market rate to a target."""
    paths = saving.table_paths(out, format, saving.report_names(loans), inputs.files)
    cache.allow()
    markets = inputs.read()

    import lendjax as lj
    from lendjax.policy.sensitivity import solve_with_slopes
    from lendjax.reading.options import as_rate

    rate = as_rate("--target", target)
    steered = lj.steer(markets.game, rate, instrument)
    if paths:
        moved = dataclasses.replace(markets, game=steered)
        saving.save_report(
            lj.tables.Report(moved, *solve_with_slopes(steered)), paths, inputs.files, markets.unit
        )
    records = [{"target": rate, "instrument": instrument} | r for r in _compare(markets, steered)]
    if json:
        output.print_json(records, single=markets.labels is None)
        return
    for record in records:
        output.say(output.prefix(record) + _in_words(record, markets.unit))


def _compare(markets: "Markets", steered: "Game") -> list[dict]:
    import numpy as np
    import pandas as pd

    import lendjax as lj

    def figures(game: "Game") -> dict:
        solution, budgets = lj.solve(game), np.asarray(game.budgets)
        return {
            "market_rate": solution.market_rate,
            "volume": solution.volume,
            "r_min": game.r_min,
            "r_max": game.r_max,
            "liquidity": budgets.sum(axis=-1, where=np.isfinite(budgets)),
        }

    columns = figures(steered) | {f"{k}_before": v for k, v in figures(markets.game).items()}
    table = pd.DataFrame({name: np.atleast_1d(values) for name, values in columns.items()})
    table["liquidity_scale"] = (table["liquidity"] / table["liquidity_before"]).fillna(1)
    if markets.labels is not None:
        table.insert(0, "market", markets.labels)
    return table.to_dict("records")


def _in_words(record: dict, unit: str | None) -> str:
    def change(end: str) -> str:
        move = 100 * (record[end] - record[f"{end}_before"])
        return f"{'up' if move >= 0 else 'down'} by {abs(move):.2f} bp"

    scale = record["liquidity_scale"]
    action = {
        "corridor": f"shift the corridor {change('r_min')}, "
        f"to run from {output.corridor(record['r_min'], record['r_max'])}",
        "r_min": f"move the floor {change('r_min')}, to {percent(record['r_min'])}",
        "r_max": f"move the ceiling {change('r_max')}, to {percent(record['r_max'])}",
        "liquidity": f"scale every budget by {scale:.6g} ({scale - 1:+.2%}), from "
        f"{amount(record['liquidity_before'])} to {amount(record['liquidity'], unit)} in all",
    }[record["instrument"]]
    return (
        f"To take the market rate from {percent(record['market_rate_before'])} to "
        f"{percent(record['market_rate'])}, {action}. Volume goes from "
        f"{amount(record['volume_before'])} to {amount(record['volume'], unit)}."
    )
