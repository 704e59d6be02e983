import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import lendjax as lj
from tests import markets, oracles

QUANTILES = norm.ppf((np.arange(20) + 0.5) / 20)
LIQUIDITY = np.geomspace(1e3, 3e6, 60)
TRUTH = {"base": 4e4, "demand": 1e5, "spread": 1.5}


def euro_area(params, liquidity=LIQUIDITY, r_min=0.0, r_max=0.02):
    shares = jnp.exp(params["spread"] * QUANTILES)
    budgets = jnp.outer(params["base"] + liquidity, shares / shares.sum())
    return lj.Game(budgets, jnp.reshape(params["demand"], (1,)), r_min, r_max)


def observed():
    budgets = np.asarray(euro_area(TRUTH).budgets)
    return np.array([oracles.exact(row, [TRUTH["demand"]], 0, 0.02)[1] for row in budgets])


@pytest.mark.thorough
def test_badly_scaled_parameters_are_recovered_despite_missing_rates():
    rates = observed()
    rates[::7] = np.nan
    for start in ((1e4, 5e4, 1), (9e4, 3e5, 0.5)):
        result = lj.fit(euro_area, dict(zip(TRUTH, start, strict=True)), rates)
        assert_allclose([result.params[name] for name in TRUTH], list(TRUTH.values()), rtol=1e-5)
        assert_allclose(result.fitted, observed(), atol=1e-8)
        assert result.losses.shape == (200,) and result.losses[-1] < 1e-10 * result.losses[0]


@pytest.mark.thorough
def test_a_cost_is_recovered_with_another_optimizer():
    fields = markets.plain(0) | {"r_min": 0.0}
    ceilings = np.array([1.0, 2.0, 3.0])
    rates = [
        oracles.equilibrium(fields | {"r_max": r, "costs": 0.3})["market_rate"] for r in ceilings
    ]
    result = lj.fit(
        lambda cost: lj.Game(**fields | {"r_max": ceilings}, costs=cost),
        0.5,
        rates,
        optimizer=optax.adam(0.02),
        steps=400,
    )
    assert_allclose(result.params, 0.3, atol=1e-5)


@pytest.mark.filterwarnings("ignore:The data cannot identify")
def test_an_optimizer_that_leaves_the_valid_games_is_reported():
    with pytest.warns(RuntimeWarning, match="Step 1 led"):
        result = lj.fit(lambda c: lj.Game(c[None], [4], 0, 1), 1.0, 0.9, optimizer=optax.sgd(1e3))
    assert result.params == 1.0


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore:The data cannot identify")
def test_a_second_fit_sees_changed_data():
    data = {"demand": 4.0}

    def make_game(budget):
        return lj.Game(budget[None], [data["demand"]], 0, 1)

    for data["demand"] in (4.0, 8.0):
        assert_allclose(lj.fit(make_game, 1.0, 0.9, steps=20).params, data["demand"] / 10)


def test_bad_observations():
    with pytest.raises(ValueError, match=r"observed_rates has shape \(2,\)"):
        lj.fit(euro_area, TRUTH, [1.0, 2.0])
    with pytest.raises(ValueError, match="all NaN"):
        lj.fit(euro_area, TRUTH, np.full(60, np.nan))


def test_eonia():
    def monthly(name, columns):
        table = pd.read_csv(markets.public_file(name), index_col=0, parse_dates=True)
        return table.iloc[:, columns].groupby(table.index.to_period("M")).mean()

    names = "ecb_eonia_monthly.csv", "ecb_excess_reserves.csv", "ecb_deposit_balances.csv"
    parts = [monthly("ecb_key_rates.csv", [1, 2]), *(monthly(name, [1]) for name in names)]
    data = pd.concat(parts, axis=1).dropna()
    floor, ceiling, eonia, reserves, deposits = data.to_numpy().T
    early = data.index.year <= 2013
    result = lj.fit(
        lambda params: euro_area(params, reserves + deposits, floor, ceiling),
        {"base": 5e4, "demand": 1e5, "spread": 1.0},
        np.where(early, eonia, np.nan),
    )
    errors = 100 * (np.asarray(result.fitted) - eonia)
    assert len(data) == 246
    assert_allclose(
        [np.sqrt(np.mean(errors[part] ** 2)) for part in (early, ~early)], [7.3, 5.2], atol=0.06
    )


@pytest.mark.thorough
def test_every_product_asks_for_full_precision():
    fit = jax.jit(lambda rates: lj.fit(euro_area, TRUTH, rates).standard_errors)
    products = [x for x in fit.lower(observed()).as_text().splitlines() if "dot_general" in x]
    assert products and all("HIGHEST" in line for line in products)
