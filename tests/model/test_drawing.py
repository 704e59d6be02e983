import jax
import numpy as np
import pytest
from scipy.optimize import brentq

import lendjax as lj
from lendjax.model.drawing import Fitness

KEY = jax.random.key(0)


@pytest.mark.thorough
def test_link_frequencies_follow_the_formula():
    rng, draws = np.random.default_rng(0), 1500
    budgets, demands = rng.lognormal(0, 0.7, 30) * 1e9, rng.lognormal(0, 0.6, 40)
    products = np.outer(budgets, demands)

    def chances(log_z):
        return 1 / (1 + np.exp(-log_z) / products)

    expected = chances(brentq(lambda log_z: chances(log_z).sum() - 30 * 25, -40, 0))
    assert ((1 - expected).prod(axis=0) < 1e-3).all()  # so hardly a link is added to a lone bank
    counts, model = np.zeros_like(products), Fitness(budgets, demands, 25)
    assert model.draw(KEY) == lj.draw_links(budgets, demands, 25, key=KEY)
    for key in jax.random.split(KEY, draws):
        links = model.draw(key)
        counts[links.lenders, links.borrowers] += 1
    scores = (counts - draws * expected) / np.sqrt(draws * expected * (1 - expected))
    assert np.abs(scores).max() < 4.5 and 0.9 < scores.std() < 1.1 and abs(scores.mean()) < 0.1


def test_100000_banks_each_get_a_link_unless_they_are_empty():
    budgets, demands = np.random.default_rng(0).lognormal(0, 2, (2, 50_000))
    budgets[::10], demands[::7] = 0, 0
    links = lj.draw_links(budgets, demands, 6, key=KEY)
    assert np.array_equal(np.unique(links.lenders), np.flatnonzero(budgets))
    assert np.array_equal(np.unique(links.borrowers), np.flatnonzero(demands))
    assert 6 < len(links) / 45_000 < 7.5
    assert links == lj.draw_links(budgets, demands, 6, key=jax.random.PRNGKey(0))
    assert links != lj.draw_links(budgets, demands, 6, key=jax.random.key(1))


@pytest.mark.parametrize(
    ("budgets", "degree", "message"),
    [
        ([1, 2], 0, "above 0 and at most 2"),
        ([1, 2], 2.5, "at most 2"),
        ([1, 2], np.nan, "but is nan"),
        ([1, np.inf], 1, r"budgets\[1\] is inf"),
        ([0, 0], 1, "all zero"),
        ([[1, 2]], 1, "one market"),
    ],
)
def test_impossible_requests(budgets, degree, message):
    with pytest.raises(ValueError, match=message):
        lj.draw_links(budgets, [3, 4, 0], degree, key=KEY)
