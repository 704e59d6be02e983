"""A run's folder: a manifest, and one Parquet file per finished chunk."""

import errno
import hashlib
import json
import os
import re
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

import filelock
import jax
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from lendjax.devices.batching import default_device
from lendjax.ensembles.program import Columns, Roles
from lendjax.files import DRAFT_PREFIX, atomic, scratch
from lendjax.native import loader
from lendjax.native.cuda import compiler, gpu
from lendjax.native.sources import source_hash

FORMAT_VERSION = 1
MANIFEST = "_manifest.json"  # the underscore hides it from readers of a Parquet folder
_NO_LOCKS = errno.ENOSYS, errno.ENOLCK, errno.ENOTSUP, errno.EOPNOTSUPP  # as on Lustre or NFS
# What macOS, Windows and KDE leave in a folder that was only looked at.
_CLUTTER = re.compile(
    r"(?i)\.DS_Store|\._.*|\.localized|Icon\r|desktop\.ini|Thumbs\.db|\.directory"
)


def describe(results: Columns, key: np.ndarray, solver: str, program: str) -> dict:
    """The part of a manifest that tells one run from another."""
    return {
        "size": len(results["converged"]),
        "key": key.tolist(),
        "solver": solver,
        "columns": {
            name: {"dtype": column.dtype.name, "shape": list(column.shape[1:])}
            for name, column in results.items()
        },
        "program": program,
        "software": _software(),
    }


def _software() -> str:
    """What else the hash of a program depends on."""
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    code = hashlib.sha256(b"".join(path.read_bytes() for path in sources)).hexdigest()[:16]
    path = f"kernel {source_hash()}" if loader.state().instructions else "pure JAX"
    if gpu.state():
        path += f", CUDA kernel {compiler.digest()}"
    return f"lendjax {code}, {path}, jax {jax.__version__}, {default_device().platform}"


@dataclass(frozen=True)
class Store:
    folder: Path
    chunk_size: int
    same_program: bool  # whether the programs' hashes could be compared, and agree

    @classmethod
    @contextmanager
    def open(cls, folder: Path, run: dict, chunk_size: int) -> Iterator["Store"]:
        """Start a run in an empty folder, or return to the same run with its own chunk size."""
        if folder.exists() and not folder.is_dir():
            raise ValueError(f"{folder} is a file, but a run needs a folder.")
        folder.mkdir(parents=True, exist_ok=True)
        with _locked(folder):
            yield cls._enter(folder, run, chunk_size)

    @classmethod
    def _enter(cls, folder: Path, run: dict, chunk_size: int) -> "Store":
        if not (folder / MANIFEST).exists():
            if not all(map(_is_clutter, folder.iterdir())):
                raise ValueError(f"{folder} holds files but no run. Choose a new or empty folder.")
            manifest = {"format_version": FORMAT_VERSION, "chunk_size": chunk_size, **run}
            with atomic(folder / MANIFEST) as draft:
                draft.write_text(json.dumps(manifest, indent=2) + "\n", encoding="utf-8")
        stored = _read_manifest(folder)
        for field in ("size", "key", "solver", "columns"):
            if stored[field] != run[field]:
                raise _different(folder, f"it has {field} {stored[field]}, not {run[field]}")
        # Another version of the software hashes the same program differently. In that case only
        # `check` can tell whether the runs are the same.
        comparable = stored["software"] == run["software"]
        if comparable and stored["program"] != run["program"]:
            raise _different(folder, "it drew or summarised its games differently")
        return cls(folder, stored["chunk_size"], comparable)

    def path(self, first: int) -> Path:
        return self.folder / f"games-{first:010d}.parquet"

    def write(self, first: int, chunk: Columns) -> None:
        count = len(chunk["converged"])
        columns = {"game": np.arange(first, first + count), **chunk}
        table = pa.table({name: _to_arrow(column) for name, column in columns.items()})
        with atomic(self.path(first)) as draft:
            pq.write_table(table, draft, use_dictionary=False, write_page_checksum=True)

    def load(self, results: Columns) -> np.ndarray:
        """Fill `results` with the chunks that are there and whole. Returns which those are."""
        size = len(results["converged"])
        return np.array([self._load(first, results) for first in range(0, size, self.chunk_size)])

    def _load(self, first: int, results: Columns) -> bool:
        stop = min(first + self.chunk_size, len(results["converged"]))
        try:
            with pq.ParquetFile(self.path(first), page_checksum_verification=True) as file:
                table = file.read()
            for name, column in results.items():
                column[first:stop] = _from_arrow(table[name]).reshape(column[first:stop].shape)
            return np.array_equal(table["game"].to_numpy(), np.arange(first, stop))
        except (OSError, KeyError, ValueError, pa.ArrowException):
            return False

    def check(self, differing: set[str], unsteady: set[str], roles: Roles) -> None:
        """Refuse the folder unless rounding explains why these stored columns are `differing`.

        Columns such as `steps` change with rounding alone, and on a GPU some are `unsteady` even
        between fresh runs. They may disagree, as long as another column or the hash shows a match.
        """
        answers, diagnostics = roles
        vouched = (answers | diagnostics) - differing or (unsteady and self.same_program)
        if wrong := differing - diagnostics - unsteady if vouched else differing:
            raise _different(self.folder, f'its "{min(wrong)}" is not what this call computes')
        warnings.warn(
            f"{self.folder} agrees with this call, except in {sorted(differing)}. These columns "
            "can change with rounding alone, so the stored values are kept.",
            RuntimeWarning,
            stacklevel=2,
        )

    def sweep(self) -> None:
        """Remove the drafts that a killed run left."""
        for draft in self.folder.glob(f"{DRAFT_PREFIX}*.tmp"):
            with suppress(OSError):  # it may be another user's
                draft.unlink()


def _is_clutter(path: Path) -> bool:
    return path.name.startswith(DRAFT_PREFIX) or bool(_CLUTTER.fullmatch(path.name))


@contextmanager
def _locked(folder: Path) -> Iterator[None]:
    """Hold the system's lock on a file in `folder`. It ends with the process, even a killed one."""
    path = folder / f"{DRAFT_PREFIX}lock"
    shared = folder.stat().st_mode & 0o666 | 0o600  # whoever may write in the folder may lock it
    with ExitStack() as stack:
        try:
            # The fallback is a marker file, which would outlive a killed run.
            lock = filelock.FileLock(path, timeout=0, mode=shared, fallback_to_soft=False)
            stack.enter_context(lock)
            stack.enter_context(scratch(path))
        except filelock.Timeout:
            raise ValueError(
                f"{folder} is in use by another run. Wait for it, or choose another folder."
            ) from None
        except OSError as error:
            if error.errno in _NO_LOCKS:
                stack.enter_context(scratch(path))
                warnings.warn(
                    f"The file system of {folder} has no locks, so a second run would not be "
                    "refused. Start no other run in this folder until this one ends.",
                    RuntimeWarning,
                    stacklevel=1,
                )
            elif error.errno not in (errno.EACCES, errno.EROFS):
                raise
            elif path.exists() and os.access(folder, os.W_OK):  # else the folder is only read
                raise ValueError(
                    f"{folder} is in use by another run, whose lock you may not open. Wait for it, "
                    f"or choose another folder. If that run has ended, delete {path}."
                ) from None
        yield


def _read_manifest(folder: Path) -> dict:
    try:
        stored = json.loads((folder / MANIFEST).read_text(encoding="utf-8"))
        version = stored["format_version"]
        if version == FORMAT_VERSION:
            fields = "chunk_size", "size", "key", "solver", "columns", "program", "software"
            return {field: stored[field] for field in fields}
    except (ValueError, KeyError, TypeError) as error:
        raise ValueError(f"{folder / MANIFEST} is damaged ({error!r}). Use a new folder.") from None
    raise ValueError(
        f"{folder} has format version {version}, but this lendjax reads version {FORMAT_VERSION}. "
        "Upgrade lendjax."
    )


def _different(folder: Path, reason: str) -> ValueError:
    return ValueError(
        f"{folder} holds a different run: {reason}. Choose another folder, or repeat that call."
    )


def _to_arrow(column: np.ndarray) -> pa.Array:
    values = pa.array(column.ravel())
    for width in column.shape[:0:-1]:
        values = pa.FixedSizeListArray.from_arrays(values, width)
    return values


def _from_arrow(column: pa.ChunkedArray) -> np.ndarray:
    values = column.combine_chunks()
    while values.type.num_fields:
        values = values.flatten()
    return values.to_numpy(zero_copy_only=False)
