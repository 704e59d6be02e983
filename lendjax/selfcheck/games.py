"""The synthetic games that the benchmarks use."""

from collections.abc import Callable

import jax
import numpy as np
from jax.typing import DTypeLike

from lendjax.model.game import Game
from lendjax.model.links import Links


def draw(count: int, size: int, *, frictions: bool, seed: int = 0) -> dict[str, np.ndarray]:
    """The fields of `count` games with `size` banks on each side, in the corridor 0 to 1."""
    rng = np.random.default_rng(seed)
    demands, budgets = rng.lognormal(size=(2, count, size))
    supply = rng.uniform(0.5, 2, count) * demands.sum(axis=1)
    budgets *= (supply / budgets.sum(axis=1))[:, None]
    fields = {"budgets": budgets, "demands": demands}
    if frictions:
        pairs = (count, size, size)
        fields["costs"] = rng.uniform(0, 0.15, (count, 1, size)) + rng.uniform(0, 0.05, pairs)
        lines = budgets[:, :, None] * rng.uniform(0.05, 0.25, pairs)
        fields["limits"] = np.where(rng.random(pairs) < 0.6, lines, 0)
    return fields


def as_game(
    fields: dict[str, np.ndarray], dtype: DTypeLike = np.float64, links: Links | None = None
) -> Game:
    rounded = {name: values.astype(dtype) for name, values in fields.items()}
    return Game(r_min=0, r_max=1, links=links, **rounded)


def sampler(size: int, *, frictions: bool) -> Callable[[jax.Array], Game]:
    """The same family, drawn on the device."""

    def sample(key: jax.Array) -> Game:
        sizes, supply, risks, pairs = jax.random.split(key, 4)
        demands, budgets = jax.random.lognormal(sizes, shape=(2, size))
        budgets *= jax.random.uniform(supply, minval=0.5, maxval=2) * demands.sum() / budgets.sum()
        if not frictions:
            return Game(budgets, demands, 0, 1)
        cost, line, chance = jax.random.uniform(pairs, (3, size, size))
        costs = 0.15 * jax.random.uniform(risks, (1, size)) + 0.05 * cost
        limits = budgets[:, None] * (0.05 + 0.2 * line) * (chance < 0.6)
        return Game(budgets, demands, 0, 1, costs=costs, limits=limits)

    return sample


FAMILIES = (
    "usual",
    "no limits",
    "limits split at random",
    "limits split evenly",
    "chain",
    "hubs",
    "banks with no link",
    "negative costs",
)


def network(
    m: int,
    n: int,
    family: str = "usual",
    *,
    degree: float = 6,
    count: int | None = None,
    seed: int = 0,
) -> tuple[Links, dict[str, np.ndarray]]:
    """A network of about `degree` links per lender, and the fields of one game or of `count`.

    The games of a batch differ by lognormal(0, 0.2) shocks to every budget and demand.
    """
    rng = np.random.default_rng(seed)
    budgets, demands = (rng.lognormal(0, 0.5 if family == "chain" else 2, k) for k in (m, n))
    budgets *= rng.uniform(0.5, 2) * demands.sum() / budgets.sum()

    def some(sizes: np.ndarray, draws: int) -> np.ndarray:
        return rng.choice(sizes.size, draws, p=np.sqrt(sizes) / np.sqrt(sizes).sum())

    lenders, borrowers = np.arange(m), np.arange(n)
    if family == "chain":
        i, j = np.r_[lenders, lenders[1:]], np.minimum(np.r_[lenders, lenders[:-1]], n - 1)
    elif family == "hubs":
        i = np.r_[0 * borrowers, lenders, lenders]
        j = np.r_[borrowers, 0 * lenders, rng.integers(n, size=m)]
    else:
        i, j = some(budgets, 12 * m), some(demands, 12 * m)
        firsts = np.sort(np.unique(i * n + j, return_index=True)[1])[: int(degree * m)]
        i, j = i[firsts], j[firsts]
        alone, unserved = np.setdiff1d(lenders, i), np.setdiff1d(borrowers, j)
        i = np.r_[i, alone, some(budgets, unserved.size)]
        j = np.r_[j, some(demands, alone.size), unserved]
    i, j = np.divmod(rng.permutation(np.unique(i * n + j)), n)
    if family == "banks with no link":
        i, j = (ends[(i % 5 > 0) & (j % 7 > 0)] for ends in (i, j))

    degrees = np.bincount(i, minlength=m)[i]
    costs = rng.uniform(0, 0.15, n)[j] + rng.uniform(0, 0.05, i.size)
    limits = budgets[i] * np.minimum(1, rng.uniform(1, 4, i.size) / degrees)
    if family == "no limits":
        limits += np.inf
    elif family.startswith("limits split"):
        parts = rng.random(i.size) if "random" in family else np.ones(i.size)
        costs, limits = 0 * costs, budgets[i] * parts / np.bincount(i, parts, m)[i]
    elif family == "negative costs":
        costs *= -3
    if count is not None:
        budgets, demands = (v * rng.lognormal(0, 0.2, (count, v.size)) for v in (budgets, demands))
    fields = {"budgets": budgets, "demands": demands, "costs": costs, "limits": limits}
    return Links(i, j), fields
