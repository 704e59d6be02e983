"""Cores, devices and exported programs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from numpy.testing import assert_allclose, assert_array_equal

import lendjax as lj
from benchmarks import games
from lendjax.devices import cores
from lendjax.devices.batching import Load
from lendjax.devices.parts import run_in_parts
from tests import markets, oracles, processes


@pytest.mark.thorough
@pytest.mark.parametrize(("size", "frictions"), [(6, True), (6, False), (300, False)])
def test_results_do_not_depend_on_the_cores(size, frictions, monkeypatch, on_a_cpu):
    count, pieces, assemble = 4099 if size > 6 or frictions else 20_001, [], cores.assemble
    game = games.as_game(games.draw(count, size, frictions=frictions))
    solver = markets.PureNewton() if frictions else None  # the kernel has threads of its own
    monkeypatch.setattr(cores, "assemble", lambda *a: pieces.append(1) or assemble(*a))
    found = []
    for workers in (1, 3):
        monkeypatch.setattr(cores, "cpu_count", lambda workers=workers: workers)
        found.append(lj.solve(game, solver))
    assert pieces
    jax.tree.map(assert_array_equal, *found)
    last = {name: np.asarray(x) for name, x in vars(game[-1]).items() if x is not None}
    truth = oracles.quadratic_program(**last) if frictions else oracles.exact(**last)
    assert_allclose(found[1][-1].allocation, truth[0], atol=1e-7)


def test_a_large_batch_that_jit_closes_over_is_traced(monkeypatch):
    monkeypatch.setattr(cores, "assemble", None)
    game = lj.Game(np.ones((40_000, 4)), [8], 0, 1)
    assert_allclose(jax.jit(lambda: lj.market_rate(game))(), 0.5)


def test_nothing_is_transferred_behind_the_guards_back():
    dense, (_, sparse) = markets.game(markets.frictional(0)), markets.network(0)
    large = lj.Game(np.ones((40_000, 4)), [8], 0, 1)
    with jax.transfer_guard("disallow"):
        found = [lj.solve(game, throw=False) for game in (dense, sparse, large)]
        lj.solve(dense, init=found[0].allocation), lj.market_rate(large)
    assert_allclose(found[0].market_rate, found[1].market_rate)


def test_blocks_follow_the_platform_that_the_program_is_lowered_for(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    game = markets.batch([markets.frictional(seed) for seed in range(47)])
    traced = jax.jit(lambda game: lj.market_rate(game, lj.ProjectedGradient())).trace(game)
    loops = {
        platform: [
            line
            for line in traced.lower(lowering_platforms=(platform,)).as_text().splitlines()
            if "stablehlo.while" in line and "tensor<6x4x47xf64>" in line  # batch axis last
        ]
        for platform in ("cpu", "cuda")
    }
    assert loops["cuda"] and not loops["cpu"]


def test_an_exported_solver_is_serialised():
    _, sparse = markets.network(0)
    for game in (lj.Game(**markets.EXAMPLE), sparse):
        stored = jax.export.export(jax.jit(lj.solve))(game).serialize()
        found = jax.export.deserialize(stored).call(game)
        assert isinstance(found, lj.Solution)
        assert_allclose(found.allocation, lj.solve(game).allocation)


@pytest.mark.thorough
def test_sharded_batches_stay_sharded():
    processes.run(
        """
        import jax, numpy as np, lendjax as lj
        from jax.sharding import AxisType, NamedSharding, PartitionSpec as P
        from tests import markets, oracles

        many = [markets.frictional(seed) for seed in range(4)]
        truth = [oracles.equilibrium(fields)["market_rate"] for fields in many]
        dense, sparse = markets.batch(many), markets.batch(many).sparse()
        plain = lj.Game(dense.budgets, dense.demands, 1, 2)
        slopes = jax.jit(jax.grad(lambda game: lj.market_rate(game).sum()))

        def split(found):
            return {shard.data.shape[0] for shard in found.addressable_shards} == {2}

        for kind, game in ((AxisType.Explicit, sparse), (AxisType.Auto, dense)):
            mesh = jax.make_mesh((2,), ("games",), (kind,))
            game, easy = jax.device_put((game, plain), NamedSharding(mesh, P("games")))
            solution = lj.solve(game)
            assert all(map(split, jax.tree.leaves(solution)))
            np.testing.assert_allclose(solution.market_rate, truth, atol=1e-8)
            assert split(lj.rates(game, solution.allocation)) and split(lj.solve(easy).allocation)
            assert split(lj.market_rate(lj.Game(easy.budgets, [5.0], 1, 2)))
            compiled = jax.jit(lj.market_rate).lower(easy).compile()
            assert split(compiled(easy)) and "all-gather" not in compiled.as_text()
            with jax.set_mesh(mesh):
                found = slopes(game)
                assert split(found.budgets) and split(lj.market_rate(easy))
                assert split(lj.steer(easy, 1.9).r_min)
                sample = lambda key: lj.Game(jax.random.uniform(key, (3,)), [9.0], 0, 1)
                assert lj.run_ensemble(sample, 9, key=jax.random.key(0))["converged"].all()
            np.testing.assert_allclose(np.asarray(found.r_min) + np.asarray(found.r_max), 1)

        other = jax.devices()[1]
        assert lj.solve(jax.device_put(plain, other)).lent.devices() == {other}
        """,
        JAX_NUM_CPU_DEVICES="2",
        JAX_ENABLE_X64="1",
    )


@pytest.mark.thorough
@pytest.mark.parametrize("native", ["", "0"], ids=["kernel", "pure JAX"])
def test_under_vmap_each_device_solves_its_own_shard(native):
    processes.run(
        """
        import jax, numpy as np, lendjax as lj
        from jax.sharding import AxisType, NamedSharding, PartitionSpec as P
        from tests import markets, oracles

        many = [markets.frictional(seed) for seed in range(14)]
        truth = [oracles.equilibrium(fields)["market_rate"] for fields in many]
        dense = markets.batch(many)
        plain = lj.Game(dense.budgets, dense.demands, 1, 2)
        cases = [(AxisType.Explicit, dense.sparse(), truth), (AxisType.Auto, dense, truth)]
        for kind, game, rates in [*cases, (AxisType.Explicit, plain, lj.market_rate(plain))]:
            mesh = jax.make_mesh((2,), ("games",), (kind,))
            game = jax.device_put(game, NamedSharding(mesh, P("games")))
            compiled = jax.jit(jax.vmap(jax.value_and_grad(lj.market_rate))).lower(game).compile()
            found, slopes = jax.device_get(compiled(game))
            np.testing.assert_allclose(found, rates, atol=1e-8)
            np.testing.assert_allclose(slopes.r_min + slopes.r_max, 1)
            assert "all-gather" not in compiled.as_text() and "f64[14" not in compiled.as_text()
        """,
        JAX_NUM_CPU_DEVICES="2",
        JAX_ENABLE_X64="1",
        LENDJAX_NATIVE=native,
    )


@pytest.mark.thorough
def test_a_serialised_executable_runs_after_the_call_that_the_manual_names(tmp_path):
    start = """
        import pathlib, pickle, sys, jax, lendjax as lj
        from jax.experimental import serialize_executable as executables
        game, path = lj.Game([10, 1], [6], 1, 4, limits=2), pathlib.Path(sys.argv[1])
    """
    save = """
        rate = jax.jit(lambda budgets: lj.market_rate(game.replace(budgets=budgets)))
        compiled = rate.lower(game.budgets).compile()
        path.write_bytes(pickle.dumps(executables.serialize(compiled)))
    """
    load = """
        jax.eval_shape(lj.market_rate, game)
        print(executables.deserialize_and_load(*pickle.loads(path.read_bytes()))(game.budgets))
    """
    processes.run(start + save, tmp_path / "program")
    assert float(processes.run(start + load, tmp_path / "program")) == pytest.approx(2.5)


@pytest.mark.thorough
@pytest.mark.parametrize(
    "calls",
    [
        pytest.param(
            "lj.solve(game), lj.rates(game, loans), "
            "lj.Game.stack([game, game]), game.dense().sparse()",
            id="solve",
        ),
        pytest.param(
            "lj.exits(game), lj.exits(lj.Game(budgets, [9], 0, 1)), lj.project(game, loans), "
            "lj.steer(game, 1.0), lj.simulate(game, lj.dynamics.Cyclic(), 2), "
            "jax.grad(lj.market_rate)(game).budgets, lj.solve(lj.Game.stack([game] * 3000)), "
            "lj.solve(free, init=jax.device_put(loans, other))",
            marks=pytest.mark.thorough,
            id="the rest",
        ),
    ],
)
def test_a_network_stays_on_the_device_that_its_amounts_are_committed_to(calls):
    processes.run(
        f"""
        import jax, numpy as np, lendjax as lj
        from tests import markets

        other, (_, free) = jax.devices()[1], markets.network(0)
        budgets, loans = jax.device_put(free.budgets, other), np.zeros(len(free.links), "f4")
        game = free.replace(budgets=budgets)
        for place, result in enumerate([{calls}]):
            arrays = [result.budgets] if isinstance(result, lj.Game) else jax.tree.leaves(result)
            assert all(x.devices() == {{other}} and x.committed for x in arrays), place
        """,
        JAX_NUM_CPU_DEVICES="2",
    )


class Chatty(lj.Newton):
    """Adds to each step what XLA cannot join."""

    def step(self, market, state, tol):
        order = jnp.argsort(state.positions)
        jax.debug.print("step {}", state.steps)
        positions = jnp.zeros_like(state.positions).at[order].add(state.positions[order])
        return super().step(market, state._replace(positions=positions), tol)


def test_a_users_solver_may_scatter_sort_and_print(capsys):
    fields = markets.frictional(0)
    found = lj.solve(markets.game(fields), Chatty())
    assert_allclose(found.allocation, oracles.quadratic_program(**fields)[0], atol=1e-8)
    jax.effects_barrier()
    assert "step 1" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("path", "count", "parts"),
    [("", 40, [8] * 5), ("blocks", 40, [32, 8]), ("blocks", 9, [8, 1])],
)
def test_an_accelerator_takes_larger_parts(path, count, parts, monkeypatch, on_a_cpu):
    monkeypatch.setenv("LENDJAX_NATIVE", path)
    values, seen = np.arange(count), []
    found = run_in_parts(Partial(jnp.negative), (values,), Load(1, "formula"), seen.append, size=8)
    assert seen == parts and (found == -values).all()
