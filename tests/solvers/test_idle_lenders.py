"""A lender with no budget, or all of it at limits, cannot shift loans between links that tie."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import lendjax as lj
from tests import markets, oracles
from tests.markets import ITERATIVE, combinations

PAIRS = lj.Links(*np.divmod(np.arange(9), 3))
INF = np.inf
# In each game, borrowers 0 and 1 tie for the next unit of lender 2.
EMPTY = {
    "budgets": [2, 2, 0],
    "demands": [10, 10, 5],
    "costs": np.zeros((3, 3)),
    "limits": [[INF, 0, 0], [0, INF, 0], [INF, INF, 0]],
}
AT_A_LIMIT = EMPTY | {
    "budgets": [2, 2, 0.3],
    "demands": [10, 10, 7],
    "limits": [[INF, 0, 0], [0, INF, 0], [INF, INF, 0.3]],
}
BREAKING_EVEN = AT_A_LIMIT | {"costs": [[0, 0, 0], [0, 0, 0], [0.8, 0.8, 0]]}
COMPLETE = EMPTY | {"budgets": [2, 3, 0], "demands": [10, 6, 1], "limits": np.full((3, 3), INF)}
MANY = [
    {name: np.array(value, float) for name, value in fields.items()} | {"r_min": 0.0, "r_max": 1.0}
    for fields in (EMPTY, AT_A_LIMIT, BREAKING_EVEN, COMPLETE)
]
OUTPUTS = ["allocation", "rates", "market_rate", "lent", "borrowed", "volume", "utilities"]


def on(layout, fields):
    if layout == "dense":
        return lj.Game(**fields)
    return lj.Game(**fields | {k: fields[k].ravel() for k in ("costs", "limits")}, links=PAIRS)


def moves(fields):
    """Directions in which a game has no kink, and then more budget for lender 2."""
    rng, still = np.random.default_rng(0), jax.tree.map(np.zeros_like, fields)
    for name in ("demands", "costs", "r_max"):
        yield still | {name: rng.normal(size=np.shape(fields[name]))}
    yield still | {"budgets": np.array([1.0, -2, 0])}
    yield still | {"budgets": np.array([0, 0, 1.0])}


def differences(oracle, fields, move):
    here, near, far = (
        oracle({name: fields[name] + t * move[name] for name in fields}) for t in (0, 1e-4, 2e-4)
    )
    return jax.tree.map(lambda a, b, c: (4 * b - 3 * a - c) / 2e-4, here, near, far)


@pytest.mark.parametrize(
    ("solver", "layout", "dtype"),
    combinations(ITERATIVE, ["dense", "sparse"], [np.float64, np.float32], quick=1),
)
def test_every_output_against_differences_of_osqp(solver, layout, dtype):
    @jax.jit
    def slopes(fields, move):
        found = jax.jvp(lambda fields: lj.solve(on(layout, fields), solver), (fields,), (move,))[1]
        return {name: getattr(found, name) for name in OUTPUTS}

    for fields in MANY:
        for move in moves(fields):
            expected = differences(oracles.equilibrium, fields, move)
            for name, slope in slopes(*jax.tree.map(dtype, (fields, move))).items():
                close = 1e-5 if dtype == np.float64 else 1e-3
                assert_allclose(slope.ravel(), np.ravel(expected[name]), atol=close, err_msg=name)


@pytest.mark.parametrize(("layout",), combinations(["dense", "sparse"], quick=1))
def test_best_responses_and_projections(layout):
    loans = np.array([[2, 0, 0], [0, 2, 0], [0, 0, 0.3]])
    far = np.array([[2, 0, 0], [0, 2, 0], [1, 1, 9.0]])
    shape = (3, 3) if layout == "dense" else (9,)

    def both(fields):
        game = on(layout, fields)
        shifted = far + fields["costs"]  # a projection has no other way to break the tie
        return lj.best_response(game, loans.reshape(shape)), lj.project(
            game, shifted.reshape(shape)
        )

    def oracle(fields):
        replies = oracles.best_responses(fields, loans)
        return replies, oracles.projection(fields, far + fields["costs"])

    slopes = jax.jit(lambda fields, move: jax.jvp(both, (fields,), (move,))[1])
    for fields in MANY[:2]:
        for move in moves(fields):
            for ours, theirs in zip(
                slopes(fields, move), differences(oracle, fields, move), strict=True
            ):
                assert_allclose(ours.reshape(3, 3)[2], theirs[2], atol=1e-6)


def test_padding_changes_no_derivative():
    def rates(costs):
        small = lj.Game([2, 3], [10, 6], 0, 1, costs=costs)
        stacked = lj.Game.stack([small, markets.game(markets.plain(0))])
        return lj.solve(stacked).rates[0, :2]

    assert_allclose(jax.jit(jax.jacrev(rates))(jnp.zeros(2))[:, 0], [1 / 4, -5 / 12])


@pytest.mark.parametrize(
    ("solver", "layout"), combinations(ITERATIVE, ["dense", "sparse"], quick=0)
)
def test_rounding_does_not_send_a_first_unit_to_one_borrower(solver, layout):
    rng = np.random.default_rng(0)
    budgets = np.float32(rng.lognormal(0, 2, (200, 12)) * (rng.random((200, 12)) < 0.7))
    demands = np.float32(rng.lognormal(0, 2, (200, 20)))
    links = lj.Links(*np.divmod(rng.permutation(240), 20)) if layout == "sparse" else None

    def positions(budgets, demands):
        return lj.solve(lj.Game(budgets, demands, 0, 1, links=links), solver).rates * demands.sum()

    slopes = jax.jit(jax.vmap(jax.jacfwd(positions)))(budgets, demands)
    levels = [
        float(oracles.algorithm_one(*map(np.ndarray.tolist, x))[0])
        for x in zip(budgets, demands, strict=True)
    ]
    binding = budgets < np.array(levels)[:, None]
    expected = -1 / (1 + np.sum(~binding, axis=1, keepdims=True)) * binding
    assert_allclose(slopes, np.broadcast_to(expected[:, None], slopes.shape), atol=1e-3)
