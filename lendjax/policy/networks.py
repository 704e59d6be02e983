"""A market's equilibrium on networks that are drawn for it, with no limits or costs."""

from collections.abc import Iterator

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from lendjax.model.drawing import Fitness
from lendjax.model.game import Game, size_of
from lendjax.solvers.api import market_rate, solve


def on_drawn_networks(
    game: Game, own: np.ndarray | None, degree: float, draws: int, key: PRNGKeyArray
) -> Iterator[dict]:
    """The figures of each draw. Draw `i` has the links of the key `jax.random.fold_in(key, i)`."""
    model = Fitness(game.budgets, game.demands, degree, own)
    for draw in range(draws):
        links = model.draw(jax.random.fold_in(key, draw))
        drawn = game.replace(costs=None, limits=None, links=links)
        found = jax.device_get(solve(drawn, throw=False))
        squares = found.borrowed @ (found.rates - found.market_rate) ** 2
        figures = {
            "market_rate": found.market_rate,
            "volume": found.volume,
            "dispersion": np.sqrt(squares / found.volume) if found.volume else 0,
        }
        solved = bool(found.converged)
        figures = {name: float(value) if solved else np.nan for name, value in figures.items()}
        yield {"links": len(links), **figures, "converged": solved}


def complete_rate(game: Game, own: np.ndarray | None) -> float:
    """The rate when every lender may lend to every borrower but itself."""
    limits = None
    if own is not None and (own >= 0).any():
        limits = own[:, None] != np.arange(size_of(game)[1])[None]
    return float(market_rate(game.replace(costs=None, limits=limits, links=None)))
