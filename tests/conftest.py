"""Fixtures that several folders share."""

import jax
import pytest

from lendjax.devices import blocks


@pytest.fixture
def on_a_cpu():
    """For a test of what only a CPU does, on a machine that may have a card."""
    with jax.default_device(jax.devices("cpu")[0]):
        yield


@pytest.fixture
def accelerator(monkeypatch):
    """A CPU runs an accelerator's form of everything. A `jit` that has run keeps its old form."""
    monkeypatch.setenv("LENDJAX_NATIVE", "blocks")


@pytest.fixture
def block_widths(monkeypatch):
    """A list that gets the number of games of each block loop that is traced."""
    widths, run = [], blocks.run

    def counted(stages, data, narrow):
        widths.append(blocks.count_of(data))
        return run(stages, data, narrow)

    monkeypatch.setattr(blocks, "run", counted)
    return widths
