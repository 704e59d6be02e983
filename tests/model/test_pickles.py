import pickle
from pathlib import Path

import jax
import pytest

import lendjax as lj


@pytest.mark.parametrize(
    "name", ["best_response", "nash_gap", "potential", "project", "rates", "utilities"]
)
def test_a_payoff_function_that_an_earlier_release_pickled_loads(name):
    stored = f"clendjax.model.payoffs\n{name}\n.".encode()  # A pickle holds a function by name.
    assert pickle.loads(stored) is getattr(lj, name)


def test_markets_that_an_earlier_release_pickled_find_their_class():
    assert pickle.loads(b"clendjax.tables.markets\nMarkets\n.") is lj.tables.Markets


def test_a_program_that_an_earlier_release_exported_takes_todays_games(on_a_cpu):
    game = lj.Game([10, 1], [6, 14], 1.0, 4.0, costs=0.5)
    lj.solve(game)  # as in the program that stored it, this loads the package's solvers
    stored = Path(__file__).with_name("0.1.export").read_bytes()  # it doubles every field
    doubled = jax.export.deserialize(bytearray(stored)).call(game)
    assert doubled.budgets.tolist() == [20, 2] and doubled.costs == 1 and doubled.stigma is None
