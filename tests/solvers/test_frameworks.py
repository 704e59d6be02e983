"""Tiers, own floors and stigma in every solver, against a QP solver and by their properties."""

from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import lendjax as lj
from lendjax.selfcheck import games
from tests import framework_oracles as oracles
from tests import markets, processes
from tests.markets import ITERATIVE, M, PureNewton, combinations, each, in_turn
from tests.solvers.test_equilibrium import PROMISE

EXAMPLE = lj.Game([10, 1, 20, 2], [6, 14], 2.4, 3.0)
MANY = [markets.framework(seed) for seed in range(40)]
NEWTONS = [lj.Newton(), PureNewton()]


@cache
def truths():
    found = list(map(oracles.solved, MANY))
    return {name: np.array([one[name] for one in found]) for name in found[0]}


@pytest.mark.parametrize(
    ("changes", "rate"),
    [
        ({"stigma": [0.25, 0]}, 2.5902326),
        ({"quotas": [[8], [0], [17], [0]], "premiums": 0.3}, 2.76),
        ({"quotas": np.inf, "premiums": [[0], [0], [-0.1], [0]]}, 2.5366667),
    ],
)
def test_known_rates(changes, rate):
    assert_allclose(lj.market_rate(EXAMPLE.replace(**changes)), rate, atol=1e-7)


def assert_right(found, game, dtype):
    truth, promise = truths(), 2 * PROMISE[dtype]  # stigma makes a reduced demand up to twice
    demands, loans = np.asarray(game.demands), truth["allocation"]
    depths = demands[:, None]
    if game.links:
        loans, depths = markets.at_links(loans, game.links), demands[:, game.links.borrowers]
    assert (
        found.allocation.dtype == dtype
        and (abs(found.allocation - loans) <= promise * depths).all()
    )
    for name in ("rates", "market_rate"):
        assert_allclose(getattr(found, name), truth[name], atol=1.5 * promise, rtol=0)
    for name in ("lent", "borrowed", "volume", "utilities"):
        assert_allclose(getattr(found, name), truth[name], atol=promise * demands.sum(1).max())


@pytest.mark.parametrize(
    ("layout", "dtype", "solver"), combinations(["dense", "sparse"], PROMISE, ITERATIVE, quick=4)
)
def test_against_a_qp_solver(layout, dtype, solver):
    game = getattr(markets.batch(MANY, dtype), layout)()
    assert_right(lj.solve(game, solver), game, dtype)


@pytest.mark.parametrize(
    ("layout", "dtype", "solver"), in_turn(["sparse", "dense"], PROMISE, markets.PUBLIC, quick=0)
)
def test_in_the_block_loop(layout, dtype, solver, accelerator):
    game = getattr(markets.batch(MANY, dtype), layout)()
    assert_right(lj.solve(game, solver), game, dtype)


@pytest.mark.parametrize(("solver",), combinations(ITERATIVE, quick=1))
def test_every_family_of_networks(solver):
    for family in games.FAMILIES:
        links, fields = games.network(40, 30, family)
        fields |= markets.tiers_and_stigma(fields["budgets"], 30, 1, np.random.default_rng(0))
        fields |= {"r_min": 0, "r_max": 1}
        found = lj.solve(lj.Game(**fields, links=links), solver)
        truth = oracles.solved(fields | {"lenders": links.lenders, "borrowers": links.borrowers})
        missed = abs(found.allocation - truth["allocation"]) / fields["demands"][links.borrowers]
        assert missed.max() < 3e-8, family
        assert_allclose(found.market_rate, truth["market_rate"], atol=1e-8)


@pytest.mark.thorough
@pytest.mark.parametrize("solver", each(ITERATIVE))
def test_with_several_lines_on_a_pair(solver):
    for seed in range(5):
        fields = markets.framework(seed, family=markets.several_lines)
        found, truth = lj.solve(markets.on_lines(fields), solver), oracles.solved(fields)
        for name in ("rates", "lent", "utilities"):
            assert_allclose(getattr(found, name), truth[name], atol=1e-7)


@pytest.mark.parametrize(("dtype", "solver"), combinations(PROMISE, ITERATIVE, quick=1))
@given(seed=st.integers(0, 10**6))
def test_no_lender_gains_over_eight_decades_with_empty_and_ample_banks(dtype, solver, seed):
    many = [markets.framework(seed + k, family=markets.extreme) for k in range(40)]
    game = markets.batch(many, dtype)
    found = jax.device_get(lj.solve(game, solver, throw=False))
    # The slower solvers can stall where a loan is as small as its budget's rounding error.
    assert found.converged.mean() >= (1 if isinstance(solver, lj.Newton) else 0.9)
    exact = jax.tree.map(partial(np.asarray, dtype=float), game)
    replies = lj.best_response(exact, found.allocation.astype(float))
    close = abs(replies - found.allocation) <= 6 * PROMISE[dtype] * exact.demands[:, None]
    assert close[found.converged].all() and (found.lent <= game.budgets).all()


@pytest.mark.parametrize(("solver",), combinations(ITERATIVE, quick=1))
def test_zero_premiums_zero_quotas_and_zero_stigma_change_nothing(solver):
    game = markets.batch(MANY)
    plain = lj.solve(game.replace(quotas=None, premiums=None, stigma=None), solver)
    for changes in ({"premiums": 0 * game.premiums}, {"quotas": np.zeros(game.quotas.shape)}):
        found = lj.solve(game.replace(stigma=0 * game.stigma, **changes), solver)
        for name in ("allocation", "market_rate", "utilities", "shadow_prices"):
            assert_allclose(getattr(found, name), getattr(plain, name), atol=1e-7)


def test_an_own_floor_is_a_cost_and_the_framework_moves_with_the_corridor():
    below = np.array([[0], [-0.2], [-0.1], [0.1]])
    game = EXAMPLE.replace(quotas=np.inf, premiums=below)
    ours, theirs = lj.solve(game), lj.solve(EXAMPLE.replace(costs=below))
    for name in ("allocation", "utilities", "shadow_prices"):
        assert_allclose(getattr(ours, name), getattr(theirs, name), atol=1e-12)
    game = markets.batch(MANY)
    moved = game.replace(r_min=game.r_min + 1, r_max=game.r_max + 1)
    assert_allclose(lj.market_rate(moved), truths()["market_rate"] + 1, atol=1e-8)


def test_a_shadow_price_is_what_more_budget_adds_to_the_best_utility():
    game = markets.batch(MANY)
    found = lj.solve(game, tol=1e-12)
    richer = game.replace(budgets=game.budgets + 1e-7)
    replies = lj.best_response(richer, found.allocation)
    for lender in range(M):
        after = lj.utilities(richer, found.allocation.at[:, lender].set(replies[:, lender]))
        slopes = (after - found.utilities)[:, lender] / 1e-7
        assert_allclose(found.shadow_prices[:, lender], slopes, atol=1e-5)


def figures(game, solver):
    found = lj.solve(game, solver, tol=1e-13)
    parts = found.rates, found.shadow_prices, found.utilities, found.allocation
    return sum(jnp.sum(jnp.sin(x)) for x in parts) + lj.market_rate(game, solver, tol=1e-13)


@pytest.mark.parametrize(("layout", "solver"), in_turn(["dense", "sparse"], NEWTONS, quick=1))
def test_derivatives_by_every_field_match_differences(layout, solver):
    rng, game = np.random.default_rng(0), getattr(markets.batch(MANY), layout)()
    # Premiums that tie could be moved out of order.
    game = game.replace(premiums=game.premiums + np.array([[[0.02, 0.01]]]))
    moves = jax.tree.map(lambda x: np.where(x < np.inf, x, 0) * rng.normal(size=x.shape), game)
    each_game = jax.jit(jax.vmap(partial(figures, solver=solver)))
    slopes = jax.jit(jax.grad(lambda game: each_game(game).sum()))(game)
    found = sum(
        jax.tree.leaves(jax.tree.map(lambda a, b: (a * b).reshape(40, -1).sum(1), slopes, moves))
    )
    up, down = (
        each_game(jax.tree.map(lambda x, dx, h=h: x + h * dx, game, moves)) for h in (1e-6, -1e-6)
    )
    assert_allclose(found, (up - down) / 2e-6, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize(("solver",), combinations(NEWTONS, quick=1))
def test_the_derivative_by_a_quota_or_a_budget_of_zero_is_that_of_a_larger_one(solver):
    def rate(amounts):
        game = EXAMPLE.replace(
            budgets=jnp.array([10, 1, amounts[0], 2]),
            quotas=jnp.array([[0], [amounts[1]], [np.inf], [0]]),
            premiums=[[0], [0.5], [0.1], [0]],
        )
        return lj.market_rate(game, solver, tol=1e-13)

    zero = jnp.zeros(2)
    differences = [(rate(1e-6 * step) - rate(zero)) / 1e-6 for step in jnp.eye(2)]
    assert differences[0] < 0 < differences[1]
    assert_allclose(jax.grad(rate)(zero), differences, rtol=1e-5)


@pytest.mark.thorough
def test_float32_and_second_derivatives():
    def rates(scale, dtype):
        game = markets.batch(MANY, dtype)
        changes = {"stigma": scale * game.stigma, "premiums": scale * game.premiums}
        return jax.vmap(lj.market_rate)(game.replace(**changes))

    slopes = jax.jacrev(rates)
    assert_allclose(slopes(np.float32(1), np.float32), slopes(1.0, float), atol=2e-3)
    differences = (slopes(1 + 1e-6, float) - slopes(1 - 1e-6, float)) / 2e-6
    assert_allclose(jax.jacfwd(slopes)(1.0, float), differences, atol=1e-4)


@pytest.mark.parametrize(("solver",), combinations(NEWTONS, quick=1))
def test_an_invalid_framework_spoils_only_its_own_game(solver):
    def rates(stigma, premium):
        each = {"stigma": stigma + jnp.array([[0], [-1], [0], [0]]), "quotas": [[1, 1]]}
        second = premium + jnp.array([0, 0, 1, np.nan])[:, None, None]
        premiums = jnp.concatenate([jnp.full_like(second, 0.3), second], axis=-1)
        return lj.solve(EXAMPLE.replace(**each, premiums=premiums), solver)

    found = jax.jit(rates)(0.1, 0.1)
    assert_array_equal(found.status, [lj.Status.CONVERGED] + [lj.Status.INVALID] * 3)
    assert np.isnan(found.market_rate[1:]).all() and np.isnan(found.rates[1:]).all()
    slopes = np.array(jax.jacrev(lambda *x: rates(*x).market_rate, (0, 1))(0.1, 0.1))
    assert np.isfinite(slopes[:, 0]).all() and np.isnan(slopes[:, 1:]).all()


@pytest.mark.thorough
@pytest.mark.parametrize("dtype", PROMISE)
def test_a_game_has_the_same_bits_alone_and_in_a_batch_and_starts_warm(dtype):
    links, fields = games.network(300, 270, "hubs", count=3)
    fields |= markets.tiers_and_stigma(fields["budgets"][0], 270, 1, np.random.default_rng(0))
    game = games.as_game(fields, dtype, links)
    found = jax.device_get(lj.solve(game))
    assert_array_equal(lj.solve(game[2]).allocation, found.allocation[2])
    assert_allclose(found.rates, lj.solve(game, PureNewton()).rates, atol=2 * PROMISE[dtype])
    assert lj.solve(game, init=found.allocation).steps.max() <= 1


@pytest.mark.thorough
def test_exports_and_means_over_shocks():
    game, key = markets.game(MANY[0]), jax.random.key(0)
    stored = jax.export.export(jax.jit(lj.market_rate))(game).serialize()
    assert_allclose(jax.export.deserialize(stored).call(game), truths()["market_rate"][0])

    def mean(scale):
        scaled = game.replace(premiums=scale * game.premiums, stigma=scale * game.stigma)
        return lj.expect(partial(lj.Shocks(), scaled), 50, key=key)["market_rate"]

    drawn = lj.run_ensemble(partial(lj.Shocks(), game), 50, key=key)["market_rate"]
    assert_allclose(mean(1.0), drawn.mean())
    assert_allclose(jax.grad(mean)(1.0), (mean(1 + 1e-6) - mean(1 - 1e-6)) / 2e-6, rtol=1e-4)


@pytest.mark.thorough
def test_on_shards_and_inside_shard_map():
    processes.run(
        """
        import jax, numpy as np, lendjax as lj
        from tests import markets

        game = markets.batch([markets.framework(seed) for seed in range(4)])
        mesh, spec = jax.make_mesh((2,), ("games",)), jax.P("games")
        split = jax.device_put(game, jax.NamedSharding(mesh, spec))
        slopes = lambda solver: jax.grad(lambda game: lj.market_rate(game, solver).sum())
        expected = slopes(None)(game).premiums
        for solver in (lj.Newton(), markets.PureNewton(), lj.BestResponse()):
            mapped = jax.shard_map(slopes(solver), mesh=mesh, in_specs=spec, out_specs=spec)
            np.testing.assert_allclose(jax.jit(mapped)(split).premiums, expected, atol=1e-7)
        np.testing.assert_allclose(lj.solve(split).utilities, lj.solve(game).utilities, atol=1e-7)
        with jax.set_mesh(mesh):
            rates = jax.jit(jax.vmap(lj.market_rate))(split)
        np.testing.assert_allclose(rates, lj.market_rate(game))
        """,
        JAX_NUM_CPU_DEVICES="2",
        JAX_ENABLE_X64="1",
    )
