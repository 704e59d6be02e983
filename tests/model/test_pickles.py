import pickle

import pytest

import lendjax as lj


@pytest.mark.parametrize(
    "name", ["best_response", "nash_gap", "potential", "project", "rates", "utilities"]
)
def test_a_payoff_function_that_an_earlier_release_pickled_loads(name):
    stored = f"clendjax.model.payoffs\n{name}\n.".encode()  # A pickle holds a function by name.
    assert pickle.loads(stored) is getattr(lj, name)
