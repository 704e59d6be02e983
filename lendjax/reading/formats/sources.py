"""Open a table's source as sheets: unpack any archive, and tell a file's kind by its bytes."""

import gzip
import io
import os
import re
import zipfile
import zlib
from collections.abc import Sequence
from pathlib import Path
from typing import IO, TypeAlias

import pandas as pd

from lendjax.reading.formats import delimited, frames
from lendjax.reading.formats.grids import Grid
from lendjax.reading.formats.sheet import too_large
from lendjax.text import printable, quoted, tell

Source: TypeAlias = str | os.PathLike[str] | pd.DataFrame
Sheet: TypeAlias = delimited.Delimited | Grid | frames.TypedSheet

_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError)
_MARKUP = re.compile(r"(?i)\s*(<(!doctype|!--|\?xml|html|head|body|table|meta|div|style)\b|mime-v)")
_DEEPEST = 3
_WORKBOOK_PARTS = {"[Content_Types].xml", "xl/workbook.xml", "content.xml"}
_WORKBOOK = r"(?i)\.(xls[xm]?|ods)$"
_CLUTTER = r"(?i)(^|/)(__MACOSX/|\.(?!\.?/)|thumbs\.db$)|/$"
_TABLE = r"(?i)\.([ct]sv|xls[xm]?|ods|parquet|dta)(\.gz)?$"
_PAPERWORK = r"(?i)(^|/)(readme|licen[cs]e(?!d)|metadata)[^/]*$|\.(pdf|md|html?|docx?|json)$"


def load(source: Source, what: str, encoding: str | None) -> tuple[str, Sequence[Sheet]]:
    """The name for messages, and the sheets."""
    if isinstance(source, pd.DataFrame):
        return f"The {what} DataFrame", [frames.TypedSheet.of(source)]
    name, content = _unpacked(Path(source))
    if content.startswith(b"PAR1") and b"\0" in content[:4096]:
        return name, [frames.parquet(name, content)]
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return name, _workbook(name, content)
    if content.startswith(b"<stata_dta>") or re.search(r"(?i)\.dta(\.gz)?$", name):
        return name, [frames.stata(name, content)]
    text = delimited.decoded(name, content, encoding)
    if _MARKUP.match(text) or "\0" in text:
        kind = "a web page or an XML file" if _MARKUP.match(text) else "damaged, or not a table"
        raise ValueError(f"{name} is {kind}. Save it from a spreadsheet program as .xlsx or CSV.")
    return name, [delimited.Delimited(name, text)]


def _workbook(name: str, content: bytes) -> list[Grid]:
    from lendjax.reading.formats import ods, xls, xlsx  # their parsers are slow to import

    try:
        if not content.startswith(b"PK"):
            return xls.read(content)
        archive = zipfile.ZipFile(io.BytesIO(content))
        too_large(name, sum(entry.file_size for entry in archive.infolist()))
        is_ods = "content.xml" in archive.namelist()
        return ods.read(name, archive) if is_ods else xlsx.read(name, content, archive)
    except (KeyboardInterrupt, SystemExit, MemoryError):
        raise
    except BaseException as error:  # three parsers, each with errors of its own, and Rust's panics
        if isinstance(error, ValueError) and str(error).startswith(name):
            raise
        problem = (
            f"it is damaged, locked by a password, or of another kind ({printable(error, 60)})"
        )
        remedy = "Save it again as .xlsx, from the program that made it."
        raise ValueError(f"{name} is not a readable workbook: {problem}. {remedy}") from None


def _unpacked(path: Path) -> tuple[str, bytes]:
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
            elif member := _only_member(name, content):
                name = f"{name}/{printable(member, 60)}"
                with zipfile.ZipFile(io.BytesIO(content)).open(member) as packed:
                    content = _read(name, packed)
        except _DAMAGE as error:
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
    if not content.startswith((b"PK\x03\x04", b"PK\x05\x06")) or re.search(_WORKBOOK, name):
        return None
    members = zipfile.ZipFile(io.BytesIO(content)).namelist()
    if _WORKBOOK_PARTS & set(members):
        return None
    files = [member for member in members if not re.search(_CLUTTER, member)]
    tables = [member for member in files if not re.search(_PAPERWORK, member)]
    tables = tables or [member for member in files if re.search(_TABLE, member)]
    if len(tables) != 1:
        found = f"several tables: {quoted(tables)}" if tables else "no table"
        raise ValueError(f"{name} holds {found}. Unpack it, and name the file to read.")
    if others := [member for member in files if member not in tables]:
        tell(f"{name}: {quoted(tables)} was read, and not {quoted(others)}.")
    return tables[0]
