import pickle
from functools import partial

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from matplotlib import pyplot
from numpy.testing import assert_allclose

import lendjax as lj
from lendjax.policy.design.crossing import last_crossing
from tests import markets, oracles

KEY, DRAWS, SHOCKS = jax.random.key(1), 12, lj.Shocks(dropout=0.2)
PLAIN = markets.plain(0)
design = partial(lj.design, shocks=SHOCKS, target=2.5, draws=DRAWS, key=KEY)


def by_oracle(fields, r_min, r_max, scale=1, dtype=np.float64, key=KEY):
    """The rate and the volume of each draw."""
    found = []
    for i in range(DRAWS):
        drawn = SHOCKS(markets.game(fields, dtype), jax.random.fold_in(key, i))
        amounts = {
            "budgets": scale * np.float64(drawn.budgets),
            "demands": np.float64(drawn.demands),
        }
        one = oracles.equilibrium(fields | amounts | {"r_min": float(r_min), "r_max": float(r_max)})
        found.append((one["market_rate"], one["volume"]))
    return np.array(found).T


@pytest.mark.parametrize(
    ("layout", "dtype"),
    markets.combinations(["plain", "sparse", "dense"], [np.float64, np.float32], quick=1),
)
def test_every_figure_and_the_choice_against_an_oracle(layout, dtype):
    fields, game = markets.network(0)
    if layout != "sparse":
        fields = PLAIN if layout == "plain" else fields
        game = markets.game(fields)
    game, near = (
        jax.tree.map(lambda x: x.astype(dtype), game),
        1e-7 if dtype is np.float64 else 2e-4,
    )
    found = design(game, widths=[0.6, 0.3, 2], liquidity=[1, 0.5], max_std=0.1)
    assert found.std.shape == (2, 3) and found.std.dtype == dtype and not found.failed.any()
    assert_allclose(found.r_max - found.r_min, [[0.6, 0.3, 2]] * 2, near)

    at, h = (1, 0), 1e-5
    solved = partial(by_oracle, fields, found.r_min[at], found.r_max[at], dtype=dtype)
    rates, volumes = solved(0.5)
    slopes = (solved(0.5 * np.exp(h))[0] - solved(0.5 * np.exp(-h))[0]) / (2 * h)
    expected = {"std": rates.std(), "volume": volumes.mean(), "slope": slopes.mean()}
    expected |= {"p01": np.percentile(rates, 1), "p99": np.percentile(rates, 99)}
    for name, values in {"rate": rates, "volume": volumes, "slope": slopes}.items():
        expected[f"{name}_error"] = values.std(ddof=1) / DRAWS**0.5
    assert_allclose(rates.mean(), 2.5, near)
    assert_allclose([getattr(found, k)[at] for k in expected], [*expected.values()], 10 * near)

    choice = found.choice
    rates, volumes = by_oracle(fields, choice.r_min, choice.r_max, dtype=dtype)
    assert_allclose([rates.mean(), rates.std(), volumes.mean()], [2.5, 0.1, choice.volume], near)
    assert 0.1 * (1 - near) < choice.std <= 0.1
    assert ("no costs" in repr(found)) == (layout == "plain")


def test_all_settings_and_markets_of_a_size_share_one_program(caplog):
    design(markets.game(PLAIN), widths=1)
    with jax.log_compiles():
        found = design(markets.game(markets.plain(1)), widths=[1, 2], liquidity=[1, 3], max_std=1)
    assert "jit(_compiled)" not in caplog.text
    assert_allclose(found.std[:, 1], 2 * found.std[:, 0])
    assert_allclose(found.volume[:, 1], found.volume[:, 0])
    assert repr(pickle.loads(pickle.dumps(found))) == repr(found)


@pytest.mark.thorough
@pytest.mark.parametrize(("liquidity", "draws"), [(1, 10_000), (2, 10_000), (1, 500)])
def test_the_choice_lies_in_a_narrow_dip_between_two_widths(liquidity, draws):
    # The rate is steady up to a width of 0.058, and again just after a link opens at 0.139.
    game = lj.Game(
        [1.59, 5.67, 5.41, 1.21, 8.17],
        [1.19, 8.87, 1.12],
        r_min=0,
        r_max=1,
        links=lj.Links([0, 1, 1, 2, 2, 3, 3, 4, 4], [2, 0, 2, 1, 2, 0, 2, 1, 2]),
        costs=[0.125, 0.15, 0.029, 0.139, 0.128, 0.09, 0.019, 0.035, 0.066],
        limits=[0.8, 2.31, 2.23, 2.66, 3.08, 0.72, 0.82, 6.45, 3.9],
    )
    ask = partial(design, game, shocks=lj.Shocks(), draws=draws, key=jax.random.key(3))
    found = ask(widths=[1 / 8, 1 / 4, 1 / 2, 1, 2], liquidity=[liquidity], max_std=0.002)
    width = found.choice.r_max - found.choice.r_min
    assert 0.145 < width < 0.15 and "steps of 1 %" in repr(found)
    assert_allclose([found.choice.std, found.choice.volume], [0.002, 4.05], 0.02)
    assert (ask(widths=np.geomspace(1.001 * width, 2, 90)).std > 0.002).all()


def test_ample_and_empty_banks_and_a_rate_that_never_moves():
    game = lj.Game([np.inf, np.inf, np.inf, 0, 0, 0], [1, 0, 2, 2], 0, 1)
    with pytest.warns(RuntimeWarning, match="none is the widest"):
        found = design(game, shocks=lj.Shocks(dropout=0), widths=[2], max_std=0.01)
    assert found.choice is None
    assert_allclose([found.r_min, found.std, found.slope], [[[2]], [[0]], [[0]]], atol=1e-14)


@pytest.mark.thorough
def test_a_rate_that_no_corridor_steadies():
    game = lj.Game([np.inf] * 6, [1, 2, 2, 1], 0, 1, costs=-1.0)
    with pytest.warns(RuntimeWarning, match="none will do"):
        assert design(game, widths=[1], max_std=1e-4).choice is None


def test_failed_draws_are_counted_and_left_out():
    game = markets.game(PLAIN | {"demands": [5e306, 0, 0, 0]})  # some shocks overflow it
    with pytest.warns(RuntimeWarning, match="draws were invalid"):
        found = design(game, shocks=lj.Shocks(1.5), widths=[1])
    assert 0 < found.failed[0, 0] < DRAWS and "failed" in repr(found)
    assert_allclose([found.r_max, found.std], [[[2.5]], [[0]]], atol=1e-14)


@pytest.mark.thorough
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("mode", [jax.grad, jax.jacfwd])
def test_only_second_derivatives_warn(mode):
    menu = jax.jit(lambda scale: design(markets.game(PLAIN), widths=[1], liquidity=[scale]))
    first = mode(lambda scale: menu(scale).r_min[0, 0])
    jax.eval_shape(first, 0.5)
    jax.eval_shape(lambda scale: menu(scale).slope, 0.5)
    for slope in (first, lambda scale: menu(scale).slope[0, 0]):
        with pytest.warns(RuntimeWarning, match="second derivative of a mean"):
            jax.eval_shape(mode(slope), 0.5)


@pytest.mark.thorough
def test_inside_transformations():
    def spread(width, game):
        return design(game, widths=[width], liquidity=[1, 2]).std[0, 0]

    game, both = markets.game(PLAIN), jax.jit(jax.vmap(jax.value_and_grad(spread), (0, None)))
    std = float(spread(1.0, game))
    assert_allclose(both(np.array([1.0, 3.0]), game), [[std, 3 * std], [std, std]])
    assert np.isnan(both(np.array([1.0, -1.0]), game)).tolist() == [[False, True]] * 2


@pytest.mark.thorough
def test_rbg_keys_give_each_draw_its_own_numbers():
    key = jax.random.key(1, impl="rbg")
    found = design(markets.game(PLAIN), widths=[1], key=key)
    assert_allclose(found.std[0, 0], by_oracle(PLAIN, 0, 1, key=key)[0].std(), 1e-7)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"widths": [1, 0]}, r"widths\[1\] is 0"),
        ({"widths": []}, "flat list"),
        ({"liquidity": [np.inf]}, "liquidity must be positive and finite"),
        ({"target": np.nan}, "target must be finite"),
        ({"max_std": 0}, "max_std must be positive"),
        ({"draws": 1}, "at least 2"),
        ({"draws": 10**13}, "GiB of memory"),
        ({"shocks": lj.Shocks}, "an instance such as"),
        ({"game": markets.batch([PLAIN, PLAIN])}, "design takes one market"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        design(**{"game": markets.game(PLAIN), "widths": [1]} | arguments)


def test_the_figures_mark_today():
    game = markets.game(PLAIN)
    found = design(game, widths=[3, 1.5], liquidity=[2, 1, 0.5])
    rates, volumes = by_oracle(PLAIN, PLAIN["r_min"], PLAIN["r_max"])
    left, right = lj.plots.tradeoff(found), lj.plots.reserve_demand(found)
    assert_allclose(left.lines[-1].get_xydata(), [[100 * rates.std(), volumes.mean()]], 1e-7)
    assert_allclose(right.lines[-1].get_xydata(), [[1, rates.mean()]], 1e-7)
    assert (np.diff(right.lines[0].get_ydata()) < 0).all()
    assert [text.get_text() for text in left.texts] == ["300 bp", "150 bp"]
    assert all(text.xyann[1] > volumes.max() / left.get_ylim()[1] for text in left.texts)
    assert_allclose(right.child_axes[0].get_xticks()[1], PLAIN["budgets"].sum(), rtol=5e-3)
    assert "cannot depend on the width" in left.get_title()

    other = design(game, widths=[0.5])
    for ax in (lj.plots.tradeoff(other, rate_unit="$x^"), lj.plots.reserve_demand(other)):
        ax.figure.canvas.draw()
        assert "today" not in [text.get_text() for text in ax.get_legend().get_texts()]
    pyplot.close("all")


@given(
    st.floats(-8, 8), st.floats(0.05, 20), st.floats(0, 2), st.lists(st.floats(-9, 9), max_size=4)
)
def test_the_search_ends_on_a_rising_crossing_beyond_what_was_known(root, steep, wobble, places):
    def function(x):
        value = np.arctan(steep * (x - root)) + wobble * np.sin(3 * x) / 2
        return value, steep / (1 + (steep * (x - root)) ** 2) + 1.5 * wobble * np.cos(3 * x)

    known = {x: function(x)[0] for x in places}
    found = last_crossing(function, known, 0, (-60, 60), 1e-9)
    assert -1e-7 < function(found)[0] <= 0 < function(found + 1e-5)[0]
    assert all(found >= x - 1e-6 for x, value in known.items() if value <= 0)
