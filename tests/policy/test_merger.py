import tracemalloc

import equinox as eqx
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import lendjax as lj
from tests import markets, oracles

INF = np.inf


def test_among_equals_a_merger_pays_only_as_in_the_textbook():
    # Salant, Switzer and Reynolds (1983)
    cases = [(n, k) for n in range(2, 13) for k in range(2, n + 1)]
    before = [lj.Game(np.where(np.arange(12) < n, 99, 0), [6, 14], 1, 4) for n, _ in cases]
    after = [lj.merge(game, range(k)) for game, (_, k) in zip(before, cases, strict=True)]
    own, joint = (lj.solve(lj.Game.stack(games)).utilities[:, 0] for games in (before, after))
    n, k = np.transpose(cases)
    assert_allclose(joint / (k * own), (n + 1) ** 2 / (k * (n - k + 2) ** 2))


@pytest.mark.parametrize(
    ("budgets", "demand", "limits", "costs", "before", "after"),
    [
        ([100, 5], 100, [50, 200], [0.05, 0.8], 2.725, 2.725),
        ([100, 5], 100, [INF, 1], [0.4, 0.02], 2.897, 2.9),
        ([20, 20, 20], 20, [1, INF, 8], [0, 0.3, 0.1], 2.7233333, 2.7333333),
    ],
)
def test_a_merger_invents_no_line(budgets, demand, limits, costs, before, after):
    game = lj.Game(budgets, [demand], 2.4, 3, costs=np.c_[costs], limits=np.c_[limits])
    assert_allclose([lj.market_rate(game), lj.market_rate(lj.merge(game, [0, 1]))], [before, after])


def merged_by_osqp(fields, members):
    i, j = np.indices(fields["limits"].shape).reshape(2, -1)
    budgets = np.where(np.isin(np.arange(markets.M), members), 0, fields["budgets"])
    budgets[members[0]] = fields["budgets"][members].sum()
    lines = {name: fields[name].ravel() for name in ("costs", "limits")}
    owners = np.where(np.isin(i, members), members[0], i)
    return oracles.on_lines(**fields | lines | {"budgets": budgets}, lenders=owners, borrowers=j)


@pytest.mark.parametrize(("layout",), markets.combinations(["dense", "sparse", "traced"], quick=1))
def test_a_batch_of_mergers_against_osqp(layout):
    many = [markets.frictional(seed) for seed in range(6)]
    for fields in many[:3]:  # some lines tie, and some pairs are alike in some games only
        fields["costs"] = fields["costs"].round(1) * [1, 1, 0, 0]
    game, solved = markets.batch(many), lambda game: lj.solve(lj.merge(game, [3, 0, 4]))
    found = jax.jit(solved)(game) if layout == "traced" else solved(getattr(game, layout)())
    for solution, fields in zip(found, many, strict=True):
        truth = merged_by_osqp(fields, [3, 0, 4])
        for name in ("rates", "lent", "utilities"):
            assert_allclose(getattr(solution, name), truth[name], atol=1e-8)


@pytest.mark.parametrize("layout", ["dense", "sparse"])
def test_open_lines_that_cost_the_same_become_one(layout):
    limits = [[1, INF, 0, 2, 0], [7, 7, 7, 7, 7], [3, 5, 4, 0, 0]]
    costs = [[0.5, 0.2, 0.0, 0.2, 0], [0.7] * 5, [0.5, 0.2, 0.4, -9, 0]]
    game = getattr(lj.Game([1, 2, INF], [1] * 5, 0, [1, 2], costs=costs, limits=limits), layout)()
    merged = lj.merge(game, [2, 0])
    assert merged.batch_shape == (2,) and (merged.links is None) == (layout == "dense")
    merged = merged.dense()[1]
    assert merged.budgets.tolist() == [0, 2, INF]
    assert merged.limits.tolist() == [[0] * 5, [7] * 5, [4, INF, 4, 2, 0]]
    assert merged.costs[1:, :4].tolist() == [[0.7] * 4, [0.5, 0.2, 0.4, 0.2]]


def test_memory_grows_with_the_links_alone():
    rng, banks, count = np.random.default_rng(0), 20_000, 120_000
    links = lj.Links(*np.divmod(rng.choice(banks**2, count, replace=False), banks))
    frictions = {"costs": rng.random(count), "limits": rng.random(count), "links": links}
    game = lj.Game(np.ones(banks), np.ones(banks), 2.4, 3, **frictions)
    tracemalloc.start()
    merged = lj.merge(game, range(banks // 4))
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert peak < 300 * count and len(merged.links) == count


def test_frictions_that_are_absent_or_shared():
    links = lj.Links([0, 1, 1, 2], [0, 0, 1, 1])
    merged = lj.merge(lj.Game([1, 2, 3], [4, 5], 0, 1, links=links), [0, 1])
    assert merged.links == lj.Links([0, 0, 2], [0, 1, 1]) and merged.limits is merged.costs is None
    merged = lj.merge(lj.Game([1, 2], [4, 5], 0, 1, costs=[0.3, 0.1]), [0, 1])
    assert merged.costs[0].tolist() == [0.3, 0.1] and merged.limits is None
    merged = lj.merge(markets.game(markets.EXAMPLE | {"limits": 2}, np.float32), [1, 0])
    assert merged.limits[:, 0].tolist() == [0, 4, 2, 2] and merged.limits.dtype == np.float32
    unlinked = lj.Game([1, 2, 3], [4], 0, 1, links=lj.Links([2], [0]), costs=0.1, limits=1)
    assert lj.merge(unlinked, [0, 1]).links == unlinked.links


def test_merging_in_steps_is_merging_at_once():
    game = markets.game(markets.frictional(0))
    stepwise, at_once = lj.merge(lj.merge(game, [3, 1]), [3, 1, 5]), lj.merge(game, [3, 1, 5])
    assert eqx.tree_equal(stepwise, at_once)


@pytest.mark.thorough
def test_grad_of_vmap_through_a_merger_against_osqp():
    fields, tops = markets.frictional(0), np.array([4.0, 5.0])

    def rates(game):
        def rate(top):
            return lj.market_rate(lj.merge(game.replace(r_max=top), [0, 1, 2]))

        return jax.vmap(rate)(tops).sum()

    def truth(name, move):
        moved = [fields | {name: fields[name] + move, "r_max": top} for top in tops]
        return sum(merged_by_osqp(each, [0, 1, 2])["market_rate"] for each in moved)

    slopes = jax.jit(jax.grad(rates))(markets.game(fields))
    for name in ("budgets", "demands", "costs", "limits"):
        move = 1e-6 * np.random.default_rng(0).random(fields[name].shape) * (fields[name] != 0)
        change = (truth(name, move) - truth(name, -move)) / 2
        assert_allclose(np.sum(getattr(slopes, name) * move), change, rtol=1e-4, atol=1e-12)


@pytest.mark.parametrize(
    ("lenders", "message"),
    [([0, 4], "from 0 to 3"), ([1, 1], "twice"), (["A", "B"], "list of indices"), ([], "indices")],
)
def test_bad_lenders(lenders, message):
    with pytest.raises(ValueError, match=message):
        lj.merge(lj.Game(**markets.EXAMPLE), lenders)
