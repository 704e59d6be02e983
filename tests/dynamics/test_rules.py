"""Each rule against its definition, and the paper's theorems about it."""

import jax
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import lendjax as lj
from lendjax.dynamics import Continuous, Cyclic, Eager, PseudoGradient, Randomised, Synchronous
from tests import markets, oracles
from tests.markets import M, N

WEIGHTS = np.linspace(0.5, 2, M)
SCHEDULE = optax.linear_schedule(1.0, 0.5, 4)
MANY = [markets.frictional(seed) for seed in range(4)]
MANY += [
    markets.plain(k) | {"costs": np.zeros((M, N)), "limits": np.full((M, N), np.inf)}
    for k in range(3)
]
STARTS = np.array([markets.feasible(fields, 9) for fields in MANY])
STARTS[5], STARTS[6] = 0, np.outer(MANY[6]["budgets"], np.arange(N) == 0)  # nothing, and a vertex


def one_moves(alpha, pick):
    def step(fields, loans, t, mover):
        lender = pick(fields, loans, t, mover)
        assert lender == mover
        after = loans.copy()
        after[lender] += alpha(t) * (oracles.best_responses(fields, loans) - loans)[lender]
        return after

    return step


def most_eager(fields, loans, t, mover):
    gains = oracles.gains(fields, loans)
    return np.flatnonzero(gains >= gains.max() - 1e-13)[0]


def all_move(fields, loans, t, mover):
    return loans + 2 / (M + 1) * (oracles.best_responses(fields, loans) - loans)


def rosen(fields, loans, t, mover):
    demands, width = fields["demands"], fields["r_max"] - fields["r_min"]
    gradient = width * (1 - (loans + loans.sum(axis=0)) / demands) - fields["costs"]
    size = demands.min() / (width * (WEIGHTS.max() + WEIGHTS.sum()))
    return oracles.projection(fields, loans + size * WEIGHTS[:, None] * gradient)


RULES = {
    "eager": (Eager(0.5), 1000, one_moves(lambda t: 0.5, most_eager)),
    "randomised": (Randomised(0.9, WEIGHTS), 1500, one_moves(lambda t: 0.9, lambda *a: a[-1])),
    "cyclic": (
        Cyclic(SCHEDULE),
        1000,
        one_moves(lambda t: max(1 - t / 8, 0.5), lambda *a: a[2] % M),
    ),
    "synchronous": (Synchronous(), 300, all_move),
    "pseudo-gradient": (PseudoGradient(weights=WEIGHTS), 8000, rosen),
    "continuous": (Continuous(50), 100, None),
}


@pytest.mark.parametrize("name", markets.combinations(RULES, quick=3))
def test_definition_and_theorems(name):
    rule, steps, definition = RULES[name]
    key = jax.random.key(1)
    runs = lj.simulate(
        markets.batch(MANY), rule, steps, init=STARTS, key=key, keep_allocations=True
    )
    for k, fields in enumerate(MANY):
        run = jax.tree.map(lambda x, k=k: np.asarray(x)[k], runs)
        loans, truth = run.allocations, oracles.quadratic_program(**fields)[0]
        assert_allclose(loans[0], STARTS[k], atol=1e-14)
        for t in range(6 if definition else 0):
            mover = None if run.mover is None else run.mover[t + 1]
            assert_allclose(loans[t + 1], definition(fields, loans[t], t, mover), atol=1e-7)

        assert (loans >= 0).all() and (loans <= fields["limits"] * (1 + 1e-14)).all()
        assert (loans.sum(axis=2) <= fields["budgets"] * (1 + 1e-13)).all()
        assert np.diff(run.potential).min() > -1e-11
        assert_allclose(run.final, truth, atol=1e-7)

        assert_allclose(run.gap, run.potential[-1] - run.potential, atol=1e-9)
        assert 0 <= run.gap[-1] < 1e-13
        assert_allclose(run.distance, np.linalg.norm(loans - truth, axis=(1, 2)), atol=1e-8)
        assert_allclose(run.market_rate[3], oracles.outputs(fields, loans[3])["market_rate"])


@pytest.mark.thorough
def test_the_continuous_rule_with_hundreds_of_lenders_against_its_exact_solution():
    m, demands = 300, np.array([1.0, 3.0])
    start = np.random.default_rng(0).uniform(0, 0.8 / m, (m, 2)) * demands
    run = lj.simulate(
        lj.Game(np.full(m, 9), demands, 0, 1), Continuous(2), 40, init=start, keep_allocations=True
    )
    time, mean, limit = np.linspace(0, 2, 41)[:, None, None], start.mean(axis=0), demands / (m + 1)
    exact = (
        limit + (mean - limit) * np.exp(-(m + 1) * time / 2) + (start - mean) * np.exp(-time / 2)
    )
    assert_allclose(run.time, time.ravel())
    assert_allclose(run.allocations, exact, atol=1e-9)


def test_synchronous_moves_oscillate_above_the_threshold():
    game = lj.Game(np.full(7, 99), [1, 2], 0, 1)
    below, above = (lj.simulate(game, Synchronous(alpha), 400) for alpha in (0.48, 0.52))
    assert below.distance[-1] < 1e-10
    swings = np.diff(above.market_rate[-20:])
    assert np.abs(swings).min() > 0.01 and (swings[1:] * swings[:-1] < 0).all()


def test_eager_ties_go_to_the_lowest_index_and_the_gap_falls_below_rounding():
    run = lj.simulate(lj.Game(**markets.EXAMPLE), Eager(), 200)
    assert run.mover[:2].tolist() == [-1, 0]
    assert run.gap[-1] < 1e-26 and ((run.gap > 1e-26) & (run.gap < 1e-18)).any()


@pytest.mark.parametrize("weights", [np.array([1, 3, 6]), lambda t: jax.numpy.array([1, 3, 6])])
def test_random_movers_follow_their_weights_and_their_key(weights):
    game, rule = lj.Game([1, 2, 3], [4], 0, 1), Randomised(weights=weights)
    first, again, other = (lj.simulate(game, rule, 4000, key=jax.random.key(k)) for k in (0, 0, 1))
    assert_allclose(np.bincount(first.mover[1:]) / 4000, [0.1, 0.3, 0.6], atol=0.03)
    assert (first.potential == again.potential).all() and (first.mover != other.mover).any()


@pytest.mark.parametrize(
    ("rule",), markets.combinations([Synchronous(0.1), Continuous(20.0), Cyclic(0.3)], quick=1)
)
def test_the_gap_of_a_gradual_rule_has_no_cliff_in_float32(rule):
    rough, exact = (
        np.asarray(lj.simulate(markets.game(markets.EXAMPLE, dtype), rule, 200).gap)
        for dtype in (np.float32, np.float64)
    )
    assert_allclose(rough[exact > 5e-6], exact[exact > 5e-6], rtol=0.2)
    assert exact[-1] < 1e-7 < rough.min() < 3e-6
