"""The private folders in which compiled code is kept between runs."""

import os
import shutil
from collections.abc import Iterable
from pathlib import Path


def is_wanted() -> bool:
    return os.environ.get("LENDJAX_NO_CACHE", "0") in ("", "0")


def private_folder(name: str) -> Path:
    """A folder of the user's cache that nobody else can write to. Raises `OSError` otherwise."""
    given = os.environ.get("XDG_CACHE_HOME", "")
    root = Path(given if os.path.isabs(given) else os.path.expanduser("~/.cache"), "lendjax")
    if not root.is_absolute():
        raise FileNotFoundError("This user has no home folder.")
    for path in (root, root / name):
        path.mkdir(0o700, parents=True, exist_ok=True)
        # The cache holds machine code, so whoever can write to it can act as this user.
        if hasattr(os, "getuid") and path.stat().st_uid != os.getuid():
            raise PermissionError(path)
        if hasattr(os, "getuid") and path.stat().st_mode & 0o077:
            path.chmod(0o700)
    return root / name


def keep_newest(entries: Iterable[Path], count: int) -> None:
    """Remove all but the newest `count` of these files or folders."""
    for stale in sorted(entries, key=lambda path: -path.stat().st_mtime)[count:]:
        if stale.is_dir():
            shutil.rmtree(stale, ignore_errors=True)
        else:
            stale.unlink(missing_ok=True)
