"""Find the CPU's kernel and register it with XLA, or say why pure JAX must do.

This happens at first use. It starts JAX's back ends, and `jax.distributed.initialize` fails if an
import has done that.
"""

import ctypes
import os
import sys
from pathlib import Path
from typing import NamedTuple

import jax

from lendjax.native.sources import source_hash

_HERE = Path(__file__).parent
_HANDLERS = "solve", "invert"
REBUILD = "install lendjax again, which builds it for the JAX that you have"


class Kernel(NamedTuple):
    """The outcome of loading the kernel."""

    instructions: str | None  # "avx2" or "baseline"; `None` if there is no kernel to use
    reason: str


def setting() -> str:
    return os.environ.get("LENDJAX_NATIVE", "")


def target(handler: str) -> str:
    """A handler's name in XLA. It holds the sources' hash, so JAX's cache sees any change."""
    return f"lendjax_{handler}_{source_hash()}"


def load(threads: int) -> Kernel:
    """Register the best build for this processor. One call of it uses at most `threads`."""
    if setting() == "0":
        return Kernel(None, "LENDJAX_NATIVE is 0")
    if (baseline := find("baseline")) is None:
        return Kernel(None, "the kernel is not built; install lendjax again with GCC or Clang")
    try:
        library = ctypes.CDLL(baseline)
        library.lendjax_has_avx2.restype = ctypes.c_bool
        if setting() == "baseline":
            kernel = Kernel("baseline", "LENDJAX_NATIVE is baseline")
        elif library.lendjax_has_avx2() and (faster := find("avx2")):
            library, kernel = ctypes.CDLL(faster), Kernel("avx2", "this processor has AVX2")
        else:
            kernel = Kernel("baseline", "this processor has no AVX2")
        library.lendjax_limit_threads(threads)
        jax.devices("cpu")  # start the back end first, which a refused handler would break
        for handler in _HANDLERS:
            capsule = jax.ffi.pycapsule(getattr(library, f"lendjax_{handler}"))
            jax.ffi.register_ffi_target(target(handler), capsule, platform="cpu")
    except (OSError, RuntimeError) as error:
        return Kernel(None, f"the kernel could not be loaded ({error}); {REBUILD}")
    return kernel


def find(build: str) -> str | None:
    """The path of a library built from these sources. A clone uses that of its installation."""
    name = f"kernel-{source_hash()}-{build}.so"
    installed = (Path(entry, "lendjax", "native") for entry in sys.path if os.path.isabs(entry))
    paths = (folder / name for folder in (_HERE, *installed))
    return next((str(path) for path in paths if os.path.isfile(path)), None)
