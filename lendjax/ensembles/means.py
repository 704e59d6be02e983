"""`expect`: the means of an ensemble, as a function that JAX can transform."""

import dataclasses
import math
import warnings
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray, UInt

from lendjax.arrays.arithmetic import epsilon
from lendjax.arrays.failure import poison
from lendjax.arrays.tracing import maps_faithfully, runs_now
from lendjax.devices import batching, cores
from lendjax.devices.dispatch import map_games
from lendjax.devices.sharding import DeviceGroup
from lendjax.ensembles import cluster, run, summing
from lendjax.ensembles.curvature import differentiable, takes_derivative
from lendjax.ensembles.program import Program, Sample, Summarise
from lendjax.model.game import Game
from lendjax.model.inputs.numbers import one_key
from lendjax.progress import progress
from lendjax.solvers.api import solve
from lendjax.solvers.base import Solver
from lendjax.solvers.solution import Solution

_BLOCKS_A_TURN = 16  # devices synchronise after each turn, so a turn must not be too short


def expect(
    sample: Sample,
    size: int,
    *,
    key: PRNGKeyArray,
    summarise: Summarise | None = None,
    solver: Solver | None = None,
) -> dict[str, Array]:
    """The mean of each column of `run_ensemble`, over the same games, without storing them.

    It works under `jit`, `vmap`, `grad` and `jvp`, by anything that `sample` or `summarise` closes
    over. The draws stay fixed, so a figure that jumps, such as `rate > 3`, has a derivative of
    zero. Memory does not grow with `size`: reverse mode solves each game again.

    Args:
        sample: Draws one `Game` from a key, with JAX operations.
        size: How many games, up to 2³¹.
        key: The key of the whole run.
        summarise: From a game and its solution to a dict of numbers or arrays. The default gives
            `market_rate` and `volume`.
        solver: As in `solve`.

    Returns:
        A mean for each name, and `converged`, the share of games that were solved. If any failed,
        all other means and their derivatives are NaN; a plain call also warns, with their count.

    Warns:
        RuntimeWarning: On a second derivative, which misses the draws' kinks. Take differences of
            the gradient with the same key instead.

    >>> import jax
    >>> import jax.numpy as jnp
    >>> import lendjax as lj
    >>> def mean_rate(r_max):
    ...     game = lj.Game([10, 1, 20, 2], [6, 14], 0.0, r_max)
    ...     means = lj.expect(lambda key: lj.Shocks()(game, key), 100, key=jax.random.key(0))
    ...     return means["market_rate"]
    >>> value, slope = jax.value_and_grad(mean_rate)(2.0)
    >>> bool(jnp.isclose(value, 2 * slope))
    True
    """
    size, key = run.checked_size(size), one_key(key)
    devices = jax.devices(batching.default_device().platform)
    program = Program.of(sample, summarise, solver, key, devices)

    def terms(game: Game, solution: Solution) -> _Sums:
        numbers = program.summary(game, solution)
        failed = ~numbers.pop("converged")
        parts = {name: _split(_as_float(x), size) for name, x in numbers.items()}
        return _Sums(parts, failed.astype(jnp.uint32))

    single, like = jax.make_jaxpr(lambda: terms(*program.solved(None, key)), return_shape=True)()
    inputs = [x for x in single.consts if isinstance(x, jax.Array)]
    largest = max([program.load.numbers, *(x.size for x in jax.tree.leaves(like))])
    program = dataclasses.replace(program, load=program.load._replace(numbers=largest))
    group = DeviceGroup.of(inputs, devices) if maps_faithfully(key) else DeviceGroup()

    def many(indices: Array) -> _Sums:
        indices, width = group.split(indices), len(indices)
        games = map_games(lambda i: sample(jax.random.fold_in(key, i)), (indices,), width)
        games = group.split(games)  # this also shards the fields that no draw changes
        return map_games(terms, (games, group.each(partial(_solve_all, program), games)), width)

    def sums(count: int, first: Array) -> _Sums:
        stop = first + jnp.minimum(np.uint32(count), np.uint32(size) - first)
        return summing.sum_games(many, like, first, stop, *_turns(count, program, group))

    if runs_now(inputs):
        cluster.require_same(lambda: run.facts(program, size))
        found = _in_chunks(sums, program, size, group)
    else:
        found = jax.jit(partial(sums, size))(np.uint32(0))
    means = {name: large + small / float(size) for name, (large, small) in found.parts.items()}
    # If a column is itself a derivative, differentiating its mean is a second derivative.
    times = 0 if takes_derivative(single.jaxpr) else 1
    means = differentiable(poison(means, inputs, found.failed > 0), times)
    return {"converged": _solved_share(found.failed, size), **means}


class _Sums(NamedTuple):
    parts: dict[str, tuple[Array, Array]]  # as `_split` gives them
    failed: UInt[Array, ""]


def _split(values: Array, size: int) -> tuple[Array, Array]:
    """Split values for a safe mean.

    Large ones are divided by `size` now, so that their sum cannot overflow. Small ones would
    underflow, so they are divided after the sum.
    """
    large = jnp.abs(values) > 1
    return jnp.where(large, values / float(size), 0), jnp.where(large, 0, values)


def _solve_all(program: Program, games: Game) -> Solution:
    return map_games(partial(solve, solver=program.solver, throw=False), (games,), program.block)


def _turns(count: int, program: Program, group: DeviceGroup) -> tuple[int, int]:
    """How many turns `count` games take, and the games of each."""
    blocks = _BLOCKS_A_TURN if group.devices > 1 and program.platform == "cpu" else 1
    turns = math.ceil(count / (group.devices * blocks * program.block))
    return turns, group.devices * math.ceil(count / (turns * group.devices))


def _as_float(values: Array) -> Array:
    inexact = jnp.issubdtype(values.dtype, jnp.inexact)
    return values.astype(jnp.promote_types(values.dtype, jnp.float32) if inexact else float)


def _solved_share(failed: UInt[Array, ""], size: int) -> Array:
    """The share of games that were solved. After any failure it is below one, even in float32."""
    share = 1 - failed.astype(float) / float(size)
    return jnp.where(failed > 0, jnp.minimum(share, 1 - epsilon(share)), share)


def _in_chunks(
    sums: Callable[[int, Array], _Sums], program: Program, size: int, group: DeviceGroup
) -> _Sums:
    """Sum from the host, chunk by chunk, on all cores, with a progress bar and warnings."""
    # Launches that span several devices must start in the same order on all of them.
    threads = program.threads if group.devices == 1 else min(program.threads, 1)
    chunk = program.chunk_size(size, threads)
    launch = jax.jit(partial(sums, chunk)).lower(np.uint32(0)).compile()
    total = jax.tree.map(lambda x: np.zeros(x.shape), launch.out_info)

    def work(first: int) -> _Sums:
        return jax.device_get(launch(np.uint32(first)))

    with progress("Solving", size, shown=cluster.is_leader()) as advance:
        for first, part in cores.in_order(work, range(0, size, chunk), threads):
            total = jax.tree.map(np.add, total, part)
            advance(min(chunk, size - first))
    if total.failed:
        warnings.warn(
            f"{total.failed:,.0f} of {size:,} games were invalid or did not converge, so the means "
            "are NaN. run_ensemble shows which.",
            RuntimeWarning,
            stacklevel=3,
        )
    return jax.tree.map(lambda x, like: jnp.asarray(x.astype(like.dtype)), total, launch.out_info)
