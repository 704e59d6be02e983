"""Deal a network's links out to the lanes of a warp, once by lender and once by borrower.

Each bank gets a *crew* of neighbouring lanes: the least power of two that leaves a lane at most
`SLOTS` links, or else the whole warp. Banks with equal crews and similar numbers of links form a
*group*, which fills a warp. A *line* holds the next link of each of a group's lanes.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Int

from lendjax.arrays.indexing import ranks_of
from lendjax.native.cuda.teams import SLOTS, WARP

_CREWS = [2**power for power in reversed(range(WARP.bit_length()))]
_NOBODY = -1


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Schedule:
    """The tables of `Plan` in `launch.h`. They are data, so one program serves many networks."""

    counts: Int[np.ndarray, " 3"]  # the lenders' groups, the borrowers' groups, and the links
    groups: Int[np.ndarray, "groups 4"]  # the first line, the number of lines, and the crew
    banks: Int[np.ndarray, "groups 32"]
    entries: Int[np.ndarray, "lines 32 2"]  # the bank at the link's other end, and the pair
    warps: int = field(metadata={"static": True})  # of the team that solves a game


class _Side(NamedTuple):
    groups: Int[np.ndarray, "groups 4"]
    banks: Int[np.ndarray, "groups 32"]
    entries: Int[np.ndarray, "lines 32 2"]


def schedule(
    lenders: np.ndarray, borrowers: np.ndarray, size: tuple[int, int], pairs: int, warps: int
) -> Schedule:
    """The plan for these links, in a game of `size` banks whose arrays have `pairs` entries.

    The tables' shapes depend on those sizes alone. Padding a game moves no bank to another lane.
    """
    first = _side(lenders, borrowers, size[0], first_line=0)
    second = _side(borrowers, lenders, size[1], first_line=len(first.entries))
    # A crew of several lanes has more than four links for each, and lacks less than one for each.
    # Sorting leaves each size of crew one partly filled group, and `SLOTS` partly filled lines.
    most_groups = (sum(size) + pairs // 2) // WARP + 2 * len(_CREWS)
    most_lines = 2 * (5 * pairs // (4 * WARP) + SLOTS * len(_CREWS))

    def joined(parts: tuple[np.ndarray, np.ndarray], length: int) -> np.ndarray:
        table = np.zeros((length, *parts[0].shape[1:]), np.int32)
        table[: sum(map(len, parts))] = np.concatenate(parts)
        return table

    return Schedule(
        np.array([len(first.groups), len(second.groups), len(lenders)], np.int32),
        joined((first.groups, second.groups), most_groups),
        joined((first.banks, second.banks), most_groups),
        joined((first.entries, second.entries), most_lines),
        warps,
    )


def _side(owners: np.ndarray, others: np.ndarray, count: int, first_line: int) -> _Side:
    """The groups of `count` banks, which own the links. The longest rows come first."""
    degrees = np.bincount(owners, minlength=count)
    crews = np.minimum(2 ** np.ceil(np.log2(np.maximum(degrees / SLOTS, 1))), WARP).astype(int)
    lengths = -(-degrees // crews)

    seated = []
    for crew in _CREWS:
        members = np.flatnonzero(crews == crew)
        lanes = np.repeat(members[np.argsort(-lengths[members], kind="stable")], crew)
        seated.append(np.pad(lanes, (0, -lanes.size % WARP), constant_values=_NOBODY))
    banks = np.concatenate(seated).reshape(-1, WARP)
    lines = lengths[banks[:, 0]]
    starts = np.cumsum(lines) - lines
    groups = np.column_stack([first_line + starts, lines, crews[banks[:, 0]], 0 * lines])

    # A bank's k-th link goes to lane k % crew of its crew, in line k // crew of its group.
    seats = np.unique(banks, return_index=True)[1][-count:]  # each bank's first lane
    group, lane = np.divmod(seats[owners], WARP)
    line, offset = np.divmod(ranks_of(owners, degrees), crews[owners])
    entries = np.full((lines.sum(), WARP, 2), (0, _NOBODY))
    entries[starts[group] + line, lane + offset] = np.column_stack([others, np.arange(others.size)])
    return _Side(groups, banks, entries)
