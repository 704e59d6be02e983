"""A merger of lenders."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Int

from lendjax.arrays.tracing import is_traced
from lendjax.devices.placement import beside
from lendjax.model.checks import FRICTIONS, require
from lendjax.model.game import Game, fields_of, on_links, pairs_of, require_game, size_of
from lendjax.model.inputs.networks import library, open_links, summed
from lendjax.model.links import Links
from lendjax.policy.power.pooling import pooled_tiers
from lendjax.text import some


def merge(game: Game, lenders: Iterable[int]) -> Game:
    """The game after `lenders` have merged into the first of them. The others stay, empty.

    Budgets add up, and the merged lender keeps every line at its own cost and limit. Lines to one
    borrower that all cost the same become one. If any others remain, the result has `links` in
    which a pair repeats. It also keeps every tier, and fills the best-paid first. The result is
    batched and differentiable like `game`.

    Args:
        game: One game or a batch.
        lenders: The indices of those that merge.

    Raises:
        ValueError: Unless `lenders` are distinct indices of lenders.

    >>> import lendjax as lj
    >>> lj.merge(lj.Game([10, 1, 20, 2], [6, 14], r_min=1.0, r_max=4.0), [2, 0]).budgets.tolist()
    [0.0, 1.0, 30.0, 2.0]
    >>> unlike = lj.Game([3, 4], [6], 1.0, 4.0, costs=[[0.5], [0.25]])
    >>> lj.merge(unlike, [0, 1]).links.lenders.tolist()
    [0, 0]
    """
    require_game(game)
    size, batch, pairs = size_of(game), game.batch_shape, pairs_of(game)
    members, links = _checked(lenders, size[0]), game.links
    fields: dict = fields_of(game)
    flat: dict = {name: _flat(fields[name], batch, pairs) for name in fields.keys() & FRICTIONS}
    lines = _MemberLines.of(game, members)
    in_use = lines.first_open(flat.get("limits"), batch)
    alike = lines.cost_alike(game, flat, in_use)
    if links is None and not alike.all():
        every = open_links(None if is_traced(game.limits) else game.limits, size)
        return merge(on_links(game, every), members)

    pooled = alike[lines.group] & (lines.places != lines.heirs[lines.group])
    given_up, heirs = lines.places[pooled], lines.heirs[lines.group[pooled]]
    if "limits" in flat:
        flat["limits"] = _moved(flat["limits"], given_up, heirs)
    if "costs" in flat:
        xp = library(flat["costs"])
        costs = xp.take_along_axis(flat["costs"], in_use[..., alike], axis=-1)
        flat["costs"] = _put(flat["costs"], lines.heirs[alike], costs)
    if game.quotas is not None:
        fields |= pooled_tiers(fields, members)
    others = members[1:]
    fields["budgets"] = _moved(fields["budgets"], others, np.full_like(others, members[0]))

    if links is None:
        fields |= {name: values.reshape(batch + pairs) for name, values in flat.items()}
    else:
        kept = np.delete(np.arange(len(links)), given_up)
        owners = np.where(np.isin(links.lenders, members), members[0], links.lenders)
        links = Links(owners[kept], links.borrowers[kept], several_lines=True)
        fields |= {name: values[..., kept] for name, values in flat.items()}
    return beside(Game(**fields, links=links), game)


class _MemberLines(NamedTuple):
    """The members' lines in groups, one for each borrower, and in the members' order there."""

    places: Int[np.ndarray, " lines"]  # among the game's pairs, flattened
    group: Int[np.ndarray, " lines"]
    starts: Int[np.ndarray, " groups"]

    @classmethod
    def of(cls, game: Game, members: np.ndarray) -> "_MemberLines":
        (m, n), links = size_of(game), game.links
        if links is None:
            places = (np.arange(n)[:, None] + n * members[None]).ravel()
            borrowers = places % n
        else:
            seats = np.full(m, -1)
            seats[members] = np.arange(members.size)
            (own,) = np.nonzero(seats[links.lenders] >= 0)
            places = own[np.lexsort((seats[links.lenders[own]], links.borrowers[own]))]
            borrowers = links.borrowers[places]
        _, starts, group = np.unique(borrowers, return_index=True, return_inverse=True)
        return cls(places, group, starts)

    @property
    def heirs(self) -> Int[np.ndarray, " groups"]:
        """The line of each group that takes in the others, if they cost the same."""
        return self.places[self.starts]

    def are_open(self, limits: Array | None) -> Bool[np.ndarray, "*batch lines"]:
        """Which lines have a positive limit. While the limits are traced, any may have one."""
        if limits is None or is_traced(limits):
            return np.ones(self.places.size, bool)
        return np.asarray(limits)[..., self.places] > 0

    def first_open(
        self, limits: Array | None, batch: tuple[int, ...]
    ) -> Int[np.ndarray, "*batch groups"]:
        """Each group's first open line in each game, or else its heir."""
        count = self.places.size
        first = np.minimum.reduceat(
            np.where(self.are_open(limits), np.arange(count), count), self.starts, axis=-1
        )
        places = self.places[np.where(first < count, first, self.starts)]
        return np.broadcast_to(places, batch + self.starts.shape)

    def cost_alike(self, game: Game, flat: dict, first: np.ndarray) -> Bool[np.ndarray, " groups"]:
        """Whether all open lines of a group are known to cost what its `first` does."""
        if not _costs_vary_by_lender(game):
            return np.ones(self.starts.size, bool)
        first = first[..., self.group]
        if is_traced(costs := flat["costs"]):
            differs = self.places != first
        else:
            differs = costs[..., self.places] != np.take_along_axis(costs, first, axis=-1)
        differs &= self.are_open(flat.get("limits"))
        in_any_game = differs.any(axis=tuple(range(differs.ndim - 1)))
        return ~np.logical_or.reduceat(in_any_game, self.starts)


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


def _costs_vary_by_lender(game: Game) -> bool:
    """Whether the costs have an axis of lenders, or of links, that is not broadcast."""
    axes = len(pairs_of(game))
    return game.costs is not None and np.ndim(game.costs) >= axes and game.costs.shape[-axes] > 1


def _flat(values: Array, batch: tuple[int, ...], pairs: tuple[int, ...]) -> Array:
    """A friction with a value for each pair, along one axis."""
    xp = library(values)
    return xp.broadcast_to(xp.asarray(values), batch + pairs).reshape(*batch, math.prod(pairs))


def _put(values: Array, places: np.ndarray, new: Array | float) -> Array | np.ndarray:
    """A copy of `values` with `new` at these places of the last axis."""
    if is_traced(values):
        return values.at[..., places].set(new)
    result = np.array(values)
    result[..., places] = new
    return result


def _moved(amounts: Array, sources: np.ndarray, targets: np.ndarray) -> Array | np.ndarray:
    """A copy of `amounts` in which those at `sources` have gone over to `targets`."""
    moved = library(amounts).asarray(amounts)[..., sources]
    return _put(amounts, sources, 0) + summed(moved, targets, amounts.shape[-1])
