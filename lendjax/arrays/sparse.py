"""The layout that stores links only. Its indices are data, so one program serves many networks.

Each lender's links are cut into rows of four slots, stored with the shape `(4, rows)`. Most sums
are by lender, and with these rows three quarters of such a sum is vector addition and not a
scatter. Padding all lenders to the largest degree would waste memory: a few have hundreds of links.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial, reduce
from typing import Any, ClassVar, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int

from lendjax.arrays.dense import Dense
from lendjax.arrays.layout import Window
from lendjax.arrays.lines import Lines
from lendjax.arrays.tracing import loop

T = TypeVar("T")

SLOTS = 4


def _take(values: Array, index: Array) -> Array:
    batch_axes = tuple(range(index.ndim, index.ndim + values.ndim - 1))
    numbers, sizes = lax.GatherDimensionNumbers(batch_axes, (0,), (0,)), (1, *values.shape[1:])
    return lax.gather(values, index[..., None], numbers, sizes, mode="promise_in_bounds")


def _scatter(into: Array, index: Array, values: Array, op: Callable = lax.scatter_add) -> Array:
    # Flat, because XLA's CPU scatter takes three times as long over an index with two axes.
    flat = values.reshape(index.size, *into.shape[1:])
    numbers = lax.ScatterDimensionNumbers(tuple(range(1, into.ndim)), (0,), (0,))
    return op(into, index.reshape(-1, 1), flat, numbers, mode="promise_in_bounds")


def _flat(links: Array) -> Array:
    return links.reshape(-1, *links.shape[2:])


class Bins(NamedTuple):
    """The indices of a sum in two stages, which keeps a large bank's sum accurate in float32."""

    of_term: Int[Array, "..."]
    owner: Int[Array, " bins"]


def _sum(values: Array, owner: Array, bins: Bins | None, count: int) -> Array:
    games = values.shape[owner.ndim :]
    if bins is not None:
        values = _scatter(jnp.zeros(bins.owner.shape + games, values.dtype), bins.of_term, values)
        owner = bins.owner
    return _scatter(jnp.zeros((count, *games), values.dtype), owner, values)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Sparse:
    lender: Int[Array, " rows"]
    borrower: Int[Array, "4 rows"]
    link: Int[Array, "4 rows"]  # −1 in a slot that is no link
    slot: Int[Array, " links"]  # into the flattened slots
    lender_of_link: Int[Array, " links"]  # −1 for padding
    borrower_of_link: Int[Array, " links"]
    rows: Int[Array, " rows"]  # the rows of the first lender, then those of the second, and so on
    starts: Int[Array, " m+1"]  # where each lender's part of `rows` starts
    roundings: Float[Array, ""]
    lender_bins: Bins | None
    borrower_bins: Bins | None
    lenders: int = field(metadata={"static": True})
    borrowers: int = field(metadata={"static": True})
    widest: int = field(metadata={"static": True})  # no lender has more rows
    lines: Lines | None
    schedule: Any = None  # the same links as the CUDA kernel reads them, if that is on
    axes: ClassVar[int] = 1

    @property
    def shape(self) -> tuple[int, int]:
        return SLOTS, len(self.lender)

    def place(self, pairs: Array) -> Array:
        if pairs.size > 1:
            pairs = _take(pairs, jnp.maximum(self.link, 0))
        return jnp.where(self.link >= 0, pairs.sum() if pairs.size <= 1 else pairs, 0)

    def pairs(self, links: Array) -> Array:
        return _take(links.reshape(-1), self.slot)

    def plus_borrowers(self, pairs: Array, values: Float[Array, " n"]) -> Float[Array, " links"]:
        return pairs + _take(values, jnp.maximum(self.borrower_of_link, 0))

    def of_lender(self, values: Float[Array, " m"]) -> Float[Array, "1 rows"]:
        return _take(values, self.lender)[None]

    def of_borrower(self, values: Float[Array, " n"]) -> Float[Array, "4 rows"]:
        return _take(values, self.borrower)

    def by_lender(
        self, links: Array, weights: Array | None = None, *, stored: bool = False
    ) -> Float[Array, " m"]:
        rows = self._fold(jnp.add, links if weights is None else links * weights)
        return _sum(rows, self.lender, self.lender_bins, self.lenders)

    def by_borrower(self, links: Array, weights: Array | None = None) -> Float[Array, " n"]:
        terms = self._whole(links if weights is None else links * weights)
        return _sum(terms, self.borrower, self.borrower_bins, self.borrowers)

    def by_pair(self, links: Array) -> Array:
        return links if self.lines is None else self.lines.totals(self._whole(links))

    def max_by_lender(self, links: Array) -> Float[Array, " m"]:
        zero = jnp.zeros((self.lenders, *links.shape[2:]), links.dtype)
        return _scatter(zero, self.lender, self._fold(jnp.maximum, links), lax.scatter_max)

    def min_by_lender(self, links: Array) -> Float[Array, " m"]:
        none = jnp.full((self.lenders, *links.shape[2:]), jnp.inf, links.dtype)
        return _scatter(none, self.lender, self._fold(jnp.minimum, links), lax.scatter_min)

    def _whole(self, links: Array) -> Float[Array, "4 rows"]:
        return jnp.broadcast_to(links, self.shape + links.shape[2:])

    def _fold(self, op: Callable[[Array, Array], Array], links: Array) -> Float[Array, " rows"]:
        return reduce(op, jnp.unstack(self._whole(links)))

    def window(self, lender: Int[Array, ""], width: int | None = None) -> Window:
        width = width or self.widest
        at = jnp.asarray(self.starts)[lender] + jnp.arange(width, dtype=self.starts.dtype)
        own = at < jnp.asarray(self.starts)[lender + 1]
        rows = _take(self.rows, jnp.where(own, at, 0))
        slots = (jnp.arange(SLOTS, dtype=rows.dtype)[:, None] * len(self.rows) + rows[None]).ravel()
        borrower = _take(self.borrower.reshape(-1), slots)
        repeating = None if self.lines is None else borrower
        layout = _Part(1, slots.size, self.roundings, repeating, self.borrowers)
        return _Slots(lender, layout, slots, jnp.tile(own, SLOTS), borrower)

    def sweep(self, order: Int[Array, " m"], visit: Callable[[T, Window], T], start: T) -> T:
        # A window's cost follows its width, so lenders are visited in groups of similar degree.
        heights, narrower = jnp.diff(self.starts)[order], 0
        for power in range(1 + max(math.ceil(math.log(self.widest / 4, 16)), 0)):
            width = min(4 * 16**power, self.widest)
            fits = (heights > narrower) & (heights <= width)
            chosen = order[jnp.nonzero(fits, size=order.size)[0]]
            start, narrower = self._visit(chosen, jnp.sum(fits), width, visit, start), width
        return start

    def _visit(
        self, lenders: Array, count: Array, width: int, visit: Callable[[T, Window], T], start: T
    ) -> T:
        return loop(
            lambda state: state[0] < count,
            lambda state: (state[0] + 1, visit(state[1], self.window(lenders[state[0]], width))),
            (jnp.zeros_like(count), start),
            lenders,
        )[1]


@partial(
    jax.tree_util.register_dataclass,
    data_fields=["whole_roundings", "borrower"],
    meta_fields=["lenders", "borrowers", "whole_borrowers"],
)
@dataclass(frozen=True)
class _Part(Dense):
    """The layout of a window. It keeps the network's `roundings`, so both judge a budget alike."""

    whole_roundings: Float[Array, ""]
    borrower: Int[Array, " k"] | None  # of each link, if a borrower can have several
    whole_borrowers: int

    @property
    def roundings(self) -> Float[Array, ""]:  # type: ignore[override]
        return self.whole_roundings

    def by_pair(self, links: Float[Array, "1 k"]) -> Float[Array, "1 k"]:
        if self.borrower is None:
            return links
        sums = _sum(links[0], self.borrower, None, self.whole_borrowers)
        return _take(sums, self.borrower)[None]


class _Slots(NamedTuple):
    lender: Int[Array, ""]
    layout: Dense
    slots: Int[Array, " k"]
    own: Bool[Array, " k"]  # false where the window is wider than the lender
    borrower: Int[Array, " k"]

    def links(self, values: Array) -> Float[Array, "1 k"]:
        return self._owned(_take(_flat(values), self.slots))[None]

    def borrowers(self, values: Float[Array, " n"]) -> Float[Array, " k"]:
        return _take(values, self.borrower)

    def put(self, values: Array, new: Float[Array, "1 k"]) -> Array:
        slots = jnp.where(self.own, self.slots, values.size)
        written = _flat(values).at[slots].set(new[0], mode="drop", unique_indices=True)
        return written.reshape(values.shape)

    def add(self, values: Float[Array, " n"], change: Float[Array, "1 k"]) -> Float[Array, " n"]:
        return _scatter(values, self.borrower, self._owned(change[0]))

    def _owned(self, values: Float[Array, " k"]) -> Float[Array, " k"]:
        return jnp.where(jnp.expand_dims(self.own, range(1, values.ndim)), values, 0)
