"""Every solver against independent oracles."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import lendjax as lj
from tests import markets, oracles
from tests.markets import EXAMPLE, ITERATIVE, M, N, each

ALL = [lj.ClosedForm(), *ITERATIVE]
PROMISE = {np.float64: 1e-8, np.float32: 1e-4}


def assert_promise(solution, many, truths, dtype):
    assert solution.converged.all() and solution.allocation.dtype == dtype
    for found, rates, fields, truth in zip(
        np.asarray(solution.allocation), np.asarray(solution.rates), many, truths, strict=True
    ):
        demands, width = np.asarray(fields["demands"]), fields["r_max"] - fields["r_min"]
        assert (np.abs(found - truth) <= PROMISE[dtype] * demands).all()
        fills = truth.sum(axis=0) / np.where(demands > 0, demands, 1)
        assert_allclose(rates, fields["r_max"] - width * fills, rtol=0, atol=PROMISE[dtype] * width)


def exact(fields):
    return oracles.exact(*(fields[name] for name in EXAMPLE))[0]


def test_the_example():
    solution = lj.solve(lj.Game(**EXAMPLE))
    assert_allclose(solution.market_rate, 1.85)
    assert_allclose(solution.lent, [17 / 3, 1, 17 / 3, 2])
    assert_allclose(solution.shadow_prices, [0, 0.7, 0, 0.55], atol=1e-15)
    assert "market rate  1.85" in str(solution) and len(str(solution).splitlines()) == 6


@pytest.mark.parametrize("solver", markets.combinations(ALL, quick=2))
def test_the_duopoly_of_krawczyk_and_uryasev(solver):
    assert_allclose(lj.solve(lj.Game([100, 100], [16], 4, 20), solver).lent, 16 / 3, rtol=1e-8)


@pytest.mark.parametrize("solver", each(ALL))
def test_from_infeasible_random_starts_against_exact_fractions(solver):
    many = [markets.plain(seed) for seed in range(40)]
    starts = np.random.default_rng(0).normal(0, 3, (40, M, N))
    solution = lj.solve(markets.batch(many), solver, init=starts)
    assert_promise(solution, many, map(exact, many), np.float64)
    multipliers = [oracles.exact(**fields)[2] for fields in many]
    assert_allclose(solution.shadow_prices, multipliers, atol=2e-8)


def awkward():
    """The hard cases, all in one shape: padding makes the small ones."""
    base = markets.plain(0) | {"costs": np.zeros((M, N)), "limits": np.full((M, N), np.inf)}
    first = np.arange(M) == 0
    changes = [
        {"budgets": first * 3.0},
        {"demands": np.array([0, 0, 2.0, 0])},
        {"budgets": np.full(M, 0.3)},
        {"budgets": np.zeros(M)},
        {"budgets": np.where(first, np.inf, base["budgets"])},
        {"budgets": np.full(M, 1.0), "demands": np.full(N, 1.75)},  # every budget at the level
        {"budgets": 10.0 ** np.linspace(0, 8, M), "demands": 10.0 ** np.linspace(0, 8, N)},
        {"budgets": base["budgets"] * 1e12, "demands": base["demands"] * 1e12},
        {"budgets": base["budgets"] * 1e-12, "demands": base["demands"] * 1e-12},
        {"r_min": -0.004, "r_max": 0.0025},
    ]
    many = [base | change for change in changes]
    idle = [base | {"limits": np.zeros((M, N))}, base | {"costs": np.full((M, N), 2.0)}]
    return many + idle, [*map(exact, many), np.zeros((M, N)), np.zeros((M, N))]


@pytest.mark.parametrize(("dtype", "solver"), markets.combinations(PROMISE, ITERATIVE, quick=5))
def test_frictions_and_hard_cases(solver, dtype):
    many, truths = awkward()
    random = [markets.frictional(seed) for seed in range(28)]
    truths += [oracles.quadratic_program(**fields)[0] for fields in random]
    game = markets.batch(many + random, dtype)
    solution = lj.solve(game, solver)
    assert_promise(solution, many + random, truths, dtype)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(solution))
    assert (solution.market_rate[10:12] == game.r_max[10:12]).all()
    assert (solution.lent <= game.budgets).all() and (solution.allocation <= game.limits).all()
    assert abs(int(solution.steps[7]) - int(solution.steps[8])) <= 2


@pytest.mark.parametrize("dtype", PROMISE)
def test_the_closed_form_on_hard_cases(dtype):
    many, truths = (part[:10] for part in awkward())
    game = markets.batch([{name: fields[name] for name in EXAMPLE} for fields in many], dtype)
    assert_promise(lj.solve(game), many, truths, dtype)


@pytest.mark.parametrize("solver", markets.combinations(ITERATIVE, quick=1))
def test_eight_decades_with_frictions_meet_the_optimality_conditions(solver):
    for start in range(0, 200, 40):
        many = [markets.extreme(seed) for seed in range(start, start + 40)]
        solution = lj.solve(markets.batch(many), solver)
        for fields, loans in zip(many, np.asarray(solution.allocation), strict=True):
            real = fields["demands"] > 0
            kept = fields | {
                name: fields[name][..., real] for name in ("demands", "costs", "limits")
            }
            replies = oracles.best_responses(kept, loans[:, real])
            assert (np.abs(replies - loans[:, real]) <= 3e-8 * kept["demands"]).all()
            assert (loans.sum(axis=1) <= fields["budgets"] * (1 + 1e-14)).all()


@pytest.mark.thorough
@pytest.mark.parametrize("solver", each(ITERATIVE))
def test_hundreds_of_lenders_in_float32(solver):
    many = [markets.plain(seed, 400, 12) for seed in range(6)]
    solution = lj.solve(markets.batch(many, np.float32), solver)
    assert_promise(solution, many, map(exact, many), np.float32)


@given(st.integers(0, 10**6))
def test_the_papers_optimality_conditions(seed):
    fields = markets.plain(seed)
    game = markets.game(fields)
    solution = lj.solve(game)
    loans, prices = np.asarray(solution.allocation), np.asarray(solution.shadow_prices)
    slack = fields["budgets"] - loans.sum(axis=1)
    assert (loans >= 0).all() and (slack >= -1e-14).all() and (prices >= 0).all()
    assert_allclose(prices * slack, 0, atol=1e-14)
    assert_allclose(jax.grad(lj.potential, 1)(game, loans) - prices[:, None], 0, atol=1e-13)
    assert_allclose(
        oracles.outputs(fields, loans)["rates"], float(solution.market_rate), atol=1e-13
    )
    assert oracles.gains(fields, loans).max() < 1e-13 and lj.nash_gap(game, loans) < 1e-20


@given(st.integers(0, 10**6))
def test_every_output_matches_the_quadratic_program(seed):
    fields = markets.frictional(seed)
    solution = lj.solve(markets.game(fields))
    for name, expected in oracles.equilibrium(fields).items():
        assert_allclose(getattr(solution, name), expected, atol=1e-7, err_msg=name)


@given(st.integers(0, 10**6), st.permutations(range(M)), st.permutations(range(N)))
def test_permuting_the_banks(seed, rows, columns):
    fields, pairs = markets.frictional(seed), np.ix_(rows, columns)
    moved = fields | {"budgets": fields["budgets"][rows], "demands": fields["demands"][columns]}
    moved |= {name: fields[name][pairs] for name in ("costs", "limits")}
    before, after = (np.asarray(lj.solve(markets.game(f)).allocation) for f in (fields, moved))
    assert_allclose(after, before[pairs], atol=1e-7)


@given(st.integers(0, 10**6), st.floats(1e-9, 1e12), st.floats(1e-4, 1e4))
def test_changing_units(seed, amounts, rates):
    fields = markets.frictional(seed)
    unit = {name: rates if name in ("r_min", "r_max", "costs") else amounts for name in fields}
    before = lj.solve(markets.game(fields))
    after = lj.solve(markets.game({name: fields[name] * unit[name] for name in fields}))
    assert_allclose(after.allocation / amounts, before.allocation, atol=1e-7)
    assert_allclose(after.rates / rates, before.rates, atol=1e-7)
    assert abs(after.steps - before.steps) <= 1


@given(st.integers(0, 10**6), st.integers(1, M), st.integers(1, N))
def test_padding(seed, m, n):
    small = markets.frictional(seed, m, n)
    stacked = lj.Game.stack([markets.game(small), markets.game(markets.frictional(0))])
    expected = np.zeros((M, N))
    expected[:m, :n] = oracles.quadratic_program(**small)[0]
    assert_allclose(lj.solve(stacked).allocation[0], expected, atol=1e-7)


def test_negative_costs_trade_below_the_floor():
    solution = lj.solve(lj.Game([9, 9, 9], [1], 1, 2, costs=-1))
    assert_allclose(solution.market_rate, 0.5)


def test_a_million_lenders_and_a_million_borrowers():
    size = 10**6
    game = lj.Game(np.r_[np.full(size - 9, 0.5), np.full(9, np.inf)], np.ones(size), 0, 1)
    assert_allclose(lj.solve(game).market_rate, (size - 0.5 * (size - 9)) / 10 / size)


def idle_markets(count, dtype):
    """Every cost takes the whole width, except that of lending to a borrower without demand."""
    rng = np.random.default_rng(0)
    floors, widths = rng.integers(-100, 550, count), rng.integers(25, 300, count)
    costs = widths[:, None, None] * rng.choice([1, 1, 1.5], (count, 3, 3)) / 100
    costs[..., 1] *= rng.random((count, 3))
    fields = {"budgets": rng.choice([0, 1, 4, np.inf], (count, 3)), "demands": [6, 0, 2]}
    fields |= {"r_min": floors / 100, "r_max": (floors + widths) / 100, "costs": costs}
    fields["limits"] = rng.choice([0, 0.5, 2, np.inf], (count, 3, 3))
    known = {"budgets": [4, 1, 0], "r_min": -0.5, "r_max": 0.25}
    known["costs"] = np.array([[3, 9, 12], [12, 6, 12], [9, 12, 6]]) / 16
    known["limits"] = [[0, 1, 2], [0.5, 2, 0], [2, np.inf, 0.5]]
    for name, value in known.items():
        fields[name][0] = value
    return markets.game(fields, dtype)


@pytest.mark.thorough
@pytest.mark.parametrize("solver", markets.each(markets.ITERATIVE))
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_rounding_makes_no_loan_where_costs_take_the_whole_width(solver, dtype):
    games = idle_markets(500, dtype)
    assert not lj.solve(games, solver).volume.any()
    slopes = jax.grad(lambda games: lj.market_rate(games, solver).sum())(games)
    assert (slopes.r_max == 1).all()
    assert not any(x.any() for x in (slopes.r_min, slopes.demands, slopes.costs, slopes.limits))
