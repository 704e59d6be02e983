"""Chances of rare rates by subset simulation, as a reference for `reverse_stress`.

Markov chains climb through levels of the rate, each a tenth as likely as the one before. This
needs no derivatives and no importance sampling, and shares only the solver with what it checks.
"""

import math
from collections.abc import Iterator
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import lendjax as lj

_STEPS = 10  # of a chain in one level
_NOISE = 1e-8  # added to the rate, so that chains can cross a stretch where it is constant
_MOST_LEVELS = 20


def _scores(game, shocks, sign, normals, gone):
    """The signed rates. The last normal only breaks ties."""
    common, own = jnp.sqrt(shocks.correlation), jnp.sqrt(1 - shocks.correlation)
    sides = jnp.r_[jnp.ones(game.budgets.size), -jnp.ones(game.demands.size)]
    moves = common * normals[:, :1] * sides[None] + own * normals[:, 1:-1]
    factors = jnp.exp(shocks.volatility * moves - shocks.volatility**2 / 2)
    budgets = jnp.where(gone, 0, game.budgets[None] * factors[:, : game.budgets.size])
    demands = game.demands[None] * factors[:, game.budgets.size :]
    frictions = {"costs": game.costs, "limits": game.limits, "links": game.links}
    shocked = lj.Game(budgets, demands, game.r_min, game.r_max, **frictions)
    return sign * lj.market_rate(shocked) + _NOISE * normals[:, -1]


@jax.jit
def _climb(game, shocks, starts, sign, level, shortest, key):
    """Every state of the chains from `starts`, whose moves keep the law of the shocks."""

    def step(state, key):
        normals, gone, _ = state
        keys = jax.random.split(key, 4)
        # Each move has a stride for the normals, and a share of the lenders that decide anew.
        stride, share = shortest ** jax.random.uniform(keys[0], (2, len(gone), 1))
        noise = jax.random.normal(keys[1], normals.shape, jnp.float32)
        anew, withdraws = (jax.random.uniform(key, gone.shape, jnp.float32) for key in keys[2:])
        normals = jnp.sqrt(1 - stride**2) * normals + stride * noise
        gone = jnp.where(anew < share, withdraws < shocks.dropout, gone)
        scores = _scores(game, shocks, sign, normals, gone)
        choose = partial(jax.vmap(jnp.where), scores >= level)
        state = jax.tree.map(choose, (normals, gone, scores), state)
        return state, state

    states = jax.lax.scan(step, starts, jax.random.split(key, _STEPS))[1]
    return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), states)


def _levels(game, shocks, sign: int, chains: int, seed: int) -> Iterator[tuple[float, np.ndarray]]:
    """The chance of each level in turn, and the scores of a sample from beyond it."""
    m, n = game.budgets.size, game.demands.size
    starts = np.zeros((chains, m + n + 2)), np.zeros((chains, m), bool), np.zeros(chains)
    chance, level, shortest = 1.0, -np.inf, 1.0  # so the first steps are independent draws
    for key in jax.random.split(jax.random.key(seed), _MOST_LEVELS):
        found = _climb(game, shocks, starts, float(sign), float(level), shortest, key)
        normals, gone, scores = jax.device_get(found)
        yield chance, scores
        level = np.sort(scores)[-chains]
        beyond = np.flatnonzero(scores >= level)
        chosen = np.random.default_rng(seed).permutation(beyond)[:chains]
        starts = normals[chosen], gone[chosen], scores[chosen]
        chance, shortest = chance * beyond.size / scores.size, 0.1


def rate_with(game: lj.Game, shocks: lj.Shocks, sign: int, chance: float, chains: int) -> float:
    """A rate with roughly this chance, or a greater one if the rate goes no further."""
    for reached, scores in _levels(game, shocks, sign, chains, seed=0):
        if reached < 2 * chance or scores.max() - scores.min() < 100 * _NOISE:
            break
    return sign * float(scores.min() - 100 * _NOISE)


def chance_of(
    game: lj.Game, shocks: lj.Shocks, sign: int, rate: float, chains: int, runs: int
) -> tuple[float, float]:
    """The chance of `rate` or beyond, and its standard error over independent runs."""
    found = []
    for seed in range(1, runs + 1):
        for reached, scores in _levels(game, shocks, sign, chains, seed):
            if (share := np.mean(scores >= sign * rate)) > 1 / _STEPS:
                found.append(reached * share)
                break
        else:
            raise RuntimeError(f"The chains did not reach {rate} in {_MOST_LEVELS} levels.")
    return float(np.mean(found)), float(np.std(found, ddof=1)) / math.sqrt(runs)
