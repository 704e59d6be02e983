"""The shapes that compiled code works in, and the way from a user's shapes and back."""

import math
from dataclasses import dataclass, field
from functools import partial
from typing import Literal, TypeAlias

import numpy as np
from jax.typing import DTypeLike
from jaxtyping import Array

from lendjax.devices import padding
from lendjax.devices.batching import Load
from lendjax.kernels.dense import Dense
from lendjax.kernels.indexing import index
from lendjax.kernels.layout import Layout
from lendjax.kernels.sparse import Sparse

Per: TypeAlias = Literal["game", "lender", "borrower", "pair"]


@dataclass(frozen=True, eq=False)
class Network:
    """The two ends of each link. It keeps the layouts that were built from them."""

    lenders: np.ndarray
    borrowers: np.ndarray
    _layouts: dict[tuple, Sparse] = field(default_factory=dict)

    def layout(self, size: tuple[int, int], dtype: DTypeLike, *, pad: bool, alone: bool) -> Sparse:
        key = size, np.dtype(dtype), pad, alone and pad
        if key not in self._layouts:
            spare = partial(padding.padded, alone=alone) if pad else None
            self._layouts[key] = index(self.lenders, self.borrowers, size, dtype, spare)
        return self._layouts[key]


@dataclass(frozen=True)
class Frame:
    batch: tuple[int, ...]
    dtype: np.dtype
    layout: Layout
    given: dict[Per, tuple[int, ...]]  # the last axes of a user's arrays
    held: dict[Per, tuple[int, ...]]  # those inside compiled code

    @classmethod
    def of(
        cls,
        size: tuple[int, int],
        network: Network | None,
        batch: tuple[int, ...],
        dtype: np.dtype,
        any_size: bool | None,
    ) -> "Frame":
        """With `any_size`, the default for a network, similar sizes are padded to a common one."""
        pad = network is not None if any_size is None else any_size
        m, n = (padding.padded(k, alone=not batch) if pad else k for k in size)
        if network is None:
            return cls(batch, dtype, Dense(m, n), _endings(*size, size), _endings(m, n, (m, n)))
        layout = network.layout((m, n), dtype, pad=pad, alone=not batch)
        given = _endings(*size, network.lenders.shape)
        return cls(batch, dtype, layout, given, _endings(m, n, layout.slot.shape))

    def load(self, *, iterative: bool) -> Load:
        return Load(math.prod(self.layout.shape), iterative)

    def take(self, array: Array, per: Per = "pair", *, repeats: bool = False) -> Array:
        """A user's array, as compiled code takes it. If it `repeats`, one value stands for all."""
        ending = self.held[per]
        array = padding.with_batch(array, self.batch, len(ending))
        if repeats:
            own = array.shape[len(self.batch) :]
            sizes = zip(own, ending[len(ending) - len(own) :], strict=True)
            ending = tuple(1 if old == 1 else new for old, new in sizes)
        return padding.pad(array, ending)

    def give(self, *results: tuple[Array, Per]) -> list[Array]:
        """Results without their padding; each comes with what it has one value for."""
        return padding.cut([array for array, _ in results], [self.given[per] for _, per in results])


def _endings(m: int, n: int, pairs: tuple[int, ...]) -> dict[Per, tuple[int, ...]]:
    return {"game": (), "lender": (m,), "borrower": (n,), "pair": pairs}
