"""Keep a failed game from spoiling its batch, and from passing as a result."""

from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, PyTree

from lendjax.kernels.tracing import varying

T = TypeVar("T")


def shield(inputs: T, valid: Bool[Array, ""]) -> T:
    """`inputs` themselves. Unless they are `valid`, no derivative passes, not even a NaN."""
    return _shield(varying(inputs, valid), valid)


@jax.custom_jvp
def _shield(inputs: T, valid: Bool[Array, ""]) -> T:
    return inputs


@_shield.defjvp
def _shield_jvp(primals: tuple, tangents: tuple) -> tuple[PyTree, PyTree]:
    return _shield(*primals), jax.tree.map(lambda x: jnp.where(primals[1], x, 0), tangents[0])


def mark(results: T, inputs: PyTree, *, void: Array, failed: Array | None = None) -> T:
    """`results`, as NaN if `void`, and with NaN derivatives by `inputs` if `failed`.

    A loss that masks the game out gets no NaN from it in reverse mode.
    """
    failed = void if failed is None else failed
    floats = [x for x in jax.tree.leaves(inputs) if jnp.issubdtype(x.dtype, jnp.floating)]
    return _mark(results, floats, void, failed)


@jax.custom_jvp
def _mark(results: T, inputs: list[Array], void: Array, failed: Array) -> T:
    return jax.tree.map(lambda x: jnp.where(void, jnp.nan, x), results)


@_mark.defjvp
def _mark_jvp(primals: tuple, tangents: tuple) -> tuple[PyTree, PyTree]:
    failed = primals[-1]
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

    return _mark(*primals), jax.tree.map(spoil, tangents[0])
