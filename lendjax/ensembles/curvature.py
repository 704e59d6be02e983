"""Warn of second derivatives of a mean over fixed draws.

A draw's slope jumps wherever a budget or a limit starts to bind. In the true mean, these jumps are
often most of the curvature. Differentiating each draw twice misses all of them.
"""

import warnings
from functools import partial
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr, jaxprs_in_params
from jaxtyping import Array

from lendjax.arrays.tracing import is_traced

T = TypeVar("T")


def differentiable(means: T, times: int) -> T:
    """Return `means` unchanged, with a warning if they are differentiated over `times` times."""
    return jax.tree.map(lambda x: _counted(times, x) if is_traced(x) else x, means)


def takes_derivative(program: Jaxpr) -> bool:
    """Whether a program differentiates anything. Searches inside while loops do not count."""
    steps = [step for step in program.eqns if step.primitive.name != "while"]
    inner = (x for step in steps for x in jaxprs_in_params(step.params))
    here = any("jvp(" in str(step.source_info.name_stack) for step in steps)
    return here or any(map(takes_derivative, inner))


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _counted(times: int, mean: Array) -> Array:
    return mean


@_counted.defjvp
def _count(times: int, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    (mean,), (tangent,) = primals, tangents
    if times:
        # The tangent must depend on the counter, or JAX would drop it as unused.
        counter = _counted(times - 1, mean)
        return mean, tangent * (1 + 0 * jnp.where(jnp.isfinite(counter), counter, 0))
    warnings.warn(
        "This second derivative of a mean over draws leaves out the kinks where a budget or a "
        "limit starts to bind, so even its sign may be wrong. Take differences of the first "
        "derivative with the same key instead: (slope(x + h) - slope(x - h)) / (2 * h).",
        RuntimeWarning,
        stacklevel=2,
    )
    return mean, tangent
