"""Everything compiles for an A100, with XLA's own GPU compiler and no card.

This needs JAX's CUDA plug-in and NVRTC, so only `.ci/run` names this file to pytest.
"""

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
from lendjax.solvers.check import check
from lendjax.solvers.prepare import prepare
from tests.markets import in_turn

D = lj.dynamics
RULES = [
    D.Eager(),
    D.Randomised(),
    D.Cyclic(),
    D.Synchronous(),
    D.PseudoGradient(),
    D.Continuous(1),
    D.Custom(lambda game, allocation, key: lj.best_response(game, allocation)),
]
COUNT, SIZE = 16_384, 20  # enough for the block loop to narrow


@pytest.fixture
def cuda_kernel(monkeypatch):
    """The default on a card. Pure JAX's loops take far longer to compile."""
    monkeypatch.setenv("LENDJAX_NATIVE", "cuda")
    with warnings.catch_warnings():
        warnings.simplefilter("error", gpu.FallbackWarning)
        yield


def batch(layout, precision):
    if layout == "sparse":
        links, fields = games.network(SIZE, SIZE, count=1)
        return games.as_game(fields, precision, links)
    return games.as_game(games.draw(1, SIZE, frictions=layout == "dense"), precision)


def assert_for_a_gpu(compiled):
    """It also gives the bytes of scratch."""
    text = compiled.as_text()
    assert "kind=kInput" in text  # only GPUs have input fusions
    assert "callback" not in text and " sort(" not in text
    return compiled.memory_analysis().temp_size_in_bytes


def compile_on(work, game):
    return assert_for_a_gpu(a100.compiled(work, game, COUNT))


@pytest.mark.parametrize(
    ("solver", "layout", "precision"),
    [
        (lj.ClosedForm(), "plain", "float32"),
        (lj.Newton(), "dense", "float32"),
        (lj.Newton(), "sparse", "float64"),
        (lj.ProjectedGradient(), "sparse", "float32"),
        (lj.BestResponse(), "dense", "float64"),
    ],
    ids=lambda value: value if isinstance(value, str) else type(value).__name__,
)
def test_a_solution_and_its_gradient_in_pure_jax(solver, layout, precision):
    def loss(game):
        found = lj.solve(game, solver)
        return found.market_rate.sum() + found.utilities.sum(), found

    game = batch(layout, precision)
    with jax.numpy_dtype_promotion("strict"):
        scratch = compile_on(jax.grad(loss, has_aux=True), game)
    numbers = COUNT * prepare(check(game)).frame.pairs
    assert scratch < numbers * batching._BYTES_PER_NUMBER / 2


@pytest.mark.parametrize(
    ("rule", "layout", "precision"),
    in_turn(RULES, ["dense", "sparse"], ["float32", "float32", "float64"], quick=len(RULES)),
)
def test_dynamics(rule, layout, precision, cuda_kernel):
    def run(game):
        return lj.simulate(game, rule, 3, key=jax.random.key(0))

    compile_on(run, batch(layout, precision))


def test_market_power(cuda_kernel):
    def work(game):
        slopes = jax.grad(lambda game: lj.decompose(game).markup.sum())(game)
        return slopes, lj.market_power(game)

    compile_on(work, batch("sparse", "float64"))


def test_a_mean_and_its_gradient(cuda_kernel):
    def mean(game):
        sample = partial(lj.Shocks(), game)
        return lj.expect(sample, 10 * COUNT, key=jax.random.key(0))["market_rate"]

    assert_for_a_gpu(a100.compiled(jax.value_and_grad(mean), batch("dense", "float32")[0]))


def test_an_ensemble(cuda_kernel):
    sample = games.sampler(SIZE, frictions=True)
    program = Program.of(sample, None, None, jax.random.key(0), a100.cards())
    assert calls_of_the_kernel(program.compile(10 * COUNT, COUNT).compiled) == 1


def calls_of_the_kernel(compiled):
    return compiled.as_text().count(f'custom_call_target="{loader.target("launch")}"')


@pytest.mark.parametrize(("layout", "precision"), [("dense", "float32"), ("sparse", "float64")])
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
