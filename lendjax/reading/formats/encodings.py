"""Bytes into text."""

import codecs
import io
import re
from itertools import islice

from lendjax.reading.formats.sheet import tell

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = [f"cp{page}" for page in (1252, 1250, 1251, 1253, 1254, 1257, 932, 936, 949, 950)]


def decode(name: str, content: bytes, encoding: str | None) -> str:
    marked = next((codec for mark, codec in _MARKS if content.startswith(mark)), None)
    head = content[:4096]
    if not marked and not encoding and head.count(0) > len(head) / 4:
        marked = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        text = content.decode(marked or encoding or "utf-8")
    except LookupError:
        raise ValueError(f'"{encoding}" is not an encoding. Try utf-8 or cp1252.') from None
    except UnicodeError as error:
        if marked or encoding:
            raise ValueError(f"{name} is not in {marked or encoding}: {error}.") from None
        text = "\0" if b"\0" in content else _decode_code_page(name, content)
    if "\0" in text:
        raise ValueError(
            f"{name} is not a CSV, TSV, Excel, Parquet or Stata file. Is it damaged, or "
            "compressed other than by zip or gzip?"
        )
    return text


def _decode_code_page(name: str, content: bytes) -> str:
    foreign = (line for line in io.BytesIO(content) if not line.isascii())
    sample = b"".join(islice(foreign, 2000))
    mixed = sample.decode("utf-8", "replace")
    if len(re.findall(r"[^\x00-\x7f\ufffd]", mixed)) > mixed.count("\ufffd"):
        text = content.decode("utf-8", "surrogateescape")
        row = re.split("[\udc80-\udcff]", text, maxsplit=1)[0].count("\n") + 1
        raise ValueError(
            f"{name}, row {row}: a character is not UTF-8, as the rest of the file is. "
            "Type it again, or name the encoding with `encoding`."
        )
    import charset_normalizer

    guesses = charset_normalizer.from_bytes(sample, cp_isolation=_CODE_PAGES)
    pages = [guess.encoding for guess in guesses]
    # A few accents among Latin letters fit many pages alike, and the Western one is the commonest.
    if not re.search(rb"[\x80-\xff]{3}", sample):
        pages.insert(0, "cp1252")
    for page in [*pages, "cp1252"]:
        try:
            text = content.decode(page)
        except UnicodeError:
            continue
        tell(f"{name} is not UTF-8, and was read as {page}. If names look wrong, set `encoding`.")
        return text
    raise ValueError(f"{name} is in an unknown encoding. Set `encoding`, or save it as UTF-8.")
