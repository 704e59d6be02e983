"""The forms in which an iteration can run over a batch: in a kernel, in turn, or in blocks."""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import compress
from typing import Any, Protocol

import equinox as eqx
import jax
from jaxtyping import Array, PyTree

from lendjax.devices.batching import Load
from lendjax.devices.dispatch import map_games


class Refusal(RuntimeError):
    """A compiler, a driver or a device will not run a kernel."""


class KernelChoice(Protocol):
    """The compiled kernels that can do some work."""

    def on(self, platform: str, games: int, numbers: int) -> Hashable | None:
        """The kernel for so many games of `numbers` each, or `None` for pure JAX."""

    def warn(self, refusal: Refusal) -> None:
        """Say that pure JAX takes a kernel's place."""


class Work(Protocol):
    """An iteration, written for one game. It is a pytree, and all its forms give equal shapes."""

    @property
    def kernels(self) -> KernelChoice | None: ...

    def in_kernel(self, data: Any, wanted: Any, kernel: Any) -> PyTree:
        """Compute the results in `kernel`. `wanted` flags those that the program reads."""

    def alone(self, data: Any) -> PyTree:
        """Compute the results in JAX, for a game that runs by itself."""

    def in_block(self, data: Any) -> PyTree:
        """Compute the results in JAX, for a game under an accelerator's `vmap`."""


@dataclass(frozen=True)
class _Recipe:
    """The work and its data, without their arrays."""

    structure: Any  # of the arrays
    static_leaves: tuple
    static_structure: Any

    def of(self, operands: Sequence[Array]) -> tuple[Work, PyTree]:
        statics = self.static_structure.unflatten(self.static_leaves)
        return eqx.combine(self.structure.unflatten(operands), statics)


@partial(jax.jit, static_argnums=(0, 1, 2))  # on a CPU, one trace gives both shapes and code
def _one_game(recipe: _Recipe, kernel: Hashable | None, wanted: Any, *operands: Array) -> PyTree:
    work, data = recipe.of(operands)
    return work.alone(data) if kernel is None else work.in_kernel(data, wanted, kernel)


@dataclass(frozen=True, repr=False)
class Call:
    """Some work on a batch, without its arrays, which are the *operands* of each form."""

    recipe: _Recipe
    kernels: KernelChoice | None
    results: Any  # the structure of the results' pytree
    shapes: tuple  # the shape and dtype of each result, for one game
    effects: frozenset  # a user's solver may print
    x64: bool  # a program may be lowered outside the `with` block that it was traced in
    wanted: tuple[bool, ...]  # the results that something reads
    mapped: tuple[bool, ...]  # the operands whose first axis is the games
    games: int | None = None

    @classmethod
    def of(cls, work: Work, data: PyTree) -> tuple["Call", list[Array]]:
        """The call for one game, and its operands."""
        arrays, statics = eqx.partition((work, data), eqx.is_array)
        operands, structure = jax.tree.flatten(arrays)
        static_leaves, static_structure = jax.tree.flatten(statics)
        recipe = _Recipe(structure, tuple(static_leaves), static_structure)
        traced = _one_game.trace(recipe, "cpu" if work.kernels else None, None, *operands)
        shapes, results = jax.tree.flatten(traced.out_info)
        call = cls(
            recipe,
            work.kernels,
            results,
            tuple((x.shape, x.dtype) for x in shapes),
            frozenset(traced.jaxpr.effects),
            x64=jax.enable_x64.value,
            wanted=(True,) * len(shapes),
            mapped=(False,) * len(operands),
        )
        return call, operands

    def numbers(self, operands: Sequence) -> int:
        """The size of one game's largest array."""
        shapes = [x.shape[mapped:] for x, mapped in zip(operands, self.mapped, strict=True)]
        return max(map(math.prod, shapes + [shape for shape, _ in self.shapes]))

    def in_kernel(self, kernel: Hashable, *operands: Array) -> list[Array]:
        wanted = None if all(self.wanted) else self.results.unflatten(self.wanted)
        return self._for_each(partial(_one_game, self.recipe, kernel, wanted), operands)

    def in_turn(self, *operands: Array) -> list[Array]:
        return self._for_each(partial(_one_game, self.recipe, None, None), operands, block=1)

    def in_blocks(self, *operands: Array) -> list[Array]:
        def one(*operands: Array) -> PyTree:
            work, data = self.recipe.of(operands)
            return work.alone(data) if self.games is None else work.in_block(data)

        if self.kernels is None:
            return self._for_each(one, operands)
        # A batch that was meant for a kernel may be too large for JAX to take at once.
        block = Load(self.numbers(operands), "loop").block("accelerator")
        return self._for_each(one, operands, block)

    def _for_each(self, one: Callable, operands: Sequence[Array], block: int = 0) -> list[Array]:
        """Call `one` for each game, `block` games at a time or else all at once."""

        def kept(*own: Array | None) -> list[Array]:
            pairs = zip(own, operands, strict=True)
            results = one(*(shared if x is None else x for x, shared in pairs))
            return list(compress(jax.tree.leaves(results), self.wanted))

        own = [x if mapped else None for x, mapped in zip(operands, self.mapped, strict=True)]
        with jax.enable_x64(self.x64):
            if self.games is None:
                return kept(*own)
            return map_games(kept, own, block) if block else jax.vmap(kept)(*own)
