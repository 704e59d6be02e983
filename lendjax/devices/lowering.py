"""Run an iteration in the form that suits the device that its program is lowered for.

Only the form that is picked is traced, so a CPU never pays for an accelerator's loop.

| lowered for | a batch of games runs |
| --- | --- |
| a device that has a kernel for the work | in one call of that kernel |
| a CPU otherwise, or for `jax.export` | in JAX, one game after another |
| an accelerator otherwise | in JAX, a block of games at once |

The choice is made by `primitive.py`, which needs parts of JAX that have no stable home. If a later
JAX removes them, pure JAX runs in the form for the default device, and only the kernels are lost.
"""

from jaxtyping import PyTree

from lendjax.devices import batching
from lendjax.devices.forms import Work

try:
    from lendjax.devices import primitive
except (ImportError, AttributeError) as error:
    MISSING = str(error)  # what this JAX lacks
else:
    MISSING = ""


def run(work: Work, data: PyTree) -> PyTree:
    """The results of `work` on one game's `data`. They have no derivative of their own."""
    if not MISSING:
        return primitive.run(work, data)
    on_a_cpu = batching.platform_of(batching.default_device()) == "cpu"
    return work.alone(data) if on_a_cpu else work.in_block(data)
