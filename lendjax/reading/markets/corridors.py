"""Dated floors and ceilings, from one file or several."""

from contextlib import suppress

import pandas as pd

from lendjax.reading.cells.documents import Document
from lendjax.reading.cells.headers import NoHeader
from lendjax.reading.markets import long, wide
from lendjax.reading.markets.series import NOT_A_LEVEL, Request
from lendjax.text import counted, tell

_NAMES = {
    "floor": ("floor", "r_min", "deposit facility", "dfr", "dfedtarl", "lower limit"),
    "ceiling": ("ceiling", "r_max", "marginal lending facility", "mlfr", "dfedtaru", "upper limit"),
    "rate": ("policy rate", "policy repo rate", "bank rate", "key rate", "target rate", "rate"),
}


def read_corridors(
    documents: list[Document], spreads: tuple | None, asked: pd.DatetimeIndex | None
) -> pd.DataFrame:
    """The `r_min` and `r_max` in force on each day `asked`, by default each day of the files."""
    roles = ("floor", "ceiling") if spreads is None else ("rate",)
    wanted = {r: documents[0].wanted(r, _NAMES[r], partial=True, unless=NOT_A_LEVEL) for r in roles}
    found = [_read(document, Request(wanted, len(documents) > 1, asked)) for document in documents]
    source = " with ".join(document.name for document in documents)
    sides = [_joined(source, role, [own[role] for own in found if role in own]) for role in roles]
    (low, high), (below, above) = (sides[0], sides[-1]), spreads or (0, 0)
    columns = {"r_min": low["rate"] + below, "r_max": high["rate"] + above, "place": low["place"]}
    ends = pd.DataFrame(columns).sort_index().ffill().dropna()
    if ends.empty:
        raise ValueError(f"{source} has no row with both a floor and a ceiling.")
    if asked is not None:
        first, last = ends.index[0], min(side["rate"].last_valid_index() for side in sides)
        if (day := asked.min()) < first:
            raise ValueError(f"{source} starts on {first:%F}, so it has no corridor for {day:%F}.")
        if (day := asked.max()) > last:
            years = (day.toordinal() - last.toordinal()) // 365
            gap = f", over {counted(years, 'year')} before {day:%F}" if years else ""
            tell(f"{source} ends on {last:%F}{gap}; its last corridor is used after that.")
        ends = ends.iloc[ends.index.searchsorted(asked, side="right") - 1]
    for day, (floor, ceiling, place) in ends[ends["r_min"] >= ends["r_max"]].iterrows():
        problem = f"the floor {floor:g} is not below the ceiling {ceiling:g} on {day:%F}"
        raise ValueError(f"{place}: {problem}. Are the columns swapped?")
    return ends[["r_min", "r_max"]]


def _read(document: Document, request: Request) -> dict[str, pd.DataFrame]:
    with suppress(NoHeader):
        return long.read(document, request, guess=False)
    try:
        return wide.read(wide.named_rates(document, request), request)
    except NoHeader:
        with suppress(ValueError):
            return long.read(document, request, guess=True)
        if "rate" in request.wanted and "rate" not in document.context.named:
            with suppress(NoHeader):
                return wide.read(wide.only_rates(document), request)
        raise


def _joined(source: str, role: str, pieces: list[pd.DataFrame]) -> pd.DataFrame:
    """One series by day, from the files that have a part of it."""
    if not pieces:
        raise ValueError(f"{source}: no file has the {role}. Name its column with `{role}`.")
    rates = pd.concat(pieces).drop_duplicates(["day", "rate"])
    given = rates.dropna()
    for place in given["place"][given["day"].duplicated()]:
        raise ValueError(f"{place}: its date is repeated with other rates. Keep one row.")
    return pd.concat([given, rates]).drop_duplicates("day").set_index("day").sort_index()
