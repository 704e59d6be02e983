"""The tiers of lenders that merge."""

import jax
import numpy as np
from jaxtyping import Array, Int

from lendjax.arrays.tracing import is_traced
from lendjax.model.inputs.networks import library
from lendjax.model.tiers import tiers_of


def pooled_tiers(fields: dict[str, Array], members: Int[np.ndarray, " k"]) -> dict:
    """The quotas and premiums after the first of `members` has taken over the others' tiers.

    Cash at the floor counts as a last tier without end. So if one member may keep any amount at
    the floor, the merged lender may too.
    """
    given = [fields[name] for name in ("budgets", "quotas", "premiums")]
    xp = library(given)
    budgets, quotas, premiums = given if is_traced(given) else jax.device_get(given)
    # The merged budget may reach any tier. But one that pays more than a tier before it was out of
    # its owner's reach, or the game would be invalid, and it stays so.
    tiers = tiers_of(xp.full_like(budgets, np.inf), quotas, premiums)
    quotas = xp.stack([tier.quota for tier in tiers], axis=-1)
    premiums = xp.stack([tier.premium for tier in tiers], axis=-1)
    usable = xp.where(xp.stack([x.reached & ~x.rises for x in tiers], axis=-1), quotas, 0)

    def of_members(values: Array) -> Array:
        return values[..., members, :].reshape(*values.shape[:-2], 1, -1)

    order = xp.argsort(-of_members(premiums), axis=-1, stable=True)
    lenders = np.arange(budgets.shape[-1]).reshape(*(1,) * (quotas.ndim - 2), -1, 1)

    def pooled(brought: Array, own: Array) -> Array:
        merged = xp.take_along_axis(of_members(brought), order, axis=-1)
        spare = [(0, 0)] * (own.ndim - 1) + [(0, order.shape[-1] - len(tiers) + 1)]
        others = xp.where(np.isin(lenders, members), 0, xp.pad(own[..., :-1], spare))
        return xp.where(lenders == members[0], merged, others)

    quotas, premiums = pooled(usable, quotas), pooled(premiums, premiums)
    count = None if is_traced(given) else max(len(tiers) - 1, _needed(quotas, premiums))
    return {"quotas": quotas[..., :count], "premiums": premiums[..., :count]}


def _needed(quotas: Array, premiums: Array) -> int:
    """How many tiers there are up to the last that matters to any lender. Each costs time."""
    tiers = tiers_of(np.full(quotas.shape[:-1], np.inf), quotas, premiums)
    return max((k for k, x in enumerate(tiers, 1) if np.any(x.held & (x.premium != 0))), default=0)
