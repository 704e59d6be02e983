"""Convert between a user's shapes and the padded shapes that compiled code works in.

Padding adds banks and links that have nothing to trade. Games of similar size then have equal
shapes, and share one compiled program.
"""

import math
from dataclasses import dataclass
from functools import partial
from typing import Literal, TypeAlias
from weakref import WeakKeyDictionary

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from lendjax.arrays.dense import Dense
from lendjax.arrays.indexing import index
from lendjax.arrays.layout import Layout
from lendjax.arrays.sparse import Sparse
from lendjax.devices import padding
from lendjax.model.batches import with_batch
from lendjax.model.checks import FRAMEWORK, FRICTIONS, tier_count
from lendjax.model.game import Game, fields_of, pairs_of, size_of
from lendjax.model.links import Links
from lendjax.model.terms import Terms
from lendjax.native.cuda import gpu
from lendjax.native.kernels import scheduled

# What an array has one value for.
Per: TypeAlias = Literal["game", "lender", "borrower", "pair", "tier"]

PER: dict[str, Per] = {
    "budgets": "lender",
    "demands": "borrower",
    "r_min": "game",
    "r_max": "game",
    "costs": "pair",
    "limits": "pair",
    "quotas": "tier",
    "premiums": "tier",
    "stigma": "borrower",
}
_layouts: WeakKeyDictionary[Links, dict[tuple, Sparse]] = WeakKeyDictionary()


@dataclass(frozen=True)
class Frame:
    """The shapes of one call: its batch, its precision, its layout and its padding."""

    batch: tuple[int, ...]
    dtype: np.dtype
    layout: Layout
    given: dict[Per, tuple[int, ...]]  # the last axes of the user's arrays
    padded: dict[Per, tuple[int, ...]]  # the same axes inside compiled code

    @property
    def pairs(self) -> int:
        """The size of an array that has a value for each link."""
        return math.prod(self.layout.shape)

    def pad(self, array: Array, per: Per = "pair", *, broadcasts: bool = False) -> Array:
        """Give `array` the batch axes and pad it. If it `broadcasts`, axes of length one stay."""
        ending = self.padded[per]
        array = with_batch(array, self.batch, len(ending))
        if broadcasts:
            own = array.shape[len(self.batch) :]
            sizes = zip(own, ending[len(ending) - len(own) :], strict=True)
            ending = tuple(1 if old == 1 else new for old, new in sizes)
        return padding.pad(array, ending)

    def unpad(self, *results: tuple[Array, Per]) -> list[Array]:
        """Cut the padding off some results."""
        return padding.cut([array for array, _ in results], [self.given[per] for _, per in results])


def framed(
    game: Game, dtype: np.dtype, *batches: tuple[int, ...], pad: bool | None = None
) -> tuple[Frame, Terms]:
    """The frame for `game` and for other arguments with these batch shapes, and the game's terms.

    By default, a game with links is padded and a dense one is not. A game that was edited as a
    pytree has bypassed the constructor, so its fields get the `dtype` and the batch here.
    """
    fields, links, size = fields_of(game), game.links, size_of(game)
    batch = np.broadcast_shapes(game.batch_shape, *batches)
    pad = links is not None if pad is None else pad
    m, n = (padding.padded(k, alone=not batch) if pad else k for k in size)
    layout: Layout = Dense(m, n)
    pairs: tuple[int, ...] = m, n
    if links is not None:
        layout = _sparse_layout(links, (m, n), dtype, pad, alone=pad and not batch)
        pairs = layout.slot.shape
    endings = partial(_endings, tiers=tier_count(fields) if "quotas" in fields else 0)
    frame = Frame(batch, dtype, layout, endings(*size, pairs_of(game)), endings(m, n, pairs))
    for name, value in fields.items():
        if not isinstance(value, jax.Array) or value.dtype != dtype:
            value = jnp.asarray(value, dtype)
        fields[name] = frame.pad(value, PER[name], broadcasts=name in FRICTIONS + FRAMEWORK)
    return frame, Terms(**fields)  # type: ignore[arg-type]


def _sparse_layout(
    links: Links, size: tuple[int, int], dtype: np.dtype, pad: bool, alone: bool
) -> Sparse:
    """The layout of `links`, which is built once and kept for as long as they exist."""
    known, key = _layouts.setdefault(links, {}), (size, dtype, pad, alone, gpu.state())
    if key not in known:
        spare = partial(padding.padded, alone=alone) if pad else None
        layout = index(links.lenders, links.borrowers, size, dtype, spare, links.several_lines)
        known[key] = scheduled(layout)
    return known[key]


def _endings(m: int, n: int, pairs: tuple[int, ...], tiers: int) -> dict[Per, tuple[int, ...]]:
    return {"game": (), "lender": (m,), "borrower": (n,), "pair": pairs, "tier": (m, tiers)}
