"""Turn what users pass (lists, integers, pandas columns, arrays) into floats of one precision."""

from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array, PRNGKeyArray
from numpy.typing import ArrayLike

from lendjax.arrays.tracing import is_traced

Numbers: TypeAlias = ArrayLike | Array


def precision_of(*values: object) -> np.dtype:
    """float32 if the float arrays among `values` are all that narrow, or else JAX's default.

    Python numbers and integers follow the arrays beside them.
    """
    sizes = [
        leaf.dtype.itemsize
        for leaf in map(_typed, jax.tree.leaves(values))
        if leaf is not None
        and jnp.issubdtype(leaf.dtype, jnp.floating)
        and not getattr(leaf, "weak_type", False)
    ]
    single = sizes and max(sizes) <= 4
    return np.dtype(np.float32 if single else jax.dtypes.canonicalize_dtype(float))


def _typed(leaf: object) -> Array | np.ndarray | None:
    if isinstance(leaf, jax.Array):
        return leaf
    return np.asarray(leaf) if hasattr(leaf, "__array__") else None


def as_floats(name: str, value: Numbers, dtype: DTypeLike) -> Array | np.ndarray:
    """Convert `value` to `dtype`. Unless it is a JAX array, the result stays on the host."""
    if isinstance(value, jax.Array) or is_traced(value):
        array = jnp.asarray(value)
        if jnp.iscomplexobj(array):
            raise ValueError(f"{name} must be real numbers, but has type {array.dtype}.")
        return array if array.dtype == dtype and not array.weak_type else array.astype(dtype)
    try:
        raw = np.asarray(value)
        if raw.dtype.kind not in "biufO" and not jnp.issubdtype(raw.dtype, jnp.floating):
            raise TypeError(f"it holds values of type {raw.dtype}")
        given = raw if raw.dtype == dtype else raw.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of real numbers: {error}") from None
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries. Fill them in or leave them out.")
    if given.dtype == dtype:
        return given
    with np.errstate(over="ignore"):
        converted = given.astype(dtype)
    lost = np.isinf(converted) & np.isfinite(given)
    if lost.any():
        raise ValueError(
            f"{name} holds {given[lost][0]:g}, which is too large for {converted.dtype}. "
            "Use a larger unit, or float64."
        )
    return converted


def as_limits(value: Numbers) -> Numbers:
    """Convert an adjacency matrix into limits: true is no limit, and false is no link."""
    if isinstance(value, jax.Array) or is_traced(value):
        array = jnp.asarray(value)
        return jnp.where(array, jnp.inf, 0.0) if array.dtype == bool else array
    try:
        raw = np.asarray(value)
    except ValueError:
        return value  # `as_floats` says what is wrong
    boxed = (
        raw.dtype == object and raw.size and all(isinstance(x, bool | np.bool_) for x in raw.flat)
    )
    if np.ma.is_masked(value) or not (raw.dtype == bool or boxed):
        return value
    return np.where(raw.astype(bool), np.inf, 0)


def as_key(key: object) -> PRNGKeyArray:
    """`key` as a typed JAX key; one from `jax.random.PRNGKey` is accepted too."""
    if isinstance(key, jax.Array | np.ndarray):
        if jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
            return key  # type: ignore[return-value]
        if key.dtype == np.uint32 and key.ndim:
            return jax.random.wrap_key_data(jnp.asarray(key))
    raise TypeError(f"key must be a JAX key such as jax.random.key(0), but is {key!r}.")


def one_key(key: object) -> PRNGKeyArray:
    """Like `as_key`, but a batch of keys is an error."""
    if (typed := as_key(key)).shape:
        raise ValueError(f"key must be a single key, but has shape {typed.shape}.")
    return typed


def as_number(name: str, value: Numbers) -> Array:
    """`value` as one float. Unless it is traced, that is a float64 on the host."""
    if is_traced(value):
        number = as_floats(name, value, precision_of(value))
    else:
        number = as_floats(name, jax.device_get(value), np.float64)
    if number.ndim:
        raise ValueError(f"{name} must be one number, but has shape {number.shape}.")
    return number[()]  # type: ignore[return-value]


def whole_number(name: str, value: object, least: int) -> int:
    """`value` as an `int` of at least `least`, or an error that names it."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, but is {value!r}.")
    return int(value)
