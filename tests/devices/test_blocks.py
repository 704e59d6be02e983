"""The block loop, as an accelerator runs it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import lendjax as lj
from lendjax.devices import batching, capacity
from lendjax.solvers import inversion
from tests import markets, oracles
from tests.markets import PUBLIC, combinations, in_turn

COUNT = 53  # no block divides it
HARD = [(markets.extreme if seed % 3 else markets.frictional)(seed) for seed in range(COUNT)]
PRECISIONS = [np.float64, np.float32]


def misses(solution, many):
    """Each game's worst loan against OSQP, as a share of its borrower's demand."""
    truth = np.array([oracles.quadratic_program(**fields)[0] for fields in many])
    demands = np.array([fields["demands"] for fields in many])[:, None]
    return (abs(solution.allocation - truth) / np.where(demands > 0, demands, 1)).max(axis=(1, 2))


def assert_same(found, expected, game):
    slack = 1e-8 if game.budgets.dtype == np.float64 else 1e-4
    demands = np.asarray(game.demands)
    depths = demands[:, game.links.borrowers] if game.links else demands[:, None]
    assert_array_equal(found.status, expected.status)
    assert (abs(found.allocation - expected.allocation) <= slack * depths).all()
    assert_allclose(found.shadow_prices, expected.shadow_prices, atol=4 * slack)
    assert_allclose(found.lent, expected.lent, rtol=50 * slack)
    assert (found.lent <= game.budgets).all()


@pytest.mark.parametrize(
    ("dtype", "layout", "solver"), combinations(PRECISIONS, ["dense", "sparse"], PUBLIC, quick=1)
)
def test_hard_cases(dtype, layout, solver, request):
    game = getattr(markets.batch(HARD, dtype), layout)()
    with jax.default_device(jax.devices("cpu")[0]):
        alone = lj.solve(game, solver)
    request.getfixturevalue("accelerator")
    found = lj.solve(game, solver)
    assert_same(found, alone, game)
    assert (found.steps != alone.steps).any()  # it is the other loop


@pytest.mark.parametrize(("dtype", "solver"), in_turn(PRECISIONS, PUBLIC, quick=1))
def test_limits_that_add_up_to_the_budget_are_all_used(dtype, solver, accelerator):
    parts = 10 ** np.random.default_rng(0).uniform(-6, 0, (COUNT, markets.M, markets.N))
    game = markets.batch([markets.frictional(seed) for seed in range(COUNT)], dtype)
    limits = (game.budgets[..., None] * parts / parts.sum(-1, keepdims=True)).astype(dtype)
    found = lj.solve(
        game.replace(demands=1e3 * game.demands, costs=0 * game.costs, limits=limits), solver
    )
    assert_allclose(found.allocation, limits, rtol=1e-3 if dtype == np.float32 else 1e-7)
    assert not found.shadow_prices.any()


@pytest.mark.parametrize(("solver",), combinations(PUBLIC, quick=0))
def test_a_limit_on_steps_gives_no_worse_status_than_alone(solver, request):
    game, limits = markets.batch(HARD), (0, 1, 3, 5, 30)
    in_jax = markets.PureNewton() if solver == lj.Newton() else solver
    expected = [lj.solve(game, in_jax, max_steps=most, throw=False) for most in limits]
    request.getfixturevalue("accelerator")
    for most, alone in zip(limits, expected, strict=True):
        found = lj.solve(game, solver, max_steps=most, throw=False)
        failed = ~np.asarray(found.converged)
        assert (found.steps <= most).all() and not (failed & alone.converged).any()
        assert_array_equal(failed, found.residual > 5e-9)
        assert_allclose(found.market_rate[failed], alone.market_rate[failed], atol=1e-9)
    assert not expected[1].converged.all()


@pytest.mark.parametrize(("solver",), combinations(PUBLIC, quick=1))
def test_no_game_touches_another(solver, accelerator):
    fine = lj.solve(markets.batch(HARD), solver)
    spoilt = list(HARD)
    spoilt[0] = HARD[0] | {"budgets": np.nan * HARD[0]["budgets"]}
    spoilt[9] = HARD[9] | {
        "costs": np.full_like(HARD[9]["costs"], -1e308),
        "r_min": 0,
        "r_max": 1e-9,
    }
    fields = {name: np.array([each[name] for each in spoilt[::-1]], float) for name in HARD[0]}
    game = jax.tree.unflatten(
        jax.tree.structure(markets.batch(HARD)), map(jnp.asarray, fields.values())
    )
    found, others = lj.solve(game, solver, throw=False)[::-1], np.delete(np.arange(COUNT), [0, 9])
    assert found.status[0] == lj.Status.INVALID and found.status[9] == lj.Status.OVERFLOW
    assert_array_equal(found.steps[others], fine.steps[others])
    assert_allclose(found.allocation[others], fine.allocation[others], rtol=1e-11, atol=1e-13)


class Lame(lj.Newton):
    def quick_step(self, market, state, tol, turn):
        return state._replace(positions=jnp.where(turn == 3, jnp.nan, state.positions))


class Hasty(lj.Newton):
    def quick_step(self, market, state, tol, turn):
        state = super().quick_step(market, state, tol, turn)
        return state._replace(error=0 * state.error)


@pytest.mark.parametrize(("solver",), combinations([Hasty(), Lame()], quick=0))
def test_a_batch_in_which_every_game_is_a_straggler(solver, accelerator):
    many = [markets.frictional(seed) for seed in range(COUNT)]
    assert misses(lj.solve(markets.batch(many), solver), many).max() < 1e-7


@pytest.mark.thorough
@pytest.mark.parametrize(("layout", "passes"), [("dense", 2), ("sparse", 100)])
def test_derivatives(layout, passes, request, monkeypatch):
    # No other test has a batch of this size, so none shares the programs with fewer passes.
    game = getattr(markets.batch(HARD[1:]), layout)()

    def slopes():
        total = lambda game: jax.vmap(lj.market_rate)(game).sum()  # noqa: E731
        found = jax.jit(jax.grad(total))(game)
        scale = game.demands.sum(axis=1, keepdims=True)
        return np.c_[found.r_min, found.budgets * scale, found.demands * scale]

    expected = slopes()
    request.getfixturevalue("accelerator")
    monkeypatch.setattr(inversion, "_QUICK_PASSES", passes)
    assert_allclose(slopes(), expected, rtol=1e-6, atol=1e-7)


@pytest.mark.thorough
def test_nested_maps_are_one_block_and_a_cpu_never_traces_it(block_widths):
    game = markets.game(HARD[0])
    for solver in (lj.Newton(), lj.ProjectedGradient()):
        rate = lambda *c, s=solver: lj.market_rate(game.replace(r_min=c[0], r_max=c[1]), s)  # noqa: E731
        grid = jax.vmap(jax.vmap(jax.value_and_grad(rate), (None, 0)), (0, None))
        traced = jax.jit(grid).trace(np.zeros(9), np.ones(5))
        traced.lower()
        assert not block_widths
    traced.lower(lowering_platforms=("cuda",))
    assert block_widths == [45, 45]  # the solve, and the derivative's linear system


@pytest.mark.thorough
def test_nested_maps_starts_exits_and_ensembles(request):
    _, network = markets.network(0)
    ceilings = network.r_max + np.arange(6.0).reshape(2, 3)

    def sample(key):
        return network.replace(budgets=network.budgets * jax.random.lognormal(key, 1, (markets.M,)))

    def everything():
        rate = jax.vmap(jax.vmap(lambda r_max: lj.market_rate(network.replace(r_max=r_max))))
        drawn = lj.run_ensemble(sample, 23, key=jax.random.key(0), chunk_size=10)["market_rate"]
        assert rate(ceilings[:0]).shape == (0, 3)
        return np.r_[rate(ceilings).ravel(), lj.exits(network).market_rate, drawn]

    expected = everything()
    request.getfixturevalue("accelerator")
    assert_allclose(everything(), expected, atol=1e-8)


@pytest.mark.parametrize(("gib", "numbers"), [(6, 2**23), (30, 2**26), (10**4, 2**27)])
def test_a_block_follows_the_memory_of_the_device(gib, numbers, monkeypatch):
    monkeypatch.setattr(capacity, "device_memory", lambda device: gib * 2**30)
    assert batching.Load(1024, "loop").block("accelerator") == numbers // 1024
