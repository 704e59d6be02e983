"""Keep compiled programs between runs of the command. The library itself never does.

A program depends on padded sizes only: the banks' numbers and the network enter it as data.
"""

import os
import warnings
from contextlib import suppress
from pathlib import Path

_MOST_BYTES = 2**28
_offered = False


def offer() -> None:
    """Say that this process is the command's own, so that it may configure JAX as it likes."""
    global _offered
    _offered = os.environ.get("LENDJAX_NO_CACHE", "0") in ("", "0")


def allow() -> None:
    """Turn the cache on, for a command whose programs hold none of the user's numbers."""
    if not _offered or (folder := _private_folder()) is None:
        return
    import jax

    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_compilation_cache_max_size", _MOST_BYTES)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)


def silence() -> None:
    warnings.filterwarnings("ignore", "Error (reading|writing) persistent compilation cache")


def _private_folder() -> Path | None:
    with suppress(OSError, RuntimeError):
        given = os.environ.get("XDG_CACHE_HOME", "")
        folder = (Path(given) if os.path.isabs(given) else Path.home() / ".cache") / "lendjax"
        folder.mkdir(0o700, parents=True, exist_ok=True)
        return folder
    return None
