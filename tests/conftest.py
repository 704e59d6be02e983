"""Fixtures that several folders share."""

import jax
import pytest

from lendjax.devices import batching, blocks, lowering


@pytest.fixture
def on_a_cpu():
    """For a test of what only a CPU does, on a machine that may have a card."""
    with jax.default_device(jax.devices("cpu")[0]):
        yield


@pytest.fixture
def accelerator(monkeypatch):
    """A CPU runs an accelerator's form of everything, and even a small batch enters the block loop.

    A plain call on a batch compiles its own program for that. Other calls need `jax.clear_caches`.
    """
    monkeypatch.setattr(batching, "platform_of", lambda device: "accelerator")
    monkeypatch.setattr("jax.lax.platform_dependent", lambda cpu, default: default())
    for form in ("in_kernel", "in_cuda_kernel", "in_turn"):
        monkeypatch.setattr(lowering._Call, form, lowering._Call.on_accelerator)
    monkeypatch.setattr(blocks, "_NARROWEST_NUMBERS", 1)
    monkeypatch.setattr(blocks, "_LEAST_NUMBERS", 1)


@pytest.fixture
def block_widths(monkeypatch):
    """A list that gets the number of games of each block loop that is traced."""
    widths, run = [], blocks.run

    def counted(stages, data, narrow):
        widths.append(blocks.count_of(data))
        return run(stages, data, narrow)

    monkeypatch.setattr(blocks, "run", counted)
    return widths
