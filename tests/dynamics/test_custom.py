"""Rules that users write."""

import pickle
import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import lendjax as lj
from lendjax.dynamics import Custom, Synchronous
from tests import markets, oracles, processes
from tests.markets import EXAMPLE, combinations

GAME = lj.Game(**EXAMPLE)
KEY = jax.random.key(0)


def damped(game, allocation, key, alpha=0.25):
    return (1 - alpha) * allocation + alpha * lj.best_response(game, allocation)


def noisy(game, allocation, key):
    return jax.random.uniform(key, dtype=allocation.dtype) * lj.best_response(game, allocation)


@pytest.mark.parametrize(
    ("dtype", "layout"), combinations([np.float64, np.float32], ["dense", "sparse"], quick=1)
)
def test_a_rule_gives_the_records_of_the_built_in_one_that_it_copies(dtype, layout):
    many = [markets.frictional(seed) for seed in range(3)]
    many[1]["budgets"][0], many[2]["demands"][1] = 0, 0
    game = getattr(markets.batch(many, dtype), layout)()
    with warnings.catch_warnings(action="error", category=RuntimeWarning):
        ours, theirs = (
            lj.simulate(game, rule, 62, every=4, keep_allocations=True)
            for rule in (Custom(damped), Synchronous(0.25))
        )
    assert ours.mover is None and ours.final.dtype == dtype
    for found, expected in zip(jax.tree.leaves(ours), jax.tree.leaves(theirs), strict=True):
        assert_allclose(found, expected, atol=1e-11 if dtype == np.float64 else 1e-4)
    ax = lj.plots.convergence(jax.tree.map(lambda x: x[0], ours))
    assert_allclose(ax.lines[0].get_ydata()[:5], theirs.gap[0, :5], rtol=1e-3)


def test_each_step_and_each_game_gets_a_key_of_its_own():
    keys = jax.random.split(KEY, 2)
    runs = lj.simulate(GAME, Custom(noisy), 3, key=keys, keep_allocations=True)
    fields = {name: np.asarray(value, float) for name, value in EXAMPLE.items()}
    for key, loans in zip(keys, np.asarray(runs.allocations), strict=True):
        for step in range(3):
            share = float(jax.random.uniform(jax.random.fold_in(key, step)))
            expected = share * oracles.best_responses(fields, loans[step])
            assert_allclose(loans[step + 1], expected, atol=1e-7)


def test_an_infeasible_allocation_is_projected_with_a_warning():
    with pytest.warns(RuntimeWarning, match="At step 2 of the game.*projected"):
        run = lj.simulate(GAME, Custom(lambda game, allocation, key: allocation + 0.4), 3)
    assert_allclose(run.final[:, 0], [1.2, 0.5, 1.2, 1.0])
    assert_allclose(run.gap, lj.potential(GAME, lj.solve(GAME).allocation) - run.potential)


@pytest.mark.thorough
def test_a_rule_sees_what_it_closes_over_now():
    amount = [0.1]
    rule = Custom(lambda game, allocation, key: jnp.full_like(allocation, amount[0]))
    assert_allclose(lj.simulate(GAME, rule, 1).final, 0.1)
    amount[0] = 0.2
    assert_allclose(lj.simulate(GAME, rule, 1).final, 0.2)


class Learner(eqx.Module):
    alpha: jax.Array

    def __call__(self, game, allocation, key):
        return damped(game, allocation, key, self.alpha)


@pytest.mark.thorough
def test_grad_of_vmap_by_the_game_and_by_the_rules_parameters():
    game = markets.batch([markets.frictional(seed) for seed in range(3)])

    def slopes(rule_for):
        def loss(game, alpha):
            runs = jax.vmap(lambda game: lj.simulate(game, rule_for(alpha), 5))(game)
            return runs.market_rate[:, -1].sum() + runs.gap.sum()

        return jax.tree.leaves(jax.grad(loss, (0, 1))(game, 0.3))

    found = slopes(lambda alpha: Custom(Learner(alpha)))
    for ours, theirs in zip(found, slopes(Synchronous), strict=True):
        assert_allclose(ours, theirs, atol=1e-9)


@pytest.mark.thorough
def test_a_large_batch_is_differentiated_by_what_the_rule_closes_over():
    game = lj.Game(np.ones((5000, 4)), [8.0], 0, 1)

    def lent(amount):
        return lj.simulate(game, Custom(lambda game, loans, key: loans + amount), 2).final.mean()

    assert_allclose(jax.grad(lent)(0.1), 2)


@pytest.mark.thorough
def test_on_shards_and_inside_shard_map():
    processes.run(
        """
        import jax, numpy as np, lendjax as lj
        from tests import markets
        from tests.dynamics.test_custom import noisy

        game = markets.batch([markets.plain(seed) for seed in range(4)], np.float32)
        keys = jax.random.split(jax.random.key(0), 4)
        final = lambda game, keys: lj.simulate(game, lj.dynamics.Custom(noisy), 3, key=keys).final
        mesh, split = jax.make_mesh((2,), ("games",)), jax.P("games")
        sharded = jax.device_put((game, keys), jax.NamedSharding(mesh, split))
        mapped = jax.jit(jax.shard_map(final, mesh=mesh, in_specs=split, out_specs=split))
        for found in (final(*sharded), mapped(*sharded)):
            assert len(found.sharding.device_set) == 2
            np.testing.assert_allclose(found, final(game, keys), atol=1e-6)
        """,
        JAX_NUM_CPU_DEVICES="2",
    )


@pytest.mark.thorough
def test_a_loan_that_is_not_finite_is_an_error_or_nan_for_its_own_game():
    def rule(game, allocation, key):
        return jnp.where(allocation * game.r_max > 0.5, jnp.nan, allocation + 0.1)

    game = GAME.replace(r_max=[1.5, 4.0])
    with pytest.raises(ValueError, match=r"At step 3 of game 1, .* NaN or infinite"):
        lj.simulate(game, Custom(rule), 4)
    final = jax.jit(lambda game: lj.simulate(game, Custom(rule), 4).final)(game)
    assert np.allclose(final[0], 0.4) and np.isnan(final[1]).all()


@pytest.mark.parametrize(
    ("rule", "message"),
    [
        (lambda: Custom(0.5), "step must be a function"),
        (lambda: damped, r"such as Eager\(\) or Custom\(step\)"),
        (lambda: Custom(noisy), "needs a key"),
        (lambda: Custom(lambda game, loans, key: loans[0]), r"shape \(4, 2\), but .* \(2,\)"),
        (lambda: Custom(lambda game, loans, key: (loans, key)), "one allocation, not a tuple"),
        (lambda: Custom(lambda game, loans, key: None), "one allocation, not a NoneType"),
    ],
)
def test_bad_rules(rule, message):
    with pytest.raises((TypeError, ValueError), match=message):
        lj.simulate(GAME, rule(), 3)


def test_a_rule_can_be_pickled():
    assert pickle.loads(pickle.dumps(Custom(step=damped))).step is damped


def with_momentum(momentum):
    def step(game, allocation, state, key):
        move = 0.2 * (lj.best_response(game, allocation) - allocation) + momentum * state["move"]
        return lj.project(game, allocation + move), {"move": move, "count": state["count"] + 1}

    return Custom(step, init=lambda game, loans: {"move": 0 * loans, "count": 0})


def test_fictitious_play_follows_its_definition():
    def step(game, allocation, state, key):
        total, count = state
        reply = lj.best_response(game, total / count)
        return reply, (total + reply, count + 1)

    fields, start = markets.frictional(0), markets.feasible(markets.frictional(0), 0)
    rule = Custom(step, init=lambda game, allocation: (allocation, 1))
    run = lj.simulate(markets.game(fields), rule, 7, init=start, every=3, keep_allocations=True)
    played = [start]
    for _ in range(7):
        played.append(oracles.best_responses(fields, np.mean(played, axis=0)))
    assert_allclose(run.allocations, played[::3], atol=1e-7)
    assert_allclose(run.final, played[-1], atol=1e-7)


@pytest.mark.thorough
def test_a_rule_with_memory_under_grad_of_vmap_on_a_network_with_empty_banks():
    many = [markets.frictional(seed) for seed in range(3)]
    many[1]["budgets"][0] = many[2]["demands"][1] = 0
    games = markets.batch(many).sparse()

    def rates(momentum):
        runs = jax.vmap(lambda game: lj.simulate(game, with_momentum(momentum), 4))(games)
        return runs.market_rate[:, -1]

    assert_allclose(rates(0.3), lj.simulate(games, with_momentum(0.3), 4).market_rate[:, -1])
    expected = (rates(0.3 + 1e-6) - rates(0.3 - 1e-6)).sum() / 2e-6
    assert abs(expected) > 1e-3
    assert_allclose(jax.grad(lambda momentum: rates(momentum).sum())(0.3), expected, rtol=1e-5)


@pytest.mark.thorough
def test_a_state_may_start_in_another_precision_than_the_game():
    def step(game, allocation, last, key):
        reply = lj.best_response(game, allocation)
        return 0.8 * allocation + 0.1 * (reply + last), reply

    rule = Custom(step, init=lambda game, allocation: np.zeros(allocation.shape))
    run = lj.simulate(markets.game(markets.EXAMPLE, np.float32), rule, 200)
    assert run.final.dtype == np.float32 and run.distance[-1] < 1e-3


@pytest.mark.parametrize(
    ("step", "error", "message"),
    [
        (lambda game, loans, state, key: loans, TypeError, "must return a pair"),
        (lambda game, loans, state, key: (loans, loans), ValueError, r"gave, \(\), .* \(4, 2\)"),
        (lambda game, loans, state, key: (loans, [state]), ValueError, "shapes that init gave"),
        (lambda game, loans, state, key: (state, loans), ValueError, "an allocation of shape"),
    ],
)
def test_a_mistake_in_a_rule_with_memory_is_named(step, error, message):
    with pytest.raises(error, match=message):
        lj.simulate(lj.Game(**markets.EXAMPLE), Custom(step, init=lambda *_: 0.0), 2)


def test_an_allocation_is_not_taken_for_init():
    with pytest.raises(TypeError, match="pass init to simulate"):
        Custom(lambda *_: None, init=np.zeros((4, 2)))
