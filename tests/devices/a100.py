"""Everything compiles for an A100, with XLA's own GPU compiler and no card.

This needs JAX's CUDA plug-in and NVRTC, so only `.ci/run` names this file to pytest.
"""

import math
import warnings
from functools import partial

import jax
import pytest

import lendjax as lj
from benchmarks import a100
from lendjax.devices import batching
from lendjax.ensembles.program import Program
from lendjax.ensembles.shocked import Shocked
from lendjax.native import loader
from lendjax.native.cuda import gpu, teams
from lendjax.selfcheck import games
from lendjax.solvers.frame import framed
from tests import paths
from tests.markets import PUBLIC, each
from tests.solvers.test_transformations import RULES

COUNT, SIZE = 16_384, 20  # enough for the block loop to narrow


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


def compile_on(work, game):
    return assert_for_a_gpu(a100.compiled(work, game, COUNT))


@pytest.mark.parametrize(
    ("solver", "layout"),
    [(lj.ClosedForm(), "plain")] + [(s, x) for s in PUBLIC for x in ("dense", "sparse")],
    ids=lambda value: value if isinstance(value, str) else type(value).__name__,
)
def test_a_solution_and_its_gradient(solver, layout, precision):
    def loss(game):
        found = lj.solve(game, solver)
        return found.market_rate.sum() + found.utilities.sum(), found

    game = batch(layout, precision)
    scratch = compile_on(jax.grad(loss, has_aux=True), game)
    numbers = COUNT * math.prod(framed(game)[0].layout.shape)
    assert scratch < numbers * batching._BYTES_PER_NUMBER / 2


@pytest.mark.parametrize(
    ("layout", "precision"), [("dense", "float64"), ("sparse", "float32")], indirect=["precision"]
)
@pytest.mark.parametrize("rule", each(RULES))
def test_dynamics(rule, layout, precision):
    def run(game):
        return lj.simulate(game, rule, 3, key=jax.random.key(0))

    compile_on(run, batch(layout, precision))


def test_market_power():
    def work(game):
        slopes = jax.grad(lambda game: lj.decompose(game).markup.sum())(game)
        return slopes, lj.market_power(game)

    compile_on(work, batch("sparse", "float64"))


def test_a_mean_and_its_gradient(precision, accelerator):
    def mean(game):
        sample = partial(lj.Shocks(), game)
        return lj.expect(sample, 10 * COUNT, key=jax.random.key(0))["market_rate"]

    assert_for_a_gpu(a100.compiled(jax.value_and_grad(mean), batch("dense", precision)[0]))


def test_an_ensemble(precision):
    sample = games.sampler(SIZE, frictions=True)
    program = Program.of(sample, None, None, jax.random.key(0), a100.cards())
    assert_for_a_gpu(program.compile(10 * COUNT, COUNT).compiled)


@pytest.fixture
def cuda_kernel(tmp_path_factory, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path_factory.getbasetemp() / "cache"))
    with paths.taking("cuda"), warnings.catch_warnings():
        warnings.simplefilter("error", gpu.FallbackWarning)
        yield


def calls_of_the_kernel(compiled):
    return compiled.as_text().count(f'custom_call_target="{loader.target("launch")}"')


@pytest.mark.parametrize("layout", ["dense", "sparse"])
def test_the_cuda_kernel_takes_any_batch_in_one_launch(layout, precision, cuda_kernel):
    game = batch(layout, precision)
    solving = a100.compiled(lambda game: lj.solve(game), game, 64 * COUNT)
    assert calls_of_the_kernel(solving) == 1 and a100.launches_and_loops(solving) == (1, 0)
    slopes = a100.compiled(jax.grad(lambda game: lj.market_rate(game).sum()), game, COUNT)
    assert calls_of_the_kernel(slopes) == 2 and a100.launches_and_loops(slopes)[0] <= 80


def test_the_cuda_kernel_stores_no_loans_that_nothing_reads(cuda_kernel):
    compiled = a100.compiled(lambda game: lj.market_rate(game), batch("dense", "float64"), COUNT)
    assert compiled.memory_analysis().temp_size_in_bytes < COUNT * SIZE * 8


def test_the_cuda_kernel_on_two_cards(cuda_kernel):
    market = Shocked.of(batch("sparse", "float64")[0], lj.Shocks(), None, "stress")
    program = Program.of_market(market, jax.random.key(0), a100.cards(2))
    compiled = program.compile(10 * COUNT, COUNT).compiled
    assert calls_of_the_kernel(compiled) == 2  # the warm start, and the draws
    assert "all-gather" not in compiled.as_text()


def test_a_card_that_nvrtc_refuses_gets_pure_jax(cuda_kernel, monkeypatch):
    old = gpu.state()._replace(card=teams.Card(35, 15, 48 * 1024))
    with monkeypatch.context() as patch, pytest.warns(RuntimeWarning, match="sm_35"):
        patch.setattr(gpu, "state", lambda: old)
        compiled = a100.compiled(lambda game: lj.solve(game), batch("dense", "float64"), 3)
    assert calls_of_the_kernel(compiled) == 0
