"""Attach a custom derivative rule to values, in a way that works under `vmap` and `shard_map`.

`vmap` decides which results of a `custom_jvp` are batched from the function alone. A later `grad`
fails if the rule's tangent is batched where its value is not. So each value is first made to depend
on everything that its rule can read. That also gives it the right type inside `shard_map`.
"""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import jax
from jax import lax

from lendjax.arrays.tracing import tied

T = TypeVar("T")
U = TypeVar("U")


def with_rule(values: T, inputs: U, rule: Callable[[T, U, U], T]) -> T:
    """Give `values` the tangents `rule(values, inputs, tangents of inputs)`.

    The rule must be linear in the tangents and close over no arrays. The values that it receives
    have the same rule, so JAX can derive reverse mode and every higher order.
    """
    fixed = lax.stop_gradient(values)
    return _ruled(rule, tied(fixed, (fixed, lax.stop_gradient(inputs))), inputs)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _ruled(rule: Callable[[T, U, U], T], values: T, inputs: U) -> T:
    return values


@_ruled.defjvp
def _ruled_jvp(rule: Callable[[T, U, U], T], primals: tuple, tangents: tuple) -> tuple[T, T]:
    values = _ruled(rule, *primals)
    return values, rule(values, primals[1], tangents[1])
