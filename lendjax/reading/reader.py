"""`read`: join the tables of banks, links and corridors into a `Game` that knows its names."""

import datetime
from collections.abc import Mapping, Sequence
from typing import Literal

import numpy as np
import pandas as pd

from lendjax.model.game import Game
from lendjax.model.named import Markets, require_room
from lendjax.reading import options
from lendjax.reading.cells import dates
from lendjax.reading.cells.documents import Document
from lendjax.reading.formats.sources import Source
from lendjax.reading.markets import assembly, money, remuneration, witnesses
from lendjax.reading.markets.banks import Listing, read_banks
from lendjax.reading.markets.corridors import read_corridors
from lendjax.reading.markets.exposures import read_exposures
from lendjax.reading.markets.inferred import inferred_game
from lendjax.reading.markets.links import read_links
from lendjax.text import quoted, suggestion


def read(
    banks: Source | None = None,
    *,
    r_min: float | str | None = None,
    r_max: float | str | None = None,
    corridor: Source | Sequence[Source] | None = None,
    date: str | datetime.date | None = None,
    links: Source | None = None,
    several_lines: bool = False,
    exposures: Source | None = None,
    headroom: float | None = None,
    matrix: bool = False,
    gross: bool = False,
    sparse: bool | None = False,
    id: str | None = None,
    label: str | None = None,
    budget: str | None = None,
    demand: str | None = None,
    position: str | None = None,
    own_floor: str | None = None,
    quota: str | Sequence[str] | None = None,
    quota_rate: str | Sequence[str] | None = None,
    stigma: str | None = None,
    by: str | None = None,
    lender: str | None = None,
    borrower: str | None = None,
    limit: str | None = None,
    cost: str | None = None,
    amount: str | None = None,
    loan_rate: str | None = None,
    floor: str | None = None,
    ceiling: str | None = None,
    rate: str | None = None,
    spreads: str | Sequence[float | str] | None = None,
    ignore: str | Sequence[str] = (),
    keep: str | Sequence[str] = (),
    drop: str | Sequence[str] = (),
    unit: str | Sequence[str] | Mapping[str, str] = (),
    decimal: Literal["point", "comma"] | None = None,
    date_order: Literal["dmy", "mdy", "ymd"] | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
) -> Markets:
    """Read a market from files or DataFrames.

    Whatever is skipped or assumed is reported as a `UserWarning`, and `Markets.summary` says what
    was taken. A column goes by its header in any letter case, or as `"column 3"`.

    Args:
        banks: A table of banks: a path or a DataFrame, as are the other tables.
        r_min: The corridor's floor in percent, as a number or as text such as `"240bp"`.
        r_max: Its ceiling.
        corridor: In place of those two, a table of dated floors and ceilings, or a list of such
            tables.
        date: The day whose corridor holds. Without one, each of the table's corridors gives a
            market, unless `by` is a column of dates.
        links: A list of limits and costs by lender and borrower, or a matrix of limits.
        several_lines: Whether a pair that `links` repeats has a credit line for each row.
        exposures: Who lent how much to whom, as a list or a matrix, in place of `banks` and
            `links`.
        headroom: Each limit over its exposure. The default is 1, or no bound with `loan_rate`.
        matrix: Whether `exposures` is a matrix, for a table that could also be a list.
        gross: Whether a bank may both lend and borrow. By default its two sides are netted.
        sparse: Whether a game with frictions gets `links` in place of matrices. `None` picks the
            faster. A game in which a pair has several lines always gets them.
        id: The column of the banks' names; by default, `bank`.
        label: A column of names to show, which may repeat.
        budget: The column of cash to lend; by default, `budget`.
        demand: The column of cash needed; by default, `demand`.
        position: In place of those two, a column of net positions in which lenders are positive.
        own_floor: The column of rates that lenders earn in place of the floor.
        quota: The column of cash that earns its own rate, or a column for each tier.
        quota_rate: The column of that rate, or a column for each tier.
        stigma: The column of how far above the ceiling a borrower would go.
        by: A column, each of whose values is a market of the batch.
        lender: The column of lenders in `links` or `exposures`; by default, `lender`.
        borrower: The column of borrowers there; by default, `borrower`.
        limit: The column of credit lines in `links`; by default, `limit`.
        cost: The column of costs in `links`, as rates; by default, `cost`.
        amount: The column of amounts in `exposures`; by default, `amount`.
        loan_rate: The column of the exposures' rates. Demands and costs are then inferred.
        floor: The column or series of `corridor` that holds the floor.
        ceiling: The one that holds the ceiling.
        rate: The one that holds the policy rate, for `spreads`.
        spreads: What to add to the policy rate for the floor and the ceiling, as in `"-25bp,25bp"`.
        ignore: Columns to leave out.
        keep: Rows that are banks, although they may look like totals.
        drop: Rows that are not banks. Their links go with them.
        unit: Units that outrank those in the files, as in `{"cost": "bp"}` or `"limit=EUR mn"`.
        decimal: The decimal mark, `"point"` or `"comma"`, if no cell shows it.
        date_order: `"dmy"`, `"mdy"` or `"ymd"`, if the dates allow several.
        encoding: The code page of files that are not in Unicode, such as `"cp1250"`.
        sheet: The sheet to read, if several of a workbook's sheets fit.

    Raises:
        ValueError: With the file, row and column of anything wrong or ambiguous.

    >>> import pandas as pd
    >>> import lendjax as lj
    >>> banks = pd.DataFrame({"bank": ["A", "B", "C"], "position": [10, 1, -6]})
    >>> market = lj.tables.read(banks, r_min=1, r_max="400bp")
    >>> market.lenders, market.borrowers
    (['A', 'B'], ['C'])
    """
    context, lines = options.checked(locals()), None
    if corridor is None:
        floors, ceilings = options.as_rate("`r_min`", r_min), options.as_rate("`r_max`", r_max)
        rates = pd.DataFrame({"r_min": [floors], "r_max": [ceilings]})
    if exposures is not None:
        document = Document(exposures, "exposures", context)
        listed, lines = read_exposures(document, headroom)
    else:
        listed = read_banks(Document(banks, "banks", context))
    sides = assembly.Sides(listed, gross or exposures is not None)
    labels, history, summary = (list(sides.markets) if by else None), None, context.summary
    earlier_rates = len(context.rates)
    if corridor is not None:
        sources = corridor if isinstance(corridor, list | tuple) else [corridor]
        documents = [Document(source, "corridor", context) for source in sources]
        days = _days(date, listed, date_order)
        around = None if spreads is None else options.as_spreads(spreads)
        rates = read_corridors(documents, around, days)
        if days is None and loan_rate:
            raise ValueError("`loan_rate` needs the corridor of the loans' day. Give a `date`.")
        if days is None:
            changes = (rates != rates.shift()).any(axis=1).rename_axis("date")
            history, rates = changes.cumsum() - 1, rates[changes]
            labels = list(rates.index.strftime("%Y-%m-%d"))
    widths = rates["r_max"] - rates["r_min"]
    width = widths.median()
    witnesses.check_corridor(rates["r_min"].median(), width, context.rates[earlier_rates:])

    count, m, n = sides.shape
    games = max(count, len(rates))
    require_room(games * (m + n), "banks, counting each market at the size of the largest")
    framework = remuneration.fields(sides, *(np.resize(x, games) for x in (rates["r_min"], widths)))
    if links is not None:
        if sparse is False and not several_lines:
            require_room(games * m * n, assembly.PAIRS)
        lines = read_links(Document(links, "links", context), listed)
        witnesses.check_links(lines.rows, listed.rows, width, context)
    for name in context.units.keys() - {c.given for c in (*context.amounts, *context.rates)}:
        raise ValueError(f"`unit` names {quoted([name])}, but no such column of numbers is read.")
    for name in {*context.keep, *context.drop} - context.met if exposures is None else ():
        guess = suggestion(name, listed.rows["bank"])
        raise ValueError(f"No table has a row {quoted([name])} to keep or drop.{guess}")
    summary += [f"Amounts are in {common}."] if (common := money.label(context)) else []
    summary += [f"Ignored as asked: {quoted(context.ignore)}."] if context.ignore else []
    fields: dict = sides.amounts() | assembly.frictions(sides, lines, games, sparse)
    network = fields.pop("links", None)
    fields |= {name: rates[name].to_numpy() for name in ("r_min", "r_max")}
    if framework and network is None:
        require_room(games * m * n, assembly.PAIRS)
    fields |= framework
    about: dict = {name: each * (games // count) for name, each in sides.names().items()}
    if labels is None:
        fields, about = ({name: each[0] for name, each in x.items()} for x in (fields, about))
    fields["links"] = network
    game = inferred_game(sides, fields, headroom) if loan_rate else Game(**fields)
    game = game.sparse() if sparse and game.has_frictions else game
    stated = str(common) if common.currency or (common.scale or 1) != 1 else None
    about |= {"labels": labels, "history": history, "summary": tuple(dict.fromkeys(summary))}
    return Markets(game, unit=stated, **about)


def _days(date: object, banks: Listing, order: str | None) -> pd.DatetimeIndex | None:
    """The day that was asked for, or else each market's own; `None` for a whole history."""
    if date is not None:
        return dates.one_date(date, order)
    if "market" not in banks.table.headers:
        return None
    hint = ", or pick one corridor for all markets with `date`"
    days = dates.spans(banks.table, "market", hint=hint)["last"]
    by_market = days.groupby(banks.table.text["market"]).first()
    return pd.DatetimeIndex(by_market[banks.rows["market"].unique()])
