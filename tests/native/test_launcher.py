"""The launcher against the stand-in for the driver, and what happens when something refuses."""

import sys
from unittest import mock

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import lendjax as lj
from lendjax.ensembles.fingerprint import digest
from lendjax.native import loader
from lendjax.native.cuda import compiler, gpu, teams
from tests import markets, oracles, processes

FIELDS, GAME = markets.network(0)
RATE = oracles.equilibrium(FIELDS)["market_rate"]
NETWORK = teams.for_network(teams.Purpose("solve", np.dtype(float)), (6, 4), 20, 1, teams.A100)


def lowered():
    jax.clear_caches()
    return jax.jit(lambda game: lj.solve(game)).lower(GAME)


def test_the_card_is_asked_for_its_facts(emulated):
    assert emulated.card == teams.A100
    with pytest.raises(compiler.Refusal, match="cuDeviceGet gave error 101"):
        emulated._replace(ordinals=(0, 1, 2)).image(NETWORK)


def test_more_shared_memory_than_the_card_has_is_refused(emulated):
    assert emulated.image(NETWORK._replace(shared_bytes=teams.A100.shared_bytes))
    with pytest.raises(compiler.Refusal, match="does not fit on the card"):
        emulated.image(NETWORK._replace(shared_bytes=teams.A100.shared_bytes + 1))


@pytest.mark.parametrize("function", ["cuModuleLoadData", "cuFuncSetAttribute"])
def test_a_kernel_that_the_driver_refuses_is_tried_again(function, emulated, monkeypatch):
    code = gpu.emulator.image(NETWORK.variant.source) + function.encode()  # under a new name
    monkeypatch.setattr(gpu.emulator, "image", lambda source: code)
    monkeypatch.setenv("LENDJAX_EMULATOR_REFUSES", function)
    with pytest.raises(compiler.Refusal, match=f"{function} gave error 801: the stand-in refuses"):
        emulated.image(NETWORK)
    monkeypatch.delenv("LENDJAX_EMULATOR_REFUSES")
    assert emulated.image(NETWORK)


@pytest.mark.thorough
@pytest.mark.parametrize("refused", ["cuInit", "cuDevicePrimaryCtxRetain", "any block"])
def test_after_a_refusal_pure_jax_answers_and_a_warning_says_why(refused, emulated, monkeypatch):
    monkeypatch.setenv("LENDJAX_EMULATOR_REFUSES", refused)
    with pytest.warns(RuntimeWarning, match=f"runs in pure JAX: .*{refused.split()[-1]}"):
        program = lowered()
    assert "lendjax_" not in program.as_text()
    assert_allclose(program.compile()(GAME).market_rate, RATE, atol=1e-8)


@pytest.mark.thorough
def test_a_launch_that_fails_is_an_error_and_the_next_one_runs(emulated, monkeypatch):
    program = lowered().compile()
    monkeypatch.setenv("LENDJAX_EMULATOR_REFUSES", "cuLaunchKernel")
    with pytest.raises(jax.errors.JaxRuntimeError, match="CUDA kernel: cuLaunchKernel gave"):
        jax.block_until_ready(program(GAME))
    monkeypatch.delenv("LENDJAX_EMULATOR_REFUSES")
    assert_allclose(program(GAME).market_rate, RATE, atol=1e-8)
    monkeypatch.setenv("LENDJAX_EMULATOR_CARD", "1")  # whose context needs a module of its own
    assert_allclose(program(GAME).market_rate, RATE, atol=1e-8)


def test_the_kernel_is_the_default_where_there_is_a_card(monkeypatch):
    monkeypatch.setattr(gpu, "_real", lambda: "a card")
    for value, cards, expected in [("", (0,), "a card"), ("", (), None), ("0", (0,), None)]:
        monkeypatch.setattr(gpu, "_ordinals", lambda cards=cards: cards)
        assert gpu.prepared.__wrapped__(value) == expected


def assert_refused(message):
    with pytest.warns(RuntimeWarning, match=message):
        assert gpu.prepared.__wrapped__("cuda") is None


def test_a_missing_nvrtc_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "cuda", None)
    monkeypatch.setattr(compiler, "nvrtc_version", compiler.nvrtc_version.__wrapped__)
    assert_refused(r"NVRTC is missing.*\[cuda\]")


def test_a_missing_driver_is_named(monkeypatch):
    monkeypatch.setattr(compiler, "nvrtc_version", lambda: "13.0")
    monkeypatch.setattr(gpu, "_ordinals", lambda: (0,))
    monkeypatch.setattr(gpu, "_DRIVER", "libabsent.so.1")
    assert_refused("libabsent.so.1")


def test_a_missing_launcher_is_named(monkeypatch):
    monkeypatch.setattr(compiler, "nvrtc_version", lambda: "13.0")
    monkeypatch.setattr(loader, "find", lambda build: None)
    for name in ("_register", "_launcher"):
        monkeypatch.setattr(gpu, name, getattr(gpu, name).__wrapped__)
    assert_refused("launcher is not built")


@pytest.mark.thorough
def test_other_solvers_and_exports_stay_in_jax(emulated):
    assert loader.target("launch") in lowered().as_text()
    for solver in (lj.ProjectedGradient(), lj.BestResponse(), markets.PureNewton()):
        assert "lendjax_" not in jax.jit(lj.solve, static_argnums=1).lower(GAME, solver).as_text()
    exported = jax.export.export(jax.jit(lj.solve), platforms=["cpu"])(GAME)
    assert loader.target("launch") not in exported.mlir_module()
    assert_allclose(exported.call(GAME).market_rate, RATE, atol=1e-8)


@pytest.mark.thorough
@pytest.mark.parametrize(("games", "launched"), [(15, False), (16, True)])
def test_a_few_huge_games_stay_in_jax(games, launched, emulated):
    game = lj.Game(np.ones((games, 400)), np.ones(400), 0, 1, costs=0.1)
    text = jax.jit(lj.market_rate).lower(game).as_text()
    assert (loader.target("launch") in text) == launched


@pytest.mark.thorough
def test_a_runs_hash_is_the_same_for_another_card(emulated):
    def hashes(card):
        jax.clear_caches()
        with mock.patch.object(gpu, "state", lambda: emulated._replace(card=card)):
            traced = jax.jit(lambda game: lj.market_rate(game)).trace(GAME.dense())
        return digest(traced, None), hash(traced.lower().as_text())

    first, second = hashes(teams.A100), hashes(teams.Card(80, 1, 600))
    assert first[0] == second[0] and first[1] != second[1]


@pytest.mark.thorough
def test_each_device_launches_its_own_shard():
    processes.run(
        """
        import jax, numpy as np, lendjax as lj
        from tests import paths, markets

        game = markets.batch([markets.frictional(seed) for seed in range(4)]).sparse()
        whole, before = jax.device_get(lj.solve(game)), paths.launches()
        split = jax.NamedSharding(jax.make_mesh((2,), ("games",)), jax.P("games"))
        found = lj.solve(jax.device_put(game, split))
        np.testing.assert_array_equal(found.allocation, whole.allocation)
        assert paths.launches() == before + 2 and len(found.rates.devices()) == 2
        """,
        JAX_NUM_CPU_DEVICES="2",
        JAX_PLATFORMS="cpu",
        LENDJAX_NATIVE="emulate",
    )
