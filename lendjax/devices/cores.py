"""Share a batch out over the CPU cores that the process may use.

XLA runs a loop over small games on one core. But a compiled call releases Python's lock, so threads
can run *pieces* of the batch side by side. Every piece runs the same code, so the result does not
depend on the number of cores.
"""

import math
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

import jax
import numpy as np
from jax.sharding import Sharding
from jaxtyping import PyTree
from loky import cpu_count

from lendjax.devices.batching import Load

T = TypeVar("T")

# Work is counted in numbers that are read once. A core reads 2**20 of them in a few milliseconds.
_LOOP_COST = 8  # an iterative solver counts as reading each number this many times
_LEAST_WORK = 2**20  # a smaller batch is not shared out
_MOST_WORK = 2**23  # per piece, so that its results are small enough to reuse their memory
_ALIGNMENT = 64  # JAX adopts a NumPy array without a copy only if it starts on such a boundary


def piece_size(games: int, block: int, load: Load) -> int:
    """How many games a core takes at a time, or zero if one call is quicker."""
    work = games * max(load.numbers, 64) * (1 if load.kind == "formula" else _LOOP_COST)
    if work < _LEAST_WORK or games < 2 * block:
        return 0
    workers = cpu_count()  # a single core takes pieces too, so that it runs the same code
    pieces = workers * math.ceil(work / (workers * _MOST_WORK))
    return min(math.ceil(games / (pieces * block)), games // block) * block


def in_order(
    work: Callable[[int], T], firsts: Iterable[int], threads: int
) -> Iterator[tuple[int, T]]:
    """Yield each of `firsts` with `work(first)`, in order, while threads work on the next ones.

    With no threads, the caller's own does the work. `Executor.map` would run ahead of a slow disk,
    and hold the results of every waiting chunk.
    """
    if not threads:
        yield from ((first, work(first)) for first in firsts)
        return
    x64 = jax.enable_x64.value  # a caller's `with jax.enable_x64()` does not reach other threads

    def in_thread(first: int) -> tuple[int, T]:
        with jax.enable_x64(x64):
            return first, work(first)

    pending: deque[Future] = deque()
    pool = ThreadPoolExecutor(threads)
    try:
        for first in firsts:
            pending.append(pool.submit(in_thread, first))
            if len(pending) > threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


def assemble(
    piece: Callable[[np.int32], PyTree], like: PyTree, batch: tuple[int, ...], home: Sharding | None
) -> PyTree:
    """Compute a batch's results piece by piece, on all cores.

    `piece(first)` gives the results from the game `first` on, with the shapes of `like`.
    """
    games = math.prod(batch)
    shapes, structure = jax.tree.flatten(like)
    size = shapes[0].shape[0]
    results = [_empty((games, *shape.shape[1:]), shape.dtype) for shape in shapes]

    def fill(first: int) -> None:
        start = min(first, games - size)  # the last piece overlaps its neighbour, to keep its shape
        with jax.transfer_guard("allow"):  # the host and a CPU device share their memory
            for whole, part in zip(results, jax.tree.leaves(piece(np.int32(start))), strict=True):
                whole[first : start + size] = np.asarray(part)[first - start :]

    list(in_order(fill, range(0, games, size), threads=cpu_count()))
    shaped = [whole.reshape(*batch, *whole.shape[1:]) for whole in results]
    return jax.tree.unflatten(structure, jax.device_put(shaped, home, may_alias=True))


def _empty(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    size = math.prod(shape) * dtype.itemsize
    memory = np.empty(size + _ALIGNMENT, np.uint8)
    return memory[-memory.ctypes.data % _ALIGNMENT :][:size].view(dtype).reshape(shape)
