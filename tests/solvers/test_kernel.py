"""The compiled kernel: against pure JAX and the oracles, on any cores, and on hostile input.

CI also runs the tests of memory under the sanitizers, and those of arithmetic on Clang's build.
"""

import hashlib
import os
import sys
from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import lendjax as lj
from lendjax.native import loader
from lendjax.native.cuda import gpu
from lendjax.selfcheck import games
from lendjax.selfcheck.host import reply_error
from tests import markets, oracles, processes
from tests.markets import M, N, PureNewton, combinations
from tests.solvers.test_equilibrium import PROMISE, awkward
from tests.solvers.test_full_budgets import exposures

of_the_cpus_kernel = pytest.mark.skipif(bool(gpu.state()), reason="the CUDA kernel is on")


@pytest.fixture(autouse=True)
def needs_the_kernel():
    if loader.state().instructions is None:
        pytest.skip(loader.state().reason)


def hard_games(dtype, layout, seed):
    """Ties, empty and ample banks, eight decades of sizes, and limits that add up to budgets."""
    many = awkward()[0] + [markets.extreme(seed + k) for k in range(60)]
    lists = exposures(3)
    for k in range(seed % 1000, seed % 1000 + 8):
        many.append({name: x[k] if np.ndim(x) else x for name, x in lists.items()})
    return getattr(markets.batch(many, dtype), layout)()


@pytest.mark.parametrize(("dtype", "layout"), combinations(PROMISE, ["dense", "sparse"], quick=1))
@given(seed=st.integers(0, 10**6))
def test_both_paths_agree_on_every_output(dtype, layout, seed):
    game = hard_games(dtype, layout, seed)
    ours, theirs = jax.device_get((lj.solve(game), lj.solve(game, PureNewton())))
    demands, width = np.asarray(game.demands), np.asarray(game.r_max - game.r_min)[:, None]
    depths = demands[:, game.links.borrowers] if game.links else demands[:, None]
    total = demands.sum(axis=1, keepdims=True)
    lendable = np.minimum(game.budgets, total)
    scales = {"allocation": depths, "borrowed": demands, "volume": total[:, 0]}
    scales |= {"rates": width, "shadow_prices": 2 * width, "market_rate": width[:, 0]}
    scales |= {
        "lent": np.where(theirs.shadow_prices > 1e-3, lendable, total),
        "utilities": width * total,
    }
    for name, scale in scales.items():
        found, expected = getattr(ours, name), getattr(theirs, name)
        assert found.dtype == dtype
        assert (abs(found - expected) <= 2 * PROMISE[dtype] * scale).all(), name


@cache
def slopes_of(solver):
    def loss(game, weights):
        found = lj.solve(game, solver, tol=1e-13)
        parts = found.rates, found.shadow_prices, found.utilities, found.allocation
        return sum(jnp.vdot(x, weights[: x.size]) for x in parts) + found.market_rate

    return jax.jit(jax.vmap(jax.grad(loss), (0, None)))


@pytest.mark.parametrize(("layout",), combinations(["dense", "sparse"], quick=1))
@given(seed=st.integers(0, 10**6))
def test_both_paths_agree_on_derivatives_with_empty_banks_and_closed_links(layout, seed):
    many, rng = [markets.frictional(seed + k) for k in range(20)], np.random.default_rng(seed)
    for fields in many:
        fields["budgets"] *= rng.choice([0, 1, np.inf], M, p=[0.15, 0.75, 0.1])
        fields["demands"][1:] *= rng.random(N - 1) < 0.8
    game, weights = getattr(markets.batch(many), layout)(), rng.normal(size=M * N)
    ours, theirs = (slopes_of(solver)(game, weights) for solver in (lj.Newton(), PureNewton()))
    jax.tree.map(partial(assert_allclose, rtol=1e-7, atol=1e-7), ours, theirs)


@pytest.mark.parametrize("borrowers", [1, 9, 17, 96, 97, 403])
def test_lenders_of_every_degree_over_eight_decades(borrowers):
    """Few links, many, and so many that a lender fills all lanes: each has its own code."""
    many = [markets.extreme(seed, 7, borrowers) for seed in range(40)]
    for dtype, promise in PROMISE.items():
        solution = lj.solve(markets.batch(many, dtype))
        assert solution.steps.max() < 30
        for fields, loans in zip(many[:10], np.asarray(solution.allocation, float), strict=False):
            real = fields["demands"] > 0
            kept = {name: fields[name][..., real] for name in ("demands", "costs", "limits")}
            replies = oracles.best_responses(fields | kept, loans[:, real])
            assert (abs(replies - loans[:, real]) <= 3 * promise * kept["demands"]).all()


@pytest.mark.parametrize("dtype", PROMISE)
@pytest.mark.parametrize("family", games.FAMILIES)
def test_a_game_has_the_same_bits_alone_and_in_any_batch(family, dtype):
    links, fields = games.network(150, 120, family, count=24)
    game = games.as_game(fields, dtype, links)
    whole = jax.device_get(lj.solve(game))
    assert reply_error(game[23], whole.allocation[23]) <= PROMISE[dtype]
    jax.tree.map(assert_array_equal, lj.solve(game[23]), whole[23])  # which is padded
    jax.tree.map(assert_array_equal, jax.vmap(lj.solve)(game[::-1]), whole[::-1])


def test_dense_games_leave_no_trace_in_the_workspace():
    game = markets.batch([markets.extreme(seed) for seed in range(300)])
    jax.tree.map(assert_array_equal, lj.solve(game[::-1])[::-1], lj.solve(game))


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="it pins a process to a core")
@pytest.mark.thorough
def test_one_core_gives_the_bits_of_all():
    code = """
        import os
        os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
        from tests.solvers.test_kernel import fingerprint
        print(fingerprint())
        """
    assert processes.run(code, JAX_ENABLE_X64="1").strip() == fingerprint()


def fingerprint():
    found = jax.jit(lj.solve)(games.as_game(games.draw(500, 12, frictions=True)))
    return hashlib.sha256(b"".join(x.tobytes() for x in jax.tree.leaves(found))).hexdigest()


def test_a_good_start_saves_steps_and_the_answer_needs_none():
    links, fields = games.network(150, 120)
    game = games.as_game(fields, links=links)
    cold = lj.solve(game)
    assert lj.solve(game, init=cold.allocation).steps == 0
    nudged = game.replace(budgets=1.001 * game.budgets)
    assert lj.solve(nudged, init=cold.allocation).steps < cold.steps - 1


def calls(function, *arguments):
    text = jax.jit(function).lower(*arguments).as_text()
    return {handler for handler in ("solve", "invert") if loader.target(handler) in text}


@of_the_cpus_kernel
def test_only_newton_on_a_cpu_calls_the_kernel():
    game = markets.game(markets.frictional(0))
    assert calls(jax.grad(lj.market_rate), game) == {"solve", "invert"}
    assert "stablehlo.while" not in jax.jit(lj.solve).lower(game).as_text()
    for solver in (PureNewton(), lj.ProjectedGradient()):
        assert not calls(jax.grad(partial(lj.market_rate, solver=solver)), game)
    assert "lendjax_" not in jax.export.export(jax.jit(lj.solve))(game).mlir_module()


def test_loans_that_nothing_reads_are_not_stored():
    game = games.as_game(games.draw(1, 64, frictions=True))[0]
    volumes = jax.vmap(lambda r_max: lj.solve(game.replace(r_max=r_max)).volume)
    compiled = jax.jit(volumes).lower(np.ones(1000)).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 1000 * 64 * 8


ODD = [np.nan, np.inf, -np.inf, 0.0, -0.0, -1.0, 1e-320, 1e-300, 1e-40, 1e30, 1e38, 1e300, -1e300]


@pytest.mark.parametrize("dtype", PROMISE)
@pytest.mark.parametrize(
    ("size", "family"),
    [
        *((size, markets.frictional) for size in [(M, N), (5, 20), (3, 110)]),
        pytest.param((M, N), markets.framework, marks=pytest.mark.thorough),
        pytest.param((3, 110), markets.framework, marks=pytest.mark.thorough),
    ],
)
def test_any_numbers_give_a_status_and_converged_ones_are_feasible(size, family, dtype):
    rng, count = np.random.default_rng(0), 600
    clean = markets.batch([family(seed, *size) for seed in range(count)], dtype)

    def spoilt(values):
        odd = rng.random(values.shape) < 0.4 * count / values.size
        with np.errstate(over="ignore"):
            return np.where(odd, rng.choice(ODD, values.shape), values).astype(dtype)

    for game in (clean, clean.sparse()):
        game = jax.tree.map(spoilt, game)
        solve = jax.jit(lambda game, init: lj.solve(game, init=init, max_steps=40))
        for init in (None, spoilt(np.ones(game.costs.shape))):
            found = jax.device_get(solve(game, init))
            assert {lj.Status.CONVERGED, lj.Status.INVALID} <= set(found.status.tolist())
            good, void = found.converged, found.status >= lj.Status.INVALID
            assert np.isnan(found.market_rate[void]).all() and np.isnan(found.lent[void]).all()
            assert np.isfinite(found.rates[good]).all() and (found.allocation[good] >= 0).all()
            assert (found.lent[good] <= np.maximum(game.budgets[good], 0)).all()


def test_a_tangent_that_is_not_finite_is_not_hidden():
    game = markets.game(markets.frictional(0))
    rates = lambda demands: lj.solve(game.replace(demands=demands)).rates  # noqa: E731
    assert np.isnan(jax.jvp(rates, (game.demands,), (np.r_[np.nan, 0, 0, 0],))[1][0])


def test_empty_batches_and_networks():
    assert lj.solve(lj.Game(np.ones((0, 3)), [1, 2], 0, 1, costs=0.1)).rates.shape == (0, 2)
    unlinked = lj.Game(np.ones((3, 2)), [3], 1, 4, links=lj.Links([], []), costs=0.1)
    assert lj.solve(unlinked).market_rate.tolist() == [4, 4, 4]
    slopes = jax.grad(lambda game: lj.market_rate(game).sum())(unlinked)
    assert slopes.r_max.tolist() == [1, 1, 1]


def raw_solve(**changes):
    """The handler itself, with arguments that the package would never pass."""
    one, ends = np.ones(()), np.zeros(1, np.int32)
    given = {"lenders": ends, "borrowers": ends, "budgets": np.ones(2), "demands": np.ones(2)}
    given |= {"r_min": 0 * one, "r_max": one, "costs": 0 * one, "limits": one, "depth": one}
    given |= {"tol": one, "max_steps": np.int32(9), "init": np.ones(0), "near": np.ones(0)}
    given |= dict.fromkeys(["lender_costs", "rung_starts", "rung_premiums"], np.ones(0))
    dense, loans = changes.pop("dense", False), changes.pop("loans", 0)
    results = [((), "i4")] * 2 + [((0,), "f8")] * 8 + [((loans,), "f8")] + [((0,), "u1")] * 2
    results += [((0,), "i4")]
    call = jax.ffi.ffi_call(loader.target("solve"), [jax.ShapeDtypeStruct(*x) for x in results])
    return jax.block_until_ready(call(*(given | changes).values(), dense=dense))


def matrix_of(side):
    none = np.zeros(0, np.int32)
    banks = {"budgets": np.ones(side), "demands": np.ones(side)}
    return banks | {"dense": True, "lenders": none, "borrowers": none}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"lenders": np.int32([2])}, "no such bank"),
        ({"borrowers": np.int32([-7])}, "no such bank"),
        ({"costs": np.ones(5)}, "shapes disagree"),
        ({"costs": np.int32(1)}, "no float"),
        ({"rung_starts": np.ones((1, 2))}, "a part of the tiers is missing"),
        ({"rung_starts": np.ones((1, 2)), "rung_premiums": np.ones((3, 2))}, "shapes disagree"),
        ({"loans": 7}, "wrong size"),
        (matrix_of(2**16), "or more banks or pairs"),
    ],
)
def test_the_handler_checks_its_arguments(changes, message, on_a_cpu):
    assert raw_solve()[0] == lj.Status.CONVERGED
    with pytest.raises((jax.errors.JaxRuntimeError, ValueError), match=message):
        raw_solve(**changes)


def test_a_game_beyond_the_kernels_indices_takes_pure_jax():
    banks = jax.ShapeDtypeStruct((2**16,), np.float64)
    assert not calls(lambda x: lj.market_rate(lj.Game(x, x, 0, 1, costs=0.1)), banks)


@pytest.mark.skipif(
    sys.platform != "linux" or "asan" in os.environ.get("LD_PRELOAD", ""),
    reason="it limits the address space, of which AddressSanitizer needs terabytes",
)
@of_the_cpus_kernel
@pytest.mark.thorough
def test_a_lack_of_memory_is_an_error_that_the_process_survives():
    processes.run(
        """
        import resource, jax, numpy as np, pytest, lendjax as lj

        small = lj.Game([9], [4], 0, 1, costs=0.0)
        large = lj.Game(np.ones((2, 20_000)), np.ones(20_000), 0, 1, costs=0.0)
        rate = jax.jit(lj.market_rate).lower(large).compile()
        lj.market_rate(small)
        held = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize()
        resource.setrlimit(resource.RLIMIT_AS, (held + 2**30, resource.RLIM_INFINITY))
        with pytest.raises(Exception, match="RESOURCE_EXHAUSTED.*kernel ran out of memory"):
            rate(large).block_until_ready()
        assert lj.market_rate(small) == 0.5
        """
    )
