"""The timings. Each function runs in a process of its own, and returns plain data."""

import pickle
import resource
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import jax
import numpy as np

import lendjax as lj
from benchmarks import games
from lendjax.selfcheck import accuracy
from lendjax.selfcheck.suite import newtons_path
from lendjax.selfcheck.timing import once, race

_SOLVERS = {"Newton": None, "ProjectedGradient": lj.ProjectedGradient()}
_LARGEST = {"qpax": 16, "DAQP": 32}  # beyond these sizes, their dense matrices take seconds
_BATCHED = "Moreau, batched"


def _dense_cases(quick: bool) -> Iterator[tuple[str, dict, int]]:
    """A name, the fields of lendjax's batch, and how many of its games the peers solve."""
    sizes = [(4, 16_000, 200), (8, 8000, 100), (16, 1000, 40), (32, 400, 20), (128, 20, 4)]
    sizes = [(6, 4, 2)] if quick else sizes
    for size, count, few in sizes:
        yield f"{size} × {size}", games.draw(count, size, frictions=True), few
    for size, count, few in sizes[:2]:
        fields = {k: v.repeat(count, 0) for k, v in games.draw(1, size, frictions=True).items()}
        for seed, name in enumerate(("budgets", "demands")):
            fields[name] *= np.random.default_rng(seed).lognormal(0, 0.2, (count, size))
        yield f"{size} × {size}, shocked copies", fields, few


def frictions(quick: bool) -> list[dict]:
    """Seconds per game and the largest error, for every solver at every size."""
    from benchmarks import peers

    rows = []
    for case, fields, few in _dense_cases(quick):
        count, size = fields["budgets"].shape
        some = [[v[k] for v in fields.values()] for k in range(few)]
        problems = [peers.Problem.of(*one) for one in some]
        truths = [p.shares(peers.with_osqp([p], 1e-11)()[0]) for p in problems]
        game, known = games.as_game(fields), {"case": case, "size": size}
        entries = {name: partial(lj.solve, game, solver) for name, solver in _SOLVERS.items()}
        for name, peer in peers.PEERS.items():
            if size > _LARGEST.get(name, size):
                rows.append(known | {"solver": name, "seconds": None})
            else:  # the JAX peers are slow, and qpax compiles anew for each number of links
                entries[name] = peer(problems[:1] if name in ("qpax", "JAXopt") else problems)
        # Games with links of their own share a batch if they all list every pair that any has.
        listed = [peers.Problem.of(*one, fields["limits"][:few].any(axis=0)) for one in some]
        entries[_BATCHED] = peers.with_moreau(listed)
        for name, timed in race(entries, 1 if quick else 25, 1).items():
            if name in _SOLVERS:
                found, solved = (
                    np.asarray(timed.result.allocation) / fields["demands"][:, None],
                    count,
                )
            else:
                posed = listed if name == _BATCHED else problems
                found = [p.shares(x) for p, x in zip(posed, timed.result, strict=False)]
                solved = len(found)
            error = max(np.abs(a - b).max() for a, b in zip(found, truths, strict=False))
            rows.append(
                known | {"solver": name, "seconds": timed.seconds / solved, "error": float(error)}
            )
    return _with_best_moreau(rows)


def _with_best_moreau(rows: list[dict]) -> list[dict]:
    """One column for Moreau: the faster of its two solvers."""
    batched = {row["case"]: row | {"solver": "Moreau"} for row in rows if row["solver"] == _BATCHED}

    def best(row: dict) -> dict:
        return min(row, batched[row["case"]], key=lambda x: x["seconds"])

    return [best(x) if x["solver"] == "Moreau" else x for x in rows if x["solver"] != _BATCHED]


def closed_form(quick: bool) -> dict:
    from benchmarks.peers import numpy_closed_form

    fields = games.draw(100 if quick else 100_000, 100, frictions=False)
    entries = {
        "lendjax": partial(lj.market_rate, games.as_game(fields)),
        "numpy": partial(numpy_closed_form, **fields),
        "read": lambda: [values.sum() for values in fields.values()],
    }
    timed = race(entries, 1 if quick else 25)
    error = float(np.abs(timed["lendjax"].result - timed["numpy"].result).max())
    return {name: entry.seconds for name, entry in timed.items()} | {"error": error}


def gradient_and_scaling(quick: bool) -> dict:
    size, count = (4, 2) if quick else (32, 200)
    few, many = (games.as_game(games.draw(k, size, frictions=True)) for k in (count, 10 * count))
    with_gradient = jax.jit(jax.value_and_grad(lambda game: lj.market_rate(game).sum()))
    entries = {
        "value": partial(lj.market_rate, few),
        "with gradient": partial(with_gradient, few),
        "ten times": partial(lj.market_rate, many),
    }
    return {name: entry.seconds for name, entry in race(entries, 1 if quick else 25).items()}


def first_answer(quick: bool) -> dict:
    """Seconds from starting Python to one game's answer, for lendjax and for PIQP."""
    from benchmarks import peers

    size = 4 if quick else 32
    fields = {name: v[0] for name, v in games.draw(1, size, frictions=True).items()}
    problem = peers.Problem.of(**fields)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "inputs.pickle")
        programs = {
            "lendjax": (fields, "import lendjax as lj; lj.solve(lj.Game(r_min=0, r_max=1, **x))"),
            "PIQP": (
                peers.piqp_arguments(problem),
                "import piqp; s = piqp.SparseSolver(); s.setup(*x); s.solve()",
            ),
        }
        seconds = {}
        for name, (inputs, code) in programs.items():
            path.write_bytes(pickle.dumps(inputs))
            load = "import pickle, sys; x = pickle.load(open(sys.argv[1], 'rb'))"
            run = partial(
                subprocess.run, [sys.executable, "-c", f"{load}; {code}", path], check=True
            )
            seconds[name] = min(once(run)[1] for _ in range(1 if quick else 2))
    return seconds | {"size": size}


def first_calls(quick: bool) -> dict:
    """Seconds to compile and run a call on a new shape, once the process has run another."""
    sizes = (3, 4) if quick else (30, 31, 32, 33)
    shapes = [games.as_game(games.draw(1, size, frictions=True))[0] for size in sizes]
    calls = {"`solve`": lj.solve, "gradient, under `jit`": jax.jit(jax.grad(lj.market_rate))}
    return {
        name: statistics.median([once(partial(call, game))[1] for game in shapes][1:])
        for name, call in calls.items()
    }


def cores(quick: bool) -> dict:
    """Seconds for plain calls on large batches, and for an ensemble with its compilation."""
    size, count = (4, 8) if quick else (32, 8000)
    rough = games.as_game(games.draw(count, size, frictions=True))
    smooth = games.as_game(games.draw(8 if quick else 100_000, 100, frictions=False))
    entries = {"solve": partial(lj.solve, rough), "market_rate": partial(lj.market_rate, smooth)}
    found = {name: entry.seconds for name, entry in race(entries, 1 if quick else 40).items()}
    sample, key = games.sampler(size, frictions=True), jax.random.key(0)
    return found | {"ensemble": once(partial(lj.run_ensemble, sample, 32 * count, key=key))[1]}


def large_ensemble(quick: bool) -> dict:
    count = 1000 if quick else 10_000_000
    run = partial(lj.run_ensemble, games.sampler(32, frictions=False), count, key=jax.random.key(0))
    results, seconds = once(run)
    return {
        "games": int(results["converged"].sum()),
        "seconds": seconds,
        "bytes": 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss,
    }


def against_closed_form(quick: bool) -> list[accuracy.Trial]:
    """The study of `lendjax benchmark --plot`."""
    fields = games.draw(10 if quick else 10_000, 4 if quick else 16, frictions=False)
    return [
        trial
        for dtype in (np.float64, np.float32)[: 2 - quick]
        for solver in accuracy.LADDERS
        for trial in accuracy.study(games.as_game(fields, dtype), solver, ladder=True)
    ]


def machine(quick: bool) -> dict:
    device = jax.devices()[0]
    facts = {"jax": jax.__version__, "device": device.device_kind, "platform": device.platform}
    return facts | newtons_path(device)
