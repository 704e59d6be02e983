"""Open a workbook of any kind."""

import io
import zipfile

from lendjax.reading.formats.containers import too_large
from lendjax.reading.formats.grids import Grid
from lendjax.text import printable

SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")


def read(name: str, content: bytes) -> list[Grid]:
    try:
        grids = _grids(name, content)
    except (KeyboardInterrupt, SystemExit, MemoryError):
        raise
    except BaseException as error:  # three parsers, each with errors of its own, and Rust's panics
        if isinstance(error, ValueError) and str(error).startswith(name):
            raise
        raise ValueError(
            f"{name} is not a readable workbook: it is damaged, or locked by a password "
            f"({printable(error, 60)}). Save it again from the program that made it."
        ) from None
    for grid in grids:
        grid.name = f'{name}, sheet "{printable(grid.tab)}"' if len(grids) > 1 else name
    return grids


def _grids(name: str, content: bytes) -> list[Grid]:
    from lendjax.reading.formats import ods, xls, xlsx  # their parsers are slow to import

    if not content.startswith(b"PK"):
        return xls.read(content)
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        too_large(name, sum(entry.file_size for entry in archive.infolist()))
        if "content.xml" in archive.namelist():
            return ods.read(name, archive)
        return xlsx.read(name, content, archive)
