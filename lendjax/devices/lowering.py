"""A JAX primitive that picks the form of an iteration when the program is lowered for a device.

Only the form that is picked is traced, so a CPU never pays for an accelerator's loop.

| lowered for | a batch of games runs |
| --- | --- |
| a CPU, if the work is `native` | in one call of the compiled kernel |
| a CPU otherwise, or for `jax.export` | in JAX, one game after another |
| an NVIDIA GPU, if the work is `native` and not a few huge games | in one launch of the kernel |
| an accelerator otherwise | in JAX, a block of games at once |

Nested `vmap`s become one batch. The primitive has no derivative, so callers attach their own.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import compress
from typing import Any, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.core import ShapedArray
from jax.extend.core import JaxprEqn, Primitive
from jax.interpreters import batching, mlir, partial_eval
from jax.sharding import ManualAxisType, NamedSharding, PartitionSpec
from jaxtyping import Array, PyTree

from lendjax.arrays.tracing import is_traced
from lendjax.devices import sharding
from lendjax.devices.batching import Load
from lendjax.devices.dispatch import map_games
from lendjax.native.cuda import gpu as cuda
from lendjax.native.cuda.compiler import Refusal
from lendjax.native.cuda.gpu import Gpu


class Work(Protocol):
    """An iteration, written for one game. It is a pytree, and all its forms give equal shapes."""

    @property
    def native(self) -> bool:
        """Whether the compiled kernels can do this work."""

    def in_kernel(self, data: Any, wanted: Any, gpu: Gpu | None) -> PyTree:
        """Compute the results in the kernel for `gpu`, or else in the CPU's.

        `wanted` flags those that the program reads.
        """

    def alone(self, data: Any) -> PyTree:
        """Compute the results in JAX, for a game that runs by itself."""

    def in_block(self, data: Any) -> PyTree:
        """Compute the results in JAX, for a game under an accelerator's `vmap`."""


def run(work: Work, data: PyTree) -> PyTree:
    """The results of `work` on one game's `data`."""
    arrays, statics = eqx.partition((work, data), eqx.is_array)
    operands, structure = jax.tree.flatten(arrays)
    static_leaves, static_structure = jax.tree.flatten(statics)
    gpu = cuda.state() if work.native else None
    recipe = _Recipe(structure, tuple(static_leaves), static_structure, work.native, gpu)
    traced = _one_on_cpu.trace(recipe, work.native, None, *operands)
    shapes, results = jax.tree.flatten(traced.out_info)
    call = _Call(
        recipe,
        results,
        tuple((x.shape, x.dtype) for x in shapes),
        frozenset(traced.jaxpr.effects),
        x64=jax.enable_x64.value,
        wanted=(True,) * len(shapes),
        mapped=(False,) * len(operands),
    )
    return jax.tree.unflatten(results, _bind(call, *operands))


@dataclass(frozen=True)
class _Recipe:
    """The work and its data, without their arrays."""

    structure: Any  # of the arrays
    static_leaves: tuple
    static_structure: Any
    native: bool
    gpu: Gpu | None

    def of(self, operands: Sequence[Array]) -> tuple[Work, PyTree]:
        statics = self.static_structure.unflatten(self.static_leaves)
        return eqx.combine(self.structure.unflatten(operands), statics)


@partial(jax.jit, static_argnums=(0, 1, 2))  # one trace gives both shapes and code
def _one_on_cpu(recipe: _Recipe, native: bool, wanted: Any, *operands: Array) -> PyTree:
    work, data = recipe.of(operands)
    return work.in_kernel(data, wanted, None) if native else work.alone(data)


@dataclass(frozen=True, repr=False)
class _Call:
    """The static parameters of the primitive."""

    recipe: _Recipe
    results: Any  # the structure of the results' pytree
    shapes: tuple  # the shape and dtype of each result, for one game
    effects: frozenset  # a user's solver may print
    x64: bool  # a program may be lowered outside the `with` block that it was traced in
    wanted: tuple[bool, ...]  # the results that something reads
    mapped: tuple[bool, ...]  # the operands whose first axis is the games
    games: int | None = None

    def in_kernel(self, *operands: Array) -> list[Array]:
        return self._in_blocks(partial(_one_on_cpu, self.recipe, True, self._flags), operands)

    def in_cuda_kernel(self, *operands: Array) -> list[Array]:
        def one(*operands: Array) -> PyTree:
            work, data = self.recipe.of(operands)
            return work.in_kernel(data, self._flags, self.recipe.gpu)

        return self._in_blocks(one, operands)

    def on_accelerator(self, *operands: Array) -> list[Array]:
        def one(*operands: Array) -> PyTree:
            work, data = self.recipe.of(operands)
            return work.alone(data) if self.games is None else work.in_block(data)

        if not self.recipe.native:
            return self._in_blocks(one, operands)
        # A batch that was meant for a kernel may be too large for JAX to take at once.
        return self._in_blocks(one, operands, self.load(operands).block("accelerator"))

    def load(self, operands: Sequence) -> Load:
        shapes = [x.shape[mapped:] for x, mapped in zip(operands, self.mapped, strict=True)]
        numbers = max(map(math.prod, shapes + [shape for shape, _ in self.shapes]))
        return Load(numbers, iterative=True)

    def in_turn(self, *operands: Array) -> list[Array]:
        return self._in_blocks(partial(_one_on_cpu, self.recipe, False, None), operands, 1)

    @property
    def _flags(self) -> PyTree:
        return None if all(self.wanted) else self.results.unflatten(self.wanted)

    def _in_blocks(self, one: Callable, operands: Sequence[Array], block: int = 0) -> list[Array]:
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


_primitive = Primitive("lendjax_iteration")
_primitive.multiple_results = True


def _parameters(call: _Call) -> dict:
    """Tools that follow a program as a GPU would run it look for `on_accelerator`."""
    return {"call": call, "on_accelerator": call.on_accelerator}


def _bind(call: _Call, *operands: Array) -> list[Array]:
    return _primitive.bind(*operands, **_parameters(call))


_compiled = jax.jit(_bind, static_argnums=0)


@_primitive.def_impl
def _now(*operands: Array, call: _Call, **_: object) -> list[Array]:
    with jax.disable_jit(False):
        return _compiled(call, *operands)


@_primitive.def_effectful_abstract_eval
def _types(*operands: ShapedArray, call: _Call, **_: object) -> tuple[list, frozenset]:
    """The results' types. They vary as any operand does. A sharded batch never comes here whole."""
    varying = frozenset().union(*(x.manual_axis_type.varying for x in operands))
    meshes = (x.sharding.mesh for x in operands if not x.sharding.mesh.empty)
    mesh = next(meshes, operands[0].sharding.mesh)
    batch = () if call.games is None else (call.games,)
    typed = partial(
        ShapedArray,
        sharding=NamedSharding(mesh, PartitionSpec()),
        manual_axis_type=ManualAxisType(varying=varying),
    )
    kept = compress(call.shapes, call.wanted)
    return [typed(batch + shape, dtype) for shape, dtype in kept], call.effects


def _mapped(operands: Sequence[Array], axes: Sequence, call: _Call, **_: object) -> tuple:
    """The rule for `vmap`. An operand that all games share is never copied."""
    outer = next(x.shape[axis] for x, axis in zip(operands, axes, strict=True) if axis is not None)
    batch = (outer,) if call.games is None else (outer, call.games)

    def flat(x: Array, axis: int | None, inner: bool) -> Array:
        if axis is None and not inner:
            return x
        x = x[None] if axis is None else jnp.moveaxis(x, axis, 0)
        if call.games is None:
            return x
        x = x if inner else x[:, None]
        return lax.collapse(jnp.broadcast_to(x, batch + x.shape[2:]), 0, 2)

    mapped = tuple(inner or axis is not None for inner, axis in zip(call.mapped, axes, strict=True))
    results = _on_shards(replace(call, mapped=mapped), list(map(flat, operands, axes, call.mapped)))
    return [x.reshape(batch + x.shape[1:]) for x in results], [0] * len(results)


def _on_shards(call: _Call, operands: list[Array]) -> list[Array]:
    """Bind the primitive for a batch. If that lies on a mesh, each device gets its own games."""
    shared = [None if mapped else x for x, mapped in zip(operands, call.mapped, strict=True)]
    games = [x if mapped else None for x, mapped in zip(operands, call.mapped, strict=True)]

    def here(shared: list, games: list) -> list[Array]:
        count = len(jax.tree.leaves(games)[0])
        return _bind(replace(call, games=count), *eqx.combine(shared, games))

    arrays = jax.tree.leaves(games)
    if (split := sharding.split_of(arrays, arrays[0].shape[:1], not is_traced(arrays))) is None:
        return here(shared, games)
    shared, games = sharding.placed(shared, games, split)
    return sharding.per_device(here, split.mesh, split.spec)(shared, games)


def _pruned(used: list[bool], *more: Any) -> tuple[list[bool], JaxprEqn | None]:
    """Drop the results that nothing reads, so that the kernel does not write them."""
    equation = more[-1]  # JAX 0.12 passes one more argument before it
    call, flags = equation.params["call"], iter(used)
    if not any(used) and not call.effects:
        return [False] * len(equation.invars), None
    call = replace(call, wanted=tuple(wanted and next(flags) for wanted in call.wanted))
    kept = list(compress(equation.outvars, used))
    return [True] * len(equation.invars), equation.replace(outvars=kept, params=_parameters(call))


def _for_cpu(context: mlir.LoweringRuleContext, *operands: Any, call: _Call, **_: object) -> Any:
    if not call.recipe.native or _is_exported(context):
        return mlir.lower_fun(call.in_turn)(context, *operands)
    if call.recipe.gpu is not None and call.recipe.gpu.emulated:
        return _launched(context, operands, call, otherwise=call.in_turn)
    return mlir.lower_fun(call.in_kernel)(context, *operands)


def _for_cuda(context: mlir.LoweringRuleContext, *operands: Any, call: _Call, **_: object) -> Any:
    if call.recipe.gpu is None or call.recipe.gpu.emulated or _is_exported(context):
        return _for_others(context, *operands, call=call)
    return _launched(context, operands, call, otherwise=call.on_accelerator)


def _for_others(context: mlir.LoweringRuleContext, *operands: Any, call: _Call, **_: object) -> Any:
    return mlir.lower_fun(call.on_accelerator)(context, *operands)


def _launched(
    context: mlir.LoweringRuleContext, operands: Sequence, call: _Call, otherwise: Callable
) -> Any:
    """Lower to the CUDA kernel. A refusal comes while that is traced, before it writes code."""
    if call.load(context.avals_in).leaves_a_card_idle(call.games or 1):
        return mlir.lower_fun(otherwise)(context, *operands)
    try:
        return mlir.lower_fun(call.in_cuda_kernel)(context, *operands)
    except Refusal as refusal:
        cuda.warn(refusal)
    return mlir.lower_fun(otherwise)(context, *operands)


def _is_exported(context: mlir.LoweringRuleContext) -> bool:
    """`jax.export` refuses custom calls that it does not know."""
    return context.module_context.lowering_parameters.for_export


batching.primitive_batchers[_primitive] = _mapped
partial_eval.dce_rules[_primitive] = _pruned
mlir.register_lowering(_primitive, _for_others)
mlir.register_lowering(_primitive, _for_cpu, platform="cpu")
mlir.register_lowering(_primitive, _for_cuda, platform="cuda")
