"""Games in which a pair has several lines, against OSQP on the potential of the pairs' totals."""

import pickle

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import lendjax as lj
from lendjax import dynamics
from tests import markets, oracles

FIELDS = markets.several_lines(0)
GAME = markets.on_lines(FIELDS)
OUTPUTS = "market_rate", "rates", "lent", "borrowed", "utilities", "shadow_prices"
thorough = pytest.mark.thorough


def rate_by_osqp(**changes):
    return oracles.on_lines(**FIELDS | changes)["market_rate"]


def by_pair(loans):
    matrix = np.zeros((markets.M, markets.N))
    np.add.at(matrix, (FIELDS["lenders"], FIELDS["borrowers"]), np.asarray(loans))
    return matrix


def utilities(loans):
    rates = oracles.outputs(FIELDS | {"costs": 0}, by_pair(loans))["rates"]
    return by_pair((rates[FIELDS["borrowers"]] - FIELDS["r_min"] - FIELDS["costs"]) * loans).sum(1)


def feasible(seed):
    loans = np.minimum(np.random.default_rng(seed).random(len(GAME.links)) / 8, FIELDS["limits"])
    spent = np.maximum(by_pair(loans).sum(axis=1), 1e-9)
    return loans * np.minimum(FIELDS["budgets"] / spent, 1)[FIELDS["lenders"]]


@pytest.mark.parametrize(
    ("solver", "dtype"),
    markets.in_turn(
        [*markets.ITERATIVE, lj.Newton()], [np.float64] * 2 + [np.float32] * 3, quick=1
    ),
)
def test_every_output(solver, dtype):
    many = [markets.several_lines(seed) for seed in range(12)]
    found = lj.solve(lj.Game.stack(markets.on_lines(fields, dtype) for fields in many), solver)
    tol = 1e-7 if dtype == np.float64 else 1e-3
    for solution, fields in zip(found, many, strict=True):
        truth = oracles.on_lines(**fields)
        assert_allclose(solution.allocation, truth["lines"], atol=tol)
        for name in OUTPUTS:
            assert_allclose(getattr(solution, name), truth[name], atol=tol, err_msg=name)


@thorough
@pytest.mark.parametrize("count", [7, 200])
def test_a_lender_with_more_lines_than_there_are_borrowers(count):
    fields = {"budgets": [1, 9], "demands": [4], "r_min": 0, "r_max": 1}
    fields |= {"lenders": np.arange(2 * count) % 2, "borrowers": np.zeros(2 * count, int)}
    fields |= {"costs": np.random.default_rng(0).random(2 * count) / 4, "limits": 3 / count}
    found = lj.solve(markets.on_lines(fields))
    assert_allclose(found.allocation, oracles.on_lines(**fields)["lines"], atol=1e-8)


@thorough
def test_a_small_pair_keeps_its_digits_beside_large_and_unlimited_ones():
    fields = {"budgets": [np.inf], "demands": [1e9, 1e-3], "r_min": 0, "r_max": 1}
    fields |= {"lenders": [0] * 5, "borrowers": [0, 0, 0, 1, 1]}
    fields |= {"costs": [0, 0.2, 0.3, 0, 0.2], "limits": [1e8, np.inf, np.inf, 1e-4, 1]}
    loans = lj.solve(markets.on_lines(fields, np.float32)).allocation
    assert_allclose(loans, [1e8, 3e8, 0, 1e-4, 3e-4], rtol=1e-5)


@thorough
@pytest.mark.parametrize("solver", markets.each([lj.Newton(), markets.PureNewton()]))
def test_derivatives_in_both_modes(solver):
    def figures(values):
        found = lj.solve(GAME.replace(**values), solver)
        return found.market_rate + found.utilities.sum()

    def truth(values):
        found = oracles.on_lines(**FIELDS | values)
        return found["market_rate"] + found["utilities"].sum()

    values = {name: FIELDS[name] for name in ("budgets", "demands", "r_max", "costs", "limits")}
    forward, reverse = jax.jacfwd(figures)(values), jax.grad(figures)(values)
    for name, value in values.items():
        # The move is upwards, so that closed lines open too.
        move = np.random.default_rng(1).random(np.shape(value))
        slope = (truth({name: value + 1e-7 * move}) - truth({})) / 1e-7
        assert_allclose([np.sum(x[name] * move) for x in (forward, reverse)], slope, rtol=1e-4)


@pytest.mark.parametrize(
    ("solver", "dtype"),
    markets.in_turn([lj.Newton(), markets.PureNewton()], [np.float32, np.float64], quick=0),
)
def test_a_loan_that_ends_between_two_equal_lines_has_the_derivatives_of_one_line(solver, dtype):
    shared = {"budgets": [99, 99], "demands": [30], "r_min": 0, "r_max": 1, "costs": 0.1}
    two = shared | {"lenders": [0, 0, 1], "borrowers": [0, 0, 0], "limits": [9, 9, 99]}
    one = shared | {"lenders": [0, 1], "borrowers": [0, 0], "limits": [18, 99]}
    slope = jax.grad(lambda game: lj.market_rate(game, solver))
    split, whole = (slope(markets.on_lines(fields, dtype)) for fields in (two, one))
    for name in ("demands", "r_max", "costs"):
        assert_allclose(getattr(split, name), getattr(whole, name), atol=1e-5)


@thorough
def test_a_borrower_without_demand_has_the_derivatives_of_a_tiny_one():
    def figures(demand):
        game = GAME.replace(demands=GAME.demands.at[0].set(demand))
        parts = lj.decompose(game)
        return [lj.market_rate(game), lj.solve(game).utilities.sum(), parts.markup, parts.hhi]

    assert_allclose(jax.jacrev(figures)(0.0), jax.jacrev(figures)(1e-7), rtol=1e-4)


@thorough
@pytest.mark.parametrize(("name", "fault"), [("costs", np.nan), ("limits", -1), ("demands", -1)])
def test_an_invalid_game_spoils_no_other(name, fault):
    def total(top):
        def utility(value):
            found = lj.solve(GAME.replace(r_max=top, **{name: value}))
            return jax.numpy.where(found.converged, found.utilities.sum() ** 2, 0), found.status

        good = getattr(GAME, name)
        figures, status = jax.vmap(utility)(jax.numpy.stack([good, good.at[0].set(fault)]))
        return figures.sum(), status

    slope, status = jax.grad(total, has_aux=True)(GAME.r_max)
    alone = jax.grad(lambda top: lj.solve(GAME.replace(r_max=top)).utilities.sum() ** 2)
    assert status.tolist() == [lj.Status.CONVERGED, lj.Status.INVALID]
    assert_allclose(slope, alone(GAME.r_max))


def test_the_potential_is_exact_and_a_best_response_is_best():
    loans, others = feasible(0), FIELDS["lenders"] != 1
    assert_allclose(lj.utilities(GAME, loans), utilities(loans))
    moved = np.where(others, loans, feasible(1))
    change = lj.potential(GAME, moved) - lj.potential(GAME, loans)
    assert_allclose(change, (utilities(moved) - utilities(loans))[1])

    # A lender's best response is the equilibrium of its own game, with the others' loans as costs.
    best, gains = np.asarray(lj.best_response(GAME, loans)), []
    for lender in range(markets.M):
        own = FIELDS["lenders"] == lender
        taken = 1.5 * by_pair(np.where(own, 0, loans)).sum(axis=0) / FIELDS["demands"]
        alone = {"costs": FIELDS["costs"] + taken[FIELDS["borrowers"]]}
        reply = oracles.on_lines(**FIELDS | alone | {"limits": np.where(own, FIELDS["limits"], 0)})
        assert_allclose(best[own], reply["lines"][own], atol=1e-8)
        gains.append(reply["utilities"][lender] - utilities(loans)[lender])
    assert_allclose(lj.nash_gap(GAME, loans), max(gains))


RULES = [
    dynamics.Eager(),
    dynamics.Cyclic(),
    dynamics.Synchronous(),
    dynamics.PseudoGradient(),
    dynamics.Continuous(60.0),
]


@thorough
@pytest.mark.parametrize("rule", markets.each(RULES))
def test_dynamics_climb_the_potential_to_the_equilibrium(rule):
    steps = 60_000 if isinstance(rule, dynamics.PseudoGradient) else 300
    run = lj.simulate(GAME, rule, steps, init=feasible(0), every=steps // 60, keep_allocations=True)
    truth = oracles.on_lines(**FIELDS)
    assert_allclose(run.final, truth["lines"], atol=1e-6)
    assert_allclose(run.potential, lj.potential(GAME, run.allocations))
    assert_allclose(run.gap, lj.potential(GAME, truth["lines"]) - run.potential, atol=1e-9)
    distances = [np.linalg.norm(by_pair(x) - truth["allocation"]) for x in run.allocations]
    assert_allclose(run.distance, distances, atol=1e-8)
    assert np.diff(run.potential).min() > -1e-9


@thorough
def test_the_spread_and_the_benchmarks_count_a_pair_once():
    truth, parts = oracles.on_lines(**FIELDS), lj.decompose(GAME)
    weights = truth["allocation"] / truth["volume"]
    assert_allclose(parts.costs, truth["lines"] @ FIELDS["costs"] / truth["volume"])
    assert_allclose(parts.markup, np.sum(weights * 1.5 * truth["allocation"] / FIELDS["demands"]))
    assert_allclose(parts.budgets, weights.sum(axis=1) @ truth["shadow_prices"])
    assert_allclose(parts.hhi, np.sum(weights * truth["allocation"] / truth["borrowed"]))
    assert_allclose(parts.spread, truth["market_rate"] - FIELDS["r_min"])

    power = lj.market_power(GAME)
    assert_allclose(power.competitive_rate, rate_by_osqp(power="none"), atol=2e-6)
    assert_allclose(power.cartel_rate, rate_by_osqp(power="all"), atol=2e-6)


@thorough
def test_steering_exits_and_shocks_move_the_offsets():
    target = rate_by_osqp() + 0.1
    assert_allclose(rate_by_osqp(r_max=float(lj.steer(GAME, target, "r_max").r_max)), target)
    without = FIELDS["budgets"] * (1 - np.eye(markets.M))
    assert_allclose(lj.exits(GAME).market_rate, [rate_by_osqp(budgets=x) for x in without])
    shocked = lj.Shocks()(GAME, jax.random.key(0))
    amounts = {name: np.asarray(getattr(shocked, name)) for name in ("budgets", "demands")}
    assert_allclose(lj.market_rate(shocked), rate_by_osqp(**amounts))


@thorough
def test_design_and_reverse_stress_see_two_halves_of_a_line_as_one():
    _, whole = markets.network(0)
    links, twice = whole.links, lambda x: np.tile(x, 2)
    halves = whole.replace(
        links=lj.Links(twice(links.lenders), twice(links.borrowers), several_lines=True),
        costs=twice(whole.costs),
        limits=twice(whole.limits) / 2,
    )
    shocks, key, rate = lj.Shocks(), jax.random.key(0), float(lj.market_rate(whole))
    menus = [lj.design(game, shocks, rate, widths=[1, 2], key=key) for game in (whole, halves)]
    for name in ("r_min", "std", "slope"):
        assert_allclose(*(getattr(menu, name) for menu in menus), rtol=1e-5, atol=1e-8)
    tails = [lj.reverse_stress(game, shocks, rate + 0.3, key=key) for game in (whole, halves)]
    assert_allclose(tails[0].probability, tails[1].probability, rtol=0.05)


def test_tables_and_figures_show_one_loan_for_each_pair():
    loans, truth = lj.tables.frames(GAME, GAME).loans, oracles.on_lines(**FIELDS)["allocation"]
    assert len(loans) == np.count_nonzero(truth)
    assert_allclose(loans["amount"], truth[loans["lender"], loans["borrower"]])
    bars = lj.plots.largest_flows(lj.solve(GAME), top=3).patches
    assert_allclose([bar.get_width() for bar in bars], np.sort(truth, None)[:-4:-1])
    (dots,) = lj.plots.allocation(lj.solve(GAME)).collections
    assert_allclose(np.sort(dots.get_array()), np.sort(truth[truth > 0]))


def test_lines_are_refused_unless_meant_and_then_survive_copies():
    with pytest.raises(ValueError, match=r"is repeated.*several_lines=True"):
        lj.Links([0, 0], [1, 1])
    assert not lj.Links([0, 0], [0, 1], several_lines=True).several_lines
    assert pickle.loads(pickle.dumps(GAME)).links.several_lines
    with pytest.raises(ValueError, match="a matrix holds only one"):
        GAME.dense()

    plain = lj.Game([1], [2, 3], 0, 1, limits=[4, 5])
    twice = lj.Links([0, 0], [1, 1], several_lines=True)
    stacked = lj.Game.stack([plain, plain.replace(links=twice, limits=[6, 7])])
    assert stacked.links.borrowers.tolist() == [0, 1, 1]
    assert stacked.limits.tolist() == [[4, 5, 0], [0, 6, 7]]
