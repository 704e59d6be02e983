"""Build the indices of a sparse layout from a list of links, on the host."""

from collections.abc import Callable

import numpy as np
from jax.typing import DTypeLike

from lendjax.arrays.lines import Lines
from lendjax.arrays.sparse import SLOTS, Bins, Sparse

_BIN = 32  # terms per bin of a two-stage sum; banks with over a thousand terms get more


def index(
    lender: np.ndarray,
    borrower: np.ndarray,
    size: tuple[int, int],
    dtype: DTypeLike,
    spare: Callable[[int], int] | None,
    several_lines: bool = False,
) -> Sparse:
    """Build the layout of these links, for `size` lenders and borrowers.

    `spare` rounds up the number of rows. With it, networks of similar size get equal shapes, and an
    array of pairs has an entry for every slot.
    """
    m, n = size
    degrees = np.bincount(lender, minlength=m)
    heights = -(-degrees // SLOTS)
    starts = np.concatenate([[0], np.cumsum(heights)])
    used = int(starts[-1])
    count = spare(used) if spare else max(used, 1)

    # Put every lender's first row first, then all second rows, and so on, and deal out the spare
    # slots in turn. A scatter is slow if it adds to the same place twice in a row.
    owners = np.repeat(np.arange(m), heights)
    order = np.argsort(np.arange(used) - starts[owners], kind="stable")
    rows, of_row = np.arange(count), np.arange(count) % m
    rows[order], of_row[:used] = np.arange(used), owners[order]

    rank = ranks_of(lender, degrees)
    slot = rank % SLOTS * count + rows[starts[lender] + rank // SLOTS]
    link, of_slot = np.full(SLOTS * count, -1), np.arange(SLOTS * count) % n
    link[slot], of_slot[slot] = np.arange(slot.size), borrower
    lines = _lines(lender * n + borrower, slot) if several_lines else None
    if spare:
        slot = np.concatenate([slot, np.flatnonzero(link < 0)])

    is_float32 = np.dtype(dtype) == np.float32
    terms = float(degrees.max(initial=1))
    link, of_slot = (flat.reshape(SLOTS, count) for flat in (link, of_slot))  # type: ignore[assignment]
    arrays: dict = {"lender": of_row, "borrower": of_slot, "link": link, "slot": slot}
    arrays |= {"rows": rows, "starts": starts}
    for name, ends in (("lender_of_link", lender), ("borrower_of_link", borrower)):
        arrays[name] = np.pad(ends, (0, slot.size - ends.size), constant_values=-1)
    return Sparse(
        **{name: array.astype(np.int32) for name, array in arrays.items()},
        roundings=np.asarray(4 + np.sqrt(min(terms, 256) if is_float32 else terms), dtype),  # type: ignore[arg-type]
        lender_bins=_bins(of_row, m) if is_float32 else None,
        borrower_bins=_bins(of_slot, n) if is_float32 else None,
        lenders=m,
        borrowers=n,
        widest=count if spare else int(heights.max(initial=1)),
        lines=lines,
    )


def ranks_of(owner: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """How many earlier entries have the same owner as each."""
    order, ranks = np.argsort(owner, kind="stable"), np.empty(owner.size, np.int64)
    ranks[order] = np.arange(owner.size) - np.repeat(np.cumsum(counts) - counts, counts)
    return ranks


def _lines(pairs: np.ndarray, slots: np.ndarray) -> Lines:
    """The lines of the pairs that repeat, from each link's number of a pair and its slot."""
    _, pair, counts = np.unique(pairs, return_inverse=True, return_counts=True)
    order = np.argsort(pair, kind="stable")
    order = order[counts[pair[order]] > 1]
    rank = ranks_of(pair, counts)[order]
    arrays = slots[order], rank, np.arange(order.size) - rank
    return Lines(*(array.astype(np.int32) for array in arrays), most=int(counts.max()))  # type: ignore[arg-type, misc]


def _bins(owner: np.ndarray, banks: int) -> Bins:
    flat = owner.ravel()
    counts = np.bincount(flat, minlength=banks)
    bins = -(-counts // np.maximum(np.sqrt(counts).astype(int), _BIN))
    of_term = (np.cumsum(bins) - bins)[flat] + ranks_of(flat, counts) % bins[flat]
    owners = np.arange(banks + flat.size // _BIN) % banks
    owners[: bins.sum()] = np.repeat(np.arange(banks), bins)
    return Bins(of_term.reshape(owner.shape).astype(np.int32), owners.astype(np.int32))  # type: ignore[arg-type]
