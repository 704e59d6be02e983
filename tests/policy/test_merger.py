import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import lendjax as lj
from tests import markets

INF = np.inf


def test_among_equals_a_merger_pays_only_as_in_the_textbook():
    # Salant, Switzer and Reynolds (1983)
    cases = [(n, k) for n in range(2, 13) for k in range(2, n + 1)]
    before = [lj.Game(np.where(np.arange(12) < n, 99, 0), [6, 14], 1, 4) for n, _ in cases]
    after = [lj.merge(game, range(k)) for game, (_, k) in zip(before, cases, strict=True)]
    own, joint = (lj.solve(lj.Game.stack(games)).utilities[:, 0] for games in (before, after))
    n, k = np.transpose(cases)
    assert_allclose(joint / (k * own), (n + 1) ** 2 / (k * (n - k + 2) ** 2))


@pytest.mark.parametrize("layout", ["dense", "sparse"])
def test_limits_add_up_and_costs_are_pooled(layout):
    limits = [[1, INF, 0, 2, 0], [7, 7, 7, 7, 7], [3, 5, 4, 0, 0]]
    costs = [[0.1, 0.3, 0.0, 0.2, 0], [0.7] * 5, [0.5, 0.2, 0.4, -9, 0]]
    game = getattr(lj.Game([1, 2, INF], [1] * 5, 0, [1, 2], costs=costs, limits=limits), layout)()
    merged = lj.merge(game, [2, 0])
    assert merged.batch_shape == (2,) and (merged.links is None) == (layout == "dense")
    merged = merged.dense()[1]
    assert merged.budgets.tolist() == [0, 2, INF]
    assert merged.limits.tolist() == [[0] * 5, [7] * 5, [4, INF, 4, 2, 0]]
    assert_allclose(merged.costs[1:, :4], [[0.7] * 4, [0.4, 0.2, 0.4, 0.2]])


def test_frictions_that_are_absent_or_shared():
    links = lj.Links([0, 1, 1, 2], [0, 0, 1, 1])
    merged = lj.merge(lj.Game([1, 2, 3], [4, 5], 0, 1, links=links), [0, 1])
    assert merged.links == lj.Links([0, 0, 2], [0, 1, 1]) and merged.limits is merged.costs is None
    merged = lj.merge(lj.Game([1, 2], [4, 5], 0, 1, costs=[[0.3], [0.1]]), [0, 1])
    assert merged.costs[0].tolist() == [0.1, 0.1] and merged.limits is None
    merged = lj.merge(markets.game(markets.EXAMPLE | {"limits": 2}, np.float32), [1, 0])
    assert merged.limits[:, 0].tolist() == [0, 4, 2, 2] and merged.limits.dtype == np.float32
    unlinked = lj.Game([1, 2, 3], [4], 0, 1, links=lj.Links([2], [0]), costs=0.1, limits=1)
    assert lj.merge(unlinked, [0, 1]).links == unlinked.links


def test_merging_in_steps_is_merging_at_once():
    fields = markets.frictional(0)
    game = markets.game(fields | {"limits": np.minimum(fields["limits"], 3)})
    stepwise, at_once = lj.merge(lj.merge(game, [3, 1]), [3, 1, 5]), lj.merge(game, [3, 1, 5])
    assert_allclose(stepwise.limits, at_once.limits)
    assert_allclose(stepwise.costs * stepwise.limits, at_once.costs * at_once.limits)


def test_grad_of_vmap_with_infinite_limits():
    game = markets.network(0)[1]

    def pooled(game):
        merged = jax.vmap(lambda top: lj.merge(game.replace(r_max=top), [0, 1, 2]))(np.ones(2) * 9)
        return merged.costs.sum() + merged.budgets.sum()

    slopes = jax.jit(jax.grad(pooled))(game)
    assert np.isfinite(slopes.limits).all() and slopes.budgets.tolist() == [2] * 6
    assert_allclose(slopes.costs.sum(), 2 * len(lj.merge(game, [0, 1, 2]).links))


@pytest.mark.parametrize(
    ("lenders", "message"),
    [([0, 4], "from 0 to 3"), ([1, 1], "twice"), (["A", "B"], "list of indices"), ([], "indices")],
)
def test_bad_lenders(lenders, message):
    with pytest.raises(ValueError, match=message):
        lj.merge(lj.Game(**markets.EXAMPLE), lenders)
