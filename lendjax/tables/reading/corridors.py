"""Dated floors and ceilings, from one file or several."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from lendjax.sheets.headers import NoHeader
from lendjax.sheets.sheet import tell
from lendjax.sheets.sources import Document
from lendjax.tables.reading import long, series, wide
from lendjax.tables.reading.series import Request, Series
from lendjax.text import counted

_NAMES = {
    "floor": ("floor", "r_min", "deposit facility", "dfr", "dfedtarl", "lower limit"),
    "ceiling": (
        *("ceiling", "r_max", "marginal lending facility", "mlfr", "dfedtaru", "upper limit"),
    ),
    "rate": ("policy rate", "bank rate", "key rate", "target rate", "rate"),
}


@dataclass(frozen=True)
class Corridors:
    source: str
    ends: pd.DataFrame  # `r_min` and `r_max`, by day in rising order
    places: pd.DataFrame  # for messages: the `piece` and the `row` of each day's floor
    pieces: list[Series]
    known_until: pd.Timestamp
    summary: list[str]

    def in_force(self, days: pd.DatetimeIndex) -> pd.DataFrame:
        """The latest corridor on or before each day."""
        known = self.ends.index
        if days.min() < known[0]:
            raise ValueError(
                f"{self.source} starts on {known[0]:%Y-%m-%d}, so it has no corridor for "
                f"{days.min():%Y-%m-%d}."
            )
        if days.max() > self.known_until:
            tell(
                f"{self.source} ends on {self.known_until:%Y-%m-%d}; its last corridor is used "
                "after that."
            )
        ends = self.ends.iloc[known.searchsorted(days, side="right") - 1]
        if (crossed := ends["r_min"] >= ends["r_max"]).any():
            day = crossed.idxmax()
            (low, high), (piece, row) = self.ends.loc[day], self.places.loc[day].astype(int)
            _, table, role, _ = self.pieces[piece]
            problem = f"the floor {low:g} is not below the ceiling {high:g} on {day:%Y-%m-%d}"
            table.fail(row, role, f"{problem}. Are the columns swapped?")
        if others := int((self.ends["r_min"] >= self.ends["r_max"]).sum()):
            tell(f"{self.source}: {counted(others, 'other day')} with no room in the corridor.")
        return ends


def read_corridors(
    documents: Sequence[Document],
    spreads: tuple[float, float] | None,
    asked: pd.DatetimeIndex | None,
) -> Corridors:
    """A cell may be unreadable if it is in force on none of the days `asked`, by default all."""
    roles = ("floor", "ceiling") if spreads is None else ("rate",)
    wanted = {
        role: documents[0].wanted(role, _NAMES[role], partial=True, unless=series.NOT_A_LEVEL)
        for role in roles
    }
    found = [_read(document, Request(wanted, len(documents) > 1, asked)) for document in documents]
    source = " with ".join(document.name for document in documents)
    pieces = {role: [own[role] for own, _ in found if role in own] for role in roles}
    for role in (role for role in roles if not pieces[role]):
        raise ValueError(f"{source}: no file has the {role}. Name its column with `{role}`.")
    sides = [_joined(pieces[role]) for role in roles]
    days = sides[0].index.union(sides[-1].index)
    low, high = (side.reindex(days) for side in (sides[0], sides[-1]))
    below, above = spreads or (0, 0)
    ends = pd.DataFrame({"r_min": low["rate"] + below, "r_max": high["rate"] + above}).ffill()
    early = ends.isna().any(axis=1)
    if early.all():
        raise ValueError(f"{source} has no row with both a floor and a ceiling.")
    for own, _ in found:
        _note_gaps(list(own.values()), days[~early][0])
    places = low[["piece", "row"]].where(low["rate"].notna()).ffill()
    until = min(side.index[-1] for side in sides)
    summary = [said for _, said in found]
    return Corridors(source, ends[~early], places[~early], pieces[roles[0]], until, summary)


def _read(document: Document, request: Request) -> tuple[dict[str, Series], str]:
    try:
        table = document.table([partial(long.places, request)], ["value"], rest=True)
    except NoHeader:
        return wide.read(document, request)
    return long.read(table, request)


def _joined(pieces: list[Series]) -> pd.DataFrame:
    """One series by day, with the `piece` and `row` that each `rate` came from."""
    parts = [piece.rates.reset_index(names="row").assign(piece=k) for k, piece in enumerate(pieces)]
    rates = pd.concat(parts).drop_duplicates(["day", "rate"]).sort_values("day", kind="stable")
    given = rates.dropna()  # two files may disagree
    for _, again in given[given["day"].duplicated()].head(1).iterrows():
        table = pieces[again["piece"]].table
        dating = next(iter(table.headers))
        table.reject(
            table.rows([again["row"]]), dating, "is repeated with other rates. Keep one row."
        )
    rates = pd.concat([given, rates]).drop_duplicates("day")
    return rates.set_index(pd.DatetimeIndex(rates.pop("day"))).sort_index()


def _note_gaps(own: list[Series], start: pd.Timestamp) -> None:
    rates, table = pd.concat([piece.rates for piece in own]), own[0].table
    early = (rates["day"] < start).groupby(level=0).any()
    gaps = rates["rate"].isna().groupby(level=0).any()
    table.note(early, "left out, as no corridor is known yet")
    table.note(gaps & ~early, "without a floor or a ceiling, for which the last one holds")


def periods(ends: pd.DataFrame) -> np.ndarray:
    """For each day, the number of the stretch of days with one corridor that it falls in."""
    return (ends != ends.shift()).any(axis=1).cumsum().to_numpy() - 1
