"""`fit` in any unit, what it says when it fails, and its standard errors."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import lendjax as lj
from tests import oracles

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")

SIZES = np.outer(np.linspace(0.2, 3, 12), [1, 2, 5])


def observed(offset=0.0):
    return np.array([oracles.exact(row + offset, [9], 0, 1)[1] for row in SIZES])


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("unit", "rate", "dtype"),
    [(1e9, 1.0, np.float64), (1e-9, 1e4, np.float64), (1e9, 1e-4, np.float32)],
)
def test_any_unit(unit, rate, dtype):
    def make_game(params):
        return lj.Game(dtype(SIZES * unit) + params[1], params[:1], 0, rate)

    found = lj.fit(make_game, dtype([20 * unit, 0]), rate * observed(0.5))
    assert found.converged and found.params.dtype == dtype
    assert_allclose(
        found.params, [9 * unit, 0.5 * unit], rtol=1e-4 if dtype == np.float32 else 1e-9
    )


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("to_demand", "starts"),
    [(lambda x: x, [1e6, 1e10]), (jnp.exp, [8.0, 10.0, 12.0, 14.0, 17.0, 20.0])],
)
def test_distant_starts(to_demand, starts):
    def fit(start):
        return lj.fit(lambda x: lj.Game(SIZES, to_demand(x)[None], 0, 1), start, observed())

    found = jax.vmap(fit)(jnp.array(starts))
    assert found.converged.all()
    assert_allclose(to_demand(found.params), 9)


@pytest.mark.thorough
def test_rounding_on_a_flat_stretch_does_not_pass_for_an_effect():
    def fit(start):
        return lj.fit(
            lambda x: lj.Game(np.float32(SIZES), jnp.exp(x)[None], 0, 1), start, observed()
        )

    found = jax.vmap(fit)(np.float32([12, 14, -30]))
    assert found.converged.tolist() == [True, True, False]
    assert_allclose(np.exp(found.params[:2]), 9, rtol=1e-5)


def test_steps_that_run_out_are_reported():
    with pytest.warns(RuntimeWarning, match="its 2 steps ran out"):
        assert not lj.fit(
            lambda d: lj.Game(SIZES, d[None], 0, 1), 1e6, observed(), steps=2
        ).converged


def test_parameters_that_the_data_cannot_identify():
    def make_game(p):
        budgets = jnp.concatenate([SIZES + p["offset"], jnp.full((12, 1), p["ample"])], axis=1)
        return lj.Game(budgets, p["demands"], 0, 1)

    truth = {"ample": 1e3, "demands": np.array([4.0, 5.0]), "offset": 0.5}
    rates = lj.market_rate(make_game(truth)) + np.random.default_rng(0).normal(0, 1e-3, 12)
    with pytest.warns(RuntimeWarning) as caught:
        found = lj.fit(make_game, truth | {"offset": 0.1}, rates)
    idle, unknown = (str(warning.message) for warning in caught)
    assert "no effect" in idle and ": ample." in idle and ": demands[0], demands[1]." in unknown
    errors = found.standard_errors
    assert np.isinf([errors["ample"], *errors["demands"]]).all() and 0 < errors["offset"] < 0.1
    assert found.converged and "demands[1]" in str(found) and "12 observations: RMSE" in str(found)


def linear(covariates):
    """A monopolist with an ample budget: the rate is the middle of the corridor."""

    def make_game(slopes):
        middle = covariates @ slopes
        return lj.Game([9.0], [1.0], middle - 1, middle + 1)

    return make_game


@pytest.mark.parametrize("lags", [0, 3])
def test_the_sandwich_against_numpy(lags):
    rng = np.random.default_rng(0)
    x = np.c_[np.ones(50), 1e6 * rng.normal(size=50)]
    y = x @ [1, 2e-6] + rng.normal(size=50) * np.linspace(0.1, 1, 50)
    known = np.arange(50) % 9 > 0
    found = lj.fit(linear(x), np.zeros(2), np.where(known, y, np.nan), lags=lags)
    inverse = np.linalg.pinv(x * known[:, None])
    errors = (y - x @ inverse @ y) * known
    weights = np.maximum(1 - np.abs(np.subtract.outer(*[np.arange(50)] * 2)) / (lags + 1), 0)
    covariance = inverse @ (weights * np.outer(errors, errors)) @ inverse.T
    assert_allclose(found.params, inverse @ y, rtol=1e-6)
    assert_allclose(found.covariance, covariance, rtol=1e-5)
    assert_allclose(found.standard_errors, np.sqrt(np.diag(covariance)), rtol=1e-5)


@pytest.mark.thorough
@pytest.mark.parametrize(("memory", "lags"), [(0.0, 0), (0.4, 8)])
def test_95_percent_intervals_cover(memory, lags):
    rng, runs, size, truth = np.random.default_rng(0), 600, 500, np.array([9, 0.5])
    sizes = np.outer(rng.uniform(0.2, 3, size), [1, 2, 5])

    def make_game(params):
        return lj.Game(sizes + params[1], params[:1], 0, 1)

    noise = rng.normal(size=(runs, size)) * 0.004 / np.sqrt(sizes[:, 0])
    for t in range(1, size):
        noise[:, t] += memory * noise[:, t - 1]
    samples = np.asarray(lj.market_rate(make_game(truth))) + noise
    found = jax.lax.map(lambda rates: lj.fit(make_game, 1.1 * truth, rates, lags=lags), samples)
    covered = np.mean(np.abs(found.params - truth[None]) < 1.96 * found.standard_errors, axis=0)
    assert found.converged.all() and ((covered >= 0.92) & (covered <= 0.98)).all(), covered


@pytest.mark.thorough
def test_thousands_of_parameters_fit_without_a_covariance():
    truth = np.random.default_rng(0).uniform(1, 3, (3000, 1)) * 1e9
    found = lj.fit(lambda c: lj.Game(c, [1e10], 0, 1), 0 * truth + 2e9, 1 - truth[:, 0] / 1e10)
    assert found.converged and found.covariance is None and found.standard_errors is None
    assert_allclose(found.params, truth, rtol=1e-6)
    assert "2,960 more" in str(found)
