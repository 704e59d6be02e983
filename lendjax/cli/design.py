"""`lendjax design`"""

import math
from collections.abc import Callable
from functools import partial
from itertools import groupby
from operator import itemgetter
from typing import TYPE_CHECKING, Annotated

import typer

from lendjax.cli import output, saving, shocks
from lendjax.cli.answers import Answer, answer_each
from lendjax.cli.inputs import Inputs, SolverOption, solver_for
from lendjax.cli.output import percent
from lendjax.text import amount, basis_points, titled

if TYPE_CHECKING:
    from lendjax import Design
    from lendjax.tables import Markets

_WIDTHS = (0.125, 0.25, 0.5, 1, 2)  # times today's
_LIQUIDITY = (0.25, 0.5, 1.0, 2.0, 4.0)
_ODD_WIDTH = 20  # a width this many times today's was probably meant in basis points


def design(
    inputs: Inputs,
    target: Annotated[str, typer.Option(metavar="RATE", help="The mean rate to keep.")],
    widths: Annotated[
        list[str] | None,
        typer.Option(metavar="RATES", help="Such as 10bp,25bp; by default, 1/8 to 2 × today's."),
    ] = None,
    liquidity: Annotated[
        list[str] | None,
        typer.Option(metavar="SCALES", help="Factors for all budgets; by default, 0.25 to 4."),
    ] = None,
    max_std: Annotated[
        str | None,
        typer.Option(metavar="RATE", help="Find the widest corridor whose rate is this steady."),
    ] = None,
    draws: shocks.DrawsOption = shocks.DRAWS,
    volatility: shocks.VolatilityOption = shocks.VOLATILITY,
    dropout: shocks.DropoutOption = shocks.DROPOUT,
    correlation: shocks.CorrelationOption = shocks.CORRELATION,
    seed: shocks.SeedOption = 0,
    solver: SolverOption = None,
    json: output.JsonOption = False,
    out: saving.OutOption = None,
    format: saving.FormatOption = "csv",
    plot: saving.PlotOption = None,
) -> None:
    """Weigh a steady rate against trading, over the corridor's width and liquidity."""
    shocks.check(volatility, dropout, correlation)
    paths = saving.table_paths(out, format, ["design"], inputs.files)
    from lendjax.reading.options import as_rate, listed, listed_rates

    aim = as_rate("--target", target)
    bound = None if max_std is None else _positive("--max-std", max_std, as_rate)
    asked = _distinct("--widths", [listed_rates("--widths", x) for x in widths or ()], as_rate)
    scales = _distinct("--liquidity", [listed(x) for x in liquidity or ()], _factor)
    scales = scales or list(_LIQUIDITY)

    def answer(market: "Markets", prefix: str) -> Answer:
        import jax
        import pandas as pd

        import lendjax as lj
        from lendjax.policy.design.result import NO_COSTS

        today = {"r_min": float(market.game.r_min), "r_max": float(market.game.r_max)}
        width = float(f"{today['r_max'] - today['r_min']:.12g}")
        tried = asked or [factor * width for factor in _WIDTHS]
        if (widest := max(tried)) > _ODD_WIDTH * width:
            output.note(
                f"The width {widest:g} is in percent. For basis points, write {widest:g}bp."
            )
        method = solver_for(market, solver)
        found = lj.design(
            market.game,
            lj.Shocks(volatility, correlation, dropout),
            aim,
            widths=_with(tried, width),
            liquidity=_with(scales, 1.0) if plot else scales,  # the figure shows today's setting
            draws=draws,
            key=jax.random.key(seed),
            max_std=bound,
            solver=method,
        )
        settings = _settings(found, tried, scales)
        if all(setting["failed"] == draws for setting in settings):
            shocks.explain_failure(market.game, method, r_min=0, r_max=min(tried))
        record: dict = {"target": aim, "draws": draws, "has_costs": bool(found._has_costs)}
        record |= today | {"settings": settings}
        if json and not found._has_costs:
            output.defer([prefix + NO_COSTS])
        if bound is not None:
            record |= {"max_std": bound, "choice": found.choice and found.choice._asdict()}
        if plot:
            with saving.figure(plot, 2) as (left, right):
                lj.plots.tradeoff(found, ax=left, amount_unit=market.unit)
                lj.plots.reserve_demand(found, ax=right, amount_unit=market.unit)
        return Answer(record, partial(_print, market.unit), [pd.DataFrame(settings)])

    answer_each(inputs, answer, json, plot, paths)


def _factor(option: str, text: str) -> float:
    try:
        return float(text.replace(",", "."))
    except ValueError:
        raise ValueError(f'{option} "{text}" is not a factor. Write 0.5,1,2.') from None


def _positive(option: str, text: str, parse: Callable[[str, str], float]) -> float:
    if not 0 < (value := parse(option, text)) < math.inf:
        raise ValueError(f'{option} must be positive and finite, but has "{text}".')
    return value


def _distinct(
    option: str, lists: list[list[str]], parse: Callable[[str, str], float]
) -> list[float]:
    """The numbers of a repeatable option."""
    return list(dict.fromkeys(_positive(option, text, parse) for texts in lists for text in texts))


def _with(values: list[float], today: float) -> list[float]:
    return values if any(math.isclose(x, today) for x in values) else [*values, today]


def _settings(found: "Design", widths: list[float], scales: list[float]) -> list[dict]:
    """The settings that were asked for."""
    from lendjax.policy.design.result import in_todays_corridor, records

    means = dict(zip(found.liquidity.tolist(), in_todays_corridor(found)[1].tolist(), strict=True))
    settings = (x | {"todays_rate": means[x["liquidity"]]} for x in records(found))
    return [
        {name: None if math.isnan(value) else value for name, value in setting.items()}
        for setting in settings
        if setting["width"] in widths and setting["liquidity"] in scales
    ]


def _print(unit: str | None, record: dict) -> None:
    from lendjax.policy.design.result import HOW_FINELY, NO_COSTS

    def cells(x: dict) -> list[str]:
        usual = x["liquidity"] == 1 and math.isclose(x["width"], record["r_max"] - record["r_min"])
        width = basis_points(x["width"], 6) + " *" * usual
        if any(value is None for name, value in x.items() if name != "todays_rate"):
            return [width, "not solved"]
        rates = [f"{x[name]:z.4f}" for name in ("r_min", "r_max", "p01", "p99")]
        std, slope = basis_points(x["std"]), basis_points(x["slope"])
        return [width, *rates[:2], std, *rates[2:], amount(x["volume"]), slope]

    failed = sum(setting["failed"] for setting in record["settings"])
    output.say(
        f"{output.prefix(record)}Corridors with a mean rate of {percent(record['target'])}, over "
        f"{record['draws']:,} draws each; {failed:,} failed.",
        "bold",
    )
    output.say("std, p01 and p99 describe the rate. The slope is its mean's against log liquidity.")
    output.say("Rates are in percent, and * marks today's setting.")
    if not record["has_costs"]:
        output.say(NO_COSTS)
    headers = ["width", "floor", "ceiling", "std", "p01", "p99", titled("volume", unit), "slope"]
    for scale, group in groupby(record["settings"], itemgetter("liquidity")):
        rows = list(group)
        output.table(f"With {scale:g} × today's liquidity", headers, map(cells, rows))
        rate, volume, slope = (
            max(row[f"{name}_error"] or 0 for row in rows) for name in ("rate", "volume", "slope")
        )
        output.say(
            f"Standard errors, at most: corridor {basis_points(rate, 2)}, volume "
            f"{amount(float(f'{volume:.2g}'), unit)}, slope {basis_points(slope, 2)}."
        )
    means = {x["liquidity"]: x["todays_rate"] for x in record["settings"]}
    today = output.corridor(record["r_min"], record["r_max"])
    output.table(
        f"The demand for reserves, in today's corridor of {today}",
        ["liquidity", "mean rate"],
        (
            [f"{scale:g} ×", "not solved" if rate is None else f"{rate:z.4f}"]
            for scale, rate in sorted(means.items())
        ),
    )
    if choice := record.get("choice"):
        std, width = record["max_std"], choice["r_max"] - choice["r_min"]
        output.say()
        output.say(
            f"The widest corridor that keeps the rate's std to {basis_points(std)} is "
            f"{basis_points(width)} wide, from {choice['r_min']:z.6f} % to "
            f"{choice['r_max']:z.6f} %. Its mean volume is {amount(choice['volume'], unit)}.",
            "bold",
        )
        if record["has_costs"]:
            output.say(HOW_FINELY)
