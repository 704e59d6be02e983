"""The sources of the compiled libraries, and their hash. `CMakeLists.txt` runs this as a script."""

import hashlib
from functools import cache
from pathlib import Path

_HERE = Path(__file__).parent


def _sources() -> list[str]:
    found = [*_HERE.glob("*.h"), *_HERE.glob("*/*.cc"), *_HERE.glob("*/*.h")]
    return sorted(path.relative_to(_HERE).as_posix() for path in found)


@cache
def source_hash() -> str:
    """A library's name holds this, so the loader never takes a stale one."""
    digests = (hashlib.sha256((_HERE / name).read_bytes()).hexdigest() for name in _sources())
    return hashlib.sha256("".join(digests).encode()).hexdigest()[:12]


if __name__ == "__main__":
    print(source_hash(), *_sources(), sep=";", end="")
