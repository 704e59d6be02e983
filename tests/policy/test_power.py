import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import lendjax as lj
from lendjax.policy import power
from lendjax.selfcheck import games
from tests import markets, oracles


def truths(game):
    """OSQP's figures for a game with links, in the corridor 0 to 1."""
    budgets, demands, costs, limits = (
        np.asarray(x, float) for x in (game.budgets, game.demands, game.costs, game.limits)
    )
    arguments = budgets, demands, game.links.lenders, game.links.borrowers, costs, limits
    return {
        f"{conduct}_{name}": value
        for conduct in ("competitive", "cartel")
        for name, value in zip(
            ("rate", "volume", "surplus"),
            oracles.greatest_surplus(*arguments, cartel=conduct == "cartel"),
            strict=True,
        )
    }


def drawn(family="usual", dtype=np.float64):
    links, fields = games.network(40, 30, family)
    return games.as_game(fields, dtype, links)


@pytest.mark.parametrize(
    ("dtype", "family"), markets.combinations([np.float64, np.float32], games.FAMILIES, quick=2)
)
def test_against_osqp_on_every_family(dtype, family):
    game = drawn(family, dtype)
    found, error = lj.market_power(game), 1e-6 if dtype == np.float64 else 1e-4
    assert found.converged and found.efficiency.dtype == dtype
    for name, truth in truths(game).items():
        assert_allclose(getattr(found, name), truth, rtol=error, atol=error, err_msg=name)


def test_converged_means_within_the_tolerance():
    game = drawn()
    truth, verdicts = truths(game), set()
    for tol in (1e-1, 1e-2, 1e-3, 1e-4):
        for steps in (0, 20, 60, 200, 600):
            found = lj.market_power(game, tol=tol, max_steps=steps)
            verdicts.add(bool(found.converged))
            for name in ("competitive_rate", "cartel_rate"):
                error = abs(getattr(found, name) - truth[name])
                assert error <= tol if found.converged else np.isnan(error)
    assert verdicts == {True, False}
    assert "did not converge" in repr(lj.market_power(game, max_steps=1))


def test_routes_that_are_all_but_tied_converge():
    game = drawn()
    noise = np.random.default_rng(0).normal(0, 1e-10, game.costs.shape)
    tied = game.replace(costs=np.round(game.costs, 1))
    found, exact = (lj.market_power(x) for x in (tied.replace(costs=tied.costs + noise), tied))
    assert found.converged and exact.converged
    assert_allclose(found.competitive_rate, exact.competitive_rate, atol=1e-6)


@pytest.mark.thorough
def test_pure_jax_gives_the_same(monkeypatch):
    game = drawn()
    monkeypatch.setenv("LENDJAX_NATIVE", "0")
    found = power.market_power(game)
    assert_allclose(found.cartel_rate, truths(game)["cartel_rate"], atol=1e-6)


@pytest.mark.thorough
@pytest.mark.parametrize("shape", [(), (3,), (3, 1), (1, 3)], ids=str)
def test_frictions_that_broadcast_give_what_whole_matrices_give(shape):
    def everything(costs, limits):
        game = lj.Game([[1, 4, 2], [3, 0, 5]], [2, 3, 4], 0, 1, costs=costs, limits=limits)
        return lj.market_power(game), lj.decompose(game), lj.decompose(lj.merge(game, [2, 0]))

    frictions = np.random.default_rng(0).uniform(0.2, 0.6, (2, *shape))
    whole = everything(*(np.broadcast_to(x, (2, 3, 3)) for x in frictions))
    assert whole[0].converged.all()
    jax.tree.map(lambda a, b: assert_allclose(a, b, atol=1e-6), everything(*frictions), whole)


def test_equal_lenders_give_the_textbook_figures():
    counts = np.arange(1, 7)
    found = lj.market_power(lj.Game(np.where(np.tri(6), np.inf, 0), [6, 14], 1, 4))
    assert_allclose(found.efficiency, 1 - 1 / (counts + 1) ** 2)
    assert_allclose([found.competitive_rate, found.cartel_rate], [[1] * 6, [2.5] * 6])
    assert_allclose([found.competitive_surplus, found.cartel_surplus], [[30] * 6, [22.5] * 6])
    assert "75.00% to 97.96%" in repr(found) and "75.00%." in repr(found[0])


@pytest.mark.thorough
def test_the_closed_form_agrees_with_the_iteration():
    plain = markets.batch([markets.plain(seed) for seed in range(30)])
    exact, iterated = lj.market_power(plain), lj.market_power(plain.replace(costs=0.0))
    jax.tree.map(lambda a, b: assert_allclose(a, b, rtol=1e-6, atol=1e-6), exact, iterated)


def test_efficiency_lies_between_two_thirds_and_one():
    batch = markets.batch([markets.extreme(seed) for seed in range(200)])
    found = lj.market_power(batch)
    assert found.converged.all() and 2 / 3 <= found.efficiency.min() < 0.76
    slack = 1 + 1e-7
    assert (found.surplus <= found.competitive_surplus * slack).all()
    assert (found.cartel_surplus <= found.competitive_surplus * slack).all()
    assert (found.efficiency[found.volume == 0] == 1).all() and (found.volume == 0).any()


def test_derivatives_without_frictions_under_vmap():
    def figures(top, budgets):
        found = lj.market_power(lj.Game(budgets, [6.0, 14.0, 0.0], 1.0, top))
        return found.competitive_rate, found.cartel_rate, found.competitive_surplus

    budgets = np.array([[5, 10, 0.0], [5, np.inf, 0]])
    by_top, by_budgets = zip(
        *jax.vmap(jax.jacrev(figures, (0, 1)), (None, 0))(4.0, budgets), strict=True
    )
    assert_allclose(by_top, [[0.25, 0], [0.5, 0.5], [15 - 15**2 / 40, 10]], atol=1e-12)
    assert_allclose(by_budgets[0], [[-0.15] * 3, [0] * 3], atol=1e-12)


@pytest.mark.parametrize("transform", [jax.grad, jax.jacfwd, lambda f: jax.grad(jax.jit(f))])
def test_with_frictions_a_derivative_is_refused(transform):
    def rate(top):
        return lj.market_power(lj.Game([1, 2], [3], 0, top, costs=0.1)).competitive_rate

    with pytest.raises(NotImplementedError, match="cannot be differentiated"):
        transform(rate)(1.0)


@pytest.mark.thorough
def test_a_bad_game_inside_jit_fails_alone():
    game = drawn()
    found = jax.jit(jax.vmap(lambda top: lj.market_power(game.replace(r_max=top))))(
        np.array([1.0, -1.0])
    )
    assert found.converged.tolist() == [True, False]
    assert_allclose(found.cartel_rate, [lj.market_power(game).cartel_rate, np.nan])


@pytest.mark.thorough
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_us_banks():
    market = lj.tables.read(
        markets.public_file("fdic_2019q1.csv"),
        links=markets.public_file("synthetic_fdic_links.csv"),
        **{"id": "cert", "budget": "frepo", "demand": "frepp", "r_min": 2.4, "r_max": 3},
        sparse=True,
    )
    found, parts = lj.market_power(market.game), lj.decompose(market.game)
    assert_allclose([found.competitive_rate, found.efficiency], [2.4547833, 0.962221], atol=6e-7)
    in_bp = [100 * x for x in (parts.costs, parts.markup, parts.budgets, parts.limits)]
    assert_allclose(in_bp, [5.7, 4.7, 0.9, 0.5], atol=0.05)
