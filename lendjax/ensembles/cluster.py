"""Keep several processes in step while only the first one touches the disk."""

import hashlib
from collections.abc import Callable, Collection, Mapping
from typing import TypeVar

import jax
import numpy as np
from jax.experimental import multihost_utils

T = TypeVar("T")

_PIECE_BYTES = 2**24  # data is sent through the devices, where a whole column may not fit


def is_leader() -> bool:
    return jax.process_index() == 0


def from_leader(values: np.ndarray) -> np.ndarray:
    """The first process's `values`, bit for bit, on every process."""
    if jax.process_count() == 1:
        return values
    octets = np.ascontiguousarray(values).reshape(-1).view(np.uint8)
    shared = np.empty_like(octets)
    for first in range(0, octets.size, _PIECE_BYTES):
        piece = slice(first, first + _PIECE_BYTES)
        shared[piece] = multihost_utils.broadcast_one_to_all(octets[piece])
    return shared.view(values.dtype).reshape(values.shape)


def on_leader(action: Callable[[], T]) -> T | None:
    """Run `action` on the first process. If it fails, all raise, and none is left waiting."""
    try:
        result = action() if is_leader() else None
    except Exception:
        from_leader(np.array(False))
        raise
    if not from_leader(np.array(True)):
        raise RuntimeError("Process 0 could not use the run's folder; its own error says why.")
    return result


def least(value: int) -> int:
    """The smallest of all processes' values."""
    if jax.process_count() == 1:
        return value
    return int(np.min(multihost_utils.process_allgather(np.int32(value))))


def holders(names: Collection[str]) -> np.ndarray:
    """For each of this process's `names`, how many processes have it."""
    most = -least(-len(names))
    everyone = _everyones_hashes([*names, *[None] * (most - len(names))])
    own = everyone[jax.process_index(), : len(names)]
    return np.array([np.all(everyone == name, axis=2).sum() for name in own])


def _everyones_hashes(values: Collection[object]) -> np.ndarray:
    """The bytes of a hash for each process and value. All processes must give as many values."""
    hashes = b"".join(hashlib.sha256(repr(value).encode()).digest() for value in values)
    own = np.frombuffer(hashes, np.uint8).reshape(len(values), -1)
    return np.asarray(multihost_utils.process_allgather(own))


def require_same(facts: Callable[[], Mapping[str, object]]) -> None:
    """Raise on all processes unless they have the same `facts`. One process skips this."""
    if jax.process_count() == 1:
        return
    known = facts()
    everyone = _everyones_hashes(known.values())
    if (apart := (everyone != everyone[0]).any(axis=2)).any():
        process = int(np.argmax(apart.any(axis=1)))
        names = " and ".join(name for name, odd in zip(known, apart[process], strict=True) if odd)
        raise ValueError(
            f"Every process must make the same call, but processes 0 and {process} "
            f"differ in their {names}."
        )
