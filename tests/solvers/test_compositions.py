"""Every differentiable function, on every layout, with any input mapped and the others shared."""

import inspect
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import lendjax as lj
from tests import markets, oracles

D = lj.dynamics
GAMES = {
    "plain": markets.game(markets.plain(0)),
    "dense": markets.game(markets.frictional(0)),
    "sparse": markets.network(0)[1],
}


def run(rule):
    return lambda game, knob: lj.simulate(game, rule(knob), 2, key=jax.random.key(0))


def steer(instrument):
    def steered(game, knob):
        family = markets.frictional if game.has_frictions else markets.plain
        near = oracles.equilibrium(family(0))["market_rate"] + knob / 100
        return lj.steer(game, near, instrument)

    return steered


# Each function takes the game and, by name, one more input at most.
FUNCTIONS = {
    "solve": lambda game: lj.solve(game),
    "market_rate": lambda game, allocation: lj.market_rate(game, init=allocation),
    "ProjectedGradient": lambda game, knob: lj.market_rate(
        game, lj.ProjectedGradient(), tol=knob * 1e-12
    ),
    "BestResponse": lambda game: lj.market_rate(game, lj.BestResponse(), tol=1e-12),
    "exits": lambda game: lj.exits(game),
    "stack": lambda game: lj.Game.stack([game, game.replace(r_min=-9.0)])[0].dense(),
    **{f.__name__: f for f in (lj.potential, lj.rates, lj.utilities)},
    **{f.__name__: f for f in (lj.best_response, lj.project, lj.nash_gap)},
    **{f"steer {name}": steer(name) for name in ("corridor", "liquidity")},
    **{rule.__name__: run(rule) for rule in (D.Eager, D.Randomised, D.Cyclic)},
    **{rule.__name__: run(rule) for rule in (D.Synchronous, D.PseudoGradient, D.Continuous)},
}
LAYOUTS, MODES = list(GAMES), ["grad of vmap", "vmap of grad"]
QUICK = {("solve", "plain"), ("steer corridor", "plain"), ("rates", "sparse")}
# Layouts and modes take turns. The rules, which share their loop and are slow to trace, get one.
TURNS = dict.fromkeys(FUNCTIONS, 2) | {"solve": 3} | dict.fromkeys(list(FUNCTIONS)[-6:], 1)
CASES = [
    pytest.param(name, layout, mode, marks=[pytest.mark.thorough] * ((name, layout) not in QUICK))
    for place, name in enumerate(FUNCTIONS)
    for turn in range(place, place + TURNS[name])
    for layout, mode in [(LAYOUTS[(turn + 2) % 3], MODES[(turn + 1) % 2])]
]


def problem(name, layout):
    """One number that depends on all that the function returns, and the inputs that it takes."""
    game, function = GAMES[layout], FUNCTIONS[name]
    fields = {key: value for key, value in vars(game).items() if isinstance(value, jax.Array)}
    loans = 0.9 * markets.feasible(markets.frictional(0), 0)
    more = {"allocation": markets.at_links(loans, game.links) if game.links else loans, "knob": 0.5}
    more = {key: jnp.asarray(more[key]) for key in list(inspect.signature(function).parameters)[1:]}

    def number(inputs):
        game_ = lj.Game(**{key: inputs[key] for key in fields}, links=game.links)
        found = function(game_, **{key: inputs[key] for key in more})
        if isinstance(found, lj.Solution):
            found = eqx.tree_at(lambda solution: solution.residual, found, 0)
        floats = filter(eqx.is_inexact_array, jax.tree.leaves(found))
        return sum(jnp.sum(jnp.sin(jnp.where(jnp.isinf(x), 0, x))) for x in floats)

    return number, fields | more


def moves_of(inputs):
    rng = np.random.default_rng(0)
    return {k: np.nan_to_num(x, posinf=0) * rng.normal(size=x.shape) for k, x in inputs.items()}


def assert_has_the_slopes(function, inputs, slope_along, close=1e-4):
    moves = moves_of(inputs)
    up, down = ({k: inputs[k] + h * moves[k] for k in inputs} for h in (1e-5, -1e-5))
    assert_allclose(slope_along(moves), (function(up) - function(down)) / 2e-5, close, atol=1e-5)


def along(slopes, moves):
    return sum(np.vdot(slopes[key], moves[key]) for key in moves)


def mean_over(scales, function):
    """The mean of `function` under a `vmap` over each key's scales, which shares the others."""

    def mapped(inner, key, chosen):
        found = jax.vmap(lambda scale: inner(chosen | {key: scale}))(scales[key])
        return jax.tree.map(lambda x: x.mean(axis=0), found)

    for key in scales:
        function = partial(mapped, function, key)
    return function({})


@pytest.mark.parametrize(("name", "layout", "mode"), CASES)
def test_derivatives_with_each_input_mapped_match_differences(name, layout, mode):
    number, inputs = problem(name, layout)
    scales = dict.fromkeys(inputs, jnp.ones(1))
    scales |= dict.fromkeys(["budgets", list(inputs)[-1]], jnp.array([1, 0.998]))

    def scaled(inputs, chosen):
        return number({key: x * chosen[key] for key, x in inputs.items()})

    @jax.jit
    def both(inputs):
        if mode == "vmap of grad":
            return mean_over(scales, partial(jax.value_and_grad(scaled), inputs))
        return jax.value_and_grad(lambda x: mean_over(scales, partial(scaled, x)))(inputs)

    close = 3e-3 if name == "Continuous" else 1e-4  # its tangent's velocity jumps at each kink
    assert_has_the_slopes(lambda x: both(x)[0], inputs, partial(along, both(inputs)[1]), close)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("layout", "key"),
    [("plain", "budgets"), ("plain", "r_max"), ("dense", "costs"), ("sparse", "r_max")],
)
def test_both_modes_through_lax_map_and_vmap_outside_jit(layout, key):
    number, shared = problem("solve", layout)
    given = shared.pop(key)
    values = jnp.stack([scale * given for scale in (1, 0.999, 0.998)])

    def one_by_one(shared):
        return sum(number(shared | {key: value}) for value in values)

    def in_blocks(shared):  # one block under `vmap`, and a remainder
        return jax.lax.map(lambda x: number(shared | {key: x}), values, batch_size=2).sum()

    assert_has_the_slopes(one_by_one, shared, partial(along, jax.grad(in_blocks)(shared)))
    assert_has_the_slopes(one_by_one, shared, lambda x: jax.jvp(in_blocks, (shared,), (x,))[1])


def test_a_batch_by_its_shared_ceiling():
    def rates(top):
        budgets = jnp.array([[10.0, 1, 20, 2], [9, 9, 9, 9]])
        return jax.vmap(lambda c: lj.market_rate(lj.Game(c, [6, 14], 1.0, top)))(budgets).sum()

    assert_allclose(jax.grad(rates)(4.0), 29 / 60)
