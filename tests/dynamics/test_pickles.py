import pickle
from pathlib import Path

import jax
from numpy.testing import assert_allclose

import lendjax as lj


def test_what_an_earlier_release_pickled_still_runs():
    stored = Path(__file__).with_name("0.1.pickle").read_bytes()
    game, shocks, solvers, rules, run = pickle.loads(stored)
    assert isinstance(shocks, lj.Shocks) and isinstance(solvers[0], lj.Newton)
    assert [type(rule).__name__ for rule in rules] == ["Randomised", "PseudoGradient", "Continuous"]
    again = lj.simulate(game, rules[0], 3, key=jax.random.key(0))
    assert_allclose(again.final, run.final)
