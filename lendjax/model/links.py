"""Who may lend to whom."""

import hashlib
from functools import partial
from typing import NoReturn

import jax
import numpy as np
from numpy.typing import ArrayLike

from lendjax.arrays.tracing import is_traced
from lendjax.model import checks
from lendjax.model.inputs import labels
from lendjax.pickles import pickled_in
from lendjax.text import counted

_MOST_BANKS = 2**31 - 1


@pickled_in("lendjax")
class Links:
    """The pairs of a lender and a borrower that may trade, as indices in any order.

    A network is a fixed part of a game, like its shapes: a batch shares one, and `jax.vmap` and
    `jax.grad` pass over it. Two are equal if they list the same pairs in the same order.

    Args:
        lenders: Each link's lender.
        borrowers: Each link's borrower.
        several_lines: Whether a pair may repeat. Each of its links is then a credit line with a
            cost and a limit of its own, and the lender fills the cheapest first. As an attribute,
            it says whether any pair does repeat.

    Raises:
        ValueError: If a pair is repeated without `several_lines`, or an index is negative or
            fractional.

    >>> import lendjax as lj
    >>> links = lj.Links(lenders=[0, 0, 2], borrowers=[0, 1, 1])
    >>> len(links), links.lenders.tolist()
    (3, [0, 0, 2])
    """

    lenders: np.ndarray
    borrowers: np.ndarray
    several_lines: bool
    _digest: bytes

    def __init__(
        self, lenders: ArrayLike, borrowers: ArrayLike, *, several_lines: bool = False
    ) -> None:
        given = {"lenders": lenders, "borrowers": borrowers}
        given = labels.aligned(given, dict.fromkeys(given, ("links",)))
        i, j = (_indices(name, value) for name, value in given.items())
        if i.size != j.size:
            raise ValueError(
                f"Each link has a lender and a borrower, but there are {i.size:,} lenders "
                f"and {j.size:,} borrowers."
            )
        pairs = codes(i, j)
        ordered = np.sort(pairs)
        repeated = ordered[1:] == ordered[:-1]
        if repeated.any() and not several_lines:
            first, second = np.flatnonzero(pairs == ordered[1:][repeated][0])[:2]
            raise ValueError(
                f"The pair ({i[first]}, {j[first]}) of lender {i[first]} and borrower {j[first]} "
                f"is repeated: it is link {first} and link {second}. List each pair once, or pass "
                "several_lines=True if these are lines with their own costs and limits."
            )
        digest = hashlib.sha256(pairs.tobytes()).digest()
        vars(self).update(
            lenders=i, borrowers=j, several_lines=bool(repeated.any()), _digest=digest
        )

    def __len__(self) -> int:
        return self.lenders.size

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Links) and self._digest == other._digest

    def __hash__(self) -> int:
        return hash(self._digest)

    def __setattr__(self, name: str, value: object) -> NoReturn:
        raise AttributeError("Links cannot be changed. Make new ones.")

    def __reduce__(self) -> tuple:
        return partial(Links, several_lines=True), (self.lenders, self.borrowers)

    def __repr__(self) -> str:
        kind = "line" if self.several_lines else "pair"
        return f"Links({counted(len(self), kind)}, {self._digest[:4].hex()})"

    def _require_within(self, size: tuple[int, int]) -> None:
        for side, count in zip(("lenders", "borrowers"), size, strict=True):
            if (indices := getattr(self, side)).max(initial=0) >= count:
                wanted = f"below the number of {side}, {count}"
                checks.require(f"links.{side}", indices, indices < count, wanted)


def codes(lenders: np.ndarray, borrowers: np.ndarray) -> np.ndarray:
    """One integer for each pair."""
    return lenders.astype(np.int64) << 32 | borrowers


def decoded(pairs: np.ndarray) -> Links:
    """The links whose `codes` are `pairs`."""
    return Links(pairs >> 32, pairs & (2**32 - 1), several_lines=True)


def _indices(name: str, value: ArrayLike) -> np.ndarray:
    if is_traced(value):
        raise ValueError(
            f"{name} of Links must be known before tracing. Build the network outside jit, and "
            "close links inside it with limits of zero."
        )
    try:
        raw = np.asarray(jax.device_get(value))
        raw = raw.astype(float) if raw.dtype == object else raw
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a list of indices: {error}") from None
    if raw.ndim != 1 or raw.dtype.kind not in "iuf" or np.ma.is_masked(value):
        raise ValueError(
            f"{name} must be a flat list of indices, but has shape {raw.shape} and type "
            f"{raw.dtype}. For names, use pandas.Index.get_indexer or lendjax.tables.read."
        )
    whole = (raw >= 0) & (raw < _MOST_BANKS) & (raw == np.floor(raw))
    checks.require(name, raw, whole, "whole numbers from 0 on")
    indices = raw.astype(np.int64)
    indices.flags.writeable = False
    return indices
