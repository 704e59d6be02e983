import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import lendjax as lj
from tests import markets, oracles


def removed(fields, side, bank):
    axis = ("lenders", "borrowers").index(side)
    smaller = {k: np.delete(fields[k], bank, axis) for k in fields.keys() & {"costs", "limits"}}
    sizes = ("budgets", "demands")[axis]
    return fields | smaller | {sizes: np.delete(fields[sizes], bank)}


@pytest.mark.parametrize("kind", ["plain", "dense", "sparse"])
@pytest.mark.parametrize("side", ["lenders", "borrowers"])
def test_against_osqp_with_the_bank_really_removed(kind, side):
    for seed in range(3):
        fields, game = markets.network(seed)
        fields = markets.plain(seed) if kind == "plain" else fields
        found = lj.exits(game if kind == "sparse" else markets.game(fields), side)
        banks = range(markets.M if side == "lenders" else markets.N)
        truths = [oracles.equilibrium(removed(fields, side, bank)) for bank in banks]
        assert found.converged.tolist() == [True] * len(banks)
        for name in ("market_rate", "volume"):
            assert_allclose(getattr(found, name), [truth[name] for truth in truths], atol=1e-7)


def test_the_last_borrower_leaves_no_market():
    found = lj.exits(lj.Game([1.0], [4, 0], 0, 1), "borrowers")
    assert found.converged.tolist() == [False, True]
    assert_allclose([found.market_rate, found.volume], [[np.nan, 0.75], [np.nan, 1]])


def test_derivatives():
    def rates(top):
        return lj.exits(lj.Game([10, 1, 20, 2], [6, 14], 1, top)).market_rate

    assert_allclose(jax.jacrev(rates)(4.0), [0.425, 0.3, 0.425, 19 / 60])


def test_a_failed_exit_has_no_derivative_and_can_be_masked():
    def rates(top):
        return lj.exits(lj.Game([1.0], [4, 0], 0, top), "borrowers").market_rate

    assert_allclose(jax.jacrev(rates)(1.0), [np.nan, 0.75])


def test_reverse_mode_keeps_no_loans_of_all_exits(on_a_cpu):
    size = 2000
    game = lj.Game(np.ones(size), np.ones(size), 0, 1)
    gradient = jax.jit(jax.grad(lambda game: lj.exits(game).market_rate.sum()))
    assert gradient.lower(game).compile().memory_analysis().temp_size_in_bytes < size**2 / 2


def test_bad_arguments():
    with pytest.raises(ValueError, match="side must be"):
        lj.exits(lj.Game([1], [1], 0, 1), "both")
    with pytest.raises(ValueError, match="one market"):
        lj.exits(lj.Game([1], [1], 0, [1, 2]))
