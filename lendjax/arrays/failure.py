"""Keep a failed game from spoiling its batch, and from being mistaken for a result."""

from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, PyTree

from lendjax.arrays.arithmetic import choose
from lendjax.arrays.rules import with_rule
from lendjax.arrays.tracing import is_traced

T = TypeVar("T")


def shield(inputs: T, valid: Bool[Array, ""]) -> T:
    """Return `inputs` unchanged. Unless they are `valid`, block their derivatives, even NaN."""
    return choose(valid, inputs, lax.stop_gradient(inputs))


def voided(results: T, void: Bool[Array, ""]) -> T:
    """Replace `results` by NaN if `void`."""
    return jax.tree.map(lambda x: jnp.where(void, jnp.nan, x), results)


def with_slopes(values: T, results: T, inputs: PyTree, failed: Bool[Array, ""]) -> T:
    """Give `values` the derivatives of `results`. If `failed`, those by `inputs` are NaN.

    In reverse mode, a loss that masks the failed game out still gets finite derivatives.
    """
    floats = [x for x in jax.tree.leaves(inputs) if jnp.issubdtype(x.dtype, jnp.floating)]
    return with_rule(values, (results, floats, failed), _spoiled)


def mark(results: T, inputs: PyTree, *, void: Bool[Array, ""]) -> T:
    """If `void`, make `results` and their derivatives by `inputs` NaN. A mask can hide them."""
    return with_slopes(voided(results, void), results, inputs, void)


def poison(results: T, inputs: PyTree, failed: Bool[Array, ""]) -> T:
    """If `failed`, make `results` and their derivatives by `inputs` NaN. No mask hides them.

    This is for a statistic of many games. With `mark`, a loss that is NaN would be mistaken for one
    that masks the failure out, and would get a derivative of zero.
    """
    traced = (x for x in jax.tree.leaves(inputs) if is_traced(x))
    link = sum(jnp.sum(x) for x in traced if jnp.issubdtype(x.dtype, jnp.floating))
    void = link * jnp.where(failed, jnp.nan, 0)
    return jax.tree.map(lambda x: jnp.where(failed, void.astype(x.dtype), x), results)


def _spoiled(values: T, inputs: tuple, tangents: tuple) -> T:
    failed = inputs[-1]
    # A failed game's tangent bypasses the solver, so that the solver's arithmetic stays finite.
    bypass = sum(jnp.sum(tangent) for tangent in tangents[1])

    def spoil(tangent: Array) -> Array:
        # Solving with the identity matrix is JAX's public way to give a linear map its own
        # transpose. In reverse mode, a masked game has a cotangent of 0 or of 0 × NaN, and gets
        # zero. Any other cotangent gets NaN.
        return lax.custom_linear_solve(
            lambda x: x,
            jnp.where(failed, jnp.asarray(bypass, tangent.dtype), tangent),
            solve=lambda _, x: jnp.where(failed, jnp.nan, x),
            transpose_solve=lambda _, x: jnp.where(
                failed, jnp.where(jnp.abs(x) > 0, jnp.nan, jnp.zeros_like(x)), x
            ),
        )

    return jax.tree.map(spoil, tangents[0])
