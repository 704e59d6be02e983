"""Tell one traced program from another."""

import hashlib
import re
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap
from jax.extend import core
from jaxtyping import Array, Int, PyTree

from lendjax.native import loader


def digest(traced: jax.stages.Traced, data: PyTree) -> str:
    """A hash of a program, its `data`, and the constants of all the calls inside it.

    Its text alone would not do: JAX may pass a large constant as a hidden argument.
    """
    # The CUDA kernel's launch holds machine code for one kind of card, and a run may use others.
    text = re.sub(f"@{loader.target('launch')}.*", "", traced.lower().as_text())
    summary = hashlib.sha256(text.encode())
    for constant in (*_constants(traced.jaxpr), *jax.tree.leaves(data)):
        if jnp.issubdtype(getattr(constant, "dtype", float), jax.dtypes.prng_key):
            constant = jax.random.key_data(constant)
        summary.update(np.asarray(constant).tobytes())
    return summary.hexdigest()


def dependents(function: Callable[[Int[Array, ""]], dict[str, Array]]) -> set[str]:
    """The names of the results that depend on the argument, found by seeing what `vmap` maps."""
    names: set[str] = set()
    probe = custom_vmap(lambda results: results)

    @probe.def_vmap
    def note(size: int, batched: list[dict], results: dict) -> tuple[dict, dict]:
        names.update(name for name in results if batched[0][name])
        return results, batched[0]

    jax.eval_shape(jax.vmap(lambda x: probe(function(x))), np.zeros(2, np.int32))
    return names


def _constants(item: object) -> Iterator:
    if isinstance(item, tuple | list):
        for part in item:
            yield from _constants(part)
    elif isinstance(item, core.Literal):
        yield item.val
    elif isinstance(item, core.ClosedJaxpr | core.Jaxpr):
        yield from getattr(item, "consts", ())
        jaxpr = getattr(item, "jaxpr", item)
        for equation in jaxpr.eqns:
            yield from _constants((equation.invars, list(equation.params.values())))
        yield from _constants(jaxpr.outvars)
