"""Which path a process takes, and why."""

import jax
import pytest

from lendjax.native import loader


@pytest.fixture
def load(monkeypatch):
    """The loader, which registers nothing."""
    monkeypatch.delenv("LENDJAX_NATIVE", raising=False)
    monkeypatch.setattr(jax.ffi, "register_ffi_target", lambda *_, **__: None)
    if loader.find("baseline") is None:
        pytest.skip("the kernel is not built")
    return loader.load.__wrapped__


def test_the_environment_picks_the_path(load, monkeypatch):
    assert load().instructions in ("avx2", "baseline")
    monkeypatch.setenv("LENDJAX_NATIVE", "baseline")
    assert load().instructions == "baseline"
    monkeypatch.setenv("LENDJAX_NATIVE", "0")
    assert loader.state() == (None, "LENDJAX_NATIVE is 0")


def test_a_library_of_other_sources_is_not_taken(load, monkeypatch):
    monkeypatch.setattr(loader, "source_hash", lambda: "0" * 12)
    assert load().instructions is None and "not built" in load().reason


def test_a_damaged_library_leaves_pure_jax(load, monkeypatch, tmp_path):
    (tmp_path / "kernel.so").write_text("not a library")
    monkeypatch.setattr(loader, "find", lambda instructions: str(tmp_path / "kernel.so"))
    assert load().instructions is None and "could not be loaded" in load().reason


def test_a_refusal_by_xla_leaves_pure_jax(load, monkeypatch):
    def refuse(*_, **__):
        raise jax.errors.JaxRuntimeError("the FFI version is too new")

    monkeypatch.setattr(jax.ffi, "register_ffi_target", refuse)
    assert load().instructions is None and "too new" in load().reason
