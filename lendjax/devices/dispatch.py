"""Run a function of one game over a batch: on one device, on its shards, or on a CPU's cores.

That function is called a *job*. It is a pytree, usually a `jax.tree_util.Partial`. Its arrays are
shared by all games and enter the compiled program as data, and its other leaves are static.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal, TypeAlias, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import NamedSharding, Sharding
from jaxtyping import Array, PyTree

from lendjax.arrays.tracing import is_traced, runs_now
from lendjax.devices import batching, cores, joining, paths, sharding
from lendjax.devices.batching import Load, Platform
from lendjax.devices.placement import home_of

T = TypeVar("T")
# A job that only calls a kernel can take any batch in one call. For "joined", see `joining`.
Shortcut: TypeAlias = Literal["one call", "joined"] | None


def run(
    job: Callable[..., T],
    arguments: tuple,
    batch: tuple[int, ...],
    load: Load,
    shortcut: Shortcut = None,
) -> T:
    """Call `job(*arguments)` for each game. Every array in `arguments` has the `batch` axes."""
    plan = _Plan.of(job, batch, load, shortcut)
    # The settings and the network are on the host by design, and may be sent to the device.
    with jax.transfer_guard_host_to_device("allow"), sharding.on_mesh_of(arguments):
        if batch or shortcut == "joined":
            arrays = jax.tree.leaves(arguments)
            concrete = not is_traced((plan.shared, arrays))
            if batch and (split := sharding.split_of(arrays, batch, concrete)):
                return _on_shards(plan, arguments, split, concrete)
            if concrete and runs_now(arrays):
                home = home_of((arrays, plan.shared))
                plan = plan.on(home)
                if plan.piece:
                    return _on_cores(plan, arguments, home)
        return _compiled(plan, arguments)[0]


def map_games(one: Callable[..., T], arguments: PyTree, block: int) -> T:
    """Call `one(*arguments)` for each game along the first axis, `block` games at a time."""
    count = len(jax.tree.leaves(arguments)[0])
    if block == 1 and count:
        return lax.map(lambda game: one(*game), arguments)
    if count <= block:
        return jax.vmap(one)(*arguments)
    # Blocks have one width, so that they compile once. One that divides the batch needs no padding.
    divisors = (width for width in range(block, block // 4, -1) if count % width == 0)
    width = next(divisors, -(-count // -(-count // block)))
    blocks = -(-count // width)
    if blocks * width > count:  # the last game fills up the last block
        repeated = jnp.minimum(jnp.arange(blocks * width), count - 1)
        arguments = jax.tree.map(lambda x: x[repeated], arguments)
    stacked = jax.tree.map(lambda x: x.reshape(blocks, width, *x.shape[1:]), arguments)
    results = lax.map(lambda games: jax.vmap(one)(*games), stacked)
    return jax.tree.map(lambda x: x.reshape(blocks * width, *x.shape[2:])[:count], results)


@partial(
    jax.tree_util.register_dataclass,
    data_fields=["shared"],
    meta_fields=["recipe", "batch", "load", "shortcut", "path", "platform", "joined", "piece"],
)
@dataclass(frozen=True)
class _Plan:
    """A job, and how to run it over a batch. Its only leaves are the job's arrays."""

    shared: list  # the job's arrays
    recipe: tuple  # the job without its arrays
    batch: tuple[int, ...]
    load: Load
    shortcut: Shortcut
    path: str  # each of the `paths` compiles its own program
    platform: Platform | None = None  # under `jit`, it is not known until the program is lowered
    joined: bool = False  # whether that shortcut is taken
    piece: int = 0  # the games of one call, if the batch is shared out over the cores

    @classmethod
    def of(cls, job: Callable, batch: tuple[int, ...], load: Load, shortcut: Shortcut) -> "_Plan":
        leaves, structure = jax.tree.flatten(job)
        shared = [x if isinstance(x, jax.Array | np.ndarray | np.generic) else None for x in leaves]
        statics = tuple(x if y is None else None for x, y in zip(leaves, shared, strict=True))
        return cls(shared, (structure, statics), batch, load, shortcut, paths.chosen())

    def on(self, home: Sharding | None) -> "_Plan":
        """The plan for arrays that are committed to `home`, or else for the default device."""
        devices = home.device_set if home else {batching.default_device()}
        plan = replace(self, platform=batching.platform_of(next(iter(devices))))
        games = math.prod(self.batch)
        if plan.platform != "cpu" or len(devices) > 1 or not games or self.shortcut == "one call":
            return plan
        joined = self.shortcut == "joined" and not isinstance(home, NamedSharding)
        plan = replace(plan, joined=joined)
        return replace(plan, piece=cores.piece_size(games, plan.block_of_one_core, self.load))

    @property
    def block_of_one_core(self) -> int:
        return 1 if self.joined else self.load.block_of_one_core

    def job(self) -> Callable:
        structure, statics = self.recipe
        leaves = (x if y is None else y for x, y in zip(statics, self.shared, strict=True))
        return structure.unflatten(leaves)

    def __call__(self, arguments: tuple, first: Array | None = None) -> PyTree:
        """The results of the whole batch, or of the piece that starts at the game `first`."""
        if not self.batch:
            return self.job()(*arguments)
        games, axes = math.prod(self.batch), len(self.batch)
        flat = jax.tree.map(lambda x: x.reshape(games, *x.shape[axes:]), arguments)
        if first is not None:
            return self._piece(flat, first)
        one_call = self.shortcut == "one call"
        results = _in_one_call((self, flat)) if one_call else self.in_blocks(flat)
        return jax.tree.map(lambda x: x.reshape(*self.batch, *x.shape[1:]), results)

    def in_blocks(self, flat: tuple) -> PyTree:
        """The results of the games along the first axis, in blocks that suit the device."""

        def on(platform: Platform) -> PyTree:
            return map_games(self.job(), flat, 1 if self.joined else self.load.block(platform))

        if self.platform is not None:
            return on(self.platform)
        if self.path == "blocks":
            return on("accelerator")
        if math.prod(self.batch) <= min(self.load.block("cpu"), self.load.block("accelerator")):
            return on("accelerator")  # it is a single block on any device
        return lax.platform_dependent(cpu=partial(on, "cpu"), default=partial(on, "accelerator"))

    def _piece(self, flat: tuple, first: Array) -> PyTree:
        """The results of the games from `first` on. It reads them in place, without a copy."""
        job, block = self.job(), self.block_of_one_core

        def work(start: Array) -> PyTree:
            games = jax.tree.map(lambda x: lax.dynamic_slice_in_dim(x, start, block), flat)
            if block == 1:
                return job(*jax.tree.map(lambda x: x[0], games))
            return jax.vmap(job)(*games)

        results = lax.map(work, first + block * lax.iota(first.dtype, self.piece // block))
        return jax.tree.map(lambda x: x.reshape(self.piece, *x.shape[1 + (block > 1) :]), results)


@jax.jit
def _compiled(plan: _Plan, *data: PyTree) -> tuple[PyTree, Array | None]:
    if plan.joined and joining.NEEDED:
        return joining.mark(_with_witness(plan, *data))
    return plan(*data), None


@jax.jit
def _with_witness(plan: _Plan, *data: PyTree) -> tuple[PyTree, Array]:
    return plan(*data), joining.witness((plan, data))


@eqx.filter_custom_jvp
def _in_one_call(inputs: tuple[_Plan, tuple]) -> PyTree:
    """Give a compiled kernel the whole batch. The derivative still goes block by block."""
    plan, flat = inputs
    return jax.vmap(plan.job())(*flat)


@_in_one_call.def_jvp
def _in_blocks_jvp(primals: tuple, tangents: tuple) -> tuple[PyTree, PyTree]:
    return eqx.filter_jvp(lambda inputs: _Plan.in_blocks(*inputs), primals, tangents)


def _on_cores(plan: _Plan, arguments: tuple, home: Sharding | None) -> PyTree:
    plan, arguments = jax.device_put((plan, arguments), home)
    compiled = _compiled.lower(plan, arguments, np.int32(0)).compile()
    return cores.assemble(
        lambda first: compiled(plan, arguments, first)[0], compiled.out_info[0], plan.batch, home
    )


def _on_shards(plan: _Plan, arguments: tuple, split: NamedSharding, concrete: bool) -> PyTree:
    plan, arguments = sharding.placed(plan, arguments, split)
    if concrete:
        plan = replace(plan, platform=batching.platform_of(next(iter(split.device_set))))
    return _sharded(plan, arguments, split)


@partial(jax.jit, static_argnums=2)
def _sharded(plan: _Plan, arguments: tuple, split: NamedSharding) -> PyTree:
    def on_device(plan: _Plan, arguments: tuple) -> PyTree:
        batch = jax.tree.leaves(arguments)[0].shape[: len(plan.batch)]
        return replace(plan, batch=batch)(arguments)

    return sharding.per_device(on_device, split.mesh, split.spec)(plan, arguments)
