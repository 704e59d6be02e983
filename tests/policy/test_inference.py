import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import lendjax as lj
from lendjax.selfcheck import games
from tests import markets, oracles

LOANS, RATES = np.array([[3.0, 1.0], [1.0, 0.0]]), np.array([2.0, 2.5])


def observed(seed):
    """Loans and rates that no game was asked for. One lender and one borrower do not trade."""
    rng = np.random.default_rng(seed)
    loans = rng.lognormal(0, 2, (markets.M, markets.N)) * (rng.random((markets.M, markets.N)) < 0.7)
    loans[0], loans[:, 0], loans[1, 1] = 0, 0, 1
    return loans, np.r_[np.nan, rng.uniform(2.3, 2.95, markets.N - 1)]


@given(seed=st.integers(0, 10**6))
def test_a_qp_solver_finds_the_loans_and_rates_in_the_inferred_game(seed):
    loans, rates = observed(seed)
    game, real = lj.infer(loans, rates, 2.4, 3.0), loans.any(axis=0)
    kept = {
        name: np.asarray(getattr(game, name))[..., real] for name in ("demands", "costs", "limits")
    }
    truth = oracles.equilibrium(kept | {"budgets": game.budgets, "r_min": 2.4, "r_max": 3.0})
    assert_allclose(truth["allocation"], loans[:, real], atol=1e-7 * loans.max())
    assert_allclose(truth["rates"], rates[real], atol=1e-7)


@pytest.mark.parametrize("family", games.FAMILIES)
def test_a_game_is_recovered_and_a_cost_behind_a_bound_is_an_upper_bound(family):
    links, fields = games.network(40, 30, family, count=3)
    true = games.as_game(fields, links=links)
    seen = jax.device_get(lj.solve(true, tol=1e-13))
    bounds = {"budgets": true.budgets, "limits": true.limits}
    game = lj.infer(seen.allocation, seen.rates, 0, 1, links=links, **bounds)
    assert_allclose(lj.solve(game).allocation, seen.allocation, atol=1e-7 * true.demands.max())
    assert_allclose(game.demands, np.where(seen.borrowed > 0, true.demands, 0), rtol=1e-8)
    traded, extra = seen.allocation > 0, np.asarray(game.costs - true.costs)
    free = (seen.shadow_prices[:, links.lenders] == 0) & (seen.allocation < 0.999 * true.limits)
    assert (extra[traded] > -1e-9).all() and (abs(extra[traded & free]) < 1e-9).all()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("on_links", [False, True])
@pytest.mark.thorough
def test_under_grad_of_vmap_the_market_rate_is_the_observed_mean(dtype, on_links):
    loans, rates = (np.array(x, dtype) for x in zip(*map(observed, range(3)), strict=True))
    links = lj.Links(*np.indices(loans.shape[1:]).reshape(2, -1)) if on_links else None

    def total(rates, floor):
        def one(loans, rates):
            loans = loans.ravel() if on_links else loans
            return lj.market_rate(lj.infer(loans, rates, floor, 3.0, links=links))

        return jax.vmap(one)(loans, rates).sum()

    by_rates, by_floor = jax.jit(jax.grad(total, (0, 1)))(rates, dtype(2.4))
    assert by_rates.dtype == dtype
    assert_allclose(by_rates, loans.sum(1) / loans.sum((1, 2))[:, None], atol=1e-3)
    assert_allclose(by_floor, 0, atol=1e-3)


def test_labelled_and_sparse_inputs_and_a_batch_of_corridors():
    plain = lj.infer(LOANS, RATES, 1, 3, budgets=[5, 6])
    table = pd.DataFrame(LOANS, ["a", "b"], ["x", "y"])
    rates, budgets = pd.Series({"y": 2.5, "x": 2.0}), pd.Series({"b": 6, "a": 5})
    sparse = lj.infer(scipy.sparse.csr_array(LOANS), RATES, 1, 3, budgets=[5, 6])
    batch = lj.infer(LOANS, RATES, [0, 1], 3, budgets=[5, 6])
    for game in (lj.infer(table, rates, 1, 3, budgets=budgets), sparse.dense(), batch[1]):
        jax.tree.map(assert_allclose, game, plain)


FAULTS = [
    ({"rates": [2.0, 3.0]}, "rate of 3 that borrower 1 .* less than the ceiling"),
    ({"rates": [-3.5, 2.5]}, "two widths below the floor"),
    ({"rates": [np.nan, 2.5]}, "needs a rate"),
    ({"loans": -LOANS}, r"zero or more.*loans\[0, 0\] is -3"),
    ({"limits": 2.0}, "within the limits"),
    ({"budgets": [3.9, 1]}, r"within the budgets, but lent\[0\] is 4"),
    ({"loans": 0 * LOANS}, "Nothing was lent"),
    ({"r_min": 4.0}, "swapped"),
]


@pytest.mark.parametrize(("changes", "message"), FAULTS)
def test_what_no_game_explains_is_an_error_or_else_invalid(changes, message):
    given = {"loans": LOANS, "rates": RATES, "r_min": 1.0, "r_max": 3.0} | changes
    with pytest.raises(ValueError, match=message):
        lj.infer(**given)
    traced = jax.jit(lambda given: lj.infer(**given))({k: jnp.asarray(v) for k, v in given.items()})
    assert lj.solve(jax.tree.map(np.asarray, traced), throw=False).status == lj.Status.INVALID


@pytest.mark.parametrize(
    ("loans", "links", "message"),
    [
        ([1, 2], None, "lenders by borrowers"),
        (np.ones((2, 3)), None, r"must end in the shape \(2, 2\)"),
        ([1, 2], lj.Links([0, 0], [1, 1], several_lines=True), "one loan for each pair"),
    ],
)
def test_shapes_that_do_not_fit(loans, links, message):
    with pytest.raises(ValueError, match=message):
        lj.infer(loans, RATES, 1, 3, links=links)
