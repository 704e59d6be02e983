"""`lendjax simulate`"""

from functools import partial
from typing import TYPE_CHECKING, Annotated

import typer

from lendjax.cli import output, saving
from lendjax.cli.answers import Answer, answer_each
from lendjax.cli.inputs import Inputs, require_pairs
from lendjax.cli.output import percent
from lendjax.text import titled

if TYPE_CHECKING:
    from lendjax import Trajectory
    from lendjax.tables import Markets

_NAMES = ("eager", "randomised", "cyclic", "synchronous", "pseudo-gradient", "continuous")
_SPELLINGS = {"randomized": "randomised", "pseudogradient": "pseudo-gradient"}
_BASIS_POINT = 0.01


def simulate(
    inputs: Inputs,
    dynamics: Annotated[
        list[str] | None,
        typer.Option(
            metavar="NAME",
            help=f"{', '.join(_NAMES)}, or all. Repeat it, or use commas. By default, eager.",
        ),
    ] = None,
    steps: Annotated[int, typer.Option(min=1, max=10**8, help="Steps of each run.")] = 500,
    alpha: Annotated[
        float | None, typer.Option(help="The share of the way to a best response, up to 1.")
    ] = None,
    t_end: Annotated[float, typer.Option(help="How long the continuous rule runs.")] = 20.0,
    seed: Annotated[int, typer.Option(min=0, max=2**63 - 1, help="For the randomised rule.")] = 0,
    json: output.JsonOption = False,
    plot: saving.PlotOption = None,
) -> None:
    """Let banks adjust from no lending, and see how soon the rate settles."""
    names = _chosen(dynamics or ["eager"])

    def answer(market: "Markets", prefix: str) -> Answer:
        import jax

        import lendjax as lj

        damping: dict = {} if alpha is None else {"alpha": alpha}
        rules = {
            "eager": lj.dynamics.Eager(**damping),
            "randomised": lj.dynamics.Randomised(**damping),
            "cyclic": lj.dynamics.Cyclic(**damping),
            "synchronous": lj.dynamics.Synchronous(**damping),
            "pseudo-gradient": lj.dynamics.PseudoGradient(),
            "continuous": lj.dynamics.Continuous(t_end),
        }
        require_pairs(market, "a simulation", "Pool the smallest borrowers into one.")
        game, key = market.game, jax.random.key(seed)
        runs = {name: lj.simulate(game, rules[name], steps, key=key) for name in names}
        rate = float(lj.market_rate(game))
        summaries = [_summary(name, run, rate) for name, run in runs.items()]
        if plot:
            with saving.figure(plot, 2) as (left, right):
                lj.plots.convergence(runs, ax=left, amount_unit=market.unit)
                lj.plots.rate_path(game, runs, ax=right)
        record = {"market_rate": rate, "steps": steps, "runs": summaries}
        return Answer(record, partial(_print, market.unit))

    answer_each(inputs, answer, json, plot)


def _chosen(given: list[str]) -> list[str]:
    names: list[str] = []
    for word in ",".join(given).lower().replace("_", "-").replace(" ", "").split(","):
        name = _SPELLINGS.get(word, word)
        if name not in (*_NAMES, "all"):
            raise ValueError(f'--dynamics "{word}" is not one of {", ".join(_NAMES)}, or all.')
        names += _NAMES if name == "all" else [name]
    return list(dict.fromkeys(names))


def _summary(name: str, run: "Trajectory", rate: float) -> dict:
    import numpy as np

    rates = np.asarray(run.market_rate)
    settled = int(np.flatnonzero(np.abs(rates - rate) > _BASIS_POINT).max(initial=-1)) + 1
    return {
        "dynamics": name,
        "steps_to_1bp": settled if settled < rates.size else None,
        "final_rate": float(rates[-1]),
        "final_gap": float(run.gap[-1]),
    }


def _print(unit: str | None, record: dict) -> None:
    gap = titled("final gap", unit and f"% × {unit}")
    output.table(
        f"{output.prefix(record)}Equilibrium rate {percent(record['market_rate'])}",
        ["dynamics", "steps to stay within 1 bp", "final rate", gap],
        (
            [
                run["dynamics"],
                f"not in {record['steps']:,}"
                if run["steps_to_1bp"] is None
                else f"{run['steps_to_1bp']:,}",
                percent(run["final_rate"]),
                f"{run['final_gap']:.2g}",
            ]
            for run in record["runs"]
        ),
    )
