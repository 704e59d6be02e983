"""A failure is never silent, and never spreads."""

import platform
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import lendjax as lj
from tests import markets, oracles, processes
from tests.markets import EXAMPLE, ITERATIVE

FAULTS = [
    ("budgets", np.nan),
    ("budgets", -1.0),
    ("demands", 0.0),
    ("demands", np.inf),
    ("r_min", 99.0),
    ("r_max", np.nan),
]


def faulty(family, faults):
    """A valid game, then one for each fault."""
    good = family(0)
    many = [good, *(good | {name: np.full_like(good[name], value)} for name, value in faults)]
    return good, {name: jnp.asarray(np.array([f[name] for f in many])) for name in good}


@pytest.mark.parametrize(
    ("family", "faults"),
    [(markets.plain, FAULTS), (markets.frictional, [*FAULTS, ("costs", np.nan), ("limits", -1.0)])],
)
def test_an_invalid_game_fails_alone(family, faults):
    good, fields = faulty(family, faults)
    solution = jax.jit(lambda fields: lj.solve(lj.Game(**fields)))(fields)
    assert solution.status.tolist() == [lj.Status.CONVERGED] + [lj.Status.INVALID] * len(faults)
    assert np.isnan(solution.market_rate[1:]).all() and np.isnan(solution.allocation[1:]).all()
    assert solution.steps[1:].max() <= (0 if family is markets.frictional else markets.M)
    assert_allclose(solution.allocation[0], oracles.quadratic_program(**good)[0], atol=1e-8)


@pytest.mark.parametrize("family", [markets.plain, markets.frictional])
def test_masking_a_failed_game_leaves_the_gradients_right(family):
    good, fields = faulty(family, FAULTS)

    @jax.jit
    @jax.grad
    def slopes(shared, masked):
        moved = {"r_max": fields["r_max"] + shared[0], "demands": fields["demands"] + shared[1]}
        solution = lj.solve(lj.Game(**fields | moved))
        losses = solution.market_rate**2 + (solution.allocation**2).sum(axis=(1, 2))
        return jnp.where(
            masked, jnp.where(solution.converged, losses, 0).sum(), solution.volume.sum()
        )

    def loss(shared):
        moved = good | {"r_max": good["r_max"] + shared[0], "demands": good["demands"] + shared[1]}
        found = oracles.equilibrium(moved)
        return found["market_rate"] ** 2 + np.sum(found["allocation"] ** 2)

    expected = [(loss(step) - loss(-step)) / 2e-5 for step in 1e-5 * np.eye(2)]
    assert_allclose(slopes(jnp.zeros(2), True), expected, rtol=1e-5)
    assert np.isnan(slopes(jnp.zeros(2), False)).all()


@pytest.mark.parametrize("solver", markets.combinations(ITERATIVE, quick=1))
def test_too_few_steps_are_never_converged(solver):
    fields = markets.frictional(1)
    game, truth = markets.game(fields), oracles.quadratic_program(**fields)[0]
    needed = int(lj.solve(game, solver).steps)
    with pytest.raises(lj.ConvergenceError, match="after 1 steps"):
        lj.solve(game, solver, max_steps=1)
    for steps in range(needed + 1):
        solution = lj.solve(game, solver, max_steps=steps, throw=False)
        error = np.max(np.abs(np.asarray(solution.allocation) - truth) / fields["demands"])
        assert error <= solution.residual + 1e-11 and solution.steps == steps
        assert not solution.converged or error <= 1e-8
    assert lj.solve(game, solver, max_steps=0, throw=False).status == lj.Status.MAX_STEPS


def test_the_rate_of_a_failed_solve_and_its_derivative_are_nan():
    game = lj.Game(**EXAMPLE)
    with pytest.raises(lj.ConvergenceError):
        lj.market_rate(game, max_steps=0)
    rate, slopes = jax.value_and_grad(lj.market_rate)(game, max_steps=0)
    assert np.isnan(rate) and np.isnan(slopes.r_min)


def test_an_edited_game_is_still_checked():
    game = eqx.tree_at(lambda g: g.r_min, lj.Game(**EXAMPLE), 5.0)
    with pytest.raises(ValueError, match="Are they swapped"):
        lj.solve(game)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"solver": lj.ClosedForm()}, "without frictions"),
        ({"solver": lj.Newton}, "must be an instance"),
        ({"tol": -1.0}, "tol must be"),
        ({"max_steps": 2.5}, "max_steps must be"),
        ({"init": np.zeros((2, 4))}, "init must end in the shape"),
        ({"init": np.full((4, 2), np.nan)}, r"init\[0, 0\] is nan"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        lj.solve(lj.Game(**EXAMPLE, costs=0.1), **arguments)


@pytest.mark.thorough
@pytest.mark.skipif(
    (sys.platform, platform.machine()) != ("linux", "x86_64") or jax.__version_info__ >= (0, 11),
    reason="a callback can lastingly set x86's MXCSR only in JAX 0.10",
)
def test_subnormal_amounts_on_a_device_that_keeps_them():
    processes.run(
        """
        import ctypes, functools, jax, numpy as np, lendjax as lj
        from tests import markets

        def keep(leaves):
            libm, settings = ctypes.CDLL("libm.so.6"), (ctypes.c_uint32 * 8)()
            libm.fegetenv(settings)
            settings[7] &= ~0x8040  # flush to zero, and denormals are zero
            libm.fesetenv(settings)
            return leaves

        # One small game, so that XLA stays on the thread that the callback has changed.
        def keeping(work, game):
            leaves, structure = jax.tree.flatten(game)
            game = structure.unflatten(jax.pure_callback(keep, leaves, leaves))
            return work(game), game.demands[0] / 2

        works = [functools.partial(lj.market_rate, solver=s) for s in markets.ITERATIVE]
        for work in [*works, lambda game: jax.grad(lj.market_rate)(game).r_min]:
            flushing, gpu = jax.jit(work), jax.jit(functools.partial(keeping, work))
            for seed in range(30):
                fields, name = markets.frictional(seed), ("demands", "budgets", "limits")[seed % 3]
                fields[name][0], fields["limits"][1, 0] = 1e-38 / 30.0 ** (seed % 5), 0
                game = markets.game(fields, np.float32)
                found, kept = map(float, gpu(game))
                assert kept > 0 and abs(found - float(flushing(game))) < 2e-4, (work, seed, found)
        """
    )
