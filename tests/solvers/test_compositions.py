"""Every differentiable function, on every layout, with any input mapped and the others shared."""

import inspect
import itertools
from functools import partial

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import lendjax as lj
from tests import markets, oracles
from tests.markets import EXAMPLE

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
QUICK = {("solve", "plain"), ("steer corridor", "plain"), ("rates", "sparse")}
ALL = list(itertools.product(FUNCTIONS, GAMES))
# Values cost compilations. Past the solves, each function takes its turn on one layout.
TURNS = zip(FUNCTIONS, itertools.cycle(reversed(GAMES)))
SAMPLE = {*QUICK, *TURNS, *itertools.product(["solve", "market_rate", "exits"], GAMES)}
# Tracing a dynamics takes seconds. Each takes its turn on the layout after that of its values.
RULES = list(FUNCTIONS)[-6:]
LATER = zip(FUNCTIONS, itertools.cycle(["dense", "plain", "sparse"]))
TRACED = {*LATER, *(case for case in ALL if case[0] not in RULES)}


def cases(chosen):
    return [
        pytest.param(*case, marks=[pytest.mark.thorough] * (case not in QUICK))
        for case in ALL
        if case in chosen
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


def mapped_in_turn(function, inputs):
    """`function` under one `vmap` per input, each of which shares all the other inputs."""

    def mapped(inner, key, inputs):
        found = jax.vmap(lambda value: inner(inputs | {key: value}))(jnp.stack([inputs[key]] * 2))
        return jax.tree.map(lambda x: x.sum(axis=0), found)

    for key in inputs:
        function = partial(mapped, function, key)
    return function


@pytest.mark.thorough
@pytest.mark.parametrize(("name", "layout"), cases(TRACED))
def test_every_mode_traces_with_each_input_mapped(name, layout):
    number, inputs = problem(name, layout)
    batched = jax.jit(mapped_in_turn(number, inputs))
    shapes = jax.tree.map(np.shape, inputs)
    for slopes in (jax.grad(batched), mapped_in_turn(jax.grad(number), inputs)):
        assert jax.tree.map(np.shape, jax.eval_shape(slopes, inputs)) == shapes
    assert jax.eval_shape(lambda x: jax.jvp(batched, (x,), (x,))[1], inputs).shape == ()


def summed(mapper, number, key, values, shared):
    return mapper(lambda value: number(shared | {key: value}))(values).sum()


def in_blocks(function):
    return lambda values: jax.lax.map(function, values, batch_size=2)


def along(slopes, moves):
    return sum(jnp.vdot(slopes[key], moves[key]) for key in moves)


def grad_of(mapper):
    return lambda case, shared, moves: along(
        jax.grad(partial(summed, mapper, *case))(shared), moves
    )


def jvp_of(mapper):
    return lambda case, shared, moves: jax.jvp(partial(summed, mapper, *case), (shared,), (moves,))[
        1
    ]


def vmap_of_grad(case, shared, moves):
    number, key, values = case
    return jax.vmap(lambda value: along(jax.grad(number)(shared | {key: value}), moves))(
        values
    ).sum()


MODES = {
    "grad of vmap": grad_of(jax.vmap),
    "jvp of vmap": jvp_of(jax.vmap),
    "vmap of grad": vmap_of_grad,
    "grad of map": grad_of(in_blocks),
    "jvp of map": jvp_of(in_blocks),
}


def compare_with_differences(name, layout, key, mode, jitted):
    number, shared = problem(name, layout)
    values = shared.pop(key)
    values = jnp.stack([scale * values for scale in (1, 0.999, 0.998)])
    rng = np.random.default_rng(0)
    moves = {k: np.nan_to_num(x, posinf=0) * rng.normal(size=x.shape) for k, x in shared.items()}

    def at(t):
        moved = {k: shared[k] + t * moves[k] for k in shared}
        return sum(number(moved | {key: value}) for value in values)

    slope = partial(MODES[mode], (number, key, values))
    found = (jax.jit(slope) if jitted else slope)(shared, moves)
    close = 3e-3 if name == "Continuous" else 1e-4  # its tangent's velocity jumps at each kink
    assert_allclose(found, (at(1e-5) - at(-1e-5)) / 2e-5, rtol=close, atol=1e-5)


@pytest.mark.parametrize(("name", "layout"), cases(SAMPLE))
def test_values_on_a_sample_of_inputs_and_modes(name, layout):
    turn = ALL.index((name, layout))
    keys = list(problem(name, layout)[1])
    mode = list(MODES)[turn % len(MODES)]
    compare_with_differences(name, layout, keys[turn // 3 % len(keys)], mode, jitted=turn % 2)


@pytest.mark.thorough
@pytest.mark.parametrize("jitted", [False, True])
@pytest.mark.parametrize("mode", MODES)
def test_the_closed_form_with_each_field_mapped(mode, jitted):
    for key in EXAMPLE:
        compare_with_differences("solve", "plain", key, mode, jitted)


def test_a_batch_by_its_shared_ceiling():
    def rates(top):
        budgets = jnp.array([[10.0, 1, 20, 2], [9, 9, 9, 9]])
        return jax.vmap(lambda c: lj.market_rate(lj.Game(c, [6, 14], 1.0, top)))(budgets).sum()

    assert_allclose(jax.grad(rates)(4.0), 29 / 60)
