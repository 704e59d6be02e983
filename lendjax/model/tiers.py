"""Tiers of remuneration: what a lender's kept cash earns above the floor.

The first q_1 of the cash that a lender keeps earns a premium π_1, the next q_2 earns π_2, and the
rest earns none. The premiums must not rise, or else the game could have several equilibria.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array

from lendjax.arrays.arithmetic import epsilon

ROUNDINGS = 8  # amounts, or rates, that differ by this many rounding errors count as equal


class Tier(NamedTuple):
    """One tier, with a value for each lender."""

    quota: Any
    premium: Any
    start: Any  # the cash that the earlier tiers hold when they are full
    reached: Any  # whether the budget goes beyond that; a budget of zero just does
    most: Any  # the least premium of the earlier tiers that hold cash

    @property
    def held(self) -> Any:
        """Whether it holds cash while nothing is lent."""
        return self.reached & (self.quota > 0)

    @property
    def rises(self) -> Any:
        """Whether it holds cash that earns more than that of an earlier tier."""
        return self.held & (self.premium > self.most)


def tiers_of(
    budgets: Array | np.ndarray, quotas: Array | np.ndarray, premiums: Array | np.ndarray
) -> list[Tier]:
    """The tiers in order, and then the rest as a tier without end. NumPy's arrays will do."""
    xp: Any = budgets.__array_namespace__()
    shape = np.broadcast_shapes((*budgets.shape, 1), quotas.shape, premiums.shape)
    quotas, premiums = xp.broadcast_to(quotas, shape), xp.broadcast_to(premiums, shape)
    zero = xp.zeros_like(quotas[..., 0])
    nearly_all = xp.broadcast_to(budgets, zero.shape) * (1 - ROUNDINGS * epsilon(zero))
    given = [(quotas[..., k], premiums[..., k]) for k in range(shape[-1])]
    tiers, start, most = [], zero, zero + np.inf
    for quota, premium in [*given, (zero + np.inf, zero)]:
        tier = Tier(quota, premium, start, (start < nearly_all) | (start == 0), most)
        start, most = start + quota, xp.where(tier.held, xp.minimum(most, premium), most)
        tiers.append(tier)
    return tiers


def premium_income(cash: np.ndarray, quotas: np.ndarray, premiums: np.ndarray) -> np.ndarray:
    """What each lender earns above the floor if it keeps this much `cash`, which is finite."""
    held = (
        x.premium * np.clip(cash - x.start, 0, x.quota) for x in tiers_of(cash, quotas, premiums)
    )
    return np.sum(list(held), axis=0)
