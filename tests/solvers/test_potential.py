"""Each solver against the potential Φ, through `jax.grad(potential)` and nothing of its own."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import lendjax as lj
from tests import markets
from tests.markets import ITERATIVE, M, each

MANY = [markets.frictional(seed) for seed in range(7)]
GAMES = markets.batch(MANY)
# Small loans, since a solver first cuts any loan that earns less than it costs.
STARTS = 0.1 * np.array([markets.feasible(fields, 0) for fields in MANY])


@jax.jit
def gradient(games, loans):
    return jax.vmap(jax.grad(lj.potential, argnums=1))(games, loans)


def projected_in_metric(loans, metric):
    """The feasible loans that are nearest in the norm Σ s² / metric, found by bisection."""
    low, high = np.zeros((len(MANY), M, 1)), np.full((len(MANY), M, 1), 100.0)
    for _ in range(60):
        level = (low + high) / 2
        found = np.clip(loans - level * metric, 0, GAMES.limits)
        over = found.sum(axis=2, keepdims=True) > GAMES.budgets[..., None]
        low, high = np.where(over, level, low), np.where(over, high, level)
    return found


@pytest.mark.thorough
def test_the_first_step_of_projected_gradient_is_a_projected_step_along_the_gradient():
    crowds = 1 + (np.asarray(GAMES.limits) > 0).sum(axis=1, keepdims=True)
    metric = np.asarray(GAMES.demands)[:, None] / crowds
    root = np.sqrt(crowds.max(axis=2, keepdims=True))
    size = (2 * root / (root + 1)) ** 2 / np.asarray(GAMES.r_max - GAMES.r_min)[:, None, None]
    expected = projected_in_metric(STARTS + size * metric * gradient(GAMES, STARTS), metric)

    found = lj.solve(GAMES, lj.ProjectedGradient(), init=STARTS, max_steps=1, throw=False)
    assert not found.converged.any()
    assert_allclose(found.allocation, expected, atol=1e-10)


def test_a_sweep_of_best_responses_raises_the_potential_and_maximises_it_for_its_last_lender():
    loans = lj.solve(GAMES, lj.BestResponse(), init=STARTS, max_steps=1, throw=False).allocation
    assert (lj.potential(GAMES, loans) > lj.potential(GAMES, STARTS)).all()
    moves = abs(lj.project(GAMES, loans + gradient(GAMES, loans)) - loans).max(axis=2)
    at_maximum = (moves < 1e-10).all(axis=0)
    assert at_maximum.any() and not at_maximum.all()


@pytest.mark.parametrize("solver", each([*ITERATIVE, lj.ClosedForm()]))
def test_a_solver_ends_at_the_maximum_of_the_potential(solver):
    """Φ is concave, so its maximum is the one point that a projected gradient step keeps."""
    games = GAMES.replace(costs=None, limits=None) if solver == lj.ClosedForm() else GAMES
    loans = lj.solve(games, solver).allocation
    assert_allclose(lj.project(games, loans + gradient(games, loans)), loans, atol=1e-7)
    assert (lj.potential(games, loans) > lj.potential(games, 0.999 * loans)).all()
