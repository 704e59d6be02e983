"""Run the CUDA kernel's own source on a CPU, for tests. `driver.cc` stands in for NVIDIA's driver.

Both are built at first use, by GCC. By default the kernel is built so that `races.h` watches its
memory. LENDJAX_EMULATOR_SANITIZE picks other sanitizers, and LENDJAX_STRICT makes warnings errors.
"""

import os
import subprocess
from functools import cache
from pathlib import Path

from lendjax import caches, files
from lendjax.native.cuda import compiler

_HERE = Path(__file__).parent
_FLAGS = "-std=c++17", "-shared", "-fPIC", "-Wall", "-Wextra", "-U_FORTIFY_SOURCE"
_KERNEL_FLAGS = "-O1", "-ffp-contract=off", "-Wdouble-promotion", "-Wno-unknown-pragmas"
_MOST_KEPT = 500


@cache
def driver() -> str:
    """The path of the stand-in for the driver."""
    return str(_built('#include "emulator/driver.cc"\n', "-O2", "-ldl"))


def image(source: str) -> bytes:
    """What that driver loads in place of machine code: the path of the compiled `source`."""
    sanitizers = os.environ.get("LENDJAX_EMULATOR_SANITIZE", "thread")
    text = f'#include "emulator/intrinsics.h"\n{source}'
    text += 'extern "C" const int lendjax_most_threads = kMostThreads;\n'
    flags = [*_KERNEL_FLAGS, f"-fsanitize={sanitizers}", "-fno-sanitize-recover=all", driver()]
    if sanitizers == "thread":  # the driver takes the place of that sanitizer's library
        flags += ["-nodefaultlibs", "-lm"]
    return bytes(_built(text, *flags)) + b"\0"


@cache
def _built(text: str, *flags: str) -> Path:
    command = ["g++", *_FLAGS, f"-I{compiler.SOURCES}", "-x", "c++", "-", "-x", "none", *flags]
    if "LENDJAX_STRICT" in os.environ:
        command.append("-Werror")
    own = [path.read_bytes() for path in sorted([*_HERE.glob("*.h"), *_HERE.glob("*.cc")])]
    path = caches.private_folder("emulator") / f"{compiler.digest(text, command, own)}.so"
    if not path.exists():
        with files.atomic(path) as draft:
            subprocess.run([*command, "-o", draft], input=text.encode(), check=True)
    path.touch()
    caches.keep_newest(path.parent.glob("*.so"), _MOST_KEPT)
    return path
