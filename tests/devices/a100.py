"""Everything compiles for an A100, with XLA's own GPU compiler and no card.

This needs JAX's CUDA plug-in, so only `.ci/run` names this file to pytest.
"""

import math
from functools import partial

import jax
import pytest
from jax.experimental import topologies

import lendjax as lj
from lendjax.benchmark import games
from lendjax.devices import batching
from lendjax.ensembles.program import Program
from lendjax.solvers.frame import framed
from tests.markets import PUBLIC, each
from tests.solvers.test_transformations import RULES

CARD = {
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "registers_per_block_limit": 2**16,
    "registers_per_core_limit": 2**16,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 163 * 2**10,
    "shared_memory_per_core": 164 * 2**10,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "l2_cache_size": 40 * 2**20,
    "device_memory_size": 80 * 2**30,
    "memory_bandwidth": 2039 * 10**9,
    "cuda_compute_capability": "{ major: 8 minor: 0 }",
}
COUNT, SIZE = 16_384, 20  # enough for the block loop to narrow


@pytest.fixture(scope="module")
def card():
    jax.devices()  # plug-ins load with the first backend
    facts = " ".join(f"{name}: {value}" for name, value in CARD.items())
    config = f'platform_name: "CUDA" gpu_device_info {{ {facts} }}'
    return topologies.get_topology_desc("", "cuda", target_config=config, topology="1x1x1").devices[
        0
    ]


@pytest.fixture(params=["float32", "float64"])
def precision(request):
    with jax.enable_x64(request.param == "float64"):
        yield request.param


def batch(layout, precision):
    if layout == "sparse":
        links, fields = games.network(SIZE, SIZE, count=1)
        return games.as_game(fields, precision, links)
    return games.as_game(games.draw(1, SIZE, frictions=layout == "dense"), precision)


def assert_for_a_gpu(compiled):
    """It also gives the bytes of scratch."""
    text = compiled.as_text()
    assert "kind=kInput" in text and "callback" not in text  # only GPUs have input fusions
    return compiled.memory_analysis().temp_size_in_bytes


def compile_on(card, work, game):
    there = jax.sharding.SingleDeviceSharding(card)
    shapes = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct((COUNT, *x.shape[1:]), x.dtype, sharding=there), game
    )
    return assert_for_a_gpu(jax.jit(work).lower(shapes).compile())


@pytest.mark.parametrize(
    ("solver", "layout"),
    [(lj.ClosedForm(), "plain")] + [(s, x) for s in PUBLIC for x in ("dense", "sparse")],
    ids=lambda value: value if isinstance(value, str) else type(value).__name__,
)
def test_a_solution_and_its_gradient(solver, layout, precision, card):
    def loss(game):
        found = lj.solve(game, solver)
        return found.market_rate.sum() + found.utilities.sum(), found

    game = batch(layout, precision)
    scratch = compile_on(card, jax.grad(loss, has_aux=True), game)
    numbers = COUNT * math.prod(framed(game)[0].layout.shape)
    assert scratch < numbers * batching._BYTES_PER_NUMBER / 2


@pytest.mark.parametrize(
    ("layout", "precision"), [("dense", "float64"), ("sparse", "float32")], indirect=["precision"]
)
@pytest.mark.parametrize("rule", each(RULES))
def test_dynamics(rule, layout, precision, card):
    def run(game):
        return lj.simulate(game, rule, 3, key=jax.random.key(0))

    compile_on(card, run, batch(layout, precision))


def test_market_power(card):
    def work(game):
        slopes = jax.grad(lambda game: lj.decompose(game).markup.sum())(game)
        return slopes, lj.market_power(game)

    compile_on(card, work, batch("sparse", "float64"))


def test_a_mean_and_its_gradient(precision, card, monkeypatch):
    def mean(game):
        sample = partial(lj.Shocks(), game)
        return lj.expect(sample, 10 * COUNT, key=jax.random.key(0))["market_rate"]

    monkeypatch.setattr(Program, "platform", "accelerator")
    there = jax.sharding.SingleDeviceSharding(card)
    shapes = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=there),
        batch("dense", precision)[0],
    )
    assert_for_a_gpu(jax.jit(jax.value_and_grad(mean)).lower(shapes).compile())


def test_an_ensemble(precision, card):
    program = Program.of(games.sampler(SIZE, frictions=True), None, None, jax.random.key(0), [card])
    assert_for_a_gpu(program.compile(10 * COUNT, COUNT).compiled)
