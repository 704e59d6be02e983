"""Keep compiled programs between runs of the command. The library itself never does this.

The cache is a private folder. A command allows it only if its programs take the banks' numbers and
the network as data, so that none of them is stored. JAX's own cache setting is ignored.
"""

import hashlib
import platform
import re
import sys
from contextlib import suppress
from pathlib import Path

import lendjax
from lendjax import caches

_MOST_BYTES = 2**26  # per processor and set of versions
_MOST_FOLDERS = 4
_FAULT = re.compile(r"Error (reading|writing) persistent compilation cache|Cache value for key")

_own_process = False
_allowed = False
_folder: Path | None = None


def offer() -> None:
    """Declare that this process runs only the command, which may therefore configure JAX."""
    global _own_process
    _own_process = True


def allow() -> None:
    """Declare that this command's compiled programs hold none of the user's numbers."""
    global _allowed
    _allowed = caches.is_wanted()


def configure() -> None:
    """Give JAX the private folder or no cache at all, before any of the user's numbers is read."""
    global _folder
    if not _own_process:
        return
    import jax

    if _allowed:
        with suppress(OSError):  # without a cache, the command only takes longer
            _folder = _private_folder(jax.__version__)
    jax.config.update("jax_compilation_cache_dir", _folder and str(_folder))
    jax.config.update("jax_compilation_cache_max_size", _MOST_BYTES)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    # XLA's own caches for a GPU would be outside the size limit, and could not be repaired.
    jax.config.update("jax_persistent_cache_enable_xla_caches", "none")


def mends(warning: str) -> bool:
    """If `warning` reports a damaged or full cache, empty the cache and return true."""
    if _folder is None or not _FAULT.match(warning):
        return False
    with suppress(OSError):
        for entry in _folder.glob("*-*"):
            entry.unlink()
    return True


def _private_folder(jax_version: str) -> Path:
    facts = lendjax.__version__, jax_version, sys.version_info[:2], _processor()
    folder = caches.private_folder(hashlib.sha256(repr(facts).encode()).hexdigest()[:16])
    folder.touch()
    known = (path for path in folder.parent.iterdir() if re.fullmatch("[0-9a-f]{16}", path.name))
    caches.keep_newest(known, _MOST_FOLDERS)
    return folder


def _processor() -> tuple[str, ...]:
    """What identifies the processor. Machines that share a home folder may have different ones."""
    with suppress(OSError), open("/proc/cpuinfo") as facts:
        return tuple(
            sorted({x for x in facts if x.startswith(("model name", "flags", "Features"))})
        )
    return platform.machine(), platform.processor(), platform.node()
