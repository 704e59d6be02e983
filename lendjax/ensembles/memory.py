"""Keep an ensemble within the memory of the host and of its devices."""

import math
import threading
from collections.abc import Mapping

import jax
import numpy as np

from lendjax.devices.capacity import device_memory, host_memory, memory_limits
from lendjax.ensembles import cluster
from lendjax.ensembles.program import Columns, Launch, Program

_HEADROOM = 0.8  # of a device's free memory; the rest is for fragmentation


def require_room(size: int, columns: Mapping[str, jax.ShapeDtypeStruct]) -> None:
    """Refuse results that the host cannot hold."""
    each = sum(math.prod(column.shape) * column.dtype.itemsize for column in columns.values())
    room = host_memory() if jax.process_count() == 1 else _share_of_memory()
    if not cluster.least(size * each <= room):
        raise ValueError(
            f"The results of {size:,} games take {size * each / 2**30:,.1f} GiB "
            f"({size * each / 1e9:,.1f} GB), but this process has {room / 2**30:,.1f} GiB "
            "of memory. Ask for fewer games, or keep less of each."
        )


def _share_of_memory() -> float:
    """This process's share of memory. Each process holds the whole result, so they divide it."""
    limits = memory_limits()
    return min(np.array([*limits.values()]) / cluster.holders(limits))


def free_memory(device: jax.Device) -> float:
    """The bytes that a device can still give, or infinity if it does not say."""
    return device_memory(device) - (device.memory_stats() or {}).get("bytes_in_use", 0)


class Chunks:
    """Computes the chunk that starts at an index, in as many launches as memory requires."""

    def __init__(self, program: Program, size: int, chunk_size: int) -> None:
        self._program, self._size, self._chunk_size = program, size, chunk_size
        self._lock = threading.Lock()
        local = [d for d in program.devices if d.process_index == jax.process_index()]
        room = _HEADROOM * min(map(free_memory, local), default=math.inf)
        share = math.ceil(chunk_size / len(program.devices))
        while True:
            self._launch = program.compile(size, share)
            needed = self._launch.bytes
            share = cluster.least(share if needed <= room else max(int(share * room / needed), 1))
            if share == self._launch.share:
                break

    def __call__(self, first: int) -> Columns:
        stop, parts = min(first + self._chunk_size, self._size), []
        while first < stop:
            launch = self._launch
            try:
                numbers = launch(first)
            except jax.errors.JaxRuntimeError as error:
                # A process of a cluster cannot retry, because the others are waiting for it.
                alone = jax.process_count() == 1
                if "RESOURCE_EXHAUSTED" not in str(error) or launch.share == 1 or not alone:
                    raise
                self._halve(launch)
                continue
            parts.append({name: column[: stop - first] for name, column in numbers.items()})
            first += len(parts[-1]["converged"])
        return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}

    def _halve(self, launch: Launch) -> None:
        with self._lock:
            if self._launch is launch:
                self._launch = self._program.compile(self._size, launch.share // 2)
