"""The analyst's questions, asked of games with tiers and stigma."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import lendjax as lj
from lendjax.policy.power.outcome import outcome
from tests import framework_oracles as oracles
from tests import markets
from tests.markets import M, N, combinations

EXAMPLE = lj.Game([10, 1, 20, 2], [6, 14], 2.4, 3.0)
MANY = [markets.framework(seed) for seed in range(12)]
GAME, KEY = markets.game(MANY[0]), jax.random.key(0)


def test_a_premium_given_up_counts_among_the_costs():
    # Both large lenders are inside their quotas, and the others' budgets bind.
    game = EXAMPLE.replace(quotas=[[9], [0], [19], [0]], premiums=0.2)
    found, parts = lj.solve(game), lj.decompose(game)
    assert (found.lent[::2] > 1).all()
    assert_allclose(parts.costs, 0.2 * found.lent[::2].sum() / found.volume)
    scarce = found.lent[1::2] @ found.shadow_prices[1::2] / found.volume
    assert_allclose([parts.budgets, parts.limits], [scarce, 0], atol=1e-12)


def test_the_parts_add_up_and_stigma_is_markup():
    game = markets.batch(MANY)
    parts, truths = lj.decompose(game), list(map(oracles.solved, MANY))
    assert_allclose(parts.spread + game.r_min, [x["market_rate"] for x in truths], atol=1e-8)
    for fields, truth, markup in zip(MANY, truths, parts.markup, strict=True):
        squares = (1.5 + fields["stigma"]) * truth["allocation"] ** 2 / fields["demands"]
        assert_allclose(markup, squares.sum() / truth["volume"], atol=1e-8)
    assert (parts.budgets > -1e-12).all() and (parts.limits > -1e-12).all()


@pytest.mark.parametrize(
    ("layout", "dtype"), combinations(["dense", "sparse"], [float, "f4"], quick=1)
)
def test_competition_and_a_cartel_against_a_qp_solver(layout, dtype):
    found = lj.market_power(getattr(markets.batch(MANY, dtype), layout)())
    tolerance = 1.5e-6 if dtype is float else 1.5e-3
    assert found.converged.all()
    for prefix, power in {"": "own", "competitive_": "none", "cartel_": "all"}.items():
        truths = [oracles.solved(fields, power) for fields in MANY]
        rates = getattr(found, f"{prefix or 'market_'}rate")
        assert_allclose(rates, [x["market_rate"] for x in truths], atol=tolerance, rtol=0)
        surplus = getattr(found, f"{prefix}surplus")
        assert_allclose(surplus, [x["surplus"] for x in truths], atol=10 * tolerance)


@pytest.mark.thorough
@pytest.mark.parametrize("conduct", ["competitive", "cartel"])
def test_the_parts_add_up_under_every_conduct(conduct):
    found, parts = outcome(markets.batch(MANY), conduct)
    assert_allclose(parts.spread + markets.batch(MANY).r_min, found.market_rate, atol=1e-5)


def test_a_merged_lender_keeps_every_tier():
    quotas, premiums = (
        [[2, np.inf], [0, 0], [3, 1], [0, 0]],
        [[0.2, -0.1], [0, 0], [0.3, 0.1], [0, 0]],
    )
    game = EXAMPLE.replace(quotas=quotas, premiums=premiums, stigma=[0.1, 0])
    merged = lj.merge(game, [0, 2])
    assert merged.quotas[0].tolist() == [3, 2, 1] and merged.premiums[0].tolist() == [0.3, 0.2, 0.1]
    assert merged.budgets[0] == 30 and not merged.quotas[1:].any()
    assert_allclose(lj.market_rate(lj.merge(game, [0])), lj.market_rate(game))
    floors = EXAMPLE.replace(quotas=np.inf, premiums=[[-0.2], [0], [-0.1], [0]])
    plain = lj.merge(EXAMPLE, [0, 2]).replace(costs=[[-0.1], [0], [0], [0]])
    assert_allclose(lj.market_rate(lj.merge(floors, [0, 2])), lj.market_rate(plain))


@pytest.mark.thorough
def test_a_merger_is_batched_and_differentiable():
    game = markets.batch(MANY).replace(costs=None)

    def rate(scale):
        return lj.market_rate(lj.merge(game.replace(premiums=scale * game.premiums), [3, 0, 1]))

    value, slope = jax.jvp(rate, (1.0,), (1.0,))
    assert_allclose(value, rate(1.0), atol=1e-9)
    assert_allclose(slope, (rate(1 + 1e-6) - rate(1 - 1e-6)) / 2e-6, atol=1e-5)


@pytest.mark.parametrize(
    ("instrument",), combinations(["liquidity", "corridor", "r_min", "r_max"], quick=1)
)
def test_steering(instrument):
    game = markets.batch(MANY)
    target = lj.market_rate(game) + (0.02 if instrument != "r_max" else -0.02)
    assert_allclose(lj.market_rate(lj.steer(game, target, instrument)), target, atol=1e-7)


@pytest.mark.thorough
def test_exits():
    for side, field, size in (("lenders", "budgets", M), ("borrowers", "demands", N)):
        without = GAME.replace(**{field: MANY[0][field] * (1 - np.eye(size))})
        assert_allclose(lj.exits(GAME, side).market_rate, lj.market_rate(without), atol=1e-8)


def shocked_rates(game, shocks, count):
    keys = jax.vmap(jax.random.fold_in, (None, 0))(KEY, np.arange(count, dtype=np.uint32))
    return np.asarray(jax.vmap(lambda key: lj.market_rate(shocks(game, key)))(keys))


@pytest.mark.thorough
def test_design_keeps_premiums_and_stigma_as_the_corridor_changes():
    found = lj.design(GAME, lj.Shocks(), 2.0, widths=[1.0, 2.0], draws=200, key=KEY)
    for width, std in zip([1.0, 2.0], np.ravel(found.std), strict=True):
        rates = shocked_rates(GAME.replace(r_min=0, r_max=width), lj.Shocks(), 200)
        assert_allclose(std, rates.std(ddof=1), rtol=1e-2)


@pytest.mark.thorough
@pytest.mark.parametrize("layout", ["dense", "sparse"])
def test_reverse_stress_beyond_the_ceiling_and_below_the_floor(layout):
    above = EXAMPLE.replace(quotas=5, premiums=0.5, stigma=[0.5, 0.3])
    below = EXAMPLE.replace(quotas=np.inf, premiums=-2.0)
    for game, share in ((above, 0.99), (below, 0.01)):
        rates = shocked_rates(game, lj.Shocks(), 40_000)
        level = float(np.quantile(rates, share))
        assert not 2.4 < level < 3
        found = lj.reverse_stress(getattr(game, layout)(), lj.Shocks(), level, key=KEY)
        assert_allclose(found.probability, 0.01, rtol=0.25)
        assert_allclose(lj.market_rate(found.game), found.market_rate, atol=1e-8)
