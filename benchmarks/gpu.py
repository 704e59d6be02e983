"""Batches on a GPU, beside the peers that run there and the host's own cores.

Each function runs in a process of its own, and gives the seconds a game and the worst error.
"""

from collections.abc import Iterator
from functools import partial

import jax
import numpy as np

import lendjax as lj
from benchmarks import games
from lendjax.selfcheck.host import reply_error
from lendjax.selfcheck.timing import race

_CHECKED = 4  # games of a batch


def _batches(quick: bool) -> Iterator[tuple[str, lj.Game, dict[str, int]]]:
    """A name, shocked copies of a market, and how many of them each peer has the memory for."""

    def dense(size: int, count: int) -> lj.Game:
        return games.shocked(games.as_game(games.draw(1, size, frictions=True))[0], count)

    if quick:
        yield "4 × 4", dense(4, _CHECKED), dict.fromkeys(["JAXopt", "qpax", "MPAX"], _CHECKED)
        return
    yield "8 × 8", dense(8, 2**18), dict.fromkeys(["JAXopt", "qpax", "MPAX"], 2**13)
    yield "32 × 32", dense(32, 2**14), {"JAXopt": 2**12, "qpax": 2**6, "MPAX": 2**10}
    yield "200 banks", games.drawn(100, "usual", 2**14), {"qpax": 2**6, "MPAX": 2**10}
    name, system = games.banking_system(quick)
    yield name, games.shocked(system, 2**10), {"MPAX": 2**6}


def _row(game: lj.Game, loans: np.ndarray, seconds: float) -> dict:
    errors = [reply_error(game[k], loans[k]) for k in range(_CHECKED)]
    return {"seconds": seconds, "error": float(np.max(errors))}


def newton(quick: bool) -> dict[str, dict]:
    """On the device and by the path that the environment picks, in both precisions."""
    rows = {}
    for name, game, _ in _batches(quick):
        for precision in ("float64", "float32")[: 2 - quick]:
            rounded = jax.tree.map(partial(jax.numpy.asarray, dtype=precision), game)
            timed = race({"": partial(lj.solve, rounded)}, 1 if quick else 20)[""]
            loans = np.asarray(timed.result.allocation)
            rows[f"{name}, {precision}"] = _row(rounded, loans, timed.seconds / len(loans))
    return rows


def peers(quick: bool) -> dict[str, dict[str, dict]]:
    """Each peer under `vmap`, in float64."""
    from benchmarks.peers import MAPPED, Problem

    rows: dict[str, dict] = {peer: {} for peer in MAPPED}
    for name, game, counts in _batches(quick):
        game = jax.device_get(game[: max(counts.values())].sparse())
        i, j = game.links.lenders, game.links.borrowers
        fields = zip(game.budgets, game.demands, game.costs, game.limits, strict=True)
        problems = [Problem.on_links(i, j, *one) for one in fields]
        entries = {peer: MAPPED[peer](problems[:count]) for peer, count in counts.items()}
        for peer, timed in race(entries, 1 if quick else 5).items():
            answers = zip(problems[:_CHECKED], np.asarray(timed.result), strict=False)
            loans = [p.shares(x)[i, j] for p, x in answers] * game.demands[:_CHECKED, j]
            rows[peer][f"{name}, float64"] = _row(game, loans, timed.seconds / counts[peer])
    return rows
