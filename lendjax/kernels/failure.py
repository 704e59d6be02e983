"""Keep a failed game from spoiling its batch, and from passing as a result."""

from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, PyTree

from lendjax.kernels.arithmetic import choose
from lendjax.kernels.rules import with_rule
from lendjax.kernels.tracing import is_traced

T = TypeVar("T")


def shield(inputs: T, valid: Bool[Array, ""]) -> T:
    """`inputs` themselves. Unless they are `valid`, no derivative passes, not even a NaN."""
    return choose(valid, inputs, lax.stop_gradient(inputs))


def voided(results: T, void: Bool[Array, ""]) -> T:
    """`results`, as NaN if `void`."""
    return jax.tree.map(lambda x: jnp.where(void, jnp.nan, x), results)


def with_slopes(values: T, results: T, inputs: PyTree, failed: Bool[Array, ""]) -> T:
    """`values` with the derivatives of `results`; or if `failed`, with NaN ones by `inputs`.

    A loss that masks the game out gets no NaN from it in reverse mode.
    """
    floats = [x for x in jax.tree.leaves(inputs) if jnp.issubdtype(x.dtype, jnp.floating)]
    return with_rule(values, (results, floats, failed), _spoiled)


def mark(results: T, inputs: PyTree, *, void: Bool[Array, ""]) -> T:
    """`results`; or if `void`, NaN with NaN derivatives by `inputs`, which a mask can hide."""
    return with_slopes(voided(results, void), results, inputs, void)


def poison(results: T, inputs: PyTree, failed: Bool[Array, ""]) -> T:
    """`results`; or if `failed`, NaN with NaN derivatives by `inputs`, whatever is done with it.

    This is for a figure of many games. After `mark`, a loss that is NaN would pass for a mask.
    """
    traced = (x for x in jax.tree.leaves(inputs) if is_traced(x))
    link = sum(jnp.sum(x) for x in traced if jnp.issubdtype(x.dtype, jnp.floating))
    void = link * jnp.where(failed, jnp.nan, 0)
    return jax.tree.map(lambda x: jnp.where(failed, void.astype(x.dtype), x), results)


def _spoiled(values: T, inputs: tuple, tangents: tuple) -> T:
    failed = inputs[-1]
    # A failed game's tangent goes round the solver, whose own arithmetic thus stays finite.
    bypass = sum(jnp.sum(tangent) for tangent in tangents[1])

    def spoil(tangent: Array) -> Array:
        # An identity "solve" is JAX's public way to give a linear map its own transpose. Going
        # back, a mask leaves a cotangent of 0 or 0 × NaN; any other one asks for the derivative.
        return lax.custom_linear_solve(
            lambda x: x,
            jnp.where(failed, jnp.asarray(bypass, tangent.dtype), tangent),
            solve=lambda _, x: jnp.where(failed, jnp.nan, x),
            transpose_solve=lambda _, x: jnp.where(
                failed, jnp.where(jnp.abs(x) > 0, jnp.nan, jnp.zeros_like(x)), x
            ),
        )

    return jax.tree.map(spoil, tangents[0])
