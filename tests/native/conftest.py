"""Fixtures that send Newton through the CUDA kernel's source."""

import shutil
import sys
import warnings

import jax
import pytest

from lendjax.native import loader
from lendjax.native.cuda import gpu
from tests import paths


@pytest.fixture(autouse=True)
def own_cache(tmp_path_factory, worker_id, monkeypatch):
    """What is compiled for one test serves the others, and stays out of the user's cache."""
    if loader.find("launcher") is None or sys.platform != "linux" or not shutil.which("g++"):
        pytest.skip("this needs the built kernels, Linux and GCC")
    own = tmp_path_factory.getbasetemp()
    of_the_run = own if worker_id == "master" else own.parent
    monkeypatch.setenv("XDG_CACHE_HOME", str(of_the_run / "cache"))


@pytest.fixture
def emulated(own_cache):
    with paths.taking("emulate"), jax.default_device(jax.devices("cpu")[0]):
        yield gpu.state()


@pytest.fixture
def cuda_kernel(own_cache):
    """On a card if there is one, and otherwise in the emulator. Pure JAX cannot stand in."""
    has_card = jax.default_backend() == "gpu"
    with paths.taking("cuda" if has_card else "emulate"), warnings.catch_warnings():
        warnings.simplefilter("error", gpu.FallbackWarning)
        before = has_card or paths.launches()
        yield
        assert has_card or paths.launches() > before
