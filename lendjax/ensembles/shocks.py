"""Random shocks to a given market, for stress tests."""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray

from lendjax.ensembles.program import Sample
from lendjax.model.game import Game, edited


def shocked(game: Game, volatility: float, dropout: float, correlation: float) -> Sample:
    """Draws of `game` with lognormal shocks of mean one, and lenders that withdraw at random.

    The common factor, which has a share `correlation` of each shock's variance, moves budgets one
    way and demands the other: moving both alike would leave the rate where it was.
    """

    def sample(key: PRNGKeyArray) -> Game:
        common, lenders, borrowers, exits = jax.random.split(key, 4)
        factor = math.sqrt(correlation) * jax.random.normal(common, dtype=game.budgets.dtype)

        def shock(amounts: Array, key: PRNGKeyArray, shared: Array) -> Array:
            own = math.sqrt(1 - correlation) * jax.random.normal(key, amounts.shape, amounts.dtype)
            return amounts * jnp.exp(volatility * (shared + own) - volatility**2 / 2)

        gone = jax.random.uniform(exits, game.budgets.shape, jnp.float32) < dropout
        return edited(
            game,
            budgets=jnp.where(gone, 0, shock(game.budgets, lenders, factor)),
            demands=shock(game.demands, borrowers, -factor),
        )

    return sample
