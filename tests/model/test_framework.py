"""Games with tiers and stigma: what they accept, and their payoffs and learning rules."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import lendjax as lj
from lendjax import dynamics
from tests import framework_oracles as oracles
from tests import markets
from tests.markets import M, in_turn

EXAMPLE = lj.Game([10, 1, 20, 2], [6, 14], 2.4, 3.0)
seeds = st.integers(0, 10**6)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"quotas": 1}, "go together, but only quotas"),
        ({"quotas": [1, 2, 3, 4], "premiums": 0.1}, r"quotas\[:, None\]"),
        ({"quotas": np.ones((3, 1)), "premiums": 0.1}, "lenders by tiers"),
        ({"quotas": [[1, 1]], "premiums": [[3, 2, 1]]}, "number of tiers"),
        ({"quotas": -1, "premiums": 0.1}, "quotas must be zero or more"),
        ({"quotas": 1, "premiums": np.inf}, "premiums must be finite"),
        ({"quotas": [[1, 1]], "premiums": [[0.1, 0.2]]}, "several equilibria.*0.1 to 0.2 in its"),
        ({"quotas": 15, "premiums": -0.1}, "lender 2 .* -0.1 to zero.*last quota inf"),
        ({"stigma": [0, 0, 0]}, "one value per borrower"),
        ({"stigma": np.nan}, "stigma must be finite"),
        ({"stigma": [[0, 0], [0, -0.7]]}, "borrower 1 of game 1 has -0.7"),
    ],
)
def test_what_is_no_game_is_refused_with_the_reason(changes, message):
    with pytest.raises(ValueError, match=message):
        EXAMPLE.replace(**changes)


@pytest.mark.parametrize(
    ("quotas", "premiums"),
    [([[20, 5]], [[-0.1, 0.5]]), ([[0, np.inf]], [[-0.5, -0.1]]), ([[0.1, 19.9]], -0.1)],
)
def test_tiers_that_hold_no_cash_may_pay_anything(quotas, premiums):
    found = lj.market_rate(EXAMPLE.replace(quotas=quotas, premiums=premiums))
    assert_allclose(found, lj.market_rate(EXAMPLE.replace(costs=-0.1)), atol=1e-9)


def test_the_closed_form_refuses_a_framework():
    with pytest.raises(ValueError, match="stigma"):
        lj.solve(EXAMPLE.replace(stigma=0.1), lj.ClosedForm())


def test_labels_are_aligned():
    budgets, demands = pd.Series({"a": 1.0, "b": 2.0}), pd.Series({"x": 3.0, "y": 4.0})
    quotas = pd.DataFrame({"first": {"b": 2.0, "a": 1.0}})
    stigma = pd.Series({"y": 0.2, "x": 0.1})
    game = lj.Game(budgets, demands, 0, 1, quotas=quotas, premiums=0.1, stigma=stigma)
    assert game.quotas.tolist() == [[1], [2]] and game.stigma.tolist() == [0.1, 0.2]


def test_batches_stacks_layouts_and_pickles_keep_the_framework():
    tiered = markets.game(markets.framework(0))
    several = [tiered, EXAMPLE, EXAMPLE.replace(quotas=3, premiums=0.2, stigma=0.1)]
    rates = [lj.market_rate(game) for game in several]
    stacked = pickle.loads(pickle.dumps(lj.Game.stack(several)))
    for game in (stacked, stacked.sparse(), stacked.sparse().dense()):
        assert_allclose(lj.market_rate(game), rates, atol=1e-8)
    shared = several[2].replace(r_max=[3.0, 3.5])
    assert_allclose(jax.vmap(lj.market_rate)(shared)[0], rates[2], atol=1e-8)
    assert_allclose(lj.market_rate(shared[0].sparse()), rates[2], atol=1e-8)
    assert "premiums" in repr(shared) and "stigma" in repr(shared)


@given(seed=seeds, lender=st.integers(0, M - 1))
@pytest.mark.thorough
def test_the_potential_is_exact(seed, lender):
    fields = markets.framework(seed)
    game, loans = markets.game(fields), markets.feasible(fields, seed)
    moved = loans.copy()
    moved[lender] = markets.feasible(fields, seed + 1)[lender]
    truth, both = oracles.outputs(fields, loans), np.stack([loans, moved])
    utilities, potentials = lj.utilities(game, both), lj.potential(game, both)
    assert_allclose(lj.rates(game, loans), truth["rates"], atol=1e-12)
    assert_allclose(utilities[0], truth["utilities"], atol=1e-12)
    assert_allclose(potentials[0], oracles.potential(fields, loans), atol=1e-12)
    assert_allclose(np.diff(potentials), np.diff(utilities[:, lender]), atol=1e-12)


@given(seed=seeds)
def test_no_deviation_beats_the_best_response_and_the_gap_is_its_gain(seed):
    fields = markets.framework(seed)
    game, loans = markets.game(fields), markets.feasible(fields, seed)
    best, other = np.asarray(lj.best_response(game, loans)), markets.feasible(fields, seed + 1)

    def utilities(moves):
        changed = (np.where(np.arange(M)[:, None] == i, moves, loans) for i in range(M))
        return np.array([oracles.outputs(fields, x)["utilities"][i] for i, x in enumerate(changed)])

    for share in (1, 1e-2, 1e-4):
        assert (utilities(best + share * (other - best)) <= utilities(best) + 1e-13).all()
    assert_allclose(lj.nash_gap(game, loans), max(utilities(best) - utilities(loans)), atol=1e-12)
    assert lj.nash_gap(game, lj.solve(game, tol=1e-13).allocation) < 1e-20


def damped(game, allocation, key):
    return 0.75 * allocation + 0.25 * lj.best_response(game, allocation)


RULES = [
    dynamics.Eager(),
    dynamics.PseudoGradient(),
    dynamics.Cyclic(0.8),
    dynamics.Randomised(),
    dynamics.Synchronous(),
    dynamics.Continuous(60),
    dynamics.Custom(damped),
]


@pytest.mark.parametrize(("layout", "rule"), in_turn(["dense", "sparse"], RULES, quick=2))
def test_every_rule_climbs_the_potential_to_the_equilibrium(layout, rule):
    many = [markets.framework(seed) for seed in range(6)]
    game, truths = getattr(markets.batch(many), layout)(), list(map(oracles.solved, many))
    steps = 6000 if isinstance(rule, dynamics.PseudoGradient) else 600
    run = lj.simulate(game, rule, steps, every=3, key=jax.random.key(0))
    top = [oracles.potential(one, x["allocation"]) for one, x in zip(many, truths, strict=True)]
    assert_allclose(run.gap + run.potential, np.broadcast_to(np.c_[top], run.gap.shape), atol=1e-9)
    assert (np.diff(run.potential) > -1e-9).all() and (run.gap >= 0).all()
    assert_allclose(run.market_rate[:, -1], [x["market_rate"] for x in truths], atol=1e-6)
    assert_array_equal(run.market_rate[:, 0], game.r_max)
