"""Rates with a chance of their own, and routes that no slope points to."""

import itertools
import json

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import binom

import lendjax as lj
from benchmarks import coverage
from lendjax.policy.reverse import pilots
from tests import markets, oracles

KEY = jax.random.key(0)
pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def assert_covers(found, chance, error=0):
    assert found.standard_error < 0.15 * chance
    assert abs(found.probability - chance) < 3.5 * np.hypot(found.standard_error, error)


@pytest.mark.parametrize(
    ("solver", "dtype"),
    [
        (lj.ClosedForm(), np.float64),
        pytest.param(lj.BestResponse(), np.float32, marks=pytest.mark.thorough),
    ],
)
def test_a_rate_that_ample_lenders_give_exactly(solver, dtype):
    game = lj.Game(np.array([1e5] * 5 + [0], dtype), np.array([6, 10, 0, 4], dtype), 2, 3)
    found = lj.reverse_stress(game, lj.Shocks(), 2.25, key=KEY, solver=solver)
    assert_covers(found, binom.sf(1, 5, 0.05))
    assert found.withdrawn.sum() == 2


@pytest.mark.thorough
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_the_same_with_costs(dtype):
    demands = np.random.default_rng(0).lognormal(0, 1.5, 16)
    fields = {"budgets": [1e5] * 24, "demands": demands, "costs": np.full((24, 16), 0.2)}
    game = markets.game(fields | {"r_min": 0, "r_max": 1}, dtype)
    assert_covers(lj.reverse_stress(game, lj.Shocks(), 0.24, key=KEY), binom.sf(4, 24, 0.05))


@pytest.mark.thorough
@pytest.mark.parametrize("seed", [2, 7, 13])
def test_the_one_set_of_withdrawals_that_gives_the_lowest_rate(seed):
    game = coverage.costly(14, 6, 16, 20 if seed % 2 else 2, seed)
    gone = np.array(list(itertools.product([False, True], repeat=14)))
    rates = np.asarray(lj.market_rate(game.replace(budgets=np.where(gone, 0, game.budgets))))
    chance = np.prod(np.where(gone, 0.03, 0.97), axis=1)[rates <= rates.min() + 1e-8].sum()
    assert chance < 1e-9
    assert_covers(lj.reverse_stress(game, lj.Shocks(0, 0, 0.03), rates.min(), key=KEY), chance)


def islands():
    """Lender 2 alone gives a rate of 0.538, and all others raise it."""
    limits = np.where(np.eye(3)[[0, 1, 2, 0, 1]], np.inf, 0)
    fields = {"budgets": np.array([0.85, 0.5, 0.31, 1.21, 0.2]), "r_min": 0, "r_max": 1}
    fields |= {"demands": np.array([1.24, 0.72, 0.16]), "limits": limits}
    return fields | {"costs": np.tile([0.36, 0.41, 0.076], (5, 1))}


@pytest.mark.thorough
def test_a_rate_that_takes_four_lenders_of_five_to_leave():
    fields = islands()
    alone = oracles.equilibrium(fields | {"budgets": fields["budgets"] * np.eye(5)[2]})
    assert_allclose(alone["market_rate"], 0.538)
    found = lj.reverse_stress(markets.game(fields), lj.Shocks(0.3, 0.3, 0.03), 0.5381, key=KEY)
    assert_covers(found, 0.03**4 * 0.97)
    assert found.withdrawn.tolist() == [True, True, False, True, True]


def test_a_route_that_a_single_pilot_found_widens_the_error_and_warns(monkeypatch):
    search = pilots.search

    def forgetful(survey):
        """All pilots but the last lose the route on which the lender withdraws."""
        *others, last = search(survey)
        shifted = [x.mixture._replace(tilts=0 * x.mixture.tilts) for x in others]
        return [*map(pilots.Pilot, shifted, (x.seen for x in others)), last]

    monkeypatch.setattr(pilots, "search", forgetful)
    game = lj.Game([0.3, 0, 0, 0, 0, 0], [0, 1, 0, 0], 1, 2)
    rate = 2 - 0.3 * np.exp(-5.9978 * 0.2 * np.sqrt(3))  # which shocks reach with a chance of 1e-9
    with pytest.warns(RuntimeWarning, match="searches disagree"):
        found = lj.reverse_stress(game, lj.Shocks(dropout=1e-9), rate, key=KEY)
    assert_allclose([found.probability, found.standard_error], [2e-9, 2e-9 * 0.5 / 4], 0.2)


@pytest.mark.thorough
def test_three_lenders_that_matter_only_together():
    game, shocks = coverage.costly(24, 16, 38, 20, seed=8), lj.Shocks(0.2, 0.1, 0.1)
    found = lj.reverse_stress(game, shocks, 0.439, key=KEY)
    assert_covers(found, 1.822e-5, 0.06e-5)  # from 50 million plain draws
    assert np.flatnonzero(found.withdrawn).tolist() == [6, 8, 10]


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("rate", "chance", "error"),
    [(0.37287591418, 1.32e-11, 0.09e-11), (0.57168440243, 4.91e-6, 0.14e-6)],
)
def test_many_routes(rate, chance, error):
    if not (path := markets.DATA.with_name("hard-markets.json")).exists():
        pytest.skip("the project does not ship this market")
    fields = json.loads(path.read_text())["many routes"]
    links = lj.Links(fields["lenders"], fields["borrowers"])
    limits = [np.inf if limit is None else limit for limit in fields["limits"]]
    amounts = fields["budgets"], fields["demands"]
    game = lj.Game(*amounts, 0, 1, costs=fields["costs"], limits=limits, links=links)
    for seed in range(3):
        found = lj.reverse_stress(game, lj.Shocks(), rate, key=jax.random.key(seed))
        assert_covers(found, chance, error)
