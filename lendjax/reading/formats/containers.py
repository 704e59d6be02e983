"""Load a file's bytes, unpacking a zip or gzip archive, within a limit on size."""

import gzip
import io
import re
import zipfile
import zlib
from pathlib import Path
from typing import IO

from lendjax.reading.formats.sheet import tell
from lendjax.text import printable, quoted

MOST_BYTES = 2**30
DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError, NotImplementedError)

_DEEPEST = 3
_WORKBOOK_PARTS = {"[Content_Types].xml", "xl/workbook.xml", "xl/workbook.bin", "content.xml"}
_WORKBOOK = re.compile(r"(?i)\.(xls[xmb]?|ods)$")
_CLUTTER = re.compile(r"(?i)(^|/)(__MACOSX/|\.(?!\.?/)|thumbs\.db$)|/$")
_TABLE = re.compile(r"(?i)\.([ct]sv|xls[xmb]?|ods|parquet|dta)(\.gz)?$")
_PAPERWORK = re.compile(
    r"(?i)(^|/)(readme|licen[cs]e(?!d)|metadata)[^/]*$|\.(pdf|md|html?|docx?|json)$"
)


def too_large(source: str, size: int) -> None:
    if size > MOST_BYTES:
        raise ValueError(
            f"{source} unpacks to {size / 2**30:.1f} GiB or more, above the limit of 1 GiB. "
            "Split it, or leave out the columns that are not needed."
        )


def load(path: Path) -> tuple[str, bytes]:
    """The name for messages, and the content."""
    name = str(path)
    if not path.exists() or path.is_dir():
        raise ValueError(f"{name} {'is a folder' if path.exists() else 'does not exist'}.")
    too_large(name, path.stat().st_size)
    with path.open("rb") as file:
        content = _read(name, file)
    for _ in range(_DEEPEST):
        try:
            if content.startswith(b"\x1f\x8b"):
                content = _read(name, gzip.GzipFile(fileobj=io.BytesIO(content)))  # type: ignore[arg-type]
            elif content.startswith(b"PK") and (member := _only_member(name, content)):
                with zipfile.ZipFile(io.BytesIO(content)).open(member) as packed:
                    name = f"{name}/{printable(member, 60)}"
                    content = _read(name, packed)
        except DAMAGE as error:
            problem = f"is a damaged or locked compressed file ({error})"
            raise ValueError(f"{name} {problem}. Download it again.") from None
    return name, content


def _read(name: str, file: IO[bytes]) -> bytes:
    parts, size = [], 0
    while part := file.read(2**24):
        too_large(name, size := size + len(part))
        parts.append(part)
    return b"".join(parts)


def _only_member(name: str, content: bytes) -> str | None:
    """The table in a zip file, or `None` if the file is not that kind of archive."""
    if not content.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return None
    try:
        members = zipfile.ZipFile(io.BytesIO(content)).namelist()
    except zipfile.BadZipFile:
        if name.lower().endswith(".zip"):
            raise
        return None
    if _WORKBOOK_PARTS & set(members) or _WORKBOOK.search(name):
        return None
    files = [member for member in members if not _CLUTTER.search(member)]
    tables = [member for member in files if not _PAPERWORK.search(member)]
    tables = tables or list(filter(_TABLE.search, files))
    if len(tables) != 1:
        found = f"several tables: {quoted(tables)}" if tables else "no table"
        raise ValueError(f"{name} holds {found}. Unpack it, and name the file to read.")
    if others := [member for member in files if member not in tables]:
        tell(f"{name}: {quoted(tables)} was read, and not {quoted(others)}.")
    return tables[0]
