"""A merger of lenders."""

import math
from collections.abc import Iterable
from types import ModuleType

import numpy as np
from jaxtyping import Array, Int

from lendjax.devices.placement import beside
from lendjax.kernels.tracing import is_traced
from lendjax.model.checks import FRICTIONS, require
from lendjax.model.game import Game, fields_of, pairs_of, require_game, size_of
from lendjax.model.inputs.networks import library
from lendjax.model.links import Links
from lendjax.text import some


def merge(game: Game, lenders: Iterable[int]) -> Game:
    """The game after `lenders` have merged into the first of them. The others stay, empty.

    Budgets add up. So do the limits on a shared borrower, whose cost becomes the mean of the costs
    by limit, or the lowest one if a limit is infinite. In a game with links, the first lender takes
    over the links of the others. The result is batched and differentiable like `game`.

    Raises:
        ValueError: Unless `lenders` are distinct indices of lenders.

    >>> merge(Game([10, 1, 20, 2], [6, 14], r_min=1.0, r_max=4.0), [2, 0]).budgets.tolist()
    [0.0, 1.0, 30.0, 2.0]
    """
    require_game(game)
    (m, n), batch, pairs = size_of(game), game.batch_shape, pairs_of(game)
    members, xp, links = _checked(lenders, m), library(game), game.links
    fields: dict = {name: xp.asarray(value) for name, value in fields_of(game).items()}
    places = members[:, None] * n + np.arange(n) if links is None else _links_of(members, links)
    # For each borrower, one link of the members becomes the merged lender's.
    heirs = places[np.argmax(places >= 0, axis=0), np.arange(places.shape[1])]
    given_up = np.setdiff1d(places[places >= 0], heirs)

    flat = {
        name: xp.broadcast_to(fields[name], batch + pairs).reshape(*batch, math.prod(pairs))
        for name in fields.keys() & FRICTIONS
    }
    lines = flat["limits"][..., places] if "limits" in flat else xp.inf
    lines = xp.where(np.broadcast_to(places >= 0, batch + places.shape), lines, 0)
    if "limits" in flat:
        flat["limits"] = _put(xp, flat["limits"], heirs, lines.sum(axis=-2), emptied=given_up)
    if "costs" in flat:
        pooled = _pooled_costs(xp, flat["costs"][..., places], lines, flat["costs"][..., heirs])
        flat["costs"] = _put(xp, flat["costs"], heirs, pooled)
    total = fields["budgets"][..., members].sum(axis=-1, keepdims=True)
    fields["budgets"] = _put(xp, fields["budgets"], members[:1], total, emptied=members[1:])

    if links is None:
        fields |= {name: values.reshape(batch + pairs) for name, values in flat.items()}
    else:
        kept = np.setdiff1d(np.arange(len(links)), given_up)
        owners = np.where(np.isin(links.lenders, members), members[0], links.lenders)
        links = Links(owners[kept], links.borrowers[kept])
        fields |= {name: values[..., kept] for name, values in flat.items()}
    return beside(Game(**fields, links=links), game)


def _checked(lenders: Iterable[int], count: int) -> Int[np.ndarray, " k"]:
    if is_traced(lenders):
        raise ValueError("The lenders of a merger must be known before tracing. Pass a list.")
    members = np.array(list(lenders) if isinstance(lenders, Iterable) else [lenders])
    listed = some(members.tolist())
    if members.ndim != 1 or members.dtype.kind not in "iu":
        raise ValueError(
            f"lenders must be a list of indices, such as [0, 2], but is [{listed}]. "
            "For a name, use markets.lenders.index(name)."
        )
    require("lenders", members, (members >= 0) & (members < count), f"from 0 to {count - 1}")
    if np.unique(members).size < members.size:
        raise ValueError(f"lenders names a lender twice: [{listed}].")
    return members.astype(int)


def _links_of(members: np.ndarray, links: Links) -> Int[np.ndarray, "members borrowers"]:
    """Each member's link to each borrower that any of them deals with, or −1."""
    borrowers = np.unique(links.borrowers[np.isin(links.lenders, members)])
    places = np.full((members.size, borrowers.size), -1)
    for row, member in zip(places, members, strict=True):
        (own,) = np.nonzero(links.lenders == member)
        row[np.searchsorted(borrowers, links.borrowers[own])] = own
    return places


def _pooled_costs(xp: ModuleType, costs: Array, lines: Array, closed: Array) -> Array:
    """The merged cost for each borrower. If no member has an open link, it is `closed`."""
    unlimited = lines == np.inf
    weights = xp.where(unlimited, 0, lines).astype(costs.dtype)
    total = weights.sum(axis=-2, keepdims=True)
    mean = (weights / xp.where(total > 0, total, 1) * costs).sum(axis=-2)
    lowest = xp.where(lines > 0, costs, np.inf).min(axis=-2)
    return xp.where(unlimited.any(axis=-2), lowest, xp.where(total[..., 0, :] > 0, mean, closed))


def _put(
    xp: ModuleType, values: Array, at: np.ndarray, new: Array, emptied: Iterable = ()
) -> Array:
    """A copy of `values` with `new` at the indices `at`, and zeros at the indices `emptied`."""
    count = values.shape[-1]
    sources = np.arange(count)
    sources[at], sources[list(emptied)] = count + np.arange(at.size), -1
    zero = xp.zeros((*values.shape[:-1], 1), values.dtype)
    return xp.concatenate([values, new, zero], axis=-1)[..., sources]
