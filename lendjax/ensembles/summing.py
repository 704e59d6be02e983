"""Sum over any number of games in constant memory, in forward and in reverse mode."""

import math
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, UInt

T = TypeVar("T")
Index = UInt[Array, ""]

_LONGEST_LOOP = 1024  # longer loops are nested, since reverse mode stores an index per turn


def sum_games(
    terms: Callable[[UInt[Array, " width"]], T],
    like: T,
    first: Index,
    stop: Index,
    turns: int,
    width: int,
) -> T:
    """The sum of the terms from index `first` up to `stop`, in `turns` blocks of `width`.

    `like` has the shapes of one term. Reverse mode computes each block again.
    """

    def block(turn: Index) -> T:
        indices = first + turn * width + lax.iota(turn.dtype, width)

        def added(x: Array) -> Array:
            wanted = (indices < stop).reshape(-1, *(1,) * (x.ndim - 1))
            return jnp.sum(jnp.where(wanted, x, 0), axis=0, dtype=x.dtype)

        return jax.tree.map(added, terms(jnp.minimum(indices, stop - 1)))

    if turns <= _LONGEST_LOOP:
        return _series(block, like, turns)
    inner = math.isqrt(turns)

    def stretch(outer: Index) -> T:
        return _series(lambda turn: block(outer * inner + turn), like, inner)

    return _series(stretch, like, -(-turns // inner))


def _series(term: Callable[[Index], T], like: T, length: int) -> T:
    """Σ term(k) for k < `length`, with Kahan's correction: float32 would otherwise drift."""

    def step(carry: tuple[T, T], turn: Index) -> tuple[tuple[T, T], None]:
        total, excess = carry
        new = jax.tree.map(jnp.subtract, jax.checkpoint(term, prevent_cse=False)(turn), excess)
        after = jax.tree.map(jnp.add, total, new)
        return (after, lax.stop_gradient(jax.tree.map(_excess, after, total, new))), None

    zeros = jax.tree.map(jnp.zeros_like, like)
    return lax.scan(step, (zeros, zeros), lax.iota(jnp.uint32, length))[0][0]


def _excess(after: Array, before: Array, term: Array) -> Array:
    return jnp.where(jnp.isfinite(after), (after - before) - term, 0)
