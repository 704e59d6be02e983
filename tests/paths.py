"""Take another path for a part of a test, through LENDJAX_NATIVE. `devices/paths.py` lists them."""

import ctypes
import os
from contextlib import contextmanager
from unittest import mock

import jax

from lendjax.native.cuda import emulator


def taking(path):
    return mock.patch.dict(os.environ, LENDJAX_NATIVE=path)


@contextmanager
def on_the_cpus_kernel():
    with taking(""), jax.default_device(jax.devices("cpu")[0]):
        yield


def backwards():
    """The emulator runs its threads in the other order."""
    return mock.patch.dict(os.environ, LENDJAX_EMULATOR_ORDER="backwards")


def launches():
    """How many launches the emulator has run."""
    return ctypes.CDLL(emulator.driver()).lendjax_launches()
