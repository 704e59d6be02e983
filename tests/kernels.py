"""Choose among the compiled kernels inside one process."""

import ctypes
import os
from contextlib import contextmanager
from unittest import mock

import jax

from lendjax.native.cuda import emulator, gpu


@contextmanager
def setting(value):
    """As if the process had started with LENDJAX_NATIVE at "", "cuda" or "emulate"."""
    gpu.state.cache_clear()
    try:
        with mock.patch.dict(os.environ, LENDJAX_NATIVE=value):
            yield
    finally:
        gpu.state.cache_clear()


@contextmanager
def on_the_cpus_kernel():
    with setting(""), jax.default_device(jax.devices("cpu")[0]):
        yield


def backwards():
    """The emulator runs its threads in the other order."""
    return mock.patch.dict(os.environ, LENDJAX_EMULATOR_ORDER="backwards")


def launches():
    """How many launches the emulator has run."""
    return ctypes.CDLL(emulator.driver()).lendjax_launches()
