"""The one switch between the paths that a solve can take: the variable LENDJAX_NATIVE.

| value | path |
| --- | --- |
| not set | the compiled kernels, wherever they can run |
| `0` | pure JAX |
| `baseline` | the CPU's kernel without AVX2; this one must be set before the first solve |
| `cuda` | the CUDA kernel, which is compiled for an A100 if there is no card |
| `emulate` | on a CPU, the CUDA kernel's source in its emulator |
| `blocks` | on a CPU, what an accelerator runs in pure JAX, even for a small batch |

It is read at every call. A function that has been traced keeps the path that it was traced for.
"""

import os

VARIABLE = "LENDJAX_NATIVE"


def chosen() -> str:
    return os.environ.get(VARIABLE, "")
