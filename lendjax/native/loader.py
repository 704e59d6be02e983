"""Find the CPU's kernel and register it with XLA, or say why pure JAX must do.

This happens at first use. It starts JAX's back ends, and `jax.distributed.initialize` fails if an
import has done that.
"""

import ctypes
import os
import sys
from functools import cache
from pathlib import Path
from typing import NamedTuple

import jax
from loky import cpu_count

from lendjax.devices import lowering, paths
from lendjax.native.sources import source_hash

_HERE = Path(__file__).parent
_HANDLERS = "solve", "invert"
REBUILD = "install lendjax again, which builds it for the JAX that you have"


class Build(NamedTuple):
    """The build of the kernel that was loaded, and why."""

    instructions: str | None  # "avx2" or "baseline"; `None` if there is no kernel to use
    reason: str


def target(handler: str) -> str:
    """A handler's name in XLA. It holds the sources' hash, so JAX's cache sees any change."""
    return f"lendjax_{handler}_{source_hash()}"


def state() -> Build:
    """Whether the CPU's kernel runs, and why. The first call that wants it loads it."""
    if paths.chosen() == "0":
        return Build(None, "LENDJAX_NATIVE is 0")
    if lowering.MISSING:
        return Build(None, f"this JAX is too new for the kernels ({lowering.MISSING})")
    return load()


@cache
def load() -> Build:
    """Register the best build for this processor."""
    if (baseline := find("baseline")) is None:
        return Build(None, "the kernel is not built; install lendjax again with GCC or Clang")
    try:
        library = ctypes.CDLL(baseline)
        library.lendjax_has_avx2.restype = ctypes.c_bool
        if paths.chosen() == "baseline":
            build = Build("baseline", "LENDJAX_NATIVE is baseline")
        elif library.lendjax_has_avx2() and (faster := find("avx2")):
            library, build = ctypes.CDLL(faster), Build("avx2", "this processor has AVX2")
        else:
            build = Build("baseline", "this processor has no AVX2")
        library.lendjax_limit_threads(cpu_count())
        jax.devices("cpu")  # start the back end first, which a refused handler would break
        for handler in _HANDLERS:
            capsule = jax.ffi.pycapsule(getattr(library, f"lendjax_{handler}"))
            jax.ffi.register_ffi_target(target(handler), capsule, platform="cpu")
    except (OSError, RuntimeError) as error:
        return Build(None, f"the kernel could not be loaded ({error}); {REBUILD}")
    return build


def find(build: str) -> str | None:
    """The path of a library built from these sources. A clone uses that of its installation."""
    name = f"kernel-{source_hash()}-{build}.so"
    installed = (Path(entry, "lendjax", "native") for entry in sys.path if os.path.isabs(entry))
    paths = (folder / name for folder in (_HERE, *installed))
    return next((str(path) for path in paths if os.path.isfile(path)), None)
