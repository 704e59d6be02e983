"""The core under vmap, shard_map and export, in both precisions and on both batching paths."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import lendjax as lj
from lendjax.devices import capacity
from tests import markets, oracles, processes

MANY = [markets.frictional(seed) for seed in range(7)]
TRUTH = [oracles.quadratic_program(**fields)[0] for fields in MANY]


@pytest.mark.thorough
def test_a_batch_that_takes_several_blocks(accelerator, block_widths, monkeypatch):
    # A device with room for a block of 128 numbers, or five games.
    monkeypatch.setattr(capacity, "device_memory", lambda device: 480 * 128)
    assert_allclose(lj.solve(markets.batch(MANY[:6])).allocation, TRUTH[:6], atol=1e-7)
    assert block_widths == [3]


def test_plain_vmap_gives_the_same_answers():
    game = markets.batch(MANY)
    ours, plain = lj.solve(game), jax.vmap(lj.solve)(game)
    assert_allclose(plain.allocation, ours.allocation, atol=1e-13)
    assert (plain.steps == ours.steps).all()


@pytest.mark.parametrize("batch", [(0,), (1,), (2, 3), (4099,), (4096,)])
def test_any_batch_shape(batch):
    budgets = np.random.default_rng(0).uniform(0, 0.1, (*batch, 5))
    rates = lj.market_rate(lj.Game(budgets, [1.0], 0, 1))
    assert rates.shape == batch
    assert_allclose(rates, 1 - budgets.sum(axis=-1))


def test_new_values_cause_no_compilation(caplog):
    lj.solve(markets.batch(MANY))
    with jax.log_compiles():
        for tol in (1e-6, 1e-9):
            lj.solve(markets.batch(MANY[::-1]), tol=tol, max_steps=50)
        assert "Compiling" not in caplog.text
        jax.jit(lambda x: x + 1)(1.0)
    assert "Compiling" in caplog.text


@pytest.mark.thorough
def test_a_gradient_exports_for_cuda():
    slopes = jax.jit(jax.grad(lambda game: lj.market_rate(game).sum()))
    text = jax.export.export(slopes, platforms=["cuda"])(markets.batch(MANY)).mlir_module()
    assert "stablehlo.while" in text and "custom_call @lendjax" not in text


@pytest.mark.thorough
def test_shard_map_and_float32_with_the_default_configuration():
    out = processes.run(
        """
        import jax, numpy as np
        from jax.sharding import Mesh, PartitionSpec as P
        before = dict(jax.config.values)
        import lendjax as lj
        from tests import markets, oracles

        many = [markets.frictional(seed) for seed in range(4)]
        game, mesh = markets.batch(many), Mesh(np.array(jax.devices()), ("games",))

        def everything(game):
            plain = lj.Game(game.budgets, game.demands, 1, 2)
            solvers = lj.Newton(), lj.ProjectedGradient(), lj.BestResponse()
            loans = [lj.solve(game, solver).allocation for solver in solvers]
            slopes = [jax.grad(lambda g: lj.market_rate(g).sum())(g) for g in (game, plain)]
            run = lj.simulate(game, lj.dynamics.Randomised(), 300, key=jax.random.key(0))
            return [*loans, lj.best_response(game, loans[0]), run.final], slopes

        sharded = jax.shard_map(everything, mesh=mesh, in_specs=P("games"), out_specs=P("games"))
        loans, slopes = jax.jit(sharded)(game)
        for found in loans:
            assert found.dtype == np.float32 and len(found.sharding.device_set) == 2
            truth = [oracles.quadratic_program(**fields)[0] for fields in many]
            np.testing.assert_allclose(found, truth, atol=3e-4)
        for slope in slopes:
            np.testing.assert_allclose(slope.r_min + slope.r_max, 1, atol=1e-5)

        def on_links(game):
            loans = lj.solve(game, lj.BestResponse()).allocation
            return loans, jax.grad(lambda g: lj.market_rate(g).sum())(game).r_min

        sparse = game.sparse()
        sharded = jax.shard_map(on_links, mesh=mesh, in_specs=P("games"), out_specs=P("games"))
        loans, by_floor = jax.jit(sharded)(sparse)
        np.testing.assert_allclose(loans, markets.at_links(truth, sparse.links), atol=3e-4)
        np.testing.assert_allclose(by_floor, slopes[0].r_min, atol=1e-3)

        def power(game):
            return lj.decompose(lj.merge(game, [0, 1])).markup, lj.market_power(game).cartel_rate

        sharded = jax.shard_map(power, mesh=mesh, in_specs=P("games"), out_specs=P("games"))
        np.testing.assert_allclose(jax.jit(sharded)(game), power(game), atol=1e-4)
        assert lj.Game([2**40], [3], 0, 1).budgets[0] == 2.0**40
        assert all(jax.config.values[name] == value for name, value in before.items())
        """,
        JAX_NUM_CPU_DEVICES="2",
    )
    assert out == ""


def test_the_core_loads_nothing_above_it():
    processes.run(
        """
        import sys
        import lendjax as lj
        assert "jax" not in sys.modules
        lj.solve, lj.Game, lj.potential
        assert not {"pandas", "matplotlib", "typer", "pyarrow", "diffrax"} & set(sys.modules)
        """
    )
