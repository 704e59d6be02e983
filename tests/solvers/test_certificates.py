"""`converged` is about the numbers that are returned."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import lendjax as lj
from tests import markets, oracles
from tests.markets import ITERATIVE, M, N

PROMISE = {np.float64: 1e-8, np.float32: 1e-4}
GAMES = 40


def wild(seed):
    """Sizes over eight decades, and starts over twenty-four. Equal costs keep the oracle exact."""
    rng = np.random.default_rng(seed)
    budgets, demands = (np.float32(10 ** rng.uniform(0, 8, (GAMES, k))) for k in (M, N))
    budgets[rng.random((GAMES, M)) < 0.1] = np.inf
    fields = {"budgets": budgets, "demands": demands, "r_min": np.zeros(GAMES), "r_max": 1}
    fields |= {"costs": np.zeros((GAMES, M, N)), "limits": np.full((GAMES, M, N), np.inf)}
    signs = rng.choice([-1, 0, 1, 1], (GAMES, M, N))
    return fields, signs * 10 ** rng.uniform(-4, 20, (GAMES, M, N))


@pytest.mark.parametrize(("solver", "dtype"), markets.combinations(ITERATIVE, PROMISE, quick=2))
@given(seed=st.integers(0, 10**6))
def test_wild_starts_against_exact_fractions(solver, dtype, seed):
    fields, starts = wild(seed)
    solution = lj.solve(markets.game(fields, dtype), solver, init=starts)
    sizes = zip(fields["budgets"], fields["demands"], strict=True)
    loans, rates, _ = map(
        np.array, zip(*(oracles.exact(c, d, 0, 1) for c, d in sizes), strict=True)
    )
    assert (
        np.abs(solution.allocation - loans) <= PROMISE[dtype] * fields["demands"][:, None]
    ).all()
    assert np.abs(solution.rates - rates[:, None]).max() <= PROMISE[dtype]
    binding = loans.sum(axis=2) > fields["budgets"] * (1 - 1e-12)
    assert_allclose(solution.lent[binding], fields["budgets"][binding], rtol=2 * PROMISE[dtype])


def test_starts_that_made_newtons_margins_drift():
    game = lj.Game(np.float32([1e6, 1e7]), [1e7, 1.0], 0, 1, costs=[[0.1], [0.2]])
    assert_allclose(lj.solve(game, init=[[5e5, 5e5], [5e6, 5e6]]).rates, 0.55, atol=1e-4)
    game = lj.Game([np.inf] * 2, [10, 1e-4], 0, 1, costs=0.0)
    assert_allclose(lj.solve(game, init=np.full((2, 2), 1e9)).rates, 1 / 3, atol=1e-8)


def test_a_solver_whose_state_has_drifted_is_not_believed():
    class Drifting(lj.Newton):
        def certify(self, market, state, tol):
            return super().certify(market, state._replace(levels=state.levels * 0.99), tol)

    assert not lj.solve(markets.game(markets.frictional(1)), Drifting(), throw=False).converged


@pytest.mark.parametrize("solver", markets.combinations(ITERATIVE, quick=1))
def test_tiny_budgets_are_lent_in_full_and_weigh_right(solver):
    rng = np.random.default_rng(0)
    many = [markets.frictional(seed) | {"limits": np.full((M, N), np.inf)} for seed in range(GAMES)]
    for fields in many:
        fields["budgets"], fields["demands"] = rng.uniform(1, 3, M) * 1e-7, rng.uniform(3, 7, N)
        fields["demands"][0], fields["costs"][0, 0] = 1e-6, -0.5  # its rate differs from the rest
    narrow = markets.batch(many, np.float32)
    solution = lj.solve(narrow, solver, init=np.zeros((GAMES, M, N)))
    assert_allclose(solution.lent, narrow.budgets, rtol=1e-4)
    assert_allclose(solution.volume, narrow.budgets.sum(axis=1), rtol=1e-4)
    assert_allclose(solution.market_rate, lj.market_rate(markets.batch(many)), atol=2e-4)


def test_limits_that_add_up_to_the_budget_take_about_the_usual_steps():
    rng = np.random.default_rng(0)
    budgets, demands = rng.lognormal(size=(100, 200)), rng.lognormal(size=(100, 50))
    budgets *= (rng.uniform(0.5, 2, 100) * demands.sum(axis=1) / budgets.sum(axis=1))[:, None]
    steps = lj.solve(lj.Game(budgets, demands, 0, 1, limits=budgets[..., None] / 50)).steps
    assert np.median(steps) <= 7 and steps.max() < 30


def test_thousands_of_extreme_games_all_converge():
    assert lj.solve(markets.batch([markets.extreme(seed) for seed in range(6000)])).steps.max() < 30


def kinks():
    """Each kink of the manual's table: the fields, which one is at it, and the side that counts."""
    base = markets.frictional(3) | {"limits": np.full((M, N), 50.0)}
    base["budgets"][0] = 40  # slack, so that its loans can be put right on a bound
    found = oracles.equilibrium(base)
    loans, width = found["allocation"], base["r_max"] - base["r_min"]

    def changed(name, index, value, fields=base):
        fields = {key: np.array(item, float) for key, item in fields.items()}
        fields[name][index] = value
        return fields

    link = (0, int(np.argmax(loans[0])))
    closed = changed("limits", link, 0)
    margin = oracles.equilibrium(closed)["rates"][link[1]] - base["r_min"]
    assert 0 < margin < width
    yield changed("budgets", 0, loans[0].sum()), "budgets", 0, 1
    yield changed("budgets", 1, 0), "budgets", 1, 1
    yield changed("demands", 2, 0), "demands", 2, 1
    yield closed, "limits", link, 1
    yield changed("limits", link, loans[link]), "limits", link, -1
    yield changed("costs", link, margin), "costs", link, -1


OUTPUTS = list(oracles.equilibrium(markets.plain(0)))


@jax.jit
def every_output(game):
    solution = lj.solve(game, tol=1e-14)
    return {name: getattr(solution, name) for name in OUTPUTS}


@pytest.mark.parametrize("sparse", [False, True])
def test_every_output_by_every_field_at_every_kink(sparse):
    links = lj.Links(*np.divmod(np.arange(M * N), N))

    def outputs(fields):
        if not sparse:
            return every_output(lj.Game(**fields))
        flat = {name: fields[name].ravel() for name in ("costs", "limits")}
        found = every_output(lj.Game(**fields | flat, links=links))
        return found | {"allocation": found["allocation"].reshape(M, N)}

    slopes_of = jax.jit(lambda fields, move: jax.jvp(outputs, (fields,), (move,))[1])

    def difference(fields, move):
        """One-sided and of the second order, from values alone. No point lies on the kink, where
        the rate of a borrower without demand jumps."""
        near = [
            every_output(lj.Game(**{k: fields[k] + 1e-6 * t * move[k] for k in fields}))
            for t in (1, 2, 3)
        ]
        return {k: (-5 * near[0][k] + 8 * near[1][k] - 3 * near[2][k]) / 2e-6 for k in OUTPUTS}

    for fields, kinked, at, side in kinks():
        for name, values in fields.items():
            # A move of each other field comes with one that stays on the kink's stated side.
            move = {key: np.zeros_like(value) for key, value in fields.items()}
            move[name] = np.random.default_rng(1).uniform(-0.02, 0.02, values.shape) * (values != 0)
            move[kinked][at] = side
            slopes, expected = slopes_of(fields, move), difference(fields, move)
            for output in OUTPUTS:
                real = fields["demands"] > 0 if output == "rates" else ...
                assert_allclose(
                    slopes[output][real],
                    expected[output][real],
                    atol=2e-6,
                    err_msg=f"{output} by {name}, at a kink of {kinked}",
                )


@pytest.mark.parametrize("solver", markets.combinations([lj.ClosedForm(), *ITERATIVE], quick=2))
def test_utilities_by_a_zero_demand(solver):
    def utilities(demand):
        return lj.solve(lj.Game([10, 1, 20, 2], [20, demand], 1, 4), solver).utilities

    expected = [0.3258333333, 0.0075, 0.3258333333, 0.015]
    assert_allclose(jax.jit(jax.jacfwd(utilities))(0.0), expected, atol=1e-8)
