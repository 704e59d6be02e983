"""Pad arrays with zeros, or cut them, on their way into and out of a compiled program.

Padding saves compilations, but padding in JAX would itself compile a program for each size. So
concrete values are padded in NumPy: on a CPU, which shares its memory with JAX, and from an
accelerator if they are small.
"""

from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from lendjax.arrays.tracing import is_traced
from lendjax.devices.placement import beside, home_of

_Ending = Sequence[int]
_MOST_COPIED = 2**17  # numbers; on a card, each new size would take a tenth of a second to compile


def padded(count: int, *, alone: bool) -> int:
    """The size that `count` is padded to, so that similar sizes share a compiled program.

    There are four sizes to each doubling. A small game that is solved `alone` gets far fewer sizes,
    because compiling it takes much longer than solving it.
    """
    bits = max(count - 1, 1).bit_length()
    if alone and count <= 512:
        return max(2**bits, 64)
    step = max(2**bits // 8, 4)
    # Rows that lie a multiple of 4 KiB apart evict each other from a CPU's cache.
    return max(-(-count // step), 1) * step + (24 if step >= 64 else 0)


def pad(array: Array, ending: _Ending) -> Array:
    """Pad the last axes of `array` with zeros, to the sizes `ending`."""
    shape = (*array.shape[: array.ndim - len(ending)], *ending)
    if shape == array.shape:
        return array
    if not _on_host(array):
        return _on_device(array, shape)
    padded = np.zeros(shape, array.dtype)
    padded[tuple(map(slice, array.shape))] = _copied(array)
    return beside(padded, array)  # type: ignore[return-value]


def cut(arrays: Sequence[Array], endings: Sequence[_Ending]) -> list[Array]:
    """Cut the last axes of each array to the sizes of its ending."""
    results, moved = list(arrays), {}
    for place, (array, ending) in enumerate(zip(arrays, endings, strict=True)):
        shape = (*array.shape[: array.ndim - len(ending)], *ending)
        if shape == array.shape:
            continue
        if _on_host(array):
            moved[place] = _copied(array)[tuple(map(slice, shape))]
        else:
            results[place] = _on_device(array, shape)
    if moved:
        home = home_of(arrays[min(moved)])
        for place, array in jax.device_put(moved, home).items():
            results[place] = array
    return results


def _copied(array: Array) -> np.ndarray:
    """`jax.device_get`, without the time that it spends on pytrees."""
    with jax.transfer_guard_device_to_host("allow"):
        return np.asarray(array)


def _on_host(array: Array) -> bool:
    if is_traced(array):
        return False
    if isinstance(array, np.ndarray):
        return True
    platforms = [device.platform for device in array.devices()]
    return platforms == ["cpu"] or (len(platforms) == 1 and array.size <= _MOST_COPIED)


@partial(jax.jit, static_argnums=1)
def _on_device(array: Array, shape: tuple[int, ...]) -> Array:
    widths = [(0, new - old, 0) for new, old in zip(shape, array.shape, strict=True)]
    return jax.lax.pad(array, jnp.zeros((), array.dtype), widths)
