"""The CUDA kernel against the oracles and the CPU's kernel, with every kind of team and memory.

CI also runs the solvers' hard cases through it, and the tests of memory under the sanitizers.
"""

import json
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from typer.testing import CliRunner

import lendjax as lj
from lendjax.cli import app
from lendjax.ensembles.shocked import Shocked
from lendjax.native.cuda import gpu, teams
from lendjax.policy.reverse.withdrawal import rate_and_effects
from lendjax.selfcheck import games
from lendjax.selfcheck.host import reply_error
from tests import markets, oracles, paths
from tests.markets import combinations
from tests.solvers.test_equilibrium import PROMISE, assert_promise, awkward
from tests.solvers.test_kernel import hard_games

pytestmark = pytest.mark.usefixtures("cuda_kernel")
KEY = jax.random.key(0)


def in_both_orders(work, *arguments):
    found = jax.device_get(work(*arguments))
    with paths.backwards():
        jax.tree.map(assert_array_equal, found, jax.device_get(work(*arguments)))
    return found


def with_derivatives(work, *arguments):
    """On a card, the sums of a derivative that are left to JAX round differently each time."""
    if gpu.state().emulated:
        return in_both_orders(work, *arguments)
    return jax.device_get(work(*arguments))


def on_the_cpu(work, *arguments):
    arguments = jax.device_get(arguments)
    with paths.on_the_cpus_kernel():
        return jax.device_get(work(*arguments))


def assert_close_to_the_cpu(game, found):
    """Both are within the promise of the equilibrium, and take about as many steps."""
    expected, promise = on_the_cpu(lj.solve, game), PROMISE[found.rates.dtype.type]
    demands, width = np.asarray(game.demands), np.asarray(game.r_max - game.r_min)[..., None]
    depths = demands[..., game.links.borrowers] if game.links else demands[..., None, :]
    assert (abs(found.allocation - expected.allocation) <= 2 * promise * depths).all()
    assert (abs(found.rates - expected.rates) <= 2 * promise * width).all()
    assert (abs(found.shadow_prices - expected.shadow_prices) <= 4 * promise * width).all()
    assert found.steps.mean() <= expected.steps.mean() + 2


@pytest.mark.parametrize(("layout", "dtype"), combinations(["sparse", "dense"], PROMISE, quick=1))
def test_the_hard_cases_against_the_oracles(layout, dtype):
    many, truths = awkward()
    random = [markets.frictional(seed) for seed in range(12)]
    truths += [oracles.quadratic_program(**fields)[0] for fields in random]
    game = getattr(markets.batch(many + random, dtype), layout)()
    found = in_both_orders(lj.solve, game)
    if layout == "sparse":
        loans = np.zeros((len(truths), markets.M, markets.N), dtype)
        loans[:, game.links.lenders, game.links.borrowers] = found.allocation
        vars(found).update(_loans=loans)
    assert_promise(found, many + random, truths, dtype)


@pytest.mark.thorough
@pytest.mark.parametrize("layout", ["dense", "sparse"])
@pytest.mark.parametrize("dtype", PROMISE)
@settings(max_examples=8, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(seed=st.integers(0, 10**6))
def test_ties_empty_banks_and_eight_decades(layout, dtype, seed):
    game = hard_games(dtype, layout, seed)
    assert_close_to_the_cpu(game, in_both_orders(lj.solve, game))


@pytest.mark.parametrize(("layout",), combinations(["dense", "sparse"], quick=0))
def test_derivatives_with_empty_banks_and_closed_links(layout):
    many, rng = [markets.frictional(seed) for seed in range(30)], np.random.default_rng(0)
    for fields in many:
        fields["budgets"] *= rng.choice([0, 1, np.inf], markets.M, p=[0.15, 0.75, 0.1])
        fields["demands"][1:] *= rng.random(markets.N - 1) < 0.8

    def loss(game):
        found = jax.vmap(partial(lj.solve, tol=1e-13))(game)
        parts = found.rates, found.shadow_prices, found.utilities, found.allocation
        return sum(jnp.sum(jnp.sin(x)) for x in parts)

    game = getattr(markets.batch(many), layout)()
    ours = with_derivatives(jax.jit(jax.grad(loss)), game)
    theirs = on_the_cpu(jax.jit(jax.grad(loss)), game)
    jax.tree.map(partial(assert_allclose, rtol=1e-7, atol=1e-7), ours, theirs)


@pytest.mark.thorough
@pytest.mark.parametrize("dtype", PROMISE)
@pytest.mark.parametrize("family", games.FAMILIES)
def test_networks_have_the_same_bits_alone_and_in_a_batch(family, dtype):
    links, fields = games.network(300, 270, family, count=3)  # a hub outgrows the registers
    game = games.as_game(fields, dtype, links)
    found = in_both_orders(lj.solve, game)
    assert reply_error(game[2], found.allocation[2]) <= PROMISE[dtype]
    jax.tree.map(assert_array_equal, jax.device_get(lj.solve(game[2])), found[2])  # it is padded


@pytest.mark.thorough
@pytest.mark.parametrize("size", [(1, 1), (3, 2), (9, 13), (33, 20), (70, 90), (2, 300), (600, 3)])
def test_dense_games_of_every_team(size):
    game = markets.batch([markets.extreme(seed, *size) for seed in range(5)], np.float32)
    found = in_both_orders(lj.solve, game)
    assert_close_to_the_cpu(game, found)
    jax.tree.map(assert_array_equal, jax.device_get(lj.solve(game[4])), found[4])


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("size", "layout"), [((3, 2), "dense"), ((2, 300), "dense"), ((70, 90), "sparse")]
)
def test_tiers_with_small_teams_long_rows_and_many_warps(size, layout):
    game = getattr(markets.batch([markets.framework(seed, *size) for seed in range(5)]), layout)()
    assert_close_to_the_cpu(game, in_both_orders(lj.solve, game))


@pytest.mark.thorough
@pytest.mark.parametrize("layout", ["dense", "sparse"])
@pytest.mark.parametrize(("shared_bytes", "size"), [(12_000, 40), (2000, 41)])  # a program each
def test_scratch_memory_serves_a_card_with_little_shared_memory(
    layout, shared_bytes, size, monkeypatch
):
    small, chosen = gpu.state()._replace(card=teams.Card(gpu.state().card[0], 1, shared_bytes)), []
    game = getattr(markets.batch([markets.frictional(k, size, size) for k in range(5)]), layout)()

    def work(game):
        return jax.grad(lambda g: (lj.market_rate(g).sum(), lj.solve(g)), has_aux=True)(game)

    with monkeypatch.context() as patch:
        image = gpu.Gpu.image
        patch.setattr(gpu.Gpu, "image", lambda self, team: chosen.append(team) or image(self, team))
        patch.setattr(gpu, "state", lambda: small)
        slopes, found = with_derivatives(jax.jit(work), game)
    solving = next(team for team in chosen if team.variant.purpose.call == "solve")
    assert solving.variant.banks_in_scratch == (shared_bytes == 2000)
    assert solving.scratch_bytes and solving.blocks(5, small.card) == 2  # so teams take turns
    assert_close_to_the_cpu(game, found)
    assert_allclose(slopes.costs, on_the_cpu(work, game)[0].costs, atol=1e-7)


@pytest.mark.thorough
@pytest.mark.parametrize("shape", [(), (markets.N,), (markets.M, 1), (markets.M, markets.N)])
def test_shared_fields_give_the_bits_of_their_copies(shape):
    fields, costs = markets.frictional(0), np.random.default_rng(0).uniform(0, 0.4, shape)
    ceilings = fields["r_max"] + np.arange(3)
    shared = jax.vmap(lambda top: lj.solve(lj.Game(**fields | {"costs": costs, "r_max": top})))
    copies = np.broadcast_to(costs, (3, markets.M, markets.N))
    whole = lj.Game(**fields | {"costs": copies, "r_max": ceilings})
    jax.tree.map(assert_array_equal, shared(ceilings), lj.solve(whole))


@pytest.mark.thorough
@pytest.mark.parametrize("name", ["volume", "rates", "lent", "shadow_prices", "allocation"])
def test_an_output_that_is_read_alone_has_the_same_bits(name):
    game = markets.batch([markets.frictional(seed) for seed in range(3)])
    alone = jax.jit(lambda game: getattr(lj.solve(game), name))(game)
    assert_array_equal(alone, getattr(lj.solve(game), name))


@pytest.mark.thorough
def test_a_network_inside_a_mapped_branch():
    game, ceilings = markets.network(0)[1], np.array([4.0, 5.0, 6.0])

    def rate(ceiling):
        return lj.market_rate(game.replace(r_max=ceiling))

    found = jax.vmap(lambda ceiling: jax.lax.cond(ceiling > 4, rate, jnp.negative, ceiling))
    assert_array_equal(found(ceilings), [-4, rate(5.0), rate(6.0)])


@pytest.mark.thorough
def test_float32_clears_a_market_of_many_equal_lenders():
    """Each repeats the rounding error of a position, so one float32 could not hold that."""
    count = 30_000
    for budget in (1, 0.5 / count):
        fields = {"budgets": np.full(count, budget), "demands": [1, 2, 0.01], "r_min": 0}
        game = markets.game(fields | {"r_max": 1, "costs": [0.1, 0.2, 0.3]}, np.float32)
        assert_close_to_the_cpu(game, jax.device_get(lj.solve(game)))


def sample(game, key):
    return lj.Shocks()(game, key)


def effects_of_withdrawals(game):
    """All that reverse stress asks of a kernel, without the many solves of its search."""
    market = Shocked.of(game, lj.Shocks(), None, "reverse_stress").warmed()
    terms, budgets = market.terms, market.terms.budgets
    return rate_and_effects(market.driver, lambda _: terms, np.zeros(1), budgets, market.near)[2]


QUESTIONS = {
    "design": lambda game: (
        lj.design(game, lj.Shocks(), 2.0, widths=[1.0, 2.0], draws=20, key=KEY).std
    ),
    "reverse_stress": lambda game: effects_of_withdrawals(game.dense()),
    "exits": lambda game: lj.exits(game).market_rate,
    "market_power": lambda game: lj.market_power(game).cartel_rate,
    "expect": lambda game: lj.expect(partial(sample, game), 20, key=KEY)["volume"],
    "run_ensemble": lambda game: lj.run_ensemble(partial(sample, game), 20, key=KEY)["volume"],
}


@pytest.mark.thorough
@pytest.mark.parametrize("question", QUESTIONS)
def test_every_question_uses_the_kernel(question):
    game = markets.network(0)[1]
    found = QUESTIONS[question](game)
    assert_allclose(found, on_the_cpu(QUESTIONS[question], game), rtol=1e-6, atol=1e-9)


@pytest.mark.thorough
def test_stress_on_the_us_banks_agrees_with_the_cpus_kernel(tmp_path):
    banks, links = map(markets.public_file, ("fdic_2019q1.csv", "synthetic_fdic_links.csv"))
    line = "--id cert --budget frepo --demand frepp --r-min 2.4 --r-max 3 --draws 4 --json"

    def stress(folder):
        given = ["stress", str(banks), "--links", str(links), *line.split(), "--out", str(folder)]
        assert json.loads(CliRunner().invoke(app, given).stdout)["failed"] == 0
        return pd.read_parquet(folder)

    ours = stress(tmp_path / "cuda")
    with paths.on_the_cpus_kernel():
        theirs = stress(tmp_path / "cpu")
        stress(tmp_path / "cuda")  # one path resumes the other's run
    assert_allclose(ours["market_rate"], theirs["market_rate"], rtol=0, atol=1e-8)
    assert_allclose(ours["volume"], theirs["volume"], rtol=1e-8)
