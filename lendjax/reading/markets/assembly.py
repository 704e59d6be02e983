"""Give banks and links their places in the arrays of a game."""

import numpy as np
import pandas as pd

from lendjax.model.inputs.networks import occurrences
from lendjax.model.links import Links, codes, decoded
from lendjax.model.named import require_room
from lendjax.reading.markets.banks import Listing
from lendjax.text import quoted

PAIRS = "pairs of a lender and a borrower, with frictions"
_PAIRS_PER_LINK = 10  # a link costs about as much time as this many pairs of a matrix
_SMALL = 2048  # pairs, up to which a matrix is always quicker


class Sides:
    """The tables of lenders and of borrowers, each with `batch`, `place` and `amount`.

    `batch` is the index of a bank's market, and `place` is its index on its side of that market.
    """

    def __init__(self, banks: Listing, gross: bool) -> None:
        listed, self.banks = banks.rows.copy(), banks
        listed["batch"], self.markets = pd.factorize(listed["market"])
        overlap = listed[["budget", "demand"]].min(axis=1) * (not gross)
        self.lenders = _side(listed, listed["budget"] - overlap)
        self.borrowers = _side(listed, listed["demand"] - overlap)
        self.netted = (overlap > 0).groupby(listed["batch"]).sum().tolist()
        for name in self.markets.difference(self.borrowers["market"]) if len(listed) else [""]:
            where = f" in the market {quoted([name])}" if name else ""
            raise ValueError(
                f"{banks.table.source}: no bank{where} has a {'' if gross else 'net '}demand. "
                "Borrowers have a demand above their budget, or a negative position."
            )
        m, n = (max(side["place"], default=0) + 1 for side in (self.lenders, self.borrowers))
        self.shape = len(self.markets), m, n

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

    def labels(self) -> list[dict[str, str]]:
        """For each market, the labels of its lenders and borrowers by their names."""
        members = pd.concat([self.lenders, self.borrowers]).groupby("batch")
        return [dict(zip(rows["bank"], rows["label"], strict=True)) for _, rows in members]

    def placed(self, pairs: pd.DataFrame) -> pd.DataFrame:
        """Those of the pairs that can trade, with their `batch` and their banks' places.

        Without a market of its own, a pair holds in every market that has its two banks.
        """
        for side, members in (("lender", self.lenders), ("borrower", self.borrowers)):
            members = members[["market", "batch", "bank", "place"]]
            pairs = pairs.merge(members.rename(columns={"bank": side, "place": f"{side} place"}))
        return pairs


def _side(listed: pd.DataFrame, amounts: pd.Series) -> pd.DataFrame:
    members = listed.assign(amount=amounts)[amounts > 0]
    return members.assign(place=members.groupby("batch").cumcount())


def frictions(sides: Sides, lines: Listing | None, games: int, sparse: bool | None) -> dict:
    """The `limits`, `costs` and `links` of the game. `sparse=None` picks the faster layout."""
    count, m, n = sides.shape
    both = sides.lenders.merge(sides.borrowers, on=["batch", "bank"])
    if lines is None and both.empty:
        return {}
    placed = None if lines is None else _usable(sides, lines)
    if placed is not None and "limits" in placed:
        links, places = _network(placed)
        is_quicker = sparse is None and m * n > max(_PAIRS_PER_LINK * len(links), _SMALL)
        if sparse or is_quicker or links.several_lines:
            require_room(games * len(links), "links, counting each market's")
            at = placed["batch"].to_numpy(), places
            return _filled(placed, (count, len(links)), at) | {"links": links}
    require_room(games * m * n, PAIRS)
    fields = {} if placed is None else _filled(placed, (count, m, n), _at(placed))
    if "limits" not in fields and len(both):
        fields["limits"] = np.full((count, m, n), np.inf)
        fields["limits"][both["batch"], both["place_x"], both["place_y"]] = 0
    if not sparse:
        return fields
    i, j = np.nonzero(fields["limits"].any(axis=0) if "limits" in fields else np.ones((m, n)))
    return {name: values[:, i, j] for name, values in fields.items()} | {"links": Links(i, j)}


def _network(placed: pd.DataFrame) -> tuple[Links, np.ndarray]:
    """The links of all markets together, and the index of each row among them."""
    batch, lenders, borrowers = _at(placed)
    pairs, pair = np.unique(codes(lenders, borrowers), return_inverse=True)
    if pairs.size == pair.size:  # the usual list needs no further sorting
        return decoded(pairs), pair
    line = occurrences(batch * pairs.size + pair)
    counts = np.zeros(pairs.size, int)
    np.maximum.at(counts, pair, line + 1)
    return decoded(np.repeat(pairs, counts)), (np.cumsum(counts) - counts)[pair] + line


def _at(placed: pd.DataFrame) -> tuple[np.ndarray, ...]:
    return tuple(placed[name].to_numpy(int) for name in ("batch", "lender place", "borrower place"))


def _filled(placed: pd.DataFrame, shape: tuple[int, ...], at: tuple) -> dict[str, np.ndarray]:
    fields = {name: np.zeros(shape) for name in ("limits", "costs") if name in placed}
    for name, values in fields.items():
        values[at] = placed[name].to_numpy()
    return fields


def _usable(sides: Sides, lines: Listing) -> pd.DataFrame:
    """The links that can trade, with a note on each kind that cannot."""
    pairs, table = lines.rows.assign(order=np.arange(len(lines.rows))), lines.table
    own = pairs["lender"] == pairs["borrower"]
    table.note(own, "not used: no bank lends to itself", "link")
    placed = sides.placed(pairs[~own])
    idle = ~pairs["order"].isin(placed["order"]) & ~own
    if idle.any() and any(sides.netted):
        netted = pairs["order"].isin(Sides(sides.banks, gross=True).placed(pairs[idle])["order"])
        why = f"removed by netting, {netted.mean():.0%} of all; `gross` keeps them"
        table.note(netted, why, "link")
        idle &= ~netted
    table.note(idle, "not used: the lender has no budget, or the borrower no demand", "link")
    return placed
