import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import lendjax as lj
from tests import markets, oracles
from tests.markets import EXAMPLE, ITERATIVE

ALL = [lj.ClosedForm(), *ITERATIVE]
OUTPUTS = list(oracles.equilibrium(markets.plain(0)))


def on_paper(fields):
    """r = r_min + w R / D and R = (D − Σ binding c) / (1 + #others), differentiated by hand."""
    budgets, total = np.array(fields["budgets"], float), sum(fields["demands"])
    level = float(oracles.algorithm_one(fields["budgets"], fields["demands"])[0])
    sharers, width = 1 + np.sum(budgets >= level), fields["r_max"] - fields["r_min"]
    return {
        "budgets": -width / total / sharers * (budgets < level),
        "demands": np.full(len(fields["demands"]), width * (1 / sharers - level / total) / total),
        "r_min": 1 - level / total,
        "r_max": level / total,
    }


@pytest.mark.parametrize("solver", markets.combinations(ALL, quick=3))
def test_the_rate_against_derivatives_on_paper(solver):
    many = [
        EXAMPLE,
        EXAMPLE | {"budgets": [10, 0, np.inf, 2]},
        EXAMPLE | {"demands": [20, 0]},
        EXAMPLE | {"budgets": [5, 5, 7, 0]} | {"demands": [6, 14]},  # two budgets at the kink
    ]
    slopes = jax.vmap(jax.grad(lambda game: lj.market_rate(game, solver)))(markets.batch(many))
    assert isinstance(slopes, lj.Game)
    assert_allclose([slopes.r_min[0], slopes.r_max[0]], [43 / 60, 17 / 60], atol=1e-8)
    assert_allclose(slopes.budgets[0], [0, -0.05, 0, -0.05], atol=1e-8)
    assert_allclose(slopes.demands[0], 0.0075, atol=1e-8)
    for name in EXAMPLE:
        assert_allclose(getattr(slopes, name), [on_paper(f)[name] for f in many], atol=1e-8)


def direction(fields, seed):
    rng = np.random.default_rng(seed)
    moves = {name: rng.normal(size=np.shape(value)) for name, value in fields.items()}
    if "limits" in fields:
        moves["limits"] *= np.isfinite(fields["limits"]) & (fields["limits"] > 0)
    return moves


def along(fields, moves, t):
    return {name: fields[name] + t * moves[name] for name in fields}


@pytest.mark.parametrize(
    ("solver", "family", "mode"),
    [
        (lj.ClosedForm(), markets.plain, jax.jacfwd),
        (lj.ClosedForm(), markets.plain, jax.jacrev),
        (lj.Newton(), markets.frictional, jax.jacfwd),
        (lj.Newton(), markets.frictional, jax.jacrev),
        pytest.param(
            lj.ProjectedGradient(), markets.frictional, jax.jacrev, marks=pytest.mark.thorough
        ),
        pytest.param(lj.BestResponse(), markets.frictional, jax.jacfwd, marks=pytest.mark.thorough),
    ],
)
def test_every_output_against_finite_differences_of_osqp(solver, family, mode):
    @jax.jit
    @mode
    def slopes(t, fields, moves):
        solution = lj.solve(lj.Game(**along(fields, moves, t)), solver)
        return {name: getattr(solution, name) for name in OUTPUTS}

    for seed in range(8):
        fields = family(seed)
        moves = direction(fields, seed)
        up, down = (oracles.equilibrium(along(fields, moves, t)) for t in (1e-6, -1e-6))
        for name, slope in slopes(0.0, fields, moves).items():
            assert_allclose(slope, (up[name] - down[name]) / 2e-6, atol=2e-5, err_msg=name)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("family", "second"),
    [
        (markets.plain, jax.hessian),
        (markets.plain, lambda f: jax.grad(jax.grad(f))),
        (markets.frictional, jax.hessian),
        (markets.frictional, lambda f: jax.grad(jax.grad(f))),
        (markets.frictional, lambda f: jax.jacfwd(jax.jacfwd(f))),
    ],
)
def test_second_derivatives(family, second):
    fields = family(2)
    moves = direction(fields, 2)

    def value(found):
        return found["market_rate"] + found["utilities"].sum() + found["shadow_prices"].sum()

    def ours(t):
        solution = lj.solve(lj.Game(**along(fields, moves, t)))
        return value({name: getattr(solution, name) for name in OUTPUTS})

    down, here, up = (value(oracles.equilibrium(along(fields, moves, t))) for t in (-1e-4, 0, 1e-4))
    assert_allclose(jax.jit(second(ours))(0.0), (up - 2 * here + down) / 1e-8, rtol=1e-3)


def test_kinks_and_empty_banks_get_their_one_sided_derivatives():
    fields = markets.frictional(5)
    fields["budgets"][0], fields["demands"][1] = 0, 0
    fields["limits"][1], fields["budgets"][1] = [0.01, 0.02, 0, 0.03], 0.01  # a flat stretch
    fields["costs"][1] = [-0.1, 0.1, 0, 0.1]
    slopes = jax.grad(lj.market_rate)(markets.game(fields))
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(slopes))

    def rate(name=None, index=None):
        moved = {key: np.array(value, float) for key, value in fields.items()}
        if name:
            moved[name][index] += 1e-7
        return lj.market_rate(markets.game(moved), tol=1e-14)

    for name, index in [("budgets", 0), ("budgets", 1), ("demands", 1)]:
        assert_allclose(
            getattr(slopes, name)[index], (rate(name, index) - rate()) / 1e-7, atol=1e-5
        )
    for link in map(tuple, np.argwhere(fields["limits"] == 0)):
        if link[0] == 1:
            continue  # two kinks at once: no single derivative serves its budget and its limits
        assert_allclose(slopes.limits[link], (rate("limits", link) - rate()) / 1e-7, atol=1e-5)


@pytest.mark.parametrize("costs", [None, pytest.param(0.0, marks=pytest.mark.thorough)])
def test_scaling_an_infinite_budget_leaves_forward_mode_finite(costs):
    def volume(scale):
        game = lj.Game(scale * np.array([np.inf, 1, 2]), [6, 14], 0, 1, costs=costs)
        return lj.solve(game).volume

    assert_allclose(jax.jvp(volume, (1.0,), (1.0,))[1], 3 / 2)


@pytest.mark.thorough
def test_extreme_games_have_finite_gradients_that_agree_across_precisions():
    narrow = markets.batch([markets.extreme(seed) for seed in range(100)], np.float32)
    gradient = jax.jit(jax.grad(lambda game: lj.market_rate(game).sum()))
    single, double = gradient(narrow), gradient(jax.tree.map(lambda x: x.astype(float), narrow))
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves((single, double)))
    assert single.r_min.dtype == np.float32
    assert np.percentile(np.abs(single.r_min - double.r_min), 95) < 1e-4


@pytest.mark.thorough
def test_the_gradient_keeps_no_history_and_no_matrix_over_pairs():
    game = markets.game(markets.frictional(0, 30, 20))
    gradient = jax.jit(jax.grad(lambda game: lj.market_rate(game, lj.ProjectedGradient())))
    memory = gradient.lower(game).compile().memory_analysis().temp_size_in_bytes
    assert memory < 50 * jnp.zeros((30, 20)).nbytes
