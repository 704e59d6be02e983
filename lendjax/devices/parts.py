"""Run a long batch in parts, so that its progress can be shown between them."""

import math
from collections.abc import Callable
from operator import itemgetter
from typing import TypeVar

import jax
import numpy as np
from loky import cpu_count

from lendjax.devices import batching, dispatch
from lendjax.devices.batching import Load

T = TypeVar("T")

_PART_NUMBERS = 2**22  # a second or two of one core's solves
_GROWTH = 4  # between the sizes of an accelerator's parts; each is compiled


def run_in_parts(
    job: Callable[..., T],
    arguments: tuple,
    load: Load,
    advance: Callable[[int], None],
    size: int | None = None,
) -> T:
    """`dispatch.run` on `size` games at a time. After each part, `advance` gets its count.

    An accelerator takes more games at a time, if there are more, since a small part leaves it idle.
    """
    arguments, parts = jax.device_get(arguments), []
    count = len(jax.tree.leaves(arguments)[0])
    platform = batching.platform_of(batching.default_device())
    block = load.block(platform)
    if size is None:
        most = max(_PART_NUMBERS // load.numbers, 2) * cpu_count()
        size = math.ceil(count / math.ceil(count / max(most, block)))
    while platform == "accelerator" and _GROWTH * size <= min(2 * count, block):
        size *= _GROWTH
    for first in range(0, count, size):
        places = np.minimum(np.arange(first, first + size), count - 1)  # parts share one shape
        part = jax.tree.map(itemgetter(places), arguments)
        parts.append(jax.device_get(dispatch.run(job, part, (size,), load)))
        advance(min(size, count - first))
    return jax.tree.map(lambda *part: np.concatenate(part)[:count], *parts)
