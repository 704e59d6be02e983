"""Compile a variant of the kernel with NVRTC, which needs no card, and keep it between runs."""

import ctypes
import hashlib
from collections.abc import Sequence
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from lendjax import caches, files
from lendjax.devices.forms import Refusal

SOURCES = Path(__file__).parent
_OPTIONS = "--std=c++17", "--device-as-default-execution-space", "--fmad=false", "--minimal"
_MOST_KEPT = 200  # kernels, of about 100 kB each


@cache
def nvrtc_version() -> str:
    """Load NVRTC. Raises `Refusal` if it is not installed."""
    try:
        from cuda import pathfinder
        from cuda.bindings import nvrtc

        version = "{}.{}".format(*_checked(nvrtc.nvrtcVersion()))
        # NVRTC 13.0 does not look beside itself for this part, and JAX loads it without.
        folder = Path(pathfinder.load_nvidia_dynamic_lib("nvrtc").abs_path or "").parent
        for builtins in folder.glob(f"libnvrtc-builtins.so.{version}"):
            ctypes.CDLL(str(builtins))
    except (ImportError, OSError, RuntimeError) as error:
        cause = str(error).partition("\n")[0]
        raise Refusal(f'NVRTC is missing, which pip install ".[cuda]" brings: {cause}') from None
    return version


@cache
def cubin(source: str, architecture: int) -> bytes:
    """Machine code for one architecture. A driver would refuse PTX that is newer than itself."""
    name = digest(source, architecture, nvrtc_version(), _OPTIONS)
    with suppress(OSError):
        stored = _path(name).read_bytes()
        if hashlib.sha256(stored[32:]).digest() == stored[:32]:
            return stored[32:]
    image = compile_now(source, architecture)[0]
    with suppress(OSError):  # without a cache, the next run only takes longer
        with files.atomic(_path(name)) as draft:
            draft.write_bytes(hashlib.sha256(image).digest() + image)
        caches.keep_newest(draft.parent.glob("*.cubin"), _MOST_KEPT)
    return image


def compile_now(source: str, architecture: int, options: Sequence[str] = ()) -> tuple[bytes, str]:
    """The machine code, and the compiler's log."""
    from cuda.bindings import nvrtc

    flags = [*_OPTIONS, f"--gpu-architecture=sm_{architecture}", f"-I{SOURCES}", *options]
    (program,) = _checked(nvrtc.nvrtcCreateProgram(source.encode(), b"kernel.cu", 0, [], []))

    def fetched(size_of: Any, get: Any) -> bytearray:
        content = bytearray(*_checked(size_of(program)))
        _checked(get(program, content))
        return content

    try:
        (failed,) = nvrtc.nvrtcCompileProgram(program, len(flags), list(map(str.encode, flags)))
        log = fetched(nvrtc.nvrtcGetProgramLogSize, nvrtc.nvrtcGetProgramLog)
        text = log.decode(errors="replace").strip("\0\n")
        if failed:
            raise Refusal(f"NVRTC {nvrtc_version()} cannot compile for sm_{architecture}: {text}")
        return bytes(fetched(nvrtc.nvrtcGetCUBINSize, nvrtc.nvrtcGetCUBIN)), text
    finally:
        nvrtc.nvrtcDestroyProgram(program)


def digest(*facts: object) -> str:
    """A hash of the kernel's files, and of `facts`."""
    return hashlib.sha256(_text() + repr(facts).encode()).hexdigest()[:32]


@cache
def _text() -> bytes:
    paths = [*SOURCES.parent.glob("*.h"), *SOURCES.glob("*.h"), *SOURCES.glob("*.cu*")]
    return b"".join(path.read_bytes() for path in sorted(paths))


def _path(name: str) -> Path:
    if not caches.is_wanted():
        raise FileNotFoundError(name)
    return caches.private_folder("cuda") / f"{name}.cubin"


def _checked(answer: Sequence) -> Sequence:
    code, *values = answer
    if code:
        raise Refusal(f"NVRTC gave {code.name}")
    return values
