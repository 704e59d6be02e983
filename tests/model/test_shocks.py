import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import lendjax as lj
from tests import markets

KEY = jax.random.key(3)
GAME = lj.Game(**markets.EXAMPLE)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_the_draw_that_stored_runs_depend_on(dtype):
    game = markets.game(markets.frictional(0), dtype)
    common, lenders, borrowers, exits = jax.random.split(KEY, 4)
    factor = 0.7**0.5 * np.asarray(jax.random.normal(common, dtype=dtype))
    own = [
        0.3**0.5 * np.asarray(jax.random.normal(key, (size,), dtype))
        for key, size in ((lenders, markets.M), (borrowers, markets.N))
    ]
    stays = np.asarray(jax.random.uniform(exits, (markets.M,), jnp.float32)) >= 0.4
    assert 0 < stays.sum() < markets.M

    shocks, near = lj.Shocks(0.3, 0.7, 0.4), 8 * np.finfo(dtype).eps
    for drawn in (shocks(game, KEY), jax.jit(lj.Shocks.__call__)(shocks, game, KEY)):
        assert drawn.budgets.dtype == drawn.demands.dtype == dtype
        expected = np.asarray(game.budgets) * np.exp(0.3 * (own[0] + factor) - 0.045)
        assert_allclose(drawn.budgets, stays * expected, near)
        assert_allclose(drawn.demands, game.demands * np.exp(0.3 * (own[1] - factor) - 0.045), near)
        assert_array_equal(drawn.limits, game.limits)


def test_shocks_are_a_pytree_that_prints_and_pickles():
    shocks = pickle.loads(pickle.dumps(lj.Shocks()))
    assert repr(shocks) == "Shocks(volatility=0.2, correlation=0.5, dropout=0.05)"
    assert jax.tree.leaves(shocks) == [0.2, 0.5, 0.05]


@pytest.mark.thorough
def test_infinite_and_empty_budgets_keep_derivatives_finite():
    game = lj.Game([np.inf, 1, 0, 2], [6, 0], 1, 4)

    def rate(volatility):
        return lj.market_rate(lj.Shocks(volatility, dropout=0)(game, KEY))

    slope = (rate(0.2 + 1e-6) - rate(0.2 - 1e-6)) / 2e-6
    assert_allclose([jax.grad(rate)(0.2), jax.jacfwd(rate)(0.2)], slope, 1e-6)


def test_a_derivative_by_dropout_warns_and_others_do_not(recwarn):
    def total(shocks):
        return shocks(GAME, KEY).budgets.sum()

    slope = jax.grad(lambda volatility: total(lj.Shocks(volatility)))(0.2)
    assert not recwarn
    with pytest.warns(RuntimeWarning, match="derivative by dropout"):
        assert jax.grad(total)(lj.Shocks()).volatility == slope


@pytest.mark.parametrize(
    "given",
    [
        {"volatility": -1},
        {"volatility": np.inf},
        {"correlation": 1.5},
        {"dropout": 5},
        {"dropout": np.nan},
    ],
)
def test_values_out_of_range(given):
    with pytest.raises(ValueError, match=f"{min(given)} must be"):
        lj.Shocks(**given)
    assert np.isnan(jax.jit(lambda x: lj.Shocks(**x)(GAME, KEY).demands)(given)).all()


def test_bad_arguments():
    with pytest.warns(UserWarning, match="For 20 %, write 0.2"):
        lj.Shocks(20)
    with pytest.raises(ValueError, match="volatility must be one number"):
        lj.Shocks([0.1, 0.2])
    with pytest.raises(ValueError, match="takes one market"):
        lj.Shocks()(lj.Game.stack([GAME, GAME]), KEY)
    with pytest.raises(TypeError, match="must be a JAX key"):
        lj.Shocks()(GAME, 0)
