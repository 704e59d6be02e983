import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import lendjax as lj
from lendjax.model.game import fields_of
from tests import markets, oracles
from tests.markets import EXAMPLE

GAME = lj.Game(**EXAMPLE)


@pytest.mark.parametrize(
    ("instrument", "expected"),
    [
        ("corridor", {"r_min": 1.15, "r_max": 4.15}),
        ("r_min", {"r_min": 1 + 0.15 * 60 / 43}),
        ("r_max", {"r_max": 1 + 60 / 17}),
        ("liquidity", {"budgets": np.array([10, 1, 20, 2]) * 20 / 39}),
    ],
)
def test_each_instrument_on_paper(instrument, expected):
    for name, value in fields_of(lj.steer(GAME, 2.0, instrument)).items():
        assert_allclose(value, (EXAMPLE | expected)[name], rtol=1e-12)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("instrument", "dtype"), [("r_max", np.float64), ("liquidity", np.float32)]
)
def test_a_batch_with_frictions_under_jit(instrument, dtype):
    many = [markets.frictional(seed) for seed in range(5)]
    targets = np.array([oracles.equilibrium(fields)["market_rate"] + 0.1 for fields in many])
    steered = jax.jit(lj.steer, static_argnums=2)(markets.batch(many, dtype), targets, instrument)
    for k, target in enumerate(targets):
        fields = {name: np.asarray(value[k], float) for name, value in fields_of(steered).items()}
        accuracy = 1e-8 if dtype == np.float64 else 2e-4
        assert_allclose(oracles.equilibrium(fields)["market_rate"], target, atol=accuracy)


@pytest.mark.parametrize(
    ("instrument", "target", "reach"),
    [("liquidity", 1.5, "1.6 to 4"), ("r_min", 4.0, "-inf to 4"), ("r_max", 0.5, "1 to inf")],
)
def test_an_unreachable_target_gives_the_range(instrument, target, reach):
    with pytest.raises(ValueError, match=f"reachable rates run from {reach}"):
        lj.steer(GAME, target, instrument)


def test_under_jit_an_unreachable_target_gives_nan_for_that_game_alone():
    steered = jax.jit(lambda rate: lj.steer(GAME, rate, "liquidity"))(np.array([1.5, 3.0]))
    assert_allclose(lj.market_rate(steered, throw=False), [np.nan, 3.0])


@pytest.mark.thorough
def test_first_and_second_derivatives():
    def floor(target, demand):
        return lj.steer(lj.Game([1.0], demand[None], 0, 1), target, "r_min").r_min

    # With a binding budget of one, the floor is 1 − (1 − target) × demand.
    point = np.float64(0.6), np.float64(4.0)
    assert_allclose(jax.grad(floor, (0, 1))(*point), [4, -0.4])
    assert_allclose(jax.hessian(floor, (0, 1))(*point), [[0, 1], [1, 0]], atol=1e-10)


def test_a_rate_that_is_not_monotone_in_the_instrument():
    # One ample lender with a cost of −1 and a limit of 2: as the corridor widens, the rate first
    # falls to −1/3 and then rises. Only a narrow range of widths reaches −0.333.
    game = lj.Game([np.inf], [1], 0, 1.3, costs=-1, limits=2)
    assert_allclose(lj.market_rate(lj.steer(game, -0.333, "r_max")), -0.333, atol=1e-9)


def test_bad_arguments():
    with pytest.raises(ValueError, match="instrument must be one of"):
        lj.steer(GAME, 2.0, "floor")
    with pytest.raises(ValueError, match="rate is nan"):
        lj.steer(GAME, np.nan)


def test_the_nearer_of_two_close_roots():
    # The rate is −w up to a width of 1/3, and (w − 1) / 2 beyond: −0.333 at 0.333 and at 0.334.
    game = lj.Game([np.inf], [1], 0, 1.3, costs=-1, limits=2)
    assert_allclose(lj.steer(game, -0.333, "r_max").r_max, 0.334, rtol=1e-9)


@pytest.mark.thorough
@pytest.mark.parametrize("instrument", ["r_max", "liquidity"])
def test_no_setting_nearer_to_the_present_one_hits_the_target(instrument):
    rng, count = np.random.default_rng(0), 150
    many = [markets.frictional(seed) for seed in range(count)]
    for fields in many:
        fields["costs"] *= rng.choice([-6, -2, 1, 4], (markets.M, markets.N))
    game = markets.batch(many)
    width = game.r_max - game.r_min

    def rates(factors):
        if instrument == "r_max":
            return lj.market_rate(game.replace(r_max=game.r_min[None] + width[None] * factors))
        return lj.market_rate(game.replace(budgets=game.budgets[None] * factors[..., None]))

    targets = rates(np.broadcast_to(2 ** rng.uniform(-3, 2, count), (200, count)))[0]
    steered = lj.steer(game, targets, instrument)
    factors = (steered.r_max - game.r_min) / width * steered.budgets[:, 0] / game.budgets[:, 0]
    nearer = 1 + 0.999 * np.abs(factors - 1)[None] * np.linspace(-1, 1, 200)[:, None]
    misses = np.asarray(rates(np.maximum(nearer, 1e-3)) - targets[None])
    assert not ((misses > 1e-8).any(axis=0) & (misses < -1e-8).any(axis=0)).any()
