import socket

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import lendjax as lj
from lendjax.arrays.tracing import maps_faithfully
from lendjax.ensembles import memory, program
from tests import oracles, processes
from tests.ensembles.samples import KEY, lognormal


@pytest.fixture(scope="module")
def reference():
    return lj.run_ensemble(lognormal(), 101, key=KEY)


def test_game_i_depends_only_on_the_key_and_i(reference):
    for i in (0, 57, 100):
        game = lognormal()(jax.random.fold_in(KEY, i))
        assert_allclose(
            reference["market_rate"][i], oracles.exact(game.budgets, game.demands, 1, 2)[1]
        )
    assert set(reference) == {"market_rate", "volume", "converged"}
    shorter = lj.run_ensemble(lognormal(), 50, key=KEY, chunk_size=7)
    for name, column in shorter.items():
        assert isinstance(column, np.ndarray)
        assert_array_equal(column, reference[name][:50])


def test_the_last_chunk_causes_no_compilation(caplog):
    with jax.log_compiles():
        lj.run_ensemble(lognormal(0.3), 25, key=KEY, chunk_size=10)
    assert caplog.text.count("Compiling jit(on_device)") == 1


def test_gradients_in_the_summary_with_an_iterative_solver(reference):
    def summarise(game, solution):
        slopes = jax.grad(lj.market_rate)(game)
        return {"rate": solution.market_rate, "by_floor": slopes.r_min, "by_budget": slopes.budgets}

    results = lj.run_ensemble(lognormal(), 101, key=KEY, summarise=summarise, solver=lj.Newton())
    assert_allclose(results["rate"], reference["market_rate"], atol=1e-8)
    assert_allclose(results["by_floor"], 2 - reference["market_rate"])
    assert results["by_budget"].shape == (101, 5)


def test_failed_games_are_counted_and_kept():
    def sample(key):
        return lj.Game(jnp.ones(2), jax.random.normal(key, (1,)), 0, 1)

    with pytest.warns(RuntimeWarning, match=r"\d+ of 200 games") as caught:
        results = lj.run_ensemble(sample, 200, key=KEY)
    assert_array_equal(np.isnan(results["volume"]), ~results["converged"])
    assert str(caught[0].message).startswith(f"{np.sum(~results['converged'])} of")


def test_a_changed_closure_is_noticed():
    settings = {"budgets": np.ones(2000)}

    def sample(key):
        return lj.Game(settings["budgets"], [4000], 0, 1)

    before = lj.run_ensemble(sample, 2, key=KEY)["volume"]
    settings["budgets"] = np.r_[np.ones(1000), 0, np.ones(999)]
    assert_allclose([before[0], lj.run_ensemble(sample, 2, key=KEY)["volume"][0]], [2000, 1999])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"sample": lambda key: 1.0}, "must return a Game"),
        ({"sample": lambda key: lj.Game([[1], [2]], [1], 0, 1)}, "one game"),
        ({"size": 0}, "size must be"),
        ({"key": 0}, "must be a JAX key"),
        ({"summarise": lambda game, solution: {"converged": 1}}, "other than"),
        ({"summarise": lambda game, solution: {"all": game}}, "Pick its fields"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        lj.run_ensemble(**{"sample": lognormal(), "size": 3, "key": KEY} | arguments)


@pytest.mark.thorough
def test_three_devices(on_a_cpu, tmp_path):
    reference = lj.run_ensemble(lognormal(), 101, key=KEY)
    processes.run(
        """
        import sys, jax, numpy as np, lendjax as lj
        from tests.ensembles.samples import KEY, lognormal
        assert jax.device_count() == 3
        np.savez(sys.argv[1], **lj.run_ensemble(lognormal(), 101, key=KEY, chunk_size=40))
        """,
        tmp_path / "results.npz",
        JAX_NUM_CPU_DEVICES="3",
        JAX_ENABLE_X64="1",
    )
    for name, column in np.load(tmp_path / "results.npz").items():
        assert_array_equal(column, reference[name])


WORKER = """
    import functools, pathlib, sys, jax, numpy as np
    from jax._src.lib import _jax

    address, rank, folder = sys.argv[1], int(sys.argv[2]), pathlib.Path(sys.argv[3])
    # Gloo would otherwise listen on whatever address the host's name has.
    _jax.make_gloo_tcp_collectives = functools.partial(
        _jax.make_gloo_tcp_collectives, hostname="127.0.0.1"
    )
    jax.distributed.initialize(
        address, 2, rank, coordinator_bind_address=address,
        cluster_detection_method="deactivate", initialization_timeout=120,
    )
    import lendjax as lj
    from lendjax.ensembles import cluster, memory
    from tests.ensembles.samples import KEY, lognormal

    cluster._PIECE_BYTES = 300  # so that a column takes several
    run = functools.partial(lj.run_ensemble, size=101, key=KEY, chunk_size=40, out=folder / "run")
    first = run(lognormal())
    if rank == 0:
        next((folder / "run").glob("*40.parquet")).unlink()
    resumed = run(lognormal())
    mean = lambda sigma: lj.expect(lognormal(sigma), 101, key=KEY)["market_rate"]
    value, slope = jax.jit(jax.value_and_grad(mean))(1.0)
    np.testing.assert_allclose([mean(1.0), value], first["market_rate"].mean(), 1e-13)
    np.testing.assert_allclose(slope, (mean(1 + 1e-7) - mean(1 - 1e-7)) / 2e-7, 1e-6)
    np.savez(folder / f"{rank}.npz", first=first["market_rate"], resumed=resumed["market_rate"])
    try:
        run(lognormal(0.5))
    except (ValueError, RuntimeError):
        print("refused")
    try:
        lj.run_ensemble(lognormal(1 + rank), 5, key=KEY)
    except ValueError as error:
        print(error)
    limits = {"node": 2**36, "job": 2**35, f"task {rank}": 3 * 2**33}
    memory.memory_limits = lambda: limits | ({"step": 2**35} if rank else {})
    try:
        memory.require_room(20, {"x": jax.ShapeDtypeStruct((2**30,), "u1")})
    except ValueError as error:
        print(error)
"""


@pytest.mark.thorough
def test_two_processes_on_loopback(on_a_cpu, tmp_path):
    reference = lj.run_ensemble(lognormal(), 101, key=KEY)
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    direct = dict.fromkeys(
        ["http_proxy", "https_proxy", "HTTP_PROXY", "HTTPS_PROXY", "grpc_proxy"], ""
    )
    workers = [
        processes.start(
            WORKER, address, rank, tmp_path, JAX_ENABLE_X64="1", JAX_PLATFORMS="cpu", **direct
        )
        for rank in (0, 1)
    ]
    try:
        for said in map(processes.finish, workers):
            assert "refused" in said and "0 and 1 differ in their data" in said
            assert "this process has 16.0 GiB" in said  # half of the job's
    finally:
        for worker in workers:
            worker.kill()
    for rank in (0, 1):
        for rates in np.load(tmp_path / f"{rank}.npz").values():
            assert_array_equal(rates, reference["market_rate"])


def test_constants_inside_a_jitted_sample_are_noticed(tmp_path):
    def sample(scale):
        budgets = jnp.asarray(scale * np.linspace(1, 2, 300))
        return jax.jit(lambda key: lj.Game(budgets, [4000], 0, 1))

    first = lj.run_ensemble(sample(1), 2, key=KEY, out=tmp_path)["volume"]
    assert_allclose([first[0], lj.run_ensemble(sample(3), 2, key=KEY)["volume"][0]], [450, 1350])
    with pytest.raises(ValueError, match="drew or summarised its games differently"):
        lj.run_ensemble(sample(1 + 1e-12), 2, key=KEY, out=tmp_path)


def test_rbg_keys_give_each_game_its_own_draw():
    key = jax.random.key(0, impl="rbg")
    rates = lj.run_ensemble(lognormal(), 9, key=key, chunk_size=4)["market_rate"]
    for i in (0, 3, 6):
        game = lognormal()(jax.random.fold_in(key, i))
        assert_allclose(rates[i], oracles.exact(game.budgets, game.demands, 1, 2)[1])


@pytest.mark.thorough
@pytest.mark.parametrize(
    "name", ["threefry2x32", "threefry4x32", "philox2x32", "philox4x32", "rbg", "unsafe_rbg"]
)
def test_keys_are_drawn_in_blocks_exactly_if_vmap_keeps_their_numbers(name):
    try:
        keys = jax.random.split(jax.random.key(0, impl=name))
    except ValueError:
        pytest.skip("this JAX has no such keys")
    faithful = jax.vmap(jax.random.bits)(keys)[1] == jax.random.bits(keys[1])
    assert maps_faithfully(keys[0]) == faithful


def test_results_beyond_the_memory_are_refused(monkeypatch):
    monkeypatch.setattr(memory, "host_memory", lambda: 2**34)
    with pytest.raises(ValueError, match=r"take 34.0 GiB.* has 16.0 GiB"):
        lj.run_ensemble(lognormal(), 2**31, key=KEY)


@pytest.mark.thorough
def test_launches_fit_the_free_memory_and_halve_when_it_runs_out(reference, monkeypatch):
    def summarise(game, solution):
        return {"rate": solution.market_rate, "large": jnp.full(1000, solution.volume)}

    shares, launch = [], program.Launch.__call__

    def scarce(self, first):
        shares.append(self.share)
        if len(shares) == 1:
            assert self.bytes <= 400_000
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
        return launch(self, first)

    monkeypatch.setenv("LENDJAX_NATIVE", "blocks")
    monkeypatch.setattr(memory, "free_memory", lambda device: 500_000)
    monkeypatch.setattr(program.Launch, "__call__", scarce)
    results = lj.run_ensemble(lognormal(), 101, key=KEY, summarise=summarise)
    assert shares[0] < 51 and set(shares[1:]) == {shares[0] // 2}
    assert_allclose(results["rate"], reference["market_rate"], rtol=1e-14)
