import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import lendjax as lj
from tests import markets
from tests.markets import EXAMPLE


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"budgets": [1, -2, 3, 4]}, r"budgets\[1\] is -2"),
        ({"budgets": [[1, 2], [3, np.nan]]}, r"budgets\[1, 1\] is nan"),
        ({"demands": [1, np.inf]}, r"demands\[1\] is inf"),
        ({"demands": [[1, 1], [0, 0]]}, "game 1 has a total demand of 0"),
        ({"r_min": [0, 4.5]}, "game 1 has r_min=4.5 and r_max=4.0. Are they swapped"),
        ({"r_min": 4}, "r_min must be below r_max"),
        ({"r_max": np.nan}, "r_max is nan"),
        ({"costs": [0, np.inf]}, r"costs\[1\] is inf"),
        ({"limits": -1}, "limits is -1"),
        ({"costs": np.zeros(4)}, r"costs has shape \(4,\)"),
        ({"budgets": np.ones((3, 4)), "r_max": [4, 5]}, r"budgets has \(3,\), r_max has \(2,\)"),
        ({"budgets": 3}, "one entry per lender"),
        ({"demands": []}, "one entry per borrower"),
        ({"budgets": ["1", "2"]}, "budgets must be a rectangular array"),
        ({"budgets": [[1], [1, 2]]}, "budgets must be a rectangular array"),
        ({"budgets": [1j]}, "budgets must be a rectangular array"),
        ({"budgets": np.ma.masked_equal([1, 2], 2)}, "masked"),
        ({"budgets": [1e60], "demands": np.ones(2, "f4")}, "too large for float32"),
    ],
)
def test_bad_input_names_its_cause(change, message):
    with pytest.raises(ValueError, match=message):
        lj.Game(**EXAMPLE | change)


@pytest.mark.parametrize("kind", [list, tuple, np.array, jnp.array, pd.Series, pd.array])
def test_integers_above_32_bits_in_any_container(kind):
    budgets, demands = ([x * 2**40 for x in EXAMPLE[name]] for name in ("budgets", "demands"))
    assert_allclose(lj.market_rate(lj.Game(kind(budgets), kind(demands), 1, 4)), 1.85)


def test_precision_follows_the_arrays():
    narrow = lj.Game(np.ones(2, "f4"), [1, 2], 0, 1.0, costs=0.1)
    assert {leaf.dtype.name for leaf in jax.tree.leaves(narrow)} == {"float32"}
    assert lj.Game(np.ones(2, "f4"), np.ones(2), 0, 1).budgets.dtype == np.float64


def test_a_game_does_not_change():
    budgets = np.ones(4096)
    game = lj.Game(budgets, [1], 0, 1)
    budgets[:] = 2
    assert game.budgets.max() == 1
    with pytest.raises(AttributeError):
        game.r_min = 0.5


def test_batch_axes_broadcast_into_every_field():
    game = lj.Game(**EXAMPLE | {"r_max": np.linspace(2, 5, 1000)})
    expected = 1 + (np.linspace(2, 5, 1000) - 1) * 17 / 60
    assert_allclose(lj.market_rate(game), expected)
    assert_allclose(jax.vmap(lj.market_rate)(game), expected)


def test_stack_keeps_each_market_and_its_frictions():
    small, large = markets.plain(0, 2, 3), markets.frictional(1)
    stacked = lj.Game.stack([markets.game(small), markets.game(large)])
    assert np.isinf(stacked.limits[0, :2, :3]).all()
    assert not stacked.costs[0].any() and not stacked.budgets[0, 2:].any()
    assert_allclose(stacked.limits[1], large["limits"])
    with pytest.raises(ValueError, match="at least one"):
        lj.Game.stack([])


@pytest.mark.parametrize("links", [None, lj.Links([0, 3], [1, 1])])
def test_indexing_a_batch(links):
    ceilings = np.array([[2.0, 3, 4], [5, 6, 7]])
    game = lj.Game(**EXAMPLE | {"r_max": ceilings}, links=links)
    solution = lj.solve(game)
    flat = np.concatenate(solution.allocation)
    for index in (1, -1, np.s_[:, 1:], np.s_[..., 0], (1, 2), [1, 0], ceilings > 3.5, None):
        assert_allclose(game[index].r_max, ceilings[index])
        assert game[index].budgets.shape == (*ceilings[index].shape, 4)
        assert_allclose(solution[index].allocation, flat[np.arange(6).reshape(2, 3)[index]])
    assert [len(part) for part in game] == [3, 3] and game[0, 0] and game[:0]
    for wrong in (2, (0, 0, 0)):
        with pytest.raises(IndexError, match=r"batch shape \(2, 3\)"):
            game[wrong]
    with pytest.raises(TypeError, match="of one game"):
        list(game[0, 0])


def test_replace_checks_as_the_constructor_does():
    game = lj.Game(**EXAMPLE, costs=[0.1, 0.2], links=lj.Links([0, 1], [1, 1]))
    assert game.replace(r_max=[5, 6]).batch_shape == (2,) and game.replace(costs=None).costs is None
    for change, message in (
        ({"r_max": 0}, "swapped"),
        ({"ceiling": 5}, "no field 'ceiling'"),
        ({"links": lj.Links([2, 1], [1, 1])}, "costs belong to its present links"),
    ):
        with pytest.raises((ValueError, TypeError), match=message):
            game.replace(**change)


def test_repr_shows_the_market():
    shown = repr(lj.Game(**EXAMPLE, links=lj.Links([0, 1], [1, 1])))
    assert all(
        x in shown for x in ("4 lenders", "33 in all", "floor 1, ceiling 4", "links        2")
    )
    assert "Game(" in repr(jax.eval_shape(lambda: lj.Game(**EXAMPLE)))
