"""The JAX primitive that picks the form of a `Call` when its program is lowered for a device.

Nested `vmap`s become one batch. This is the only file that uses `jax.interpreters`: `jax.extend`
has primitives, but no way to give one its rules.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import compress
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jax.extend.core import JaxprEqn, Primitive
from jax.extend.lowering import LoweringRuleContext
from jax.interpreters.batching import primitive_batchers
from jax.interpreters.mlir import lower_fun, register_lowering
from jax.interpreters.partial_eval import dce_rules
from jax.sharding import ManualAxisType, NamedSharding, PartitionSpec
from jaxtyping import Array, PyTree

from lendjax.arrays.tracing import is_traced
from lendjax.devices import paths, sharding
from lendjax.devices.forms import Call, Refusal, Work

_primitive = Primitive("lendjax_iteration")
_primitive.multiple_results = True


def run(work: Work, data: PyTree) -> PyTree:
    call, operands = Call.of(work, data)
    return jax.tree.unflatten(call.results, _bind(call, *operands))


def _parameters(call: Call) -> dict:
    """Tools that follow a program as a GPU would run it look for `on_accelerator`."""
    return {"call": call, "on_accelerator": call.in_blocks}


def _bind(call: Call, *operands: Array) -> list[Array]:
    return _primitive.bind(*operands, **_parameters(call))


_compiled = jax.jit(_bind, static_argnums=0)


@_primitive.def_impl
def _now(*operands: Array, call: Call, **_: object) -> list[Array]:
    with jax.disable_jit(False):
        return _compiled(call, *operands)


@_primitive.def_effectful_abstract_eval
def _types(*operands: Any, call: Call, **_: object) -> tuple[list, frozenset]:
    """The results' types. They vary as any operand does. A sharded batch never comes here whole."""
    varying = frozenset().union(*(x.manual_axis_type.varying for x in operands))
    meshes = (x.sharding.mesh for x in operands if not x.sharding.mesh.empty)
    mesh = next(meshes, operands[0].sharding.mesh)
    batch = () if call.games is None else (call.games,)
    typed = partial(
        operands[0].update,
        weak_type=False,
        sharding=NamedSharding(mesh, PartitionSpec()),
        manual_axis_type=ManualAxisType(varying=varying),
    )
    kept = compress(call.shapes, call.wanted)
    return [typed(shape=batch + shape, dtype=dtype) for shape, dtype in kept], call.effects


def _mapped(operands: Sequence[Array], axes: Sequence, call: Call, **_: object) -> tuple:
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


def _on_shards(call: Call, operands: list[Array]) -> list[Array]:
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


def _lowered(
    platform: str, context: LoweringRuleContext, *operands: Any, call: Call, **_: object
) -> Any:
    # `jax.export` refuses custom calls that it does not know.
    exported = context.module_context.lowering_parameters.for_export
    if paths.chosen() == "blocks":
        platform = "other"
    if call.kernels is not None and not exported:
        kernel = call.kernels.on(platform, call.games or 1, call.numbers(context.avals_in))
        try:
            if kernel is not None:
                return lower_fun(partial(call.in_kernel, kernel))(context, *operands)
        except Refusal as refusal:  # this comes while the form is traced, before it writes code
            call.kernels.warn(refusal)
    return lower_fun(call.in_turn if platform == "cpu" else call.in_blocks)(context, *operands)


primitive_batchers[_primitive] = _mapped
dce_rules[_primitive] = _pruned
register_lowering(_primitive, partial(_lowered, "other"))
register_lowering(_primitive, partial(_lowered, "cpu"), platform="cpu")
register_lowering(_primitive, partial(_lowered, "cuda"), platform="cuda")
