import pickle

import jax
import numpy as np
import pytest
from numpy.testing import assert_array_equal
from scipy import sparse

import lendjax as lj

LINKS = lj.Links(lenders=[2, 0, 0], borrowers=[1, 1, 0])
BANKS = {"budgets": [1, 2, 3], "demands": [4, 5], "r_min": 1, "r_max": 4}


@pytest.mark.parametrize(
    ("lenders", "borrowers", "message"),
    [
        ([0, 1, 0], [1, 1, 1], r"\(0, 1\).* link 0 and link 2"),
        ([0, -1], [0, 0], r"lenders\[1\] is -1"),
        ([0, 1], [0, 0.5], r"borrowers\[1\] is 0.5"),
        ([0], [np.nan], "is nan"),
        ([0, 3], [0, 0], r"number of lenders, 3, but links.lenders\[1\] is 3"),
        ([0], [0, 1], "1 lenders and 2 borrowers"),
        (["A"], [0], "flat list of indices"),
        ([True], [0], "flat list of indices"),
    ],
)
def test_wrong_links(lenders, borrowers, message):
    with pytest.raises(ValueError, match=message):
        lj.Game(**BANKS, links=lj.Links(lenders, borrowers))


def test_frictions_have_one_value_per_link():
    with pytest.raises(ValueError, match=r"costs has shape \(3, 2\).*one value per link"):
        lj.Game(**BANKS, links=LINKS, costs=np.zeros((3, 2)))
    assert lj.Game(**BANKS, links=LINKS, costs=np.zeros((7, 3)), limits=8).batch_shape == (7,)


def test_links_are_values():
    assert pickle.loads(pickle.dumps(LINKS)) == LINKS != lj.Links([0, 0, 2], [0, 1, 1])
    with pytest.raises((AttributeError, ValueError)):
        LINKS.lenders[0] = 1


def test_conversions():
    game = lj.Game(**BANKS, links=LINKS, costs=[0.1, 0.2, 0.3])
    dense = game.dense()
    assert dense.links is None and dense.dense() is dense and game.sparse() is game
    assert_array_equal(dense.limits, [[np.inf, np.inf], [0, 0], [0, np.inf]])
    assert_array_equal(dense.costs, [[0.3, 0.2], [0, 0], [0, 0.1]])
    assert_array_equal(dense.sparse().costs, [0.3, 0.2, 0.1])
    assert_array_equal(jax.jit(lj.Game.dense)(game).costs, dense.costs)
    assert len(lj.Game(**BANKS).sparse().links) == 6


@pytest.mark.parametrize("kind", [sparse.coo_array, sparse.csr_matrix, sparse.dok_array])
def test_scipy_matrices(kind):
    limits, costs = (
        kind(np.array([[0, 7.0], [0, 0], [8, 9]])),
        kind(np.array([[5, 0.1], [0, 0], [0, 0.2]])),
    )
    game = lj.Game(**BANKS, limits=limits, costs=costs)
    assert game.links == lj.Links([0, 2, 2], [1, 0, 1])
    assert (game.limits.tolist(), game.costs.tolist()) == ([7, 8, 9], [0.1, 0, 0.2])
    assert lj.Game(**BANKS, links=LINKS, limits=limits).limits.tolist() == [9, 7, 0]
    assert np.isinf(lj.Game(**BANKS, limits=limits.astype(bool)).limits).all()
    assert lj.Game(**BANKS, costs=costs).links is None
    with pytest.raises(ValueError, match=r"shape \(2, 3\), but there are 3 lenders"):
        lj.Game(**BANKS, limits=limits.T)


def test_stack_joins_networks():
    other = lj.Game([1], [2], 0, 1, links=lj.Links([0], [0]), costs=0.5)
    full = lj.Game([1, 1], [2], 0, 1)
    stacked = lj.Game.stack([lj.Game(**BANKS, links=LINKS, limits=[1, 2, 3]), other, full])
    assert stacked.links == lj.Links([2, 0, 0, 1], [1, 1, 0, 0])
    assert stacked.limits.tolist() == [[1, 2, 3, 0], [0, 0, np.inf, 0], [0, 0, np.inf, np.inf]]
    assert stacked.costs.tolist() == [[0] * 4, [0, 0, 0.5, 0], [0] * 4]
    assert lj.Game.stack([other, other]).limits is None


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ["costs", "limits"])
def test_a_column_with_a_value_for_each_lender_warns(name):
    links, column = lj.Links([0, 0, 2, 1], [0, 1, 1, 0]), np.array([[0.1], [0.2], [0.3]])
    market = {"budgets": [1, 2, 3], "demands": [4, 5], "r_max": 1, "links": links}
    with pytest.warns(UserWarning, match=rf"batch of 3 games.* {name}\[..., links.lenders, 0\]"):
        batch = lj.Game(r_min=0, **market, **{name: column})
    assert batch.replace(r_max=2).batch_shape == (3,)
    assert lj.Game(r_min=np.zeros(3), **market, **{name: column}).batch_shape == (3,)
    spread = lj.Game(r_min=0, **market, **{name: column[..., links.lenders, 0]})
    assert getattr(spread, name).tolist() == [0.1, 0.1, 0.3, 0.2]
