"""`run_ensemble`: solve any number of random games, chunk by chunk."""

import os
import warnings
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from lendjax.devices import cores
from lendjax.ensembles import agreement, cluster, memory
from lendjax.ensembles.fingerprint import digest
from lendjax.ensembles.program import Columns, Program, Sample, Summarise, available_devices
from lendjax.ensembles.shocked import Shocked
from lendjax.model.inputs.numbers import one_key, whole_number
from lendjax.native.cuda import gpu
from lendjax.progress import progress
from lendjax.solvers.base import Solver

if TYPE_CHECKING:
    from lendjax.ensembles.store import Store

_MOST_GAMES = 2**31


def run_ensemble(
    sample: Sample,
    size: int,
    *,
    key: PRNGKeyArray,
    summarise: Summarise | None = None,
    solver: Solver | None = None,
    chunk_size: int | None = None,
    out: str | os.PathLike[str] | None = None,
) -> dict[str, np.ndarray]:
    """Draw, solve and summarise `size` games on all devices, holding only the summaries.

    Args:
        sample: Draws one `Game` from a key, with JAX operations. Game `i` is
            `sample(jax.random.fold_in(key, i))`.
        size: How many games.
        key: The key of the whole run.
        summarise: From a game and its solution to a dict of numbers or arrays. The default gives
            `market_rate` and `volume`.
        solver: As in `solve`.
        chunk_size: The games per chunk, if not automatic. It does not change the result.
        out: A folder to keep each finished chunk in. The same call then resumes from it.

    Returns:
        An array for each name, and `converged`. A game that failed has NaN for its floats, and a
        `RuntimeWarning` counts such games.

    >>> import jax
    >>> import lendjax as lj
    >>> sample = lambda key: lj.Game(jax.random.uniform(key, (3,)), [1.0, 2.0], 0.0, 1.0)
    >>> lj.run_ensemble(sample, 100, key=jax.random.key(0))["market_rate"].shape
    (100,)
    """
    size, key = whole_number("size", size, 1), one_key(key)
    if chunk_size is not None:
        chunk_size = whole_number("chunk_size", chunk_size, 1)
    return _results(partial(Program.of, sample, summarise, solver, key), size, chunk_size, out)


def run_shocked(market: Shocked, size: int, key: PRNGKeyArray, out: Path | None) -> Columns:
    """`run_ensemble` for a market under shocks. Its compiled program holds no user's data."""
    return _results(partial(Program.of_market, market, key), size, None, out)


def _results(
    program_on: Callable[[list[jax.Device]], Program],
    size: int,
    chunk_size: int | None,
    out: str | os.PathLike[str] | None,
) -> Columns:
    devices = available_devices()
    with jax.set_mesh(None), ExitStack() as stack:  # the run lays out its own mesh
        program = program_on(devices)
        results = _run(program, size, chunk_size, None if out is None else Path(out), stack)

    if failed := size - np.count_nonzero(results["converged"]):
        warnings.warn(
            f"{failed:,} of {size:,} games were invalid or did not converge, first game "
            f'{np.argmin(results["converged"])}. "converged" marks them, and their floats are NaN.',
            RuntimeWarning,
            stacklevel=3,
        )
    return results


def _run(
    program: Program, size: int, chunk_size: int | None, out: Path | None, stack: ExitStack
) -> Columns:
    single = program.trace()
    cluster.require_same(lambda: facts(program, size) | {"use of out": out is None})
    memory.require_room(size, single.out_info)
    checked_size(size)
    chunk_size = min(chunk_size or program.chunk_size(size, program.threads), size)
    results = {name: np.zeros((size, *x.shape), x.dtype) for name, x in single.out_info.items()}

    def open_store() -> "Store":
        from lendjax.ensembles.store import Store, describe  # PyArrow loads only when it is needed

        assert out is not None and chunk_size is not None
        solver = type(program.solver).__name__
        run = describe(results, program.key_data, solver, digest(single, program.data))
        return stack.enter_context(Store.open(out, run, chunk_size))

    store = None if out is None else cluster.on_leader(open_store)
    chunk_size = int(cluster.from_leader(np.array(store.chunk_size if store else chunk_size)))
    firsts = np.arange(0, size, chunk_size)
    run = memory.Chunks(program, size, chunk_size)
    stored = cluster.from_leader(store.load(results) if store else np.zeros(len(firsts), bool))
    if stored.any():
        _check_a_chunk(store, results, stored, run, chunk_size, program)
        results = {name: cluster.from_leader(column) for name, column in results.items()}

    missing = firsts[~stored].tolist()
    done = size - sum(min(chunk_size, size - first) for first in missing)
    with progress("Solving", size, done, shown=cluster.is_leader()) as advance:
        for first, chunk in cores.in_order(run, missing, program.threads):
            for name, column in chunk.items():
                results[name][first : first + len(column)] = column
            if out is not None:
                cluster.on_leader(partial(_write, store, first, chunk))
            advance(len(chunk["converged"]))
    if store:
        store.sweep()
    return results


def _check_a_chunk(
    store: "Store | None",
    results: Columns,
    stored: np.ndarray,
    run: memory.Chunks,
    chunk_size: int,
    program: Program,
) -> None:
    """Compute the first stored chunk again, and raise if it shows the folder to be another run's.

    Every process of a cluster computes, and the one with the `store` judges.
    """
    first = int(np.argmax(stored)) * chunk_size
    kept = {name: column[first : first + chunk_size] for name, column in results.items()}
    fresh, scales = run(first), agreement.scales_of(results, stored, chunk_size)
    differing = agreement.differing(kept, fresh, scales)
    if cluster.from_leader(np.array(bool(differing))):
        unsteady = agreement.differing(fresh, run(first), scales)
        cluster.on_leader(
            lambda: store.check(differing, unsteady, program.roles()) if store else None
        )


def checked_size(size: object, name: str = "size") -> int:
    """Check that `size` is a number of games whose indices fit in 32 bits."""
    if (count := whole_number(name, size, 1)) > _MOST_GAMES:
        raise ValueError(f"{name} must be at most {_MOST_GAMES:,}, but is {count:,}.")
    return count


def facts(program: Program, size: int) -> dict[str, object]:
    """What all processes of a cluster must agree on."""
    in_kernel = program.load.kind == "kernel"
    return {
        "key": program.key_data.tolist(),
        "size": size,
        "use of the compiled kernel": [in_kernel, in_kernel and gpu.state() is not None],
        "data or functions": digest(program.trace(), program.data),
    }


def _write(store: "Store | None", first: int, chunk: Columns) -> None:
    assert store is not None
    store.write(first, chunk)
