"""The layout that stores every pair: a matrix of lenders by borrowers."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int

from lendjax.arrays.arithmetic import FUSED, SHORT, dots
from lendjax.arrays.layout import Window, row

T = TypeVar("T")


@jax.tree_util.register_static
@dataclass(frozen=True)
class Dense:
    lenders: int
    borrowers: int
    axes: ClassVar[int] = 2
    lines: ClassVar[None] = None

    @property
    def shape(self) -> tuple[int, int]:
        return self.lenders, self.borrowers

    @property
    def roundings(self) -> float:
        return 4 + math.sqrt(self.borrowers)

    def place(self, pairs: Array) -> Float[Array, "#m n"]:
        pairs = jnp.atleast_2d(pairs)
        return jnp.broadcast_to(pairs, (len(pairs), self.borrowers))

    def pairs(self, links: Float[Array, "m n"]) -> Float[Array, "m n"]:
        return links

    def plus_borrowers(self, pairs: Array, values: Float[Array, " n"]) -> Float[Array, "#m n"]:
        return jnp.atleast_2d(pairs) + values[None]

    def of_lender(self, values: Float[Array, " m"]) -> Float[Array, "m 1"]:
        return values[:, None]

    def of_borrower(self, values: Float[Array, " n"]) -> Float[Array, "1 n"]:
        return values[None]

    def by_lender(
        self, links: Array, weights: Array | None = None, *, stored: bool = False
    ) -> Float[Array, " m"]:
        links = self._whole(links)
        factors = jnp.ones(links.shape[1:], links.dtype) if weights is None else weights[0]
        return dots(links, factors, stored=stored)

    def by_borrower(self, links: Array, weights: Array | None = None) -> Float[Array, " n"]:
        links = self._whole(links)
        if (
            links.ndim > 2
            or self.lenders <= FUSED // 2
            or (weights is None and self.lenders > SHORT)
        ):
            return jnp.sum(links if weights is None else links * weights, axis=0)
        factors = jnp.ones(self.lenders, links.dtype) if weights is None else weights[:, 0]
        return jnp.matmul(factors, links, precision=lax.Precision.HIGHEST)

    def by_pair(self, links: Array) -> Array:
        return links

    def max_by_lender(self, links: Array) -> Float[Array, " m"]:
        return jnp.max(self._whole(links), axis=1, initial=0)

    def min_by_lender(self, links: Array) -> Float[Array, " m"]:
        return jnp.min(self._whole(links), axis=1, initial=jnp.inf)

    def _whole(self, links: Array) -> Float[Array, "m n"]:
        return jnp.broadcast_to(links, self.shape + links.shape[2:])

    def window(self, lender: Int[Array, ""]) -> Window:
        return _Row(lender, Dense(1, self.borrowers))

    def sweep(self, order: Int[Array, " m"], visit: Callable[[T, Window], T], start: T) -> T:
        return lax.scan(lambda carry, i: (visit(carry, self.window(i)), None), start, order)[0]


class _Row(NamedTuple):
    lender: Int[Array, ""]
    layout: Dense

    def links(self, values: Array) -> Float[Array, "1 n"]:
        return row(values, self.lender)

    def borrowers(self, values: Float[Array, " n"]) -> Float[Array, " n"]:
        return values

    def put(self, values: Array, new: Float[Array, "1 n"]) -> Array:
        return lax.dynamic_update_slice_in_dim(values, new, self.lender, 0)

    def add(self, values: Float[Array, " n"], change: Float[Array, "1 n"]) -> Float[Array, " n"]:
        return values + change[0]
