from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import lendjax as lj
from lendjax.ensembles import summing
from tests import markets, oracles, processes
from tests.ensembles.samples import KEY, lognormal

GAME = lj.Game(**markets.EXAMPLE)


def mean_rate(game, volatility, size=21):
    return lj.expect(lambda key: lj.Shocks(volatility)(game, key), size, key=KEY)["market_rate"]


def test_the_means_are_those_of_run_ensemble():
    def summarise(game, solution):
        rate = solution.market_rate
        return {"rate": rate, "lent": solution.lent, "high": rate > 1.3, "steps": solution.steps}

    options = {"size": 3001, "summarise": summarise}
    columns = lj.run_ensemble(lognormal(), key=KEY, **options)
    traced = jax.jit(lambda key: lj.expect(lognormal(), key=key, **options))(KEY)
    for means in (lj.expect(lognormal(), key=KEY, **options), traced):
        assert means.keys() == columns.keys()
        for name, column in columns.items():
            assert_allclose(means[name], column.mean(axis=0), 1e-13)


@pytest.mark.parametrize(("turns", "width"), [(1, 1), (3, 4), (2503, 1), (1126, 8)])
def test_each_index_counts_once(turns, width):
    def total(scale, stop):
        like = jax.ShapeDtypeStruct((), float)
        return summing.sum_games(lambda i: scale * i, like, jnp.uint32(5), stop, turns, width)

    both = jax.jit(jax.value_and_grad(total))
    for stop in (6, 6 + turns * width // 2, 5 + turns * width):
        expected = sum(range(5, stop))
        assert both(2.0, np.uint32(stop)) == (2 * expected, expected)


def test_float32_does_not_drift():
    like, ends = jax.ShapeDtypeStruct((), np.float32), jnp.uint32([0, 10**6])
    found = summing.sum_games(lambda i: jnp.float32([0.1]), like, *ends, 10**6, 1)
    assert_allclose(found, 10**5, 2e-7)


@pytest.mark.parametrize(
    ("layout", "dtype"),
    markets.combinations(["plain", "sparse", "dense"], [np.float32, np.float64], quick=1),
)
def test_derivatives_under_vmap_match_differences_of_an_oracle(layout, dtype):
    fields, game = markets.network(0)
    if layout != "sparse":
        fields = markets.plain(0) if layout == "plain" else fields
        game = markets.game(fields)

    def oracle(volatility, wider=0):
        rates = []
        for i in range(9):
            # In the precision under test, since the draws depend on it.
            unit = markets.game(fields | {"budgets": [1] * 6, "demands": [1] * 4}, dtype)
            drawn = lj.Shocks(1, dropout=0.05)(unit, jax.random.fold_in(KEY, i))
            amounts = {}
            for name in ("budgets", "demands"):
                moved = np.float64(getattr(drawn, name)) * np.exp(0.5)
                amounts[name] = fields[name] * moved**volatility * np.exp(-(volatility**2) / 2)
            found = oracles.equilibrium(fields | amounts | {"r_max": fields["r_max"] + wider})
            rates.append(found["market_rate"])
        return np.mean(rates)

    game, volatilities = jax.tree.map(lambda x: x.astype(dtype), game), np.array([0.1, 0.3], dtype)

    def both(game, volatilities):
        return jax.vmap(lambda v: mean_rate(game, v, 9))(volatilities).sum()

    value, slopes = jax.jit(jax.value_and_grad(both, (0, 1)))(game, volatilities)
    assert value.dtype == dtype
    near, h = 1e-4 if dtype == np.float32 else 1e-6, 1e-5
    assert_allclose(value, oracle(0.1) + oracle(0.3), near)
    by_width = sum(oracle(v, h) - oracle(v, -h) for v in (0.1, 0.3)) / (2 * h)
    by_volatility = [(oracle(v + h) - oracle(v - h)) / (2 * h) for v in (0.1, 0.3)]
    assert_allclose([slopes[0].r_max, *slopes[1]], [by_width, *by_volatility], atol=near)


@pytest.mark.thorough
def test_forward_mode_second_derivatives_and_what_summarise_closes_over():
    def loss(target):
        def summarise(game, solution):
            return {"miss": (solution.market_rate - target) ** 2}

        return lj.expect(lognormal(), 50, key=KEY, summarise=summarise)["miss"]

    with pytest.warns(RuntimeWarning, match="second derivative of a mean"):
        slope, curvature = jax.jvp(jax.grad(loss), (1.0,), (1.0,))
    mean = lj.expect(lognormal(), 50, key=KEY)["market_rate"]
    assert_allclose([slope, curvature], [2 * (1 - mean), 2])


def by_liquidity(log_scale, size=20_000, **options):
    game = GAME.replace(budgets=GAME.budgets * jnp.exp(log_scale))
    return lj.expect(partial(lj.Shocks(), game), size, key=KEY, **options)["market_rate"]


@pytest.mark.thorough
@pytest.mark.filterwarnings("error")
def test_differences_of_the_gradient_keep_the_kinks_that_a_second_derivative_loses():
    slope, half = jax.jit(jax.grad(by_liquidity)), np.log(0.5)
    assert_allclose((slope(half + 0.02) - slope(half - 0.02)) / 0.04, 1.12, atol=0.05)
    with pytest.warns(RuntimeWarning, match="differences of the first derivative"):
        jax.eval_shape(jax.grad(slope), half)


@pytest.mark.thorough
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("inner", [jax.jacfwd, jax.grad])
@pytest.mark.parametrize("outer", [jax.jacfwd, jax.grad])
def test_every_way_to_a_second_derivative_warns(inner, outer):
    slope = inner(jax.checkpoint(jax.jit(partial(by_liquidity, size=9))))
    jax.eval_shape(jax.vmap(slope), np.zeros(2))
    with pytest.warns(RuntimeWarning, match="second derivative of a mean"):
        jax.eval_shape(outer(slope), 0.0)

    def summarise(game, solution):
        return {"market_rate": inner(lj.market_rate)(game).budgets[1]}

    mean_slope = partial(by_liquidity, size=9, summarise=summarise)
    jax.eval_shape(mean_slope, 0.0)
    with pytest.warns(RuntimeWarning, match="second derivative of a mean"):
        jax.eval_shape(outer(mean_slope), 0.0)


@pytest.mark.thorough
@pytest.mark.filterwarnings("error")
def test_a_search_inside_a_draw_is_no_derivative():
    def volume(target):
        def sample(key):
            return lj.steer(lj.Shocks()(GAME, key), target, "liquidity")

        return lj.expect(sample, 9, key=KEY)["volume"]

    assert jax.eval_shape(jax.grad(volume), 2.5).shape == ()


def test_float32_keeps_tiny_and_huge_terms():
    terms = np.float32([1e-36, 1e38, -1e38])
    means = lj.expect(lognormal(), 5000, key=KEY, summarise=lambda *_: {"terms": terms})
    assert_allclose(means["terms"], terms, 1e-5)


@pytest.mark.thorough
def test_a_failed_game_is_counted_and_never_averaged():
    def means(shift):
        def sample(key):
            return lj.Game(jnp.ones(2), shift + jax.random.normal(key, (1,)), 0, 1)

        def summarise(game, solution):
            return {"rate": solution.market_rate, "high": solution.market_rate > 0.5}

        return lj.expect(sample, 200, key=KEY, summarise=summarise)

    failed = sum(jax.random.normal(jax.random.fold_in(KEY, i), (1,))[0] <= -2 for i in range(200))
    with pytest.warns(RuntimeWarning, match=f"^{failed} of 200 games"):
        found = means(2.0)
    assert np.isnan([found["rate"], found["high"]]).all()
    assert_allclose(found["converged"], 1 - failed / 200)
    slope = jax.jit(jax.grad(lambda shift: means(shift)["rate"] ** 2))
    assert np.isnan([slope(2.0), slope(-9.0)]).all() and slope(9.0) > 0


@pytest.mark.thorough
def test_memory_does_not_grow_with_the_size(on_a_cpu):
    def scratch(size):
        slope = jax.jit(jax.value_and_grad(lambda game: mean_rate(game, 0.2, size)))
        return slope.lower(GAME).compile().memory_analysis().temp_size_in_bytes

    assert scratch(2**31) < 2 * scratch(10**5) < 2**24


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"size": 0}, "size must be a whole"),
        ({"size": 10**12}, "size must be at most"),
        ({"key": jax.random.split(KEY)}, "a single key"),
        ({"summarise": lambda game, solution: solution.volume}, "must return a dict"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        lj.expect(**{"sample": lognormal(), "size": 3, "key": KEY} | arguments)


@pytest.mark.thorough
def test_three_devices_with_and_without_a_mesh():
    said = processes.run(
        """
        import jax, jax.numpy as jnp
        from jax.sharding import AxisType
        from tests.ensembles.test_means import GAME, mean_rate

        both = jax.jit(jax.value_and_grad(lambda v: mean_rate(GAME, v, 100)))
        assert len(both(0.2)[0].devices()) == 3
        print(*both(0.2 + 0 * both(0.2)[1]), mean_rate(GAME, 0.2, 100))
        for kind in (AxisType.Auto, AxisType.Explicit):
            with jax.set_mesh(jax.make_mesh((2,), ("x",), axis_types=(kind,))):
                print(*both(jnp.array(0.2)), mean_rate(GAME, 0.2, 100))

        def own(v):
            return jnp.stack([*both(v[0]), mean_rate(GAME, 0.2, 100)])

        mesh = jax.make_mesh((3,), ("x",), axis_types=(AxisType.Auto,))
        sharded = jax.shard_map(own, mesh=mesh, in_specs=jax.P("x"), out_specs=jax.P("x"))
        print(*jax.jit(sharded)(jnp.full(3, 0.2)))
        """,
        JAX_NUM_CPU_DEVICES="3",
        JAX_ENABLE_X64="1",
    )
    value, slope = jax.value_and_grad(lambda v: mean_rate(GAME, v, 100))(0.2)
    assert_allclose(np.array(said.split(), float), [value, slope, value] * 6, 1e-12)
