"""The timings of market power. The function runs in a process of its own."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse

import lendjax as lj
from benchmarks import games, peers
from lendjax.selfcheck.timing import race


@dataclass(frozen=True)
class _Surplus(peers.Problem):
    """Total surplus has no term in the squares of the single loans."""

    @property
    def hessian(self) -> sparse.csc_matrix:
        return sparse.diags(np.r_[0 * self.lower, np.ones(self.roots.size)], format="csc")

    def market_rate(self, x: np.ndarray) -> float:
        totals = x[self.upper.size :]
        return 1 - totals @ totals / (totals @ self.roots)


def networks(quick: bool) -> list[dict]:
    """Seconds for `market_power`, for PIQP on its two problems, and for `decompose` and `solve`."""
    markets = dict([games.banking_system(quick)])
    markets |= {} if quick else {x: games.drawn(1500, x) for x in ("usual", "no limits", "chain")}
    rows = []
    for network, game in markets.items():
        ends = game.links.lenders, game.links.borrowers
        budgets, demands, *frictions = map(
            np.asarray, (game.budgets, game.demands, game.costs, game.limits)
        )
        problems = [
            _Surplus.on_links(*ends, budgets, d, *frictions) for d in (demands, demands / 2)
        ]
        solves = [peers.with_piqp([problem]) for problem in problems]
        entries = {
            "market_power": partial(lj.market_power, game),
            "PIQP": lambda solves=solves: [solve()[0] for solve in solves],
            "decompose": partial(lj.decompose, game),
            "solve": partial(lj.solve, game),
        }
        timed = race(entries, 1 if quick else 60)
        ours, theirs = timed["market_power"], timed["PIQP"].result
        assert ours.result.converged
        competitive, halved = map(_Surplus.market_rate, problems, theirs)
        gaps = (
            ours.result.competitive_rate - competitive,
            ours.result.cartel_rate - (1 + halved) / 2,
        )
        row = {"network": network, "first": ours.first_call, "apart": float(np.abs(gaps).max())}
        rows.append(row | {name: entry.seconds for name, entry in timed.items()})
    return rows
