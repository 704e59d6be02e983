"""The timings on sparse networks. Each function runs in a process of its own."""

import resource
from functools import partial

import jax
import numpy as np

import lendjax as lj
from benchmarks import games
from lendjax.selfcheck.host import reply_error
from lendjax.selfcheck.timing import race

_PATIENCE = 4.0  # seconds, after which OSQP is stopped


def _problem(game: lj.Game) -> object:
    from benchmarks.peers import Problem

    fields = map(np.asarray, (game.budgets, game.demands, game.costs, game.limits))
    return Problem.on_links(game.links.lenders, game.links.borrowers, *fields)


def families(quick: bool) -> list[dict]:
    """Seconds per game and the error, for lendjax and the sparse peers on each network."""
    from benchmarks import peers

    markets = dict([games.banking_system(quick)])
    if not quick:
        markets["banking system, shocked copies"] = games.shocked(*markets.values(), 64)
        markets["200 banks, shocked copies"] = games.drawn(100, "usual", 200)
        markets |= {family: games.drawn(1500, family) for family in games.FAMILIES}
    rows = []
    for network, game in markets.items():
        some = list(game[: 10 if len(game.links) < 1000 else 2]) if game.batch_shape else [game]
        problems = list(map(_problem, some))
        entries = {"Newton": partial(lj.solve, game)}
        entries |= {name: peers.PEERS[name](problems) for name in ("PIQP", "Clarabel", "Moreau")}
        entries["OSQP"] = peers.with_osqp(problems, seconds=_PATIENCE)
        for name, timed in race(entries, 1 if quick else 60, 1.5, warmed=["Newton"]).items():
            if name == "Newton":
                loans, solved = np.atleast_2d(timed.result.allocation), game.r_min.size
            else:
                loans, solved = [], len(some)
                for one, p, x in zip(some, problems, timed.result, strict=True):
                    loans.append(x[: p.upper.size] * p.roots[p.links[1]] * float(one.demands.sum()))
            row = {"network": network, "solver": name, "seconds": timed.seconds / solved}
            cut = name == "OSQP" and row["seconds"] >= _PATIENCE
            rows.append(row | {"error": max(map(reply_error, some, loans)), "cut": cut})
    return rows


def system(quick: bool) -> dict:
    """The gradient and the exits of the banking system."""
    from benchmarks.peers import with_piqp

    _, game = games.banking_system(quick)
    entries = {
        "value": partial(jax.jit(lj.market_rate), game),
        "with gradient": partial(jax.jit(jax.value_and_grad(lj.market_rate)), game),
        "PIQP": with_piqp([_problem(game)]),
    }
    found = {name: entry.seconds for name, entry in race(entries, 1 if quick else 60).items()}
    both = lambda: [lj.exits(game, side) for side in ("lenders", "borrowers")]  # noqa: E731
    exits = race({"exits": both}, 1)["exits"]
    assert all(side.converged.all() for side in exits.result)
    return found | {"exits": exits.seconds, "banks": game.budgets.size + game.demands.size}


def tiers(quick: bool) -> dict[str, float]:
    """The banking system's time with two tiers, over its time without."""
    _, game = games.banking_system(quick)
    tiered, ratios = games.with_tiers(game), {}
    for name, copies in {
        "one game": lambda x: x,
        "shocked copies": partial(games.shocked, count=64),
    }.items():
        entries = {
            "with": partial(lj.solve, copies(tiered)),
            "without": partial(lj.solve, copies(game)),
        }
        timed = race(entries, 1 if quick else 60)
        ratios[name] = timed["with"].seconds / timed["without"].seconds
    return ratios


def large(quick: bool) -> dict:
    links, fields = games.network(*((8, 8) if quick else (80_000, 20_000)), degree=7.5)
    markets = {
        "large": lj.Game(r_min=0, r_max=1, links=links, **fields),
        "usual": games.banking_system(quick)[1],
    }
    timed = race(
        {name: partial(lj.solve, game) for name, game in markets.items()}, 1 if quick else 20
    )
    per_link = [timed[name].seconds / len(game.links) for name, game in markets.items()]
    return {
        "banks": fields["budgets"].size + fields["demands"].size,
        "links": len(links),
        "seconds": timed["large"].seconds,
        "per link": per_link[0] / per_link[1],
        "bytes": 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss,
    }
