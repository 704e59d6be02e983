"""Choose the team that solves a game on a card, its memory, and the kernel's variant for both.

A small dense game gets a lane for each bank of its larger side, or for every `SLOTS` pairs if that
is more. Any other game gets whole warps: so many that a multiprocessor is full of warps once its
shared memory is full of games. The batch has no say, so a game has the same bits in any batch.
"""

import math
from typing import NamedTuple

import numpy as np

from lendjax.arrays.method import CppHeader

_LAUNCH = CppHeader("cuda/launch.h")
WARP, SLOTS, MOST_WARPS = _LAUNCH["kWarpSize"], _LAUNCH["kSlots"], _LAUNCH["kMostWarps"]
_PER_BORROWER, _PER_LENDER = _LAUNCH["kNumbersPerBorrower"], _LAUNCH["kNumbersPerLender"]
_PER_WARP = _LAUNCH["kNumbersPerWarp"]

_LEAST_LANES = 4
_BLOCK_OF_SMALL_TEAMS = 128  # threads
_NUMBERS_PER_LINK = 3  # of a usual network, with its banks
_LEAST_LINKS = 256  # all smaller networks are padded to one size, so they must get one team
_LINE_BYTES = 128  # what shared memory serves at once, and a line of the cache
_MOST_BLOCKS = 2**31 - 1


class Card(NamedTuple):
    architecture: int  # the compute capability, as in sm_80
    multiprocessors: int
    shared_bytes: int  # the most that a block may have


A100 = Card(80, 108, 163 * 1024)


class Purpose(NamedTuple):
    """What a launch must do. The kernel is compiled without the rest, which saves time."""

    call: str  # "solve" or "invert"
    dtype: np.dtype
    starts_warm: bool = False
    flags: bool = False  # whether the active set is wanted
    tiers: int = 0


class Variant(NamedTuple):
    """What is compiled into a kernel. Networks share one, whatever their sizes and teams."""

    purpose: Purpose
    banks_in_scratch: bool
    may_use_scratch: bool = True
    lanes: int = WARP
    warps: int = 0  # zero if the launch decides
    size: tuple[int, int] | None = None  # of a dense game

    @property
    def most_threads(self) -> int:
        return _BLOCK_OF_SMALL_TEAMS if self.lanes < WARP else WARP * (self.warps or MOST_WARPS)

    @property
    def source(self) -> str:
        """The kernel's text. Of a user's game it holds only dense sizes and the count of tiers."""
        m, n = self.size or (1, 1)
        flags = {"kDense": self.size is not None, "kBanksInScratch": self.banks_in_scratch}
        flags["kMayUseScratch"] = self.may_use_scratch
        if self.purpose.call == "solve":
            flags |= {"kMayStartWarm": self.purpose.starts_warm, "kMayFlag": self.purpose.flags}
        numbers = {"kLanes": self.lanes, "kWarps": self.warps, "kMostThreads": self.most_threads}
        numbers["kTiers"] = self.purpose.tiers
        numbers |= {"kLenders": m, "kBorrowers": n, "kStride": _stride(n, self.lanes)}
        numbers |= {"kLenderCrew": _crew(n, self.lanes), "kBorrowerCrew": _crew(m, self.lanes)}
        lines = [
            f"using Real = {'double' if self.purpose.dtype == np.float64 else 'float'};",
            *(f"constexpr bool {name} = {str(flag).lower()};" for name, flag in flags.items()),
            *(f"constexpr int {name} = {number};" for name, number in numbers.items()),
        ]
        return "\n".join([*lines, f'#include "{self.purpose.call}.cu"\n'])


class Team(NamedTuple):
    """The threads and the memory for one game."""

    variant: Variant
    warps: int
    shared_bytes: int
    scratch_bytes: int

    @property
    def per_block(self) -> int:
        """How many teams a block holds."""
        return self.threads_of_block // (self.variant.lanes * self.warps)

    @property
    def threads_of_block(self) -> int:
        return _BLOCK_OF_SMALL_TEAMS if self.variant.lanes < WARP else WARP * self.warps

    @property
    def shared_bytes_of_block(self) -> int:
        return self.per_block * self.shared_bytes

    def blocks(self, games: int, card: Card) -> int:
        """A team for each game. With scratch memory, only as many as can run at once."""
        at_once = 2 * card.multiprocessors * MOST_WARPS // self.warps
        return min(-(-games // self.per_block), at_once if self.scratch_bytes else _MOST_BLOCKS)


def warps_for_network(links: int, dtype: np.dtype, card: Card) -> int:
    """The warps of a network's team. They follow from its links alone, which padding leaves."""
    links = _power_of_two(max(links, _LEAST_LINKS))
    return _warps(links * _NUMBERS_PER_LINK * dtype.itemsize, card)


def for_network(
    purpose: Purpose, size: tuple[int, int], pairs: int, warps: int, card: Card
) -> Team:
    memory = _Memory.of(purpose, size, pairs)
    shared, scratch, banks_in_scratch = memory.split(warps, card)
    return Team(Variant(purpose, banks_in_scratch), warps, shared, scratch)


def for_dense(purpose: Purpose, size: tuple[int, int], card: Card) -> Team:
    m, n = size
    lanes = min(_power_of_two(max(m, n, m * n / SLOTS, _LEAST_LANES)), WARP)
    memory = _Memory.of(purpose, size, m * _stride(n, lanes))
    warps = _warps(memory.banks + memory.shares, card) if lanes == WARP else 1
    shared, scratch, banks_in_scratch = memory.split(warps, card)
    if lanes < WARP:  # the teams of a warp then read different parts of a line
        shared += (lanes * purpose.dtype.itemsize - shared) % _LINE_BYTES
    variant = Variant(purpose, banks_in_scratch, scratch > 0, lanes, warps, size)
    return Team(variant, warps, shared, scratch)


class _Memory(NamedTuple):
    """The bytes of `workspace.cuh`."""

    per_warp: int
    banks: int  # with the links' responses, which every pass of the linear solve reads
    shares: int

    @classmethod
    def of(cls, purpose: Purpose, size: tuple[int, int], slots: int) -> "_Memory":
        each = purpose.dtype.itemsize
        per_lender = _PER_LENDER + (purpose.tiers > 0)
        banks = each * (per_lender * size[0] + _PER_BORROWER * size[1]) + _multiple(slots, 8)
        return cls(each * _PER_WARP, banks, each * slots if purpose.call == "solve" else 0)

    def split(self, warps: int, card: Card) -> tuple[int, int, bool]:
        """The bytes of shared and of scratch memory, and whether the banks are in the second."""
        shared, scratch = self.per_warp * warps + self.banks + self.shares, 0
        for part in (self.shares, self.banks):
            if shared > card.shared_bytes:
                shared, scratch = shared - part, scratch + part
        return shared, _multiple(scratch, _LINE_BYTES), scratch > self.shares


def _warps(team_bytes: int, card: Card) -> int:
    return min(_power_of_two(MOST_WARPS * team_bytes / card.shared_bytes), MOST_WARPS)


def _crew(links: int, lanes: int) -> int:
    return min(_power_of_two(links / SLOTS), lanes)


def _stride(borrowers: int, lanes: int) -> int:
    """The slots of a dense lender. As an odd multiple of its crew, they spread over a line."""
    crew = _crew(borrowers, lanes)
    return (-(-borrowers // crew) | 1) * crew


def _power_of_two(least: float) -> int:
    return 1 << (max(math.ceil(least), 1) - 1).bit_length()


def _multiple(least: int, of: int) -> int:
    return -(-least // of) * of
