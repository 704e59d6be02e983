"""Arithmetic that stays finite and keeps its derivatives, in the forms that XLA runs fastest."""

from collections.abc import Sequence
from typing import TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

T = TypeVar("T")
Packed: TypeAlias = Sequence[Array] | Array

# The fastest way to sum on a CPU depends on the length. XLA fuses sums of up to `FUSED` terms with
# the arithmetic before them. Up to `SHORT` terms, a product with a vector of ones is faster. Longer
# sums need the accuracy of `jnp.sum`, which adds pairwise.
FUSED = 32
SHORT = 256


def epsilon(like: Array) -> float:
    """The spacing of floats near one, in the precision of `like`."""
    return float(jnp.finfo(like.dtype).eps)


def ratio(top: ArrayLike, bottom: Array) -> Array:
    """`top / bottom`, and zero with a finite gradient where `bottom` is not positive.

    A subnormal `bottom` counts as zero, as it does on a CPU. On a GPU its inverse could overflow.
    """
    positive = bottom >= jnp.finfo(bottom.dtype).tiny
    return jnp.where(positive, top / jnp.where(positive, bottom, 1), 0)


def beyond(values: Array, noise: Array) -> Array:
    """Set the `values` that are within `noise` to zero, and keep their derivatives."""
    return values - lax.stop_gradient(jnp.where(jnp.abs(values) <= noise, values, 0))


def flushed(values: Array) -> Array:
    """Set subnormal `values` to zero on every device, and keep their derivatives."""
    subnormal = jnp.abs(values) < jnp.finfo(values.dtype).tiny
    return values - lax.stop_gradient(jnp.where(subnormal, values, 0))


def clamp(values: Array, ceiling: Array) -> Array:
    """Clip to [0, ceiling] by selection, which skips the NaN handling of `jnp.clip`."""
    floored = jnp.where(values > 0, values, 0)
    return jnp.where(floored < ceiling, floored, ceiling)


def trim(values: Array, bounds: Array) -> Array:
    """Remove the rounding error that lifted `values` over `bounds`, and keep their derivatives."""
    return values - lax.stop_gradient(jnp.maximum(values - bounds, 0))


def total(values: Float[Array, " k"]) -> Float[Array, ""]:
    """Sum over the first axis. A batch axis may follow it."""
    if values.ndim > 1 or not FUSED < len(values) <= SHORT:
        return jnp.sum(values, axis=0)
    # Adding the four quarters first leaves only a quarter of the values to write to memory.
    size, odd = divmod(len(values), 4)
    folded = sum(values[k * size : (k + 1) * size] for k in range(4))
    result = jnp.matmul(folded, jnp.ones(size, values.dtype), precision=lax.Precision.HIGHEST)
    return result + jnp.sum(values[-odd:]) if odd else result


def largest(values: Float[Array, " k"]) -> Float[Array, ""]:
    """The largest magnitude along the first axis. A batch axis may follow it."""
    return jnp.max(jnp.abs(values), axis=0)


def anywhere(flags: Bool[Array, ""]) -> Bool[Array, ""]:
    """The flag of one game, or whether any game of a batch has it set."""
    return jnp.any(flags) if flags.ndim else flags


def dots(
    rows: Float[Array, "m n"] | Sequence[Array],
    weights: Float[Array, " n"],
    *,
    stored: bool = False,
) -> Float[Array, " m"]:
    """Each row's weighted sum. Pass `stored` if the rows are in memory and not computed here."""
    if isinstance(rows, Sequence):
        return [total(row * weights) for row in rows]  # type: ignore[return-value]
    if weights.ndim > 1 or len(weights) <= (FUSED // 2 if stored else FUSED):
        return jnp.sum(rows * weights[None], axis=1)
    return jnp.matmul(rows, weights, precision=lax.Precision.HIGHEST)


def pack(*vectors: Float[Array, " k"]) -> Packed:
    """The vectors as one array if they are short, so that XLA computes them all in one kernel.

    For a small game on a CPU, launching and compiling a kernel costs more than running it.
    """
    return vectors if vectors[0].ndim > 1 or len(vectors[0]) > SHORT else jnp.stack(vectors)


def choose(condition: Bool[Array, ""], chosen: T, otherwise: T) -> T:
    """`jnp.where` over two pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)


def power_of_two(value: Float[Array, ""]) -> Float[Array, ""]:
    """The greatest power of two that does not exceed `value`, found by clearing its mantissa."""
    info = jnp.finfo(value.dtype)
    bits = lax.bitcast_convert_type(value, jnp.dtype(f"uint{info.bits}"))
    return lax.bitcast_convert_type(bits >> info.nmant << info.nmant, value.dtype)
