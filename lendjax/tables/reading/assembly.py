"""Give banks and links their places in the arrays of a game."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from lendjax.model.links import Links, codes, decoded
from lendjax.tables.markets import require_room
from lendjax.tables.reading.banks import Banks
from lendjax.tables.reading.links import SIDES, Lines
from lendjax.text import printable

# A link costs about as much time as this many pairs of a matrix.
_PAIRS_PER_LINK = 10
_SMALL = 2048  # pairs, up to which a matrix is always quicker


@dataclass(frozen=True)
class Sides:
    """The lenders and the borrowers, each with its market's `batch`, its `place` and `amount`."""

    lenders: pd.DataFrame
    borrowers: pd.DataFrame
    markets: pd.Index
    both: pd.DataFrame  # the banks that have a budget and a demand
    gross: bool
    banks: Banks

    @classmethod
    def of(cls, banks: Banks, gross: bool) -> "Sides":
        listed = banks.listed.copy()
        listed["batch"], markets = pd.factorize(listed["market"])
        budgets, demands = listed["budget"], listed["demand"]
        amounts = (budgets, demands) if gross else (budgets - demands, demands - budgets)
        sides = [
            listed.assign(amount=amount.to_numpy())[amount.to_numpy() > 0] for amount in amounts
        ]
        lenders, borrowers = (
            s.assign(place=s.groupby("batch").cumcount().to_numpy()) for s in sides
        )
        idle = np.bincount(borrowers["batch"], minlength=len(markets)) == 0
        for name in markets[idle][:1] if len(markets) else [""]:
            where = f' in the market "{printable(name)}"' if name else ""
            raise ValueError(
                f"{banks.table.source}: no bank{where} has a {'' if gross else 'net '}demand, so "
                "there is no market to solve. Borrowers have a demand above their budget, or a "
                "negative position."
            )
        return cls(
            lenders,
            borrowers,
            markets,
            listed[((budgets > 0) & (demands > 0)).to_numpy()],
            gross,
            banks,
        )

    @property
    def shape(self) -> tuple[int, int, int]:
        """The markets, and the most lenders and borrowers of any."""
        m, n = (
            int(s["place"].to_numpy().max(initial=0)) + 1 for s in (self.lenders, self.borrowers)
        )
        return len(self.markets), m, n

    def amounts(self) -> dict[str, np.ndarray]:
        count, m, n = self.shape
        fields = {"budgets": np.zeros((count, m)), "demands": np.zeros((count, n))}
        for values, side in zip(fields.values(), (self.lenders, self.borrowers), strict=True):
            values[side["batch"], side["place"]] = side["amount"]
        return fields

    def names(self, side: pd.DataFrame) -> list[list[str]]:
        ordered = side.sort_values("batch", kind="stable")["bank"].to_numpy()
        stops = np.cumsum(np.bincount(side["batch"], minlength=len(self.markets)))
        return [part.tolist() for part in np.split(ordered, stops[:-1])]

    def netted(self) -> list[int]:
        return (
            np.bincount(self.both["batch"], minlength=len(self.markets)) * (not self.gross)
        ).tolist()

    def placed(self, pairs: pd.DataFrame) -> pd.DataFrame:
        """Those of the pairs that can trade, with their `batch` and their banks' places.

        Without a market of its own, a pair holds in every market that has its two banks.
        """
        for side, members in zip(SIDES, (self.lenders, self.borrowers), strict=True):
            members = members[["market", "batch", "bank", "place"]]
            pairs = pairs.merge(members.rename(columns={"bank": side, "place": f"{side} place"}))
        return pairs


def frictions(sides: Sides, lines: Lines | None, games: int, sparse: bool | None) -> dict:
    """The `limits`, `costs` and `links` of the game. `sparse=None` picks the faster layout."""
    count, m, n = sides.shape
    selves = _at(
        sides.placed(
            sides.both[["market"]].assign(
                lender=sides.both["bank"].array, borrower=sides.both["bank"].array
            )
        )
    )
    if lines is None and not selves[0].size:
        return {}
    placed = None if lines is None else _usable(sides, lines)
    if placed is not None and "limits" in placed:
        pairs, places = np.unique(codes(*_at(placed)[1:]), return_inverse=True)
        if sparse or (sparse is None and m * n > max(_PAIRS_PER_LINK * pairs.size, _SMALL)):
            require_room(games * pairs.size, "links, counting each market's")
            at = placed["batch"].to_numpy(), places
            return _filled(placed, (count, pairs.size), at) | {"links": decoded(pairs)}
    require_pairs(games * m * n)
    fields = {} if placed is None else _filled(placed, (count, m, n), _at(placed))
    if "limits" not in fields and selves[0].size:
        fields["limits"] = np.full((count, m, n), np.inf)
        fields["limits"][selves] = 0
    if not sparse:
        return fields
    i, j = np.nonzero(fields["limits"].any(axis=0) if "limits" in fields else np.ones((m, n)))
    return {name: values[:, i, j] for name, values in fields.items()} | {"links": Links(i, j)}


def require_pairs(count: int) -> None:
    require_room(count, "pairs of a lender and a borrower, with frictions")


def _at(placed: pd.DataFrame) -> tuple[np.ndarray, ...]:
    return tuple(placed[name].to_numpy(int) for name in ("batch", "lender place", "borrower place"))


def _filled(placed: pd.DataFrame, shape: tuple[int, ...], at: tuple) -> dict[str, np.ndarray]:
    fields = {name: np.zeros(shape) for name in ("limits", "costs") if name in placed}
    for name, values in fields.items():
        values[at] = placed[name].to_numpy()
    return fields


def _usable(sides: Sides, lines: Lines) -> pd.DataFrame:
    """The links that can trade, with a note on each kind that cannot."""
    pairs = lines.pairs.assign(order=np.arange(len(lines.pairs)))
    own = pairs["lender"] == pairs["borrower"]
    placed = sides.placed(pairs[~own.to_numpy()])
    idle = ~pairs["order"].isin(placed["order"]) & ~own.to_numpy()
    netted = pd.Series(False, pairs.index)
    if idle.any() and len(sides.both) and not sides.gross:
        restored = Sides.of(sides.banks, gross=True).placed(pairs[idle.to_numpy()])
        netted = pairs["order"].isin(restored["order"])
    share = f"{netted.mean() if len(pairs) else 0:.0%} of all"
    lines.table.note(netted, f"removed by netting, {share}; `gross` keeps them", "link")
    lines.table.note(
        idle & ~netted.to_numpy(),
        "not used: the lender has no budget, or the borrower no demand",
        "link",
    )
    lines.table.note(own, "not used: no bank lends to itself", "link")
    return placed
