"""Share a batch out over the CPU cores that the process may use.

XLA runs a loop over small games on one core, but a compiled call releases Python's lock. Each game
meets the same code in any piece, so the result does not depend on the split.
"""

import math
import os
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import jax
import numpy as np
from jax.sharding import Sharding
from jaxtyping import PyTree

from lendjax.devices import capacity

T = TypeVar("T")

_ALIGNMENT = 64  # JAX adopts a NumPy array without a copy only if it starts on such a boundary


def count() -> int:
    """The cores in the process's affinity mask, or fewer if a quota allows less."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return int(min(cores or 1, capacity.core_quota()))


def in_this_precision(work: Callable[..., T]) -> Callable[..., T]:
    """`work` for another thread, which a caller's `with jax.enable_x64()` would not reach."""
    x64 = jax.enable_x64.value

    def carried(*arguments: object) -> T:
        with jax.enable_x64(x64):
            return work(*arguments)

    return carried


def assemble(
    piece: Callable[[np.int32], PyTree], like: PyTree, batch: tuple[int, ...], home: Sharding | None
) -> PyTree:
    """A batch's results, from a function that gives a piece `like` this from an index on."""
    games = math.prod(batch)
    shapes, structure = jax.tree.flatten(like)
    size = shapes[0].shape[0]
    results = [_empty((games, *shape.shape[1:]), shape.dtype) for shape in shapes]
    firsts = iter(range(0, games, size))

    def work() -> None:
        with jax.transfer_guard("allow"):  # the host and a CPU device share their memory
            for first in firsts:
                start = min(first, games - size)  # the last piece reaches back, to keep its shape
                parts = jax.tree.leaves(piece(np.int32(start)))
                for whole, part in zip(results, parts, strict=True):
                    whole[first : start + size] = np.asarray(part)[first - start :]

    helpers = min(count(), -(-games // size)) - 1
    with ThreadPoolExecutor(max(helpers, 1)) as pool:
        try:
            started = [pool.submit(in_this_precision(work)) for _ in range(helpers)]
            work()
        finally:
            for _ in firsts:  # after an error or Ctrl-C, this leaves the helpers nothing to take
                pass
    for helper in started:
        helper.result()
    shaped = [whole.reshape(*batch, *whole.shape[1:]) for whole in results]
    return jax.tree.unflatten(structure, jax.device_put(shaped, home, may_alias=True))


def _empty(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    size = math.prod(shape) * dtype.itemsize
    memory = np.empty(size + _ALIGNMENT, np.uint8)
    return memory[-memory.ctypes.data % _ALIGNMENT :][:size].view(dtype).reshape(shape)
