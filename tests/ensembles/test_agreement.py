"""Whether a stored chunk shows a folder to be the same run."""

import jax
import jax.numpy as jnp
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_array_equal

import lendjax as lj
from lendjax.arrays import sparse
from lendjax.ensembles import store
from tests import markets
from tests.ensembles.test_store import run


def in_corridor(floor, width, dtype):
    network = markets.network(0)[1].replace(r_min=floor, r_max=floor + width)
    network = jax.tree.map(lambda x: x.astype(dtype), network.replace(costs=network.costs * width))
    return lambda key: lj.Shocks()(network, key)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("floor", "width", "dtype", "move"),
    [
        *((*x, np.float32, 0.005) for x in [(5.25, 0.25), (-0.5, 0.75), (1, 3), (97, 6)]),
        (97, 6, np.float64, 1e-6),  # the corridor in which a move is hardest to see
    ],
)
def test_another_corridor_is_refused_after_an_upgrade(
    tmp_path, monkeypatch, floor, width, dtype, move
):
    run(tmp_path, in_corridor(floor, width, dtype))
    max(tmp_path.glob("*.parquet")).unlink()
    monkeypatch.setattr(store, "_software", lambda: "another version")
    with pytest.raises(ValueError, match='its "market_rate" is not what this call computes'):
        run(tmp_path, in_corridor(floor + move, width, dtype))


@pytest.mark.thorough
@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize(
    ("dtype", "volatility", "chunk_size"),
    [(np.float32, 0.0, 100), (np.float32, 0.4, 1), (np.float64, 0.01, 100)],
)
def test_the_other_path_resumes_every_column(tmp_path, monkeypatch, dtype, volatility, chunk_size):
    def summarise(game, solution):
        names = "market_rate", "volume", "rates", "utilities", "shadow_prices", "allocation"
        one_bank = {"rate": solution.rates[0], "price": solution.shadow_prices[0]}
        return {name: getattr(solution, name) for name in names} | one_bank

    def sample(key):
        return lj.Shocks(volatility, dropout=0)(network, key)

    network = jax.tree.map(lambda x: x.astype(dtype), markets.network(1, 40, 30)[1])
    options = {"size": 200, "chunk_size": chunk_size, "summarise": summarise}
    stored = run(tmp_path, sample, **options)
    monkeypatch.setenv("LENDJAX_NATIVE", "0")
    assert_array_equal(run(tmp_path, sample, **options)["rates"], stored["rates"])


def alter(folder, name):
    """Change a column of the first chunk, as another version might have computed it."""
    path = min(folder.glob("*.parquet"))
    table = pq.read_table(path)
    values = table[name].to_numpy() + 1
    pq.write_table(table.set_column(table.column_names.index(name), name, pa.array(values)), path)
    return values


@pytest.mark.thorough
def test_only_what_follows_residual_or_steps_may_differ_in_a_folder(tmp_path):
    @jax.jit
    def summarise(game, solution):
        off = solution.residual * (game.r_max - game.r_min)
        return {"rate": solution.market_rate, "off": off, "work": 2 * solution.steps}

    run(tmp_path, summarise=summarise)
    off, work = alter(tmp_path, "off"), alter(tmp_path, "work")
    with pytest.warns(RuntimeWarning, match=r"except in \['off', 'work'\]"):
        results = run(tmp_path, summarise=summarise)
    assert_array_equal(results["off"][:10], off)
    assert_array_equal(results["work"][:10], work)

    alter(tmp_path, "rate")
    with pytest.raises(ValueError, match="is not what this call computes"):
        run(tmp_path, summarise=summarise)


def rate_if_accurate(game, solution):
    rate = jnp.where(solution.residual < 1e-6, solution.market_rate, jnp.nan)
    return {"volume": solution.volume, "market_rate": rate}


def steps_and_a_constant(game, solution):
    return {"steps": solution.steps, "r_max": game.r_max}


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("summarise", "name"),
    [(None, "volume"), (rate_if_accurate, "market_rate"), (steps_and_a_constant, "steps")],
)
def test_a_column_that_agrees_does_not_hide_another_run(tmp_path, summarise, name):
    run(tmp_path, summarise=summarise)
    alter(tmp_path, name)
    with pytest.raises(ValueError, match=f'its "{name}" is not what this call computes'):
        run(tmp_path, summarise=summarise)


@pytest.mark.thorough
@pytest.mark.parametrize("names", [("rate", "gap", "residual", "steps"), ("residual", "steps")])
def test_a_resume_survives_sums_in_any_order(names, tmp_path, monkeypatch):
    """A GPU's scatter adds its terms in an order that changes from run to run."""
    rng, scatter, (_, network) = (
        np.random.default_rng(0),
        sparse._scatter,
        markets.network(0, 30, 20),
    )

    def shuffled(into, index, values, *op):
        like = jax.ShapeDtypeStruct((index.size,), np.int32)
        draw = lambda _: rng.permutation(like.size).astype(np.int32)  # noqa: E731
        order = jax.pure_callback(draw, like, values, vmap_method="sequential")
        return scatter(into, index.ravel()[order], values.reshape(-1, *into.shape[1:])[order], *op)

    def summarise(game, solution):
        gap = solution.borrowed.sum() - solution.lent.sum()
        columns = {"rate": solution.market_rate, "gap": gap, "steps": solution.steps}
        return {name: columns.get(name, solution.residual) for name in names}

    def shocked(sigma):
        return lambda key: network.replace(budgets=jax.random.lognormal(key, sigma, (30,)))

    monkeypatch.setattr(sparse, "_scatter", shuffled)
    # A gap takes few values, so two runs of a smaller chunk could agree by chance.
    options = {"size": 24, "chunk_size": 12, "summarise": summarise, "solver": markets.PureNewton()}
    first = run(tmp_path, shocked(1.0), **options)
    max(tmp_path.glob("*.parquet")).unlink()
    with pytest.warns(RuntimeWarning, match="change with rounding alone"):
        resumed = run(tmp_path, shocked(1.0), **options)
    assert_array_equal(resumed["residual"][:12], first["residual"][:12])
    assert resumed["converged"].all()
    monkeypatch.setattr(
        store, "_software", lambda: "another version, whose hash cannot be compared"
    )
    with pytest.raises(ValueError, match="is not what this call computes"):
        run(tmp_path, shocked(0.9), **options)
    jax.clear_caches()
