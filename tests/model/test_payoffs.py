"""The paper's results about the potential, and the public functions against their definitions."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import lendjax as lj
from tests import markets, oracles
from tests.markets import M, N

seeds = st.integers(0, 10**6)
families = st.sampled_from([markets.plain, markets.frictional])


@given(seeds)
def test_the_two_forms_of_the_potential_agree(seed):
    fields = markets.plain(seed)
    loans, width = markets.feasible(fields, seed), fields["r_max"] - fields["r_min"]
    rates_so_far = fields["r_max"] - width * loans.cumsum(axis=0) / fields["demands"]
    sequential = np.sum((rates_so_far - fields["r_min"]) * loans)
    assert_allclose(lj.potential(markets.game(fields), loans), sequential, atol=1e-11)


@given(families, seeds, st.integers(0, M - 1))
def test_the_potential_is_exact(family, seed, lender):
    fields = family(seed)
    game, before = markets.game(fields), markets.feasible(fields, seed)
    after = before.copy()
    after[lender] = markets.feasible(fields, seed + 1)[lender]
    gain = lj.utilities(game, after)[lender] - lj.utilities(game, before)[lender]
    assert_allclose(lj.potential(game, after) - lj.potential(game, before), gain, atol=1e-11)


def test_gradient_and_hessian_of_the_potential():
    fields = markets.frictional(0)
    game, loans = markets.game(fields), markets.feasible(fields, 0)
    demands, width = fields["demands"], fields["r_max"] - fields["r_min"]
    gradient = width * (1 - (loans + loans.sum(axis=0)) / demands) - fields["costs"]
    assert_allclose(jax.grad(lj.potential, 1)(game, loans), gradient, atol=1e-12)
    hessian = jax.hessian(lj.potential, 1)(game, loans).reshape(M * N, M * N)
    assert_allclose(hessian, -np.kron(np.eye(M) + 1, np.diag(width / demands)), atol=1e-12)
    assert np.linalg.eigvalsh(hessian).max() < 0


@given(families, seeds)
def test_functions_match_their_definitions(family, seed):
    fields = family(seed)
    game, loans = markets.game(fields), markets.feasible(fields, seed)
    expected = oracles.outputs(fields, loans)
    assert_allclose(lj.rates(game, loans), expected["rates"], atol=1e-12)
    assert_allclose(lj.utilities(game, loans), expected["utilities"], atol=1e-11)
    assert_allclose(
        lj.best_response(game, loans), oracles.best_responses(fields, loans), atol=1e-12
    )
    assert_allclose(lj.nash_gap(game, loans), oracles.gains(fields, loans).max(), atol=1e-11)
    wild = np.random.default_rng(seed).normal(size=(M, N))
    assert_allclose(lj.project(game, wild), oracles.projection(fields, wild), atol=1e-12)


@pytest.mark.thorough
@pytest.mark.parametrize(("dtype", "rtol"), [(np.float64, 1e-12), (np.float32, 1e-5)])
def test_a_tiny_lender_spends_exactly_its_budget(dtype, rtol):
    fields = {"budgets": [1, 0, 1e9], "demands": [3e8, 1e9], "r_min": 0, "r_max": 1}
    game, loans = markets.game(fields, dtype), np.array([[5e7, 9e7]] * 3)
    for function in (lj.best_response, lj.project):
        assert_allclose(function(game, loans).sum(axis=1)[:2], [1, 0], rtol=rtol)


@pytest.mark.thorough
@pytest.mark.parametrize("function", [lj.best_response, lj.project])
def test_water_filling_is_differentiable(function):
    fields = markets.frictional(3)
    loans = 2 * markets.feasible(fields, 3) + 0.01

    def moved(t):
        changed = {
            name: fields[name] * (1 + k * t) for k, name in enumerate(fields, 1) if name != "limits"
        }
        limits = np.where(np.isinf(fields["limits"]), 1e3, fields["limits"]) * (1 - t)
        return function(lj.Game(**changed, limits=limits), loans + t)

    assert_allclose(jax.jacrev(moved)(0.0), (moved(1e-6) - moved(-1e-6)) / 2e-6, atol=1e-7)


def test_batches_of_games_and_allocations_broadcast():
    many = [markets.plain(seed) for seed in range(3)]
    loans = np.array([markets.feasible(many[0], seed) for seed in range(2)])
    values = lj.potential(markets.batch(many), loans[:, None])
    assert values.shape == (2, 3)
    assert_allclose(values[1, 2], lj.potential(markets.game(many[2]), loans[1]))
    with pytest.raises(ValueError, match=r"must end in the shape \(6, 4\)"):
        lj.potential(markets.game(many[0]), loans[0].T)
