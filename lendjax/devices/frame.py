"""The way from a `Game` into compiled code, and back to the user's shapes."""

import math
from dataclasses import dataclass
from typing import Literal, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from lendjax.devices import padding
from lendjax.devices.batching import Load
from lendjax.kernels.dense import Dense
from lendjax.kernels.indexing import padded
from lendjax.kernels.layout import Layout
from lendjax.model import checks
from lendjax.model.game import Game, fields_of, pairs_of, size_of, with_batch
from lendjax.model.inputs import precision_of
from lendjax.model.terms import Terms

Per: TypeAlias = Literal["game", "lender", "borrower", "pair"]


@dataclass(frozen=True)
class Frame:
    """A game's layout and terms, with every field broadcast to `batch`."""

    game: Game
    batch: tuple[int, ...]
    layout: Layout
    terms: Terms
    pairs: tuple[int, ...]  # the shape of an allocation inside compiled code

    @classmethod
    def of(cls, game: Game, *batches: tuple[int, ...], pad: bool | None = None) -> "Frame":
        """With `pad`, the default for a network, idle banks round the game up to a common size.

        A game that was edited as a pytree has passed through no constructor, so this assumes none.
        """
        batch, dtype = np.broadcast_shapes(game.batch_shape, *batches), precision_of(game)
        pad = game.links is not None if pad is None else pad
        m, n = (padded(k, alone=not batch) if pad else k for k in size_of(game))
        layout: Layout = Dense(m, n)
        pairs: tuple[int, ...] = (m, n)
        if game.links is not None:
            game.links._require_within(size_of(game))  # compiled code does not check its indices
            layout = sparse = game.links._layout((m, n), dtype, pad=pad, alone=not batch)
            pairs = sparse.slot.shape
        endings = {"budgets": (m,), "demands": (n,), "costs": pairs, "limits": pairs}
        fields = {}
        for name, value in fields_of(game).items():
            if not isinstance(value, jax.Array) or value.dtype != dtype:
                value = jnp.asarray(value, dtype)
            value = with_batch(value, batch, checks.own_axes(name, layout.axes))
            own = value.shape[len(batch) :]
            ending = endings.get(name, ())[::-1][: len(own)][::-1]
            if name in checks.FRICTIONS:  # one value for all stays one
                ending = tuple(1 if old == 1 else new for old, new in zip(own, ending, strict=True))
            fields[name] = padding.pad(value, ending)
        return cls(game, batch, layout, Terms(**fields), pairs)

    def load(self, *, iterative: bool) -> Load:
        return Load(math.prod(self.layout.shape), iterative)

    def take(self, allocation: Array) -> Array:
        """A user's allocation, as compiled code takes it."""
        return padding.pad(with_batch(allocation, self.batch, self.layout.axes), self.pairs)

    def give(self, *results: tuple[Array, Per]) -> list[Array]:
        """Results without their padding; each comes with what it has one value for."""
        m, n = size_of(self.game)
        endings = {"game": (), "lender": (m,), "borrower": (n,), "pair": pairs_of(self.game)}
        return padding.cut([array for array, _ in results], [endings[per] for _, per in results])
