"""How much memory a process may use."""

import math
import os
import platform
from collections.abc import Iterator
from contextlib import suppress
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
    for folder in _groups():
        for name in ("memory.max", "memory.limit_in_bytes"):
            with suppress(OSError, ValueError):  # the file is missing, or says "max"
                if (size := int((folder / name).read_text())) > 0:
                    limits[f"{machine} {folder.stat().st_ino}"] = size
    return limits


def _groups() -> Iterator[Path]:
    """The folders of the process's control groups and of all above them, in either version.

    Slurm sets its limits some levels up. A container sees its own group at the root.
    """
    yield from (_MOUNT, _MOUNT / "memory")
    with suppress(OSError, ValueError):
        for line in _GROUPS.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or "memory" in controllers.split(","):
                group = PurePosixPath(path.lstrip("/"))
                yield from (_MOUNT / controllers / part for part in (group, *group.parents))
