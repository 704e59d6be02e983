"""Write files so that a crash or a full disk never leaves half of one."""

import os
import secrets
import shutil
import stat
import threading
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

DRAFT_PREFIX = ".lendjax-"  # hidden, so that readers of a Parquet folder pass over it
_REMOVALS = 100  # tries at a folder, to which another thread may still be adding files

_scratch: set[Path] = set()
_changing = threading.Lock()


@contextmanager
def scratch(path: Path) -> Iterator[Path]:
    """A file or folder that is removed when the block ends, or when the process is stopped."""
    _scratch.add(path)
    try:
        yield path
    finally:
        _remove(path)
        _scratch.discard(path)


@contextmanager
def scratch_folder(beside: Path) -> Iterator[Path]:
    """A private `scratch` folder next to a file, for a library's temporary files."""
    with scratch(_hidden(beside)) as folder:
        with _changing:
            folder.mkdir(0o700)
        yield folder


def _remove(path: Path) -> None:
    with suppress(OSError):
        path.unlink()
    for _ in range(_REMOVALS):
        if not os.path.isdir(path):
            break
        shutil.rmtree(path, ignore_errors=True)


@contextmanager
def together(paths: Sequence[Path], outdated: Sequence[Path] = ()) -> Iterator[list[Path]]:
    """Replace several files at once. Yields drafts, which become `paths` if the block succeeds.

    The `outdated` files are removed at the same time. If any file cannot be changed, none is.
    """
    with ExitStack() as stack:
        drafts = [stack.enter_context(scratch(_hidden(path))) for path in paths]
        old = {path: path.stat() for path in paths if path.exists()}
        with _changing:
            for draft, path in zip(drafts, paths, strict=True):
                draft.touch(0o600 if path in old else 0o666)
        yield drafts
        for draft, path in zip(drafts, paths, strict=True):
            with draft.open("rb+") as written:
                os.fsync(written.fileno())
            if path in old:  # keep the old file's permissions
                with suppress(OSError, AttributeError):
                    os.chown(draft, -1, old[path].st_gid)
                draft.chmod(stat.S_IMODE(old[path].st_mode))
        changes = {**dict(zip(paths, drafts, strict=True)), **dict.fromkeys(outdated)}
        # The last change is never undone, so it needs no spare.
        present = [path for path in list(changes)[:-1] if os.path.lexists(path)]
        spares = {path: stack.enter_context(_spare(path)) for path in present}
        with _changing:
            _swap(changes, spares)


def _hidden(path: Path) -> Path:
    return path.with_name(f"{DRAFT_PREFIX}{secrets.token_hex(8)}.tmp")


@contextmanager
def _spare(path: Path) -> Iterator[Path]:
    """A second name for a file, or a copy, from which it can be put back."""
    with scratch(_hidden(path)) as spare:
        with naming(path):
            if not _linked(path, spare):
                spare.touch(0o600)
                shutil.copy2(path, spare)
        yield spare


def _linked(path: Path, name: Path) -> bool:
    if os.name == "nt":  # there, no name of a file that is open could be removed again
        return False
    try:
        os.link(path, name, follow_symlinks=False)
    except (OSError, NotImplementedError):
        return False
    return True


def _swap(changes: dict[Path, Path | None], spares: dict[Path, Path]) -> None:
    """Replace or remove each path. If one fails, restore them all."""

    def put(path: Path, file: Path | None) -> None:
        if file is None:
            path.unlink(missing_ok=True)
        else:
            file.replace(path)

    with ExitStack() as undo:
        for path, file in changes.items():
            with naming(path):
                put(path, file)
            undo.callback(put, path, spares.get(path))
        undo.pop_all()


@contextmanager
def naming(path: Path) -> Iterator[None]:
    """Let an error name `path` rather than its draft, and say what to do if it is locked."""
    try:
        yield
    except PermissionError as error:
        raise PermissionError(
            error.errno,
            "It is locked or protected, so no file was changed. If it is open in Excel or another "
            "program, close it and try again",
            str(path),
        ) from error
    except OSError as error:
        raise OSError(error.errno, error.strerror or str(error), str(path)) from error


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Replace one file, as `together` does."""
    with together([path]) as (draft,):
        yield draft


def give_up() -> None:
    """Remove all drafts and block new ones, because the process is about to end."""
    _changing.acquire()
    for path in list(_scratch):
        _remove(path)


def protect(inputs: Iterable[Path], outputs: Iterable[Path]) -> None:
    """Raise if any of `outputs` is a folder, or is the same file as an input."""
    existing = [path for path in inputs if path.exists()]
    for output in outputs:
        if output.is_dir():
            raise ValueError(f"{output} is a folder, so no file can be written there.")
        if output.exists() and any(output.samefile(path) for path in existing):
            raise ValueError(f"{output} is an input and will not be replaced. Write elsewhere.")
