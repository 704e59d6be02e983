import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

import lendjax as lj

BUDGETS, DEMANDS = pd.Series([1, 2, 3], list("ABC")), pd.Series([4, 5], list("XY"))
COSTS = pd.DataFrame([[0.1, 0.2], [0.3, 0.4], [0.5, 0.6]], list("ABC"), list("XY"))


def test_labelled_axes_are_aligned_to_the_first():
    shuffled = COSTS.iloc[[2, 0, 1], ::-1]
    game = lj.Game(BUDGETS, DEMANDS, 0, 1, costs=shuffled, limits=10 * COSTS.iloc[::-1])
    assert_array_equal(game.costs, COSTS)
    assert_array_equal(game.limits, 10 * COSTS)
    assert_array_equal(lj.Game([1], DEMANDS, 0, 1, costs=COSTS.loc["A"][::-1]).costs, [0.1, 0.2])
    assert_array_equal(lj.Game([1, 2, 3], [4, 5], 0, 1, costs=COSTS, limits=shuffled).limits, COSTS)


def test_the_batch_axis_and_the_links_axis_too():
    days = pd.date_range("2020", periods=2)
    budgets = pd.DataFrame([[1, 2, 3], [4, 5, 6]], days, list("ABC"))
    assert lj.Game(budgets, DEMANDS, pd.Series([0, 1], days)[::-1], 2).r_min.tolist() == [0, 1]
    costs, links = pd.Series([0.1, 0.2], ["p", "q"]), lj.Links([0, 1], [0, 0])
    game = lj.Game(BUDGETS, DEMANDS, 0, 1, links=links, costs=costs, limits=costs[::-1])
    assert game.limits.tolist() == [0.1, 0.2]


def test_unlabelled_and_default_labels_stay_positional():
    shuffled = COSTS.iloc[::-1]
    for budgets in ([1, 2, 3], pd.Series([1, 2, 3])):
        assert_array_equal(lj.Game(budgets, DEMANDS, 0, 1, costs=shuffled).costs, shuffled)
    per_lender = COSTS[["X"]].rename(columns={"X": "cost"})[::-1]
    assert_array_equal(lj.Game(BUDGETS, DEMANDS, 0, 1, costs=per_lender).costs, COSTS[["X"]])


@pytest.mark.parametrize(
    ("costs", "message"),
    [
        (COSTS.rename(columns={"Y": "Z"}), "borrowers .* only demands has 'Y'; only costs has 'Z'"),
        (COSTS.iloc[[0, 0, 1]], "only budgets has 'C'; costs repeats 'A'"),
        (COSTS.T, "label the lenders differently"),
    ],
)
def test_labels_that_do_not_match_are_named(costs, message):
    with pytest.raises(ValueError, match=message):
        lj.Game(BUDGETS, DEMANDS, 0, 1, costs=costs)


def test_a_frame_of_one_column_stays_a_batch_with_a_warning():
    with pytest.warns(UserWarning, match=r"batch of 3 games.*frame\['cash'\]") as caught:
        assert lj.Game(BUDGETS.to_frame("cash"), DEMANDS, 0, 1).batch_shape == (3,)
    assert caught[0].filename == __file__


@pytest.mark.parametrize(
    "kind", [list, np.array, pd.DataFrame, lambda x: pd.DataFrame(x, dtype="boolean")]
)
def test_an_adjacency_matrix_is_no_limit_or_no_link(kind):
    game = lj.Game(np.float32([5, 5]), [4, 5], 0, 1, limits=kind([[True, False], [False, True]]))
    assert game.limits.tolist() == [[np.inf, 0], [0, np.inf]] and game.limits.dtype == np.float32
