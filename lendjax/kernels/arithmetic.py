"""Arithmetic that stays finite and keeps its derivatives, in the forms that XLA runs fastest."""

from collections.abc import Sequence
from typing import TypeAlias, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float

T = TypeVar("T")
Packed: TypeAlias = Sequence[Array] | Array

# The fastest form of a sum on a CPU depends on its length. XLA joins the shortest with the
# arithmetic before them. Longer ones are quicker as products with ones, and the longest need the
# accuracy of `jnp.sum`, which adds in a tree.
FUSED = 32
SHORT = 256


def epsilon(like: Array) -> float:
    """The spacing of floats near one, in the precision of `like`."""
    return float(jnp.finfo(like.dtype).eps)


def ratio(top: ArrayLike, bottom: Array) -> Array:
    """`top / bottom`, and zero with a finite gradient where `bottom` is not positive.

    A subnormal `bottom`, whose inverse may overflow, is zero: a CPU reads it so, but no GPU.
    """
    positive = bottom >= jnp.finfo(bottom.dtype).tiny
    return jnp.where(positive, top / jnp.where(positive, bottom, 1), 0)


def beyond(values: Array, noise: Array) -> Array:
    """`values`, as zero where they are within `noise`. Their derivatives are untouched."""
    return values - lax.stop_gradient(jnp.where(jnp.abs(values) <= noise, values, 0))


def flushed(values: Array) -> Array:
    """`values`, with subnormals as zero on every device. Their derivatives are untouched."""
    subnormal = jnp.abs(values) < jnp.finfo(values.dtype).tiny
    return values - lax.stop_gradient(jnp.where(subnormal, values, 0))


def clamp(values: Array, ceiling: Array) -> Array:
    """Clip to [0, ceiling] by selection, which skips the NaN handling of `jnp.clip`."""
    floored = jnp.where(values > 0, values, 0)
    return jnp.where(floored < ceiling, floored, ceiling)


def trim(values: Array, bounds: Array) -> Array:
    """`values`, less the last bits by which rounding lifted them over `bounds`."""
    return values - lax.stop_gradient(jnp.maximum(values - bounds, 0))


def total(values: Float[Array, " k"]) -> Float[Array, ""]:
    """The sum of a vector, or of each of those that stand abreast."""
    if values.ndim > 1 or not FUSED < len(values) <= SHORT:
        return jnp.sum(values, axis=0)
    # Folding in four first leaves a quarter of the values to be written to memory.
    size, odd = divmod(len(values), 4)
    folded = sum(values[k * size : (k + 1) * size] for k in range(4))
    result = jnp.matmul(folded, jnp.ones(size, values.dtype), precision=lax.Precision.HIGHEST)
    return result + jnp.sum(values[-odd:]) if odd else result


def largest(values: Float[Array, " k"]) -> Float[Array, ""]:
    """The largest magnitude in a vector, or in each of those that stand abreast."""
    return jnp.max(jnp.abs(values), axis=0)


def anywhere(flags: Bool[Array, ""]) -> Bool[Array, ""]:
    """A game's flag, or whether any of the games abreast has it."""
    return jnp.any(flags) if flags.ndim else flags


def dots(
    rows: Float[Array, "m n"] | Sequence[Array],
    weights: Float[Array, " n"],
    *,
    stored: bool = False,
) -> Float[Array, " m"]:
    """Each row's weighted sum. `stored` rows have no arithmetic for the sum to join."""
    if isinstance(rows, Sequence):
        return [total(row * weights) for row in rows]  # type: ignore[return-value]
    if weights.ndim > 1 or len(weights) <= (FUSED // 2 if stored else FUSED):
        return jnp.sum(rows * weights[None], axis=1)
    return jnp.matmul(rows, weights, precision=lax.Precision.HIGHEST)


def pack(*vectors: Float[Array, " k"]) -> Packed:
    """The vectors as one array if they are short, so that XLA computes them all in one kernel.

    On a CPU each kernel of a small game's loop costs more to launch, and to compile, than to run.
    """
    return vectors if vectors[0].ndim > 1 or len(vectors[0]) > SHORT else jnp.stack(vectors)


def choose(condition: Bool[Array, ""], chosen: T, otherwise: T) -> T:
    """`jnp.where` over two pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)


def power_of_two(value: Float[Array, ""]) -> Float[Array, ""]:
    """The greatest power of two that does not exceed `value`: its bits, less the mantissa."""
    info = jnp.finfo(value.dtype)
    bits = lax.bitcast_convert_type(value, jnp.dtype(f"uint{info.bits}"))
    return lax.bitcast_convert_type(bits >> info.nmant << info.nmant, value.dtype)
