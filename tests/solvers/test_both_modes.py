"""Forward and reverse mode agree in float32, however uneven the banks are."""

from functools import partial

import jax
import jax.flatten_util
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import lendjax as lj
from tests import markets
from tests.markets import M, N, combinations, in_turn

PAIRS = lj.Links(*np.divmod(np.arange(M * N), N))
AMOUNTS = "budgets", "demands", "limits"


def figures(fields, solver, layout, moves):
    """Every output without its unit, after moving amounts in proportion and rates by a step."""

    def moved(name):
        finite = jnp.where(fields[name] < np.inf, fields[name], 0)
        return fields[name] + moves[name] * (finite if name in AMOUNTS else 1)

    given = {name: moved(name) for name in fields}
    if layout == "sparse":
        given |= {name: given[name].ravel() for name in ("costs", "limits")} | {"links": PAIRS}
    found = lj.solve(lj.Game(**given), solver)
    lent, demands = (jnp.where(x > 0, x, 1) for x in (found.lent, fields["demands"]))
    lent = jax.lax.stop_gradient(lent)
    amounts = found.lent / lent, found.utilities / lent, found.borrowed / demands
    loans = found.allocation.reshape(M, N) / demands[None]
    parts = found.market_rate, found.rates, found.shadow_prices, found.volume / lent.sum(), loans
    return jnp.concatenate([part.ravel() for part in (*parts, *amounts)])


@partial(jax.jit, static_argnums=(1, 2))
def jacobians(fields, solver, layout):
    still, flat = jax.flatten_util.ravel_pytree(jax.tree.map(jnp.zeros_like, fields))
    outputs, linear = jax.linearize(lambda x: figures(fields, solver, layout, flat(x)), still)
    forward = jax.vmap(linear, out_axes=1)(jnp.eye(still.size, dtype=still.dtype))
    (reverse,) = jax.vmap(jax.linear_transpose(linear, still))(jnp.eye(outputs.size, dtype="f4"))
    return forward, reverse


@pytest.mark.parametrize(
    ("solver", "layout"),
    [
        *combinations([lj.Newton(), markets.PureNewton()], ["dense", "sparse"], quick=1),
        *in_turn([lj.ProjectedGradient(), lj.BestResponse()], ["dense", "sparse"], quick=0),
        *combinations([lj.ClosedForm()], ["plain"], quick=0),
    ],
)
@given(seed=st.integers(0, 10**6))
def test_every_output_by_every_field_over_eight_decades(solver, layout, seed):
    for k in range(10):
        fields, rng = markets.extreme(seed + k), np.random.default_rng([seed, k])
        if k % 2:  # supply and demand may differ by as much
            fields |= {"budgets": 10 ** rng.uniform(0, 8, M), "demands": 10 ** rng.uniform(0, 8, N)}
        if layout == "plain":
            del fields["costs"], fields["limits"]
        forward, reverse = map(
            np.asarray, jacobians(jax.tree.map(np.float32, fields), solver, layout)
        )
        assert forward.dtype == reverse.dtype == np.float32
        sizes = np.maximum(np.abs(forward).max(axis=1, keepdims=True), 1)
        assert np.max(np.abs(forward - reverse) / sizes) < 2e-5


def test_a_small_borrowers_rate_by_a_large_budget():
    def rate(budget):
        return lj.solve(lj.Game(budget[None], [4, 3e6], 0, 1, costs=0.0)).rates[0]

    assert_allclose(jax.grad(rate)(jnp.float32(1e6)), -1 / 3_000_004, rtol=1e-5)


def test_the_cost_of_a_loan_that_cannot_move():
    links = lj.Links([0, 1], [0, 1])
    game = lj.Game([7, 1e9], [7e8, 10], 0, 1, links=links, costs=np.float32([0.1, 0.089]))
    # The second loan is s = 5 (1 − k) at the rate (1 + k) / 2, beside 7 at a rate of one.
    loan, rate = 5 * (1 - 0.089), (1 + 0.089) / 2
    by_cost = (loan / 2 - 5 * rate + 5 * (7 + loan * rate) / (7 + loan)) / (7 + loan)
    assert_allclose(jax.grad(lj.market_rate)(game).costs, [0, by_cost], atol=1e-6)
