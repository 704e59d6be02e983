"""How many cores and how much memory a process may use."""

import math
import os
import platform
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path, PurePosixPath

import jax

_BOOT = Path("/proc/sys/kernel/random/boot_id")
_GROUPS = Path("/proc/self/cgroup")
_MOUNT = Path("/sys/fs/cgroup")


def device_memory(device: jax.Device) -> float:
    """The bytes that JAX may use on a device, or infinity if it does not say."""
    return (device.memory_stats() or {}).get("bytes_limit") or math.inf


def host_memory() -> float:
    """The bytes that this machine has, or fewer if a container or a job's limit allows less."""
    return min(memory_limits().values())


def memory_limits() -> dict[str, float]:
    """Each limit on memory, under a name that is the same for all processes that share it."""
    machine = platform.node()
    with suppress(OSError):  # unlike the host name, all containers on one machine share this
        machine = _BOOT.read_text()
    limits = {machine: math.inf}
    with suppress(AttributeError, ValueError, OSError):
        limits[machine] = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    for folder in _groups("memory"):
        for size in _numbers(folder, "memory.max") + _numbers(folder, "memory.limit_in_bytes"):
            limits[f"{machine} {folder.stat().st_ino}"] = size
    return limits


@cache  # this is asked for every large batch
def core_quota() -> float:
    """The cores' worth of time that a container or a job allows, or infinity."""
    counts = [math.inf]
    for folder in _groups("cpu"):
        quota = _numbers(folder, "cpu.max") or _numbers(
            folder, "cpu.cfs_quota_us", "cpu.cfs_period_us"
        )
        if len(quota) == 2:
            counts.append(math.ceil(quota[0] / quota[1]))
    return min(counts)


def _groups(controller: str) -> Iterator[Path]:
    """The folders of the process's control groups and of all above them, in either version.

    Slurm sets its limits some levels up. A container sees its own group at the root.
    """
    yield from (_MOUNT, _MOUNT / controller)
    with suppress(OSError, ValueError):
        for line in _GROUPS.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                group = PurePosixPath(path.lstrip("/"))
                yield from (_MOUNT / controllers / part for part in (group, *group.parents))


def _numbers(folder: Path, *names: str) -> list[int]:
    """The numbers in these files; none if one is missing, or says that there is no limit."""
    try:
        found = [int(word) for name in names for word in (folder / name).read_text().split()]
    except (OSError, ValueError):
        return []
    return found if all(number > 0 for number in found) else []
