import re

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import lendjax as lj
from lendjax.dynamics import Continuous, Cyclic, Eager, PseudoGradient, Randomised, Synchronous
from tests import markets
from tests.markets import EXAMPLE, combinations

GAME = lj.Game(**EXAMPLE)


@pytest.mark.thorough
def test_every_records_less_but_runs_to_the_end():
    full, thin = (lj.simulate(GAME, Cyclic(0.5), 11, every=every) for every in (1, 4))
    assert thin.time.tolist() == [0, 4, 8] and thin.allocations is None
    assert_allclose(thin.gap, full.gap[::4])
    assert_allclose(thin.final, full.final)


@pytest.mark.thorough
def test_the_default_start_is_no_lending_and_many_lenders_are_measured_right():
    game = markets.game(markets.plain(0, 4200, 3))
    pooled = lj.simulate(game, Cyclic(), 5000, every=1000, keep_allocations=True)
    explicit = lj.simulate(game, Cyclic(), 5000, every=1000, init=np.zeros((4200, 3)))
    for name in ("potential", "gap", "distance", "market_rate", "final"):
        assert_allclose(getattr(pooled, name), getattr(explicit, name), atol=1e-10)
    assert_allclose(explicit.potential, lj.potential(game, pooled.allocations), atol=1e-11)


@pytest.mark.thorough
def test_a_step_by_one_lender_copies_no_allocation_and_memory_follows_the_records():
    game, start = markets.game(markets.plain(0, 300, 40)), np.zeros((300, 40))
    run = jax.jit(lambda game, start: lj.simulate(game, Cyclic(), 10**6, init=start, every=10**5))
    compiled = run.lower(game, start).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 30 * start.nbytes
    writes = re.compile(r"= f64\[300,40\]\S* fusion\(.*while/body.*dynamic_update_slice")
    steps = [block for block in compiled.as_text().split("\n\n") if writes.search(block)]
    assert steps and not any(re.search(r"f64\[300,40\]\S* copy\(", block) for block in steps)


@pytest.mark.parametrize(
    ("rule",), combinations([Eager(0.7), PseudoGradient(), Continuous(1.5)], quick=1)
)
def test_runs_are_differentiable(rule):
    fields = markets.plain(1)

    def outcome(t):
        moved = {"budgets": fields["budgets"] + t, "demands": fields["demands"] * (1 - t)}
        run = lj.simulate(lj.Game(**fields | moved), rule, 5)
        return run.market_rate[-1] + run.gap.sum() + run.distance[-1] + run.final[1, 2]

    value = jax.jit(jax.value_and_grad(outcome))
    assert_allclose(value(0.0)[1], (value(1e-4)[0] - value(-1e-4)[0]) / 2e-4, rtol=1e-4)


def test_vmap_over_games_keys_and_step_sizes_in_float32():
    game = markets.batch([markets.plain(seed) for seed in range(3)], np.float32)
    keys = jax.random.split(jax.random.key(0), 3)
    ours = lj.simulate(game, Randomised(0.5), 20, key=jax.random.key(0))
    mapped = jax.vmap(lambda game, key, alpha: lj.simulate(game, Randomised(alpha), 20, key=key))(
        game, keys, jnp.array([0.5, 0.5, 1.5])
    )
    assert ours.gap.dtype == np.float32 and (ours.mover == mapped.mover).all()
    assert_allclose(mapped.potential[:2], ours.potential[:2], rtol=1e-5)
    assert np.isnan(mapped.potential[2]).all()


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: Eager(0), r"alpha must be in \(0, 1\], but is 0"),
        (lambda: Synchronous(1.5), "but is 1.5"),
        (lambda: Randomised(weights=[1, 0]), r"weights\[1\] is 0"),
        (lambda: PseudoGradient(-1), "step_size must be positive"),
        (lambda: Continuous(np.inf), "t_end must be positive and finite"),
        (lambda: lj.simulate(GAME, Randomised(), 5), "needs a key"),
        (lambda: lj.simulate(GAME, Eager(), 5, every=0), "every must be"),
        (lambda: lj.simulate(GAME, PseudoGradient(weights=[1, 2]), 5), r"must have shape \(4,\)"),
        (lambda: lj.simulate(GAME, Cyclic(optax.linear_schedule(1, 0, 3)), 5), "is 0 at step 3"),
    ],
)
def test_bad_settings(attempt, message):
    with pytest.raises(ValueError, match=message):
        attempt()


@pytest.mark.thorough
def test_a_failed_integration_stops_stepping():
    # Each of these intervals would take the integrator all of its 65,535 steps.
    with pytest.raises(lj.ConvergenceError, match="too many steps"):
        lj.simulate(lj.Game(**markets.EXAMPLE), Continuous(1e12), 100_000)
