"""How often does the true chance lie within three of the errors that `reverse_stress` states?"""

import argparse
import json
import math
import sys
import warnings
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

import lendjax as lj
from benchmarks import games, report, splitting

_SHOCKS = (0.2, 0.5, 0.05), (0.2, 0.5, 0.05), (0.6, 0.5, 0.05), (0.2, 0.1, 0.1), (0.3, 0.3, 0.01)
_CHANCES = 1e-3, 1e-5, 1e-7, 1e-9
_KEYS = 10
_CHAINS = 20_000  # of the reference
_RUNS, _RUNS_IF_SMALL = 10, 50  # a market of at most 16 banks is cheap, and its chains mix slowly


class Case(NamedTuple):
    family: str
    game: lj.Game
    shocks: lj.Shocks
    sign: int  # 1 for the upper tail, and −1 for the lower
    chance: float  # roughly


def _network(m: int, n: int, family: str, seed: int) -> lj.Game:
    links, fields = games.network(m, n, family, degree=3, seed=seed)
    return games.as_game(fields, links=links)


def costly(m: int, n: int, links: int, supply: float, seed: int) -> lj.Game:
    """Few links and large costs, so that a lender's exit may raise the rate or lower it."""
    rng = np.random.default_rng(seed)
    budgets, demands = rng.lognormal(0, 1.4, m), rng.lognormal(0, 1.4, n)
    budgets *= supply * demands.sum() / budgets.sum()
    pairs = lj.Links(*np.divmod(rng.choice(m * n, links, replace=False), n))
    return lj.Game(budgets, demands, 0, 1, costs=rng.uniform(0, 0.45, links), links=pairs)


def _dense(frictions: bool, supply: float, seed: int) -> lj.Game:
    fields = games.draw(1, 8, frictions=frictions, seed=seed)
    return games.as_game(fields | {"budgets": supply * fields["budgets"]})[0]


def cases(seed: int) -> Iterator[Case]:
    """Both tails of 25 synthetic markets."""
    networks, dear = "the benchmark's networks", "few links, large costs"
    makers = [
        *((networks, partial(_network, 24, 16, family)) for family in games.FAMILIES),
        *((dear, partial(costly, 24, 16, 38, supply)) for supply in [20] * 5 + [2] * 3),
        *[("islands of a few banks", partial(costly, 6, 4, 6, 2))] * 4,
        *(("dense", partial(_dense, x, supply)) for x in (True, False) for supply in (1, 10)),
        (networks, partial(_network, 100, 100, "usual")),
    ]
    for k, (family, make) in enumerate(makers):
        game, shocks = make(100 * seed + k), lj.Shocks(*_SHOCKS[k % len(_SHOCKS)])
        for turn, sign in enumerate((1, -1), k + seed):
            yield Case(family, game, shocks, sign, _CHANCES[turn % len(_CHANCES)])


def _reference(case: Case) -> tuple[float, float, float]:
    """A rate in the case's tail, its chance, and the error of that."""
    market = case.game, case.shocks, case.sign
    rate = splitting.rate_with(*market, case.chance, _CHAINS // 4)
    small = case.game.budgets.size + case.game.demands.size <= 16
    return rate, *splitting.chance_of(*market, rate, _CHAINS, _RUNS_IF_SMALL if small else _RUNS)


class Run(NamedTuple):
    family: str
    warned: bool  # or refused
    miss: float  # all three are relative to the reference
    error: float
    reference_error: float


def _run(case: Case, rate: float, chance: float, error: float, seed: int) -> Run:
    with warnings.catch_warnings(record=True, action="always") as doubts:
        try:
            found = lj.reverse_stress(case.game, case.shocks, rate, key=jax.random.key(seed))
        except ValueError:
            return Run(case.family, True, math.nan, math.nan, math.nan)
    miss = abs(found.probability / chance - 1)
    return Run(case.family, bool(doubts), miss, found.standard_error / chance, error / chance)


def _row(name: str, runs: list[Run]) -> list[str]:
    silent = np.array([run[2:] for run in runs if not run.warned])
    misses, errors, reference_errors = silent.T
    shares = [
        1 - len(silent) / len(runs),
        np.mean(misses <= 3 * errors),
        np.mean(misses <= 3 * np.hypot(errors, reference_errors)),
        np.median(errors),
    ]
    return [name, str(len(runs)), *(f"{100 * share:.1f} %" for share in shares)]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.coverage", description=__doc__)
    parser.add_argument("--seed", type=int, default=1, help="picks the markets")
    parser.add_argument("--references", type=Path, help="a file that keeps them for this seed")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    kept = options.references
    references = json.loads(kept.read_text()) if kept and kept.exists() else []
    runs = []
    for k, case in enumerate(cases(options.seed)):
        if k == len(references):
            references.append(_reference(case))
            if kept:
                kept.write_text(json.dumps(references))
        runs += [_run(case, *references[k], seed) for seed in range(_KEYS)]
        print(k, case.family, *(f"{run.miss:.2f}" for run in runs[-_KEYS:]), file=sys.stderr)
    families = dict.fromkeys(run.family for run in runs)
    rows = [_row(name, [run for run in runs if run.family == name]) for name in families]
    header = "markets", "runs", "warn", "covered", "with the reference's error", "median error"
    print(report.table(header, [*rows, _row("all", runs)]))


if __name__ == "__main__":
    main()
