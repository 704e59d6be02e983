"""Answers found in NumPy and float64. They share no code, and no device, with what they check."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from lendjax.model.game import Game

_HALVINGS = 60


class Clearing(NamedTuple):
    """The paper's equilibrium, in the corridor 0 to 1."""

    level: Float[np.ndarray, " games"]  # R, which solves R + Σ_i min(c_i, R) = D
    rate: Float[np.ndarray, " games"]
    lent: Float[np.ndarray, "games m"]


def clearing(
    budgets: Float[np.ndarray, "games m"], demand: Float[np.ndarray, " games"]
) -> Clearing:
    """The closed form. The level is the largest that any count of binding budgets gives."""
    budgets, m = budgets.astype(float), budgets.shape[1]
    bound = np.pad(np.sort(budgets, axis=1).cumsum(axis=1), [(0, 0), (1, 0)])
    level = ((demand[:, None] - bound) / np.arange(m + 1, 0, -1)).max(axis=1)
    return Clearing(level, level / demand, np.minimum(budgets, level[:, None]))


def closed_form_errors(
    game: Game, loans: Float[np.ndarray, "games m n"]
) -> Float[np.ndarray, " games"]:
    """Each game's farthest loan from the closed form, as a share of its borrower's demand."""
    demands = np.asarray(game.demands, float)
    demand = demands.sum(axis=1)
    shares = clearing(np.asarray(game.budgets), demand).lent / demand[:, None]
    return np.abs(loans / demands[:, None] - shares[..., None]).max(axis=(1, 2))


def reply_error(game: Game, loans: np.ndarray) -> float:
    """The farthest loan of one game from its lender's best response, as a share of its demand.

    The game has costs and limits for every pair or link, and the corridor 0 to 1.
    """
    budgets, demands, costs, limits, loans = (
        np.asarray(x, float).ravel()
        for x in (game.budgets, game.demands, game.costs, game.limits, loans)
    )
    if game.links is None:
        i, j = np.divmod(np.arange(loans.size), demands.size)
    else:
        i, j = game.links.lenders, game.links.borrowers
    scores = 1 - costs - (np.bincount(j, loans)[j] - loans) / demands[j]
    low, high = np.zeros(budgets.size), np.full(budgets.size, np.max(scores, initial=0))
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        best = np.clip(demands[j] * (scores - middle[i]) / 2, 0, limits)
        over = np.bincount(i, best, budgets.size) > budgets
        low, high = np.where(over, middle, low), np.where(over, high, middle)
    return float(np.max(np.abs(best - loans) / demands[j]))


def slope_errors(
    game: Game, cost: float, by_floor: np.ndarray, by_ceiling: np.ndarray, blur: float
) -> Float[np.ndarray, " games"]:
    """How far the rate's derivatives are from their formula, where every loan has one `cost` k.

    That is the paper's game with the demand (1 − k) D. If it has the volume V, and f lenders with
    budget to spare, the rate's derivative by the floor is V / D + k f / (f + 1), and that by the
    ceiling is one less this. A budget within `blur` × D of the level may count either way.
    """
    budgets, demand = np.asarray(game.budgets, float), np.asarray(game.demands, float).sum(axis=1)
    found = clearing(budgets, (1 - cost) * demand)
    spare = (budgets - found.level[:, None]) / demand[:, None]
    free = np.array([(spare > blur).sum(axis=1), (spare > -blur).sum(axis=1)])
    least, most = found.lent.sum(axis=1) / demand + cost * free / (free + 1)
    slopes = np.array([by_floor, 1 - by_ceiling.astype(float)])
    return np.abs(slopes - np.clip(slopes, least, most)).max(axis=0)
