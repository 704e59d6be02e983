"""Run a job on a batch where the batch is: on one device, on its shards, or on a CPU's cores.

A *job* is a pytree that is called as `job(*arguments)` for one game. Its arrays are
shared by all games, and enter the compiled program as data.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from operator import itemgetter
from typing import TypeVar

import equinox as eqx
import jax
import numpy as np
from jax import lax
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from jaxtyping import Array, PyTree

from lendjax.devices import batching, cores, sharding
from lendjax.devices.batching import Load, Platform
from lendjax.devices.joining import joined
from lendjax.devices.placement import home_of
from lendjax.kernels.tracing import is_traced, runs_now

T = TypeVar("T")

# Work is counted in numbers that are passed over once; 2**20 of them take a few milliseconds.
_LOOP_COST = 8
_LEAST_WORK = 2**20
_MOST_WORK = 2**23  # per piece, whose results are thus small enough to reuse their memory
_PART_NUMBERS = 2**22  # a second or two of one core's solves


def run(job: Callable[..., T], arguments: tuple, batch: tuple[int, ...], load: Load) -> T:
    """`job` for each game; every array in `arguments` starts with the `batch` axes."""
    program = _BatchJob.of(job, batch, load)
    # The settings and the network are on the host by design, and may be sent to the device.
    with jax.transfer_guard_host_to_device("allow"):
        if not batch and not load.joinable:
            return _compiled(program, arguments)[0]
        return _run(program, arguments)


def _run(program: "_BatchJob", arguments: tuple) -> PyTree:
    arrays, batch, load = jax.tree.leaves(arguments), program.batch, program.load
    now = not is_traced((program.shared, arrays))
    if batch and (split := sharding.split_of(arrays, batch, now)):
        return _on_shards(program, arguments, split, now)
    if not now or not runs_now(arrays):
        return _compiled(program, arguments)[0]

    home = home_of((arrays, program.shared))
    devices, games = home.device_set if home else {batching.default_device()}, math.prod(batch)
    program = replace(program, platform=batching.platform_of(next(iter(devices))))
    if program.platform == "cpu" and len(devices) == 1 and games and not load.bare:
        program = replace(program, joined=load.joinable and not isinstance(home, NamedSharding))
        program = replace(program, piece=_piece_size(games, program.block_of_one_core, load))
    if not program.piece:
        return _compiled(program, arguments)[0]
    program, arguments = jax.device_put((program, arguments), home)
    compiled = _compiled.lower(program, arguments, np.int32(0)).compile()
    return cores.assemble(
        lambda first: compiled(program, arguments, first)[0], compiled.out_info[0], batch, home
    )


def run_in_parts(
    job: Callable[..., T],
    arguments: tuple,
    load: Load,
    advance: Callable[[int], None],
    size: int | None = None,
) -> T:
    """`run` over a first axis, `size` games at a time, with a report after each part."""
    arguments, parts = jax.device_get(arguments), []
    count = len(jax.tree.leaves(arguments)[0])
    if size is None:
        block = load.block(batching.platform_of(batching.default_device()))
        most = max(_PART_NUMBERS // load.numbers, 2) * cores.count()
        size = math.ceil(count / math.ceil(count / max(most, block)))
    for first in range(0, count, size):
        places = np.minimum(np.arange(first, first + size), count - 1)  # all have one shape
        part = jax.tree.map(itemgetter(places), arguments)
        parts.append(jax.device_get(run(job, part, (size,), load)))
        advance(min(size, count - first))
    return jax.tree.map(lambda *part: np.concatenate(part)[:count], *parts)


def _piece_size(games: int, block: int, load: Load) -> int:
    """How many games a core takes at a time, or zero if one call is quicker."""
    work = games * max(load.numbers, 64) * (_LOOP_COST if load.iterative else 1)
    if work < _LEAST_WORK or games < 2 * block:
        return 0
    workers = cores.count()  # a single core takes pieces too, so that it runs the same code
    pieces = workers * math.ceil(work / (workers * _MOST_WORK))
    return min(math.ceil(games / (pieces * block)), games // block) * block


@partial(
    jax.tree_util.register_dataclass,
    data_fields=["shared"],
    meta_fields=["recipe", "batch", "load", "platform", "joined", "piece"],
)
@dataclass(frozen=True)
class _BatchJob:
    """A job over a batch, as a pytree of the job's arrays."""

    shared: list
    recipe: tuple  # the job without those
    batch: tuple[int, ...]
    load: Load
    platform: Platform | None = None  # under `jit`, it is not known until the program is lowered
    joined: bool = False
    piece: int = 0  # the games of one call, if the batch takes several

    @classmethod
    def of(cls, job: Callable, batch: tuple[int, ...], load: Load) -> "_BatchJob":
        leaves, structure = jax.tree.flatten(job)
        shared = [x if isinstance(x, jax.Array | np.ndarray | np.generic) else None for x in leaves]
        statics = tuple(x if y is None else None for x, y in zip(leaves, shared, strict=True))
        return cls(shared, (structure, statics), batch, load)

    @property
    def block_of_one_core(self) -> int:
        return 1 if self.joined else self.load.block_of_one_core

    def __call__(self, arguments: tuple, first: Array | None = None) -> PyTree:
        if not self.batch:
            return self.job()(*arguments)
        games, axes = math.prod(self.batch), len(self.batch)
        flat = jax.tree.map(lambda x: x.reshape(games, *x.shape[axes:]), arguments)
        return self._whole(flat) if first is None else self._piece(flat, first)

    def job(self) -> Callable:
        structure, statics = self.recipe
        leaves = (x if y is None else y for x, y in zip(statics, self.shared, strict=True))
        return structure.unflatten(leaves)

    def _whole(self, flat: tuple) -> PyTree:
        if self.platform is not None:
            results = self.in_blocks(self.platform, flat)
        elif math.prod(self.batch) <= min(self.load.block("cpu"), self.load.block("accelerator")):
            results = self.in_blocks("accelerator", flat)  # it is a single block anywhere
        else:
            on_cpu, otherwise = (
                partial(self.in_blocks, name, flat) for name in ("cpu", "accelerator")
            )
            results = lax.platform_dependent(cpu=on_cpu, default=otherwise)
        return jax.tree.map(lambda x: x.reshape(*self.batch, *x.shape[1:]), results)

    def in_blocks(self, platform: Platform, flat: tuple) -> PyTree:
        if platform == "cpu" and self.load.bare:
            return _in_one_call((self, flat))
        return batching.map_games(self.job(), flat, 1 if self.joined else self.load.block(platform))

    def _piece(self, flat: tuple, first: Array) -> PyTree:
        """The results of the games from `first` on, which it reads in place."""
        job, block = self.job(), self.block_of_one_core

        def work(start: Array) -> PyTree:
            games = jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, start, block), flat)
            return (
                job(*jax.tree.map(lambda x: x[0], games)) if block == 1 else jax.vmap(job)(*games)
            )

        results = lax.map(work, first + block * lax.iota(first.dtype, self.piece // block))
        return jax.tree.map(lambda x: x.reshape(self.piece, *x.shape[1 + (block > 1) :]), results)


@eqx.filter_custom_jvp
def _in_one_call(inputs: tuple[_BatchJob, tuple]) -> PyTree:
    """The kernel reads and writes a whole batch in place. Its derivative goes block by block."""
    program, flat = inputs
    return jax.vmap(program.job())(*flat)


@_in_one_call.def_jvp
def _in_blocks_jvp(primals: tuple, tangents: tuple) -> tuple[PyTree, PyTree]:
    def in_blocks(inputs: tuple[_BatchJob, tuple]) -> PyTree:
        program, flat = inputs
        return batching.map_games(program.job(), flat, program.load.block("cpu"))

    return eqx.filter_jvp(in_blocks, primals, tangents)


@jax.jit
def _compiled(program: _BatchJob, *data: PyTree) -> tuple[PyTree, Array | None]:
    if program.joined:
        return joined(_BatchJob.__call__, program, *data)
    return program(*data), None


def _on_shards(program: _BatchJob, arguments: tuple, split: NamedSharding, now: bool) -> PyTree:
    everywhere = NamedSharding(split.mesh, PartitionSpec())
    if now:
        program, arguments = jax.device_put(program, everywhere), jax.device_put(arguments, split)
        program = replace(program, platform=batching.platform_of(next(iter(split.device_set))))
    elif AxisType.Explicit in split.mesh.axis_types:
        program = jax.sharding.reshard(program, everywhere)
        arguments = jax.sharding.reshard(arguments, split)
    return _sharded(program, arguments, split)


@partial(jax.jit, static_argnums=2)
def _sharded(program: _BatchJob, arguments: tuple, split: NamedSharding) -> PyTree:
    def own(program: _BatchJob, arguments: tuple) -> PyTree:
        batch = jax.tree.leaves(arguments)[0].shape[: len(program.batch)]
        return replace(program, batch=batch)(arguments)

    return sharding.per_device(own, split.mesh, split.spec)(program, arguments)
