import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import lendjax as lj
from tests import markets, oracles

PARTS = "costs", "markup", "budgets", "limits", "hhi"


@pytest.mark.parametrize("kind", ["plain", "dense", "sparse"])
def test_against_osqp(kind):
    for seed in range(4):
        fields, game = markets.network(seed)
        fields = markets.plain(seed) if kind == "plain" else fields
        found = lj.decompose(game if kind == "sparse" else markets.game(fields))
        for name, truth in oracles.spread_parts(fields).items():
            assert_allclose(getattr(found, name), truth, atol=1e-7, err_msg=name)


@pytest.mark.parametrize(("dtype",), markets.combinations([np.float64, np.float32], quick=1))
def test_the_parts_add_up_in_extreme_markets(dtype):
    games = markets.batch([markets.extreme(seed) for seed in range(200)], dtype)
    found, rounding = lj.decompose(games), 100 * np.finfo(dtype).eps
    assert found.spread.dtype == dtype and len(found) == 200
    assert_allclose(found.spread, lj.market_rate(games) - games.r_min, atol=rounding)
    assert min(found.markup.min(), found.budgets.min(), found.limits.min()) >= -rounding
    assert 0 <= found.hhi.min() <= found.hhi.max() <= 1 + rounding
    unlimited = games.replace(limits=np.where(games.limits > 0, np.inf, 0).astype(dtype))
    assert not lj.decompose(unlimited).limits[lj.solve(unlimited).volume > 0].any()


@pytest.mark.parametrize(
    ("cause", "value"), [("budgets", np.zeros(6)), ("limits", np.zeros((6, 4))), ("costs", 9.0)]
)
def test_without_trade_the_width_goes_to_the_cause(cause, value):
    fields = markets.frictional(0)
    found = lj.decompose(markets.game(fields | {cause: value + np.zeros_like(fields[cause])}))
    assert_allclose([getattr(found, cause), found.spread, found.hhi], [1.5, 1.5, 0])


def test_without_frictions_no_matrix_is_formed():
    size = 3000
    game = lj.Game(np.ones(size), np.ones(size), 0, 1)
    compiled = jax.jit(jax.grad(lambda game: lj.decompose(game).markup)).lower(game).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < size**2 / 2


@pytest.mark.parametrize(("family",), markets.combinations(["plain", "frictional"], quick=1))
def test_grad_of_vmap_against_differences_also_at_empty_banks(family):
    fields = getattr(markets, family)(1)
    fields["budgets"][2] = fields["demands"][1] = 0
    weights = dict(zip(PARTS, (1, 2, 3, 5, 7), strict=True))

    def total(fields):
        def parts(top):
            return lj.decompose(lj.Game(**fields | {"r_max": top}))

        found = jax.vmap(parts)(fields["r_max"] + np.array([0, 0.5]))
        return sum(weight * getattr(found, name).sum() for name, weight in weights.items())

    both = jax.jit(jax.value_and_grad(total))
    value, slopes = both(fields)
    for name, values in fields.items():
        for at in np.ndindex(np.shape(values)):
            moved = np.array(values)
            moved[at] += 1e-7
            difference = (both(fields | {name: moved[()]})[0] - value) / 1e-7
            assert_allclose(slopes[name][at], difference, atol=2e-4, err_msg=f"{name}{at}")


@pytest.mark.thorough
def test_a_bad_game_is_nan_inside_jit_and_can_be_masked():
    fields = markets.frictional(0)

    def markups(scale):
        tops = scale * np.array([5, -5.0])
        return lj.decompose(lj.Game(**fields | {"r_max": tops})).markup

    assert np.isnan(jax.jit(markups)(1.0)).tolist() == [False, True]
    assert np.isnan(jax.jacrev(markups)(1.0)).tolist() == [False, True]


def test_it_prints_in_words():
    text = repr(lj.decompose(markets.game(markets.plain(0))))
    assert "markup (market power)" in text and "concentration" in text and "Array" not in text
