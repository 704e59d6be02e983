import pickle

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
