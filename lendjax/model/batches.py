"""Broadcasting and indexing over the batch axes, for games and their results."""

from collections.abc import Iterator
from typing import Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from lendjax.arrays.tracing import is_traced

A = TypeVar("A", Array, np.ndarray)


def with_batch(value: A, batch: tuple[int, ...], axes: int) -> A:
    """Broadcast `value` to the `batch` axes, followed by its own last `axes` axes."""
    own = ((1,) * axes + value.shape)[value.ndim :] if axes else ()
    if not batch or value.shape == batch + own:
        return value
    if isinstance(value, np.ndarray):
        return np.broadcast_to(value, batch + own)
    return jnp.broadcast_to(value, batch + own)


class Batched:
    """Indexing for a pytree in which every array starts with the axes `batch_shape`."""

    @property
    def batch_shape(self) -> tuple[int, ...]:
        raise NotImplementedError

    def _whole(self, batch: tuple[int, ...]) -> Self:
        """A copy in which every array has these batch axes."""
        return self

    def __getitem__(self, index: object) -> Self:
        batch = self.batch_shape
        parts: tuple = tuple(map(_as_index, index if isinstance(index, tuple) else (index,)))
        if not is_traced(parts):
            try:
                np.broadcast_to(False, batch)[parts]  # JAX would clamp an index that is too large
            except IndexError as error:
                raise IndexError(
                    f"This {type(self).__name__} has the batch shape {batch}: {error}."
                ) from None
        if not any(part is Ellipsis for part in parts):
            parts += (Ellipsis,)

        def pick(array: Array) -> Array:
            return array[parts + (slice(None),) * (array.ndim - len(batch))]

        return jax.tree.map(pick, self._whole(batch))

    def __len__(self) -> int:
        if not self.batch_shape:
            raise TypeError(f"This {type(self).__name__} is of one game, not of a batch.")
        return self.batch_shape[0]

    def __iter__(self) -> Iterator[Self]:
        return (self[place] for place in range(len(self)))

    def __bool__(self) -> bool:
        return True


def _as_index(part: object) -> object:
    if is_traced(part) or not (isinstance(part, list | range) or hasattr(part, "__array__")):
        return part
    array = np.asarray(part)
    return array if array.size else array.astype(bool if array.dtype == bool else int)
