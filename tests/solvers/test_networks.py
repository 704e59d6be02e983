"""The sparse layout gives what the dense one gives, and what OSQP gives."""

import re

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import lendjax as lj
from benchmarks import games
from tests import markets, oracles
from tests.markets import ITERATIVE, at_links, combinations
from tests.solvers.test_equilibrium import PROMISE, awkward


@pytest.mark.parametrize("solver", combinations(ITERATIVE, quick=1))
@given(seed=st.integers(0, 10**6), m=st.integers(1, 9), n=st.integers(1, 9))
def test_every_output_against_osqp(solver, seed, m, n):
    fields, game = markets.network(seed, m, n)
    solution, truth = lj.solve(game, solver), oracles.equilibrium(fields)
    truth["allocation"] = at_links(truth["allocation"], game.links)
    for name, expected in truth.items():
        assert_allclose(getattr(solution, name), expected, atol=2e-7, err_msg=name)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("solver", "dtype"), [(lj.Newton(), np.float64), *((s, np.float32) for s in ITERATIVE)]
)
def test_hard_cases_in_one_batch_from_wild_starts(solver, dtype):
    many, _ = awkward()
    dense = markets.batch(many + [markets.extreme(seed) for seed in range(60)], dtype)
    game = dense.sparse()
    truth = lj.solve(jax.tree.map(lambda x: x.astype(float), dense))
    starts = 10 ** np.random.default_rng(0).uniform(-3, 15, len(game.links))
    solution = lj.solve(game, solver, init=starts)
    assert solution.allocation.dtype == dtype
    misses = np.abs(solution.allocation - at_links(truth.allocation, game.links))
    assert (misses <= 1.5 * PROMISE[dtype] * game.demands[:, game.links.borrowers]).all()
    assert (solution.lent <= game.budgets).all() and (solution.allocation <= game.limits).all()


def test_no_links_at_all_and_absent_frictions():
    nothing = lj.solve(lj.Game([1, 2], [3], 1, 4, links=lj.Links([], []), costs=0.1))
    assert nothing.allocation.shape == (0,) and nothing.market_rate == 4 and nothing.volume == 0
    one = lj.Game([9, 9], [4, 8], 1, 3, links=lj.Links([1], [0]))
    assert_allclose(lj.solve(one).allocation, [2])
    with pytest.raises(ValueError, match="without frictions"):
        lj.solve(one, lj.ClosedForm())


@pytest.mark.parametrize("family", games.FAMILIES)
def test_each_family_at_3000_banks_leaves_no_lender_a_gain(family):
    links, fields = games.network(1500, 1500, family)
    solution = lj.solve(lj.Game(r_min=0, r_max=1, links=links, **fields))
    loans, (i, j) = np.asarray(solution.allocation), (links.lenders, links.borrowers)
    demands = fields["demands"][j]
    scores = 1 - fields["costs"] - (np.bincount(j, loans)[j] - loans) / demands
    for own in (i == lender for lender in (0, *range(1, 1500, 50))):
        if own.any():
            budget = fields["budgets"][i[own][0]]
            best = oracles.pour(scores[own], demands[own] / 2, fields["limits"][own], budget)
            assert (np.abs(best - loans[own]) <= 2e-8 * demands[own]).all()
    assert solution.steps < 15


def test_float32_sums_stay_exact_at_a_hub_of_100000_equal_lenders():
    m = 100_000
    game = lj.Game(np.ones(m, "f4"), [m / 3], 0, 1, links=lj.Links(range(m), [0] * m), limits=0.3)
    assert_allclose(lj.solve(game).rates, 0.1, atol=2e-5)


def test_a_similar_network_compiles_nothing(caplog):
    def solve(m, n, seed):
        links, fields = games.network(m, n, seed=seed)
        return lj.solve(lj.Game(r_min=0, r_max=1, links=links, **fields)).allocation

    solve(1500, 1500, 0)
    with jax.log_compiles():
        assert solve(1490, 1510, 1).shape != solve(1505, 1480, 2).shape
    assert "Compiling" not in caplog.text


@pytest.mark.thorough
def test_payoffs():
    fields, game = markets.network(0)
    loans = markets.feasible(fields, 0)
    listed, expected = at_links(loans, game.links), oracles.outputs(fields, loans)
    assert_allclose(lj.rates(game, listed), expected["rates"])
    assert_allclose(lj.utilities(game, [listed, listed])[1], expected["utilities"])
    assert_allclose(lj.potential(game, listed), lj.potential(markets.game(fields), loans))
    assert_allclose(lj.nash_gap(game, listed), oracles.gains(fields, loans).max())
    for ours, theirs in (
        (lj.best_response, oracles.best_responses),
        (lj.project, oracles.projection),
    ):
        truth = at_links(theirs(fields, 3 * loans), game.links)
        assert_allclose(ours(game, 3 * listed), truth, atol=1e-12)
    with pytest.raises(ValueError, match="one loan per link"):
        lj.rates(game, loans)


@pytest.mark.thorough
def test_gradients_under_vmap_and_second_derivatives():
    dense = markets.batch([markets.frictional(seed) for seed in range(3)])
    game = dense.sparse()
    ours, theirs = (jax.jit(jax.vmap(jax.grad(lj.market_rate)))(g) for g in (game, dense))
    assert ours.links == game.links
    assert_allclose(ours.demands, theirs.demands, atol=1e-10)
    assert_allclose(ours.limits, at_links(theirs.limits, game.links), atol=1e-10)

    def rate(scale):
        return lj.market_rate(game[0].replace(budgets=scale * game.budgets[0], r_max=3 + scale))

    down, here, up = (rate(1 + step) for step in (-1e-4, 0, 1e-4))
    assert_allclose(jax.jit(jax.hessian(rate))(1.0), (up - 2 * here + down) / 1e-8, rtol=1e-4)


def test_an_invalid_game_fails_alone():
    _, game = markets.network(0)
    costs = np.stack([game.costs, np.where(np.arange(len(game.links)) == 2, np.nan, game.costs)])
    found = jax.jit(lambda costs: lj.solve(game.replace(costs=costs)))(costs)
    assert found.status.tolist() == [lj.Status.CONVERGED, lj.Status.INVALID]


@pytest.mark.thorough
def test_nothing_holds_lenders_by_borrowers(on_a_cpu):
    size = 20_000
    game = lj.Game(np.ones(size), np.ones(size), 0, 1, links=lj.Links(range(size), range(size)))
    key, rules = jax.random.key(0), lj.dynamics

    def everything(game):
        runs = (
            lj.simulate(game, rule, 2, key=key) for rule in (rules.Eager(), rules.Synchronous())
        )
        solved = lj.solve(game, lj.BestResponse()), lj.steer(game, 0.6, "liquidity")
        return jax.grad(lj.market_rate)(game), *solved, *runs

    text = jax.jit(everything).lower(game).as_text()
    shapes = set(re.findall(r"tensor<((?:\d+x)+)", text))
    assert max(np.prod([int(k) for k in shape.split("x") if k]) for shape in shapes) < 30 * size


D = lj.dynamics


@pytest.mark.parametrize(
    ("rule",),
    combinations([D.Eager(0.5), D.PseudoGradient(), D.Continuous(2)], quick=0),
)
def test_dynamics_follow_the_dense_path(rule):
    fields, game = markets.network(1, 5, 11)  # lenders of one to three rows
    ours, theirs = (
        lj.simulate(g, rule, 12, key=jax.random.key(0), keep_allocations=True)
        for g in (game, markets.game(fields))
    )
    assert_allclose(ours.allocations, at_links(theirs.allocations, game.links), atol=1e-8)
    for name in ("potential", "gap", "distance", "market_rate"):
        assert_allclose(getattr(ours, name), getattr(theirs, name), atol=1e-8)


@pytest.mark.thorough
def test_steer_fit_and_ensembles():
    fields, game = markets.network(2)
    rate = oracles.equilibrium(fields | {"budgets": 0.7 * fields["budgets"]})["market_rate"]
    steered = lj.steer(game, rate, "liquidity")
    assert steered.links == game.links
    assert_allclose(steered.budgets, 0.7 * game.budgets, rtol=1e-6)

    def scaled(scale):
        return game.replace(budgets=scale * game.budgets)

    with pytest.warns(RuntimeWarning, match="standard errors are infinite"):
        assert_allclose(lj.fit(scaled, 1.0, rate).params, 0.7, rtol=1e-6)
    rates = lj.run_ensemble(lambda key: scaled(0.7), 3, key=jax.random.key(0))["market_rate"]
    assert_allclose(rates, rate, atol=1e-8)
