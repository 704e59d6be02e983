"""Write files so that a crash or a full disk never leaves half of one."""

import os
import secrets
import stat
import threading
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

DRAFT_PREFIX = ".lendjax-"  # hidden, so that readers of a Parquet folder pass over it

_scratch: set[Path] = set()
_changing = threading.Lock()


@contextmanager
def scratch(path: Path) -> Iterator[Path]:
    """A file that is removed when the block ends, or when the process gives up."""
    _scratch.add(path)
    try:
        yield path
    finally:
        _scratch.discard(path)
        with suppress(OSError):
            path.unlink()


@contextmanager
def together(paths: Sequence[Path], outdated: Sequence[Path] = ()) -> Iterator[list[Path]]:
    """Drafts to write to, which take the places of `paths` once the block has succeeded."""
    with ExitStack() as stack:
        names = (path.with_name(f"{DRAFT_PREFIX}{secrets.token_hex(8)}.tmp") for path in paths)
        drafts = [stack.enter_context(scratch(name)) for name in names]
        old = {path: path.stat() for path in paths if path.exists()}
        with _changing:
            for draft, path in zip(drafts, paths, strict=True):
                draft.touch(0o600 if path in old else 0o666)
        yield drafts
        for draft, path in zip(drafts, paths, strict=True):
            with draft.open("rb+") as written:
                os.fsync(written.fileno())
            if path in old:  # whoever could read it before, and nobody else
                with suppress(OSError, AttributeError):
                    os.chown(draft, -1, old[path].st_gid)
                draft.chmod(stat.S_IMODE(old[path].st_mode))
        with _changing:
            for draft, path in zip(drafts, paths, strict=True):
                draft.replace(path)
            for path in outdated:
                path.unlink(missing_ok=True)


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """`together`, for one file."""
    with together([path]) as (draft,):
        yield draft


def give_up() -> None:
    """Remove all drafts, and let no thread start or finish another: the process is about to end."""
    _changing.acquire()
    for path in list(_scratch):
        with suppress(OSError):
            path.unlink()


def protect(inputs: Iterable[Path], outputs: Iterable[Path]) -> None:
    """Raise if writing any of `outputs` would replace a folder, or an input by any name."""
    existing = [path for path in inputs if path.exists()]
    for output in outputs:
        if output.is_dir():
            raise ValueError(f"{output} is a folder, so no file can be written there.")
        if output.exists() and any(output.samefile(path) for path in existing):
            raise ValueError(f"{output} is an input and will not be replaced. Write elsewhere.")
