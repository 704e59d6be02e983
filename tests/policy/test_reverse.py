import itertools
import pickle

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq
from scipy.stats import norm

import lendjax as lj
from lendjax.policy.reverse.withdrawal import rate_and_effects
from lendjax.solvers.check import check
from lendjax.solvers.prepare import prepare
from tests import markets, oracles

KEY = jax.random.key(0)
BUDGETS = np.array([9, 5, 2, 1, 0.5, 0.1])
DEMANDS = np.array([6.0, 10, 0, 4])


def market(budgets=BUDGETS, demands=DEMANDS, dtype=np.float64):
    return lj.Game(np.array(budgets, dtype), np.array(demands, dtype), 1, 2)


def enumerated(budgets, shocks, rate, sign):
    """With a correlation of one: the tail's chance, and its likeliest market's surprise."""
    volatility, dropout, chance, least = shocks.volatility, shocks.dropout, 0, np.inf
    for gone in map(np.array, itertools.product([0, 1], repeat=len(budgets))):
        if not (weight := np.prod(np.where(gone, dropout, 1 - dropout))):
            continue

        def margin(far, left=budgets * (1 - gone)):
            level, _ = oracles.algorithm_one(left * np.exp(-2 * sign * volatility * far), DEMANDS)
            return sign * (1 + float(level) / DEMANDS.sum() - rate)

        if margin(40) >= 0:
            far = brentq(margin, -40, 40) if margin(-40) < 0 else -np.inf
            chance += weight * norm.sf(far)
            least = min(least, max(far, 0) ** 2 / 2 - np.log(weight))
    return chance, least


def assert_right(found, chance):
    assert found.standard_error < 0.1 * chance
    assert abs(found.probability - chance) < 4 * found.standard_error
    sign = 1 if found.tail == "upper" else -1
    assert sign * (lj.market_rate(found.game) - found.rate) >= 0
    assert_allclose(lj.market_rate(found.game), found.market_rate, 1e-5)


@pytest.mark.parametrize(
    ("scale", "volatility", "dropout", "rate"),
    [
        (1, 0.2, 0.05, 1.6),
        (1, 0.2, 0, 1.85),  # 1e-9
        pytest.param(1, 0.2, 0.01, 1.97, marks=pytest.mark.thorough),
        (1, 0.2, 0.05, 1.148),  # the lower tail
        pytest.param(1, 0.2, 0.6, 1.16, marks=pytest.mark.thorough),
        (1, 0, 0.02, 1.99),  # no slope at all
        pytest.param(300, 0.4, 0, 1.3, marks=pytest.mark.thorough),  # none at the start
        pytest.param(300, 0.2, 0.01, 1.45, marks=pytest.mark.thorough),
        (1, 0.2, 0.05, 1.28),  # near the median
    ],
)
def test_against_enumeration(scale, volatility, dropout, rate):
    shocks = lj.Shocks(volatility, 1, dropout)
    found = lj.reverse_stress(market(scale * BUDGETS), shocks, rate, key=KEY)
    chance, least = enumerated(scale * BUDGETS, shocks, rate, 1 if found.tail == "upper" else -1)
    assert chance < 0.53
    assert_right(found, chance)
    weight = np.prod(np.where(found.withdrawn, dropout, 1 - dropout))
    assert_allclose(found.common_factor**2 / 2 - np.log(weight), least, atol=0.01)


@pytest.mark.parametrize(
    ("dtype", "correlation"), markets.combinations([np.float32, np.float64], [0.5, 0.0], quick=1)
)
def test_one_lender_has_a_formula(dtype, correlation):
    # The rate is r_max − w c / D, and log(c / D) is normal.
    spread, far = 0.2 * np.sqrt(2 + 2 * correlation), norm.isf(1e-9)
    game = market([0.3, 0, 0, 0, 0, 0], [0, 1, 0, 0], dtype)
    rate = 2 - 0.3 * np.exp(-far * spread)
    found = lj.reverse_stress(game, lj.Shocks(0.2, correlation, 0), rate, key=KEY)
    assert_right(found, 1e-9)
    own = far * 0.2 * np.sqrt(1 - correlation) / spread
    story = [found.common_factor, *found.lender_shocks, *found.borrower_shocks]
    expected = [-far * 0.4 * np.sqrt(correlation) / spread, -own, *[0] * 6, own, 0, 0]
    assert_allclose(story, expected, atol=0.01)
    assert found.game.budgets.dtype == dtype

    found = lj.reverse_stress(game, lj.Shocks(0.2, correlation, 1e-9), rate, key=KEY)
    assert_right(found, 2e-9)


@pytest.mark.thorough
def test_the_standard_error_is_that_of_the_estimates():
    shocks = lj.Shocks(0.2, 1, 0.05)
    chance = enumerated(BUDGETS, shocks, 1.95, 1)[0]
    runs = [lj.reverse_stress(market(), shocks, 1.95, key=key) for key in jax.random.split(KEY, 20)]
    assert (
        0.6
        < np.sqrt(np.mean([((x.probability - chance) / x.standard_error) ** 2 for x in runs]))
        < 1.4
    )


@pytest.mark.thorough
@pytest.mark.parametrize("layout", ["sparse", "dense"])
def test_frictions_against_plain_sampling(layout):
    fields, game = markets.network(0)
    game = markets.game(fields) if layout == "dense" else game
    draws = lj.run_ensemble(lambda key: lj.Shocks()(game, key), 100_000, key=KEY)
    for rate in np.quantile(draws["market_rate"], [0.005, 0.995]):
        found = lj.reverse_stress(game, lj.Shocks(), rate, key=KEY)
        assert abs(found.probability - 0.005) < 4 * np.hypot(found.standard_error, 0.005 / 500**0.5)
    nobody = lj.reverse_stress(game, lj.Shocks(), game.r_max, key=KEY)
    assert_right(nobody, 0.05**markets.M)


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore:A few draws")
@pytest.mark.parametrize("seed", [4, 5])
def test_a_rate_that_falls_when_a_lender_withdraws(seed):
    game = markets.game(markets.extreme(seed))
    rates = lj.run_ensemble(lambda key: lj.Shocks()(game, key), 100_000, key=KEY)["market_rate"]
    found = lj.reverse_stress(game, lj.Shocks(), np.quantile(rates, 0.002), key=KEY)
    assert found.tail == "lower" and found.withdrawn.any()
    assert_allclose(found.probability, 0.002, 0.35)


@pytest.mark.thorough
def test_the_effect_of_a_lender_is_that_of_shrinking_its_supply():
    fields = markets.frictional(0)
    game, loans = markets.game(fields), oracles.equilibrium(fields)["allocation"]
    _, _, driver, terms, _ = prepare(check(game))
    width = fields["r_max"] - fields["r_min"]
    found = rate_and_effects(driver, lambda x: terms, np.zeros(1), terms.budgets)[2]

    def rate(lender, cut):
        cuts = cut * np.eye(markets.M)[lender]
        dearer = width * cuts[:, None] * loans / fields["demands"]
        less = {"budgets": fields["budgets"] * (1 - cuts), "costs": fields["costs"] + dearer}
        less["limits"] = fields["limits"] * (1 - cuts[:, None])
        return oracles.equilibrium(fields | less)["market_rate"]

    expected = [(rate(i, 1e-5) - rate(i, -1e-5)) / 2e-5 for i in range(markets.M)]
    assert_allclose(found, expected, atol=1e-6)


@pytest.mark.parametrize(("dropout", "rate"), [(0.05, 2.63), (0, 2.53)])
@pytest.mark.thorough
def test_the_us_banks_far_in_the_tail(dropout, rate):
    with pytest.warns(UserWarning):
        game = lj.tables.read(
            markets.public_file("fdic_2019q1.csv"),
            **{"id": "cert", "budget": "frepo", "demand": "frepp", "r_min": 2.4, "r_max": 3},
        ).game
    first, second = (
        lj.reverse_stress(game, lj.Shocks(dropout=dropout), rate, key=key)
        for key in jax.random.split(KEY)
    )
    assert first.probability < 1e-7 and first.standard_error < 0.1 * first.probability
    assert abs(first.probability - second.probability) < 6 * first.standard_error


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("shocks", "rate", "message"),
    [
        (lj.Shocks(), 2.001, "more than the ceiling, 2"),
        (lj.Shocks(), 1.1, "out of reach.* nearest was 1.14286"),
        (lj.Shocks(), -1e300, "out of reach.* nearest was 1.14286"),
        (lj.Shocks(0, 0, 0), 1.5, "out of reach.* nearest was 1.285"),
        (lj.Shocks(0, 0, 1e-60), 2, "chance below 1e-308"),
        (lj.Shocks(), np.nan, "rate must be finite"),
    ],
)
def test_a_rate_out_of_reach_is_never_given_a_zero(shocks, rate, message):
    with pytest.raises(ValueError, match=message):
        lj.reverse_stress(market(), shocks, rate, key=KEY)


def test_certain_events():
    for shocks, rate in ((lj.Shocks(0, 0, 0), 1.285), (lj.Shocks(dropout=1), 2)):
        found = lj.reverse_stress(market(), shocks, rate, key=KEY)
        assert_allclose([found.probability, found.standard_error], [1, 0], atol=1e-7)
        assert found.common_factor == 0


def test_doubts_are_told():
    with pytest.warns(RuntimeWarning, match="few draws carry all the weight"):
        found = lj.reverse_stress(market(), lj.Shocks(), 1.95, draws=60, key=KEY)
    assert "1.95 or more" in repr(pickle.loads(pickle.dumps(found))) and "lender" in repr(found)
    huge = market(BUDGETS * 1e305, DEMANDS * 3e305)  # some shocks overflow the demand
    with pytest.warns(RuntimeWarning, match=r"of 4,000 draws were invalid"):
        assert lj.reverse_stress(huge, lj.Shocks(0.5), 1.8, key=KEY).failed > 0


def test_bad_arguments():
    with pytest.raises(ValueError, match="draws must be at most"):
        lj.reverse_stress(market(), lj.Shocks(), 1.5, draws=10**13, key=KEY)
    with pytest.raises(ValueError, match="cannot be inside jit"):
        jax.grad(lambda rate: lj.reverse_stress(market(), lj.Shocks(), rate, key=KEY))(1.5)


@pytest.mark.thorough
def test_a_level_just_under_the_median_is_not_put_in_the_upper_tail():
    fields = markets.EXAMPLE | {"r_min": 2.4, "r_max": 3}
    fields["costs"] = [[0.5, 0], [0.1, 0.1], [0.55, 0.02], [0, 0.3]]
    fields["limits"] = [[np.inf, 0], [1, 1], [0, np.inf], [2, 0.1]]
    shocks, rough = lj.Shocks(0, 0.5, 0.05), markets.game(fields, np.float32)
    found = lj.reverse_stress(markets.game(fields), shocks, 2.712, key=KEY)
    assert found.tail == "lower" and found.probability == pytest.approx(1.18e-4, rel=0.03)
    with pytest.raises(ValueError, match="Use float64"):
        lj.reverse_stress(rough, shocks, 2.712, key=KEY)
    assert lj.reverse_stress(rough, shocks, lj.market_rate(rough), key=KEY).tail == "upper"
