"""The compiled program that draws, solves and summarises a chunk of games on all devices."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, ArrayLike, PRNGKeyArray, PyTree
from loky import cpu_count

from lendjax.arrays.tracing import maps_faithfully
from lendjax.devices import batching, dispatch
from lendjax.devices.batching import Load, Platform
from lendjax.devices.sharding import per_device
from lendjax.ensembles.fingerprint import dependents
from lendjax.ensembles.shocked import Shocked
from lendjax.model.game import Game
from lendjax.model.terms import Terms
from lendjax.solvers.api import solve
from lendjax.solvers.base import Solver
from lendjax.solvers.check import check
from lendjax.solvers.prepare import prepare
from lendjax.solvers.solution import Solution

Sample: TypeAlias = Callable[[PRNGKeyArray], Game]
Summarise: TypeAlias = Callable[[Game, Solution], Mapping[str, ArrayLike]]
Columns: TypeAlias = dict[str, np.ndarray]
Arguments: TypeAlias = tuple[Any, PyTree]  # the bits of the key, and the data

_RESERVED = ("converged", "game")
_CHUNK_NUMBERS = 2**23  # about a second of one core's work, which is what a crash can lose
_CHUNK_GAMES = 2**16


def available_devices() -> list[jax.Device]:
    """The devices of the mesh that is set, or else all of the default device's kind."""
    if not (mesh := jax.sharding.get_abstract_mesh()).empty and not mesh.manual_axes:
        return list(jax.sharding.get_mesh().devices.flat)
    return jax.devices(batching.default_device().platform)


def _default_summary(game: Game, solution: Solution) -> dict[str, Array]:
    return {"market_rate": solution.market_rate, "volume": solution.volume}


class Roles(NamedTuple):
    """The names of a run's columns, by what they depend on."""

    answers: set[str]  # these depend on the game or its equilibrium
    diagnostics: set[str]  # these depend only on `residual` or `steps`


@dataclass(frozen=True)
class Program:
    """How to draw, solve and summarise the games of an ensemble."""

    solved: Callable[[PyTree, PRNGKeyArray], tuple[Any, Solution]]  # a draw, and its equilibrium
    data: PyTree  # the first argument of `solved`; it is not compiled into the program
    summarise: Summarise
    solver: Solver
    key: PRNGKeyArray
    load: Load  # of one draw
    devices: list[jax.Device]

    @classmethod
    def of(
        cls,
        sample: Sample,
        summarise: Summarise | None,
        solver: Solver | None,
        key: PRNGKeyArray,
        devices: list[jax.Device],
    ) -> "Program":
        # A fresh function each time, so that JAX looks again at whatever `sample` closes over.
        game = jax.eval_shape(lambda key: sample(key), key)
        if not isinstance(game, Game):
            raise TypeError(f"sample must return a Game, but returns a {type(game).__name__}.")
        if game.batch_shape:
            raise ValueError(f"sample must return one game, not a batch of {game.batch_shape}.")
        solver, loads = check(game, solver).solver, []
        jax.eval_shape(lambda game: loads.append(prepare(check(game, solver)).driver.load), game)

        def solved(data: None, key: PRNGKeyArray) -> tuple[Game, Solution]:
            game = sample(key)
            return game, solve(game, solver, throw=False)

        return cls(solved, None, summarise or _default_summary, solver, key, loads[0], devices)

    @classmethod
    def of_market(cls, market: Shocked, key: PRNGKeyArray, devices: list[jax.Device]) -> "Program":
        """The program for a market under shocks, with the default summary."""

        def solved(market: Shocked, key: PRNGKeyArray) -> tuple[Terms, Solution]:
            return market.solved(key)

        data, solver = jax.device_get(market), market.driver.solver
        return cls(solved, data, _default_summary, solver, key, market.load, devices)

    @property
    def platform(self) -> Platform:
        return batching.platform_of(self.devices[0])

    def one(self, arguments: Arguments, index: Array) -> dict[str, Array]:
        """The summary of the game at `index`."""
        return self._numbers(*self._draw(arguments, index))

    def roles(self) -> Roles:
        """Sort the columns by what makes them vary from game to game. Constants are left out."""
        arguments, zero = jax.tree.map(jnp.asarray, self.arguments), jnp.int32(0)

        def numbers(index: Array, diagnostic: Array) -> dict[str, Array]:
            game, solution = self._draw(arguments, index.astype(jnp.uint32))
            solution = eqx.tree_at(
                lambda solution: (solution.residual, solution.steps, solution.status),
                solution,
                (diagnostic.astype(solution.residual.dtype), diagnostic, zero),
            )
            return self._numbers(game, solution)

        answers = dependents(lambda index: numbers(index, zero))
        return Roles(answers, dependents(lambda diagnostic: numbers(zero, diagnostic)) - answers)

    def _draw(self, arguments: Arguments, index: Array) -> tuple[Game, Solution]:
        key_data, data = arguments
        key = jax.random.wrap_key_data(key_data, impl=jax.random.key_impl(self.key))
        return self.solved(data, jax.random.fold_in(key, index))

    def _numbers(self, game: Game, solution: Solution) -> dict[str, Array]:
        return {
            name: jnp.where(solution.converged, x, jnp.nan)
            if jnp.issubdtype(x.dtype, jnp.floating)
            else x
            for name, x in self.summary(game, solution).items()
        }

    def summary(self, game: Game, solution: Solution) -> dict[str, Array]:
        """What `summarise` gives, checked, and `converged`."""
        summary = self.summarise(game, solution)
        if not isinstance(summary, Mapping):
            raise TypeError(f"summarise must return a dict, not a {type(summary).__name__}.")
        numbers = {"converged": solution.converged}
        for name, value in summary.items():
            if not isinstance(name, str) or name in _RESERVED:
                raise ValueError(f"summarise must name its numbers by text other than {_RESERVED}.")
            if not isinstance(value, jax.Array | np.ndarray | np.generic | int | float):
                raise TypeError(
                    f'summarise must give numbers or arrays, but "{name}" is a '
                    f"{type(value).__name__}. Pick its fields, as in slopes.r_min."
                )
            numbers[name] = jnp.asarray(value)
        return numbers

    @property
    def key_data(self) -> np.ndarray:
        return np.asarray(jax.random.key_data(self.key))

    @property
    def arguments(self) -> Arguments:
        return self.key_data, self.data

    def trace(self) -> jax.stages.Traced:
        """Trace the program of a single game, which depends on no chunk size and no device."""
        return jax.jit(lambda *where: self.one(*where)).trace(self.arguments, np.uint32(0))

    @property
    def threads(self) -> int:
        """How many threads run chunks. One CPU device runs a chunk on a single core.

        A cluster uses none, since its collectives must start in the same order on every process.
        """
        if jax.process_count() > 1:
            return 0
        return max(cpu_count() // len(self.devices), 1) if self.platform == "cpu" else 1

    def chunk_size(self, size: int, threads: int) -> int:
        """The games in a chunk, so that every device and every thread has work."""
        block = self.block
        games = max(min(_CHUNK_NUMBERS // self.load.numbers, _CHUNK_GAMES) // block, 1) * block
        return min(games * len(self.devices), math.ceil(size / max(threads, 1)))

    @property
    def block(self) -> int:
        return self.load.block(self.platform) if maps_faithfully(self.key) else 1

    def compile(self, size: int, share: int) -> "Launch":
        """The program for `share` games on each device."""
        # On a CPU the block is the same for any chunk size, so that sums round the same way.
        block = min(self.block, share) if self.platform == "accelerator" else self.block
        padded = math.ceil(share / block) * block

        def on_device(shared: tuple[Arguments, Array, Array], _: None) -> dict[str, Array]:
            arguments, first, last = shared
            start = first + jax.lax.axis_index("games").astype(first.dtype) * share
            indices = jnp.minimum(start + jnp.arange(padded, dtype=first.dtype), last)
            if isinstance(market := arguments[1], Shocked):
                # The warm start is computed here, and not stored in the data. The data's hash must
                # not depend on a processor's rounding.
                arguments = arguments[0], market.warmed()
            numbers = dispatch.map_games(partial(self.one, arguments), (indices,), block)
            return {name: column[:share] for name, column in numbers.items()}

        mesh = Mesh(np.array(self.devices), ("games",))
        sharded = per_device(on_device, mesh, PartitionSpec("games"))
        # This is never cached, because no cache key could cover all that `sample` closes over.
        last = np.uint32(size - 1)
        compiled = jax.jit(sharded).lower((self.arguments, last, last), None).compile()
        return Launch(compiled, self.arguments, last, share)


@dataclass(frozen=True)
class Launch:
    compiled: jax.stages.Compiled
    arguments: Arguments
    last: np.uint32
    share: int

    def __call__(self, first: int) -> Columns:
        """Summarise `share` games per device from `first` on, repeating the last one if needed."""
        numbers = self.compiled((self.arguments, np.uint32(first), self.last), None)
        if jax.process_count() > 1:
            numbers = multihost_utils.process_allgather(numbers, tiled=True)
        return {name: np.asarray(column) for name, column in numbers.items()}

    @property
    def bytes(self) -> int:
        """The memory that a launch takes on each device, or zero if XLA does not say."""
        use = self.compiled.memory_analysis()
        return 0 if use is None else use.temp_size_in_bytes + use.output_size_in_bytes
