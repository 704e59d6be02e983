"""Give banks and links their places in the arrays of a game."""

import numpy as np
import pandas as pd

from lendjax.model.links import codes, decoded
from lendjax.model.named import require_room
from lendjax.reading.markets.banks import SIDES, Listing
from lendjax.text import quoted

PAIRS = "pairs of a lender and a borrower, with frictions"
_PLACES = ["batch", "lender place", "borrower place"]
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
            hint = "Borrowers have a demand above their budget, or a negative position."
            banks.table.refuse(f"no bank{where} has a {'' if gross else 'net '}demand. {hint}")
        m, n = (max(side["place"], default=0) + 1 for side in (self.lenders, self.borrowers))
        self.shape = len(self.markets), m, n

    def amounts(self) -> dict[str, np.ndarray]:
        count, m, n = self.shape
        fields = {"budgets": np.zeros((count, m)), "demands": np.zeros((count, n))}
        for values, side in zip(fields.values(), (self.lenders, self.borrowers), strict=True):
            values[side["batch"], side["place"]] = side["amount"]
        return fields

    def names(self) -> dict[str, list]:
        """The fields of `Markets` that tell of the banks, each with an entry for every market."""
        fields = {"netted": self.netted}
        for name, side in ("lenders", self.lenders), ("borrowers", self.borrowers):
            ordered = side.sort_values("batch", kind="stable")["bank"].to_numpy()
            stops = np.cumsum(np.bincount(side["batch"], minlength=len(self.markets)))
            fields[name] = [part.tolist() for part in np.split(ordered, stops[:-1])]
        listed = self.banks.rows
        idle = listed.drop(self.lenders.index.union(self.borrowers.index))
        by_market = idle.groupby("market")["bank"].agg(list)
        fields["idle"] = [by_market.get(market, []) for market in self.markets]
        if "label" in self.lenders:
            members = pd.concat([self.lenders, self.borrowers]).set_index("bank")
            fields["names"] = [labels.to_dict() for _, labels in members.groupby("batch")["label"]]
        return fields

    def placed(self, pairs: pd.DataFrame) -> pd.DataFrame:
        """Those of the pairs that can trade, with their `batch` and their banks' places.

        Without a market of its own, a pair holds in every market that has its two banks.
        """
        for side, members in zip(SIDES, (self.lenders, self.borrowers), strict=True):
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
    placed = pd.DataFrame(columns=_PLACES) if lines is None else _usable(sides, lines)
    batch, lenders, borrowers = placed[_PLACES].to_numpy(int).T
    if "limits" in placed:
        by_link = placed.assign(pair=codes(lenders, borrowers)).groupby(["pair", "line"])
        links = decoded(by_link["pair"].first().to_numpy())
        is_quicker = sparse is None and m * n > max(_PAIRS_PER_LINK * len(links), _SMALL)
        if sparse or is_quicker or links.several_lines:
            require_room(games * len(links), "links, counting each market's")
            at = batch, by_link.ngroup()
            return _filled(placed, (count, len(links)), at) | {"links": links}
    require_room(games * m * n, PAIRS)
    fields = _filled(placed, sides.shape, (batch, lenders, borrowers))
    if "limits" not in fields and len(both):
        fields["limits"] = np.full(sides.shape, np.inf)
        fields["limits"][both["batch"], both["place_x"], both["place_y"]] = 0
    return fields


def _filled(placed: pd.DataFrame, shape: tuple[int, ...], at: tuple) -> dict[str, np.ndarray]:
    fields = {name: np.zeros(shape) for name in ("limits", "costs", "loans") if name in placed}
    for name, values in fields.items():
        values[at] = placed[name].to_numpy()
    return fields


def _usable(sides: Sides, lines: Listing) -> pd.DataFrame:
    """The links that can trade, with a note on each kind that cannot."""
    pairs, table = lines.rows.assign(order=np.arange(len(lines.rows))), lines.table
    several = "several_lines" in table.context.named
    pairs["line"] = pairs.groupby([*pairs.filter(["market", *SIDES])]).cumcount() if several else 0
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
