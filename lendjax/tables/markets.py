"""A game together with the names behind its axes."""

from collections import Counter
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from lendjax.model.game import Game, fields_of, size_of
from lendjax.model.links import Links

MOST_PAIRS = 10**8


@dataclass(frozen=True)
class Markets:
    """One market, or a batch of them, with the names behind the game's axes.

    Attributes:
        game: The game. It has one batch axis if `labels` is not `None`.
        lenders: The names along the game's lender axis, in the table's order; in a batch, one list
            per market. Places beyond a market's names are padding.
        borrowers: The same for borrowers.
        labels: Each market's value in the `by` column. For a history of corridors, the first day
            of each stretch with one corridor.
        netted: How many banks had both a budget and a demand; in a batch, one count per market.
        history: For a history of corridors, the place in the batch of every date in the file.
        summary: What was taken from each table, a line each.
        unit: The unit of all amounts, such as `"EUR mn"`, if one was read.
        names: If a `label` column was read, each bank's label; in a batch, one dict per market.
    """

    game: Game
    lenders: list = field(repr=False)
    borrowers: list = field(repr=False)
    labels: list[str] | None
    netted: int | list[int]
    history: pd.Series | None = field(default=None, repr=False)
    summary: tuple[str, ...] = field(default=(), repr=False)
    unit: str | None = None
    names: dict[str, str] | list[dict[str, str]] | None = field(default=None, repr=False)


def numbered(game: Game) -> Markets:
    """Wrap `game` as `Markets`, with indices as the names of its banks and markets."""
    if len(game.batch_shape) > 1:
        raise ValueError(f"Tables take one batch axis at most, not the shape {game.batch_shape}.")
    lenders, borrowers = (list(range(count)) for count in size_of(game))
    if not game.batch_shape:
        return Markets(game, lenders, borrowers, None, 0)
    count = len(game)
    return Markets(game, [lenders] * count, [borrowers] * count, list(range(count)), [0] * count)  # type: ignore[arg-type]


def with_game(markets: Markets, game: Game) -> Markets:
    """The names of `markets` on a changed game of the same banks."""
    old, new = ((x.batch_shape, *size_of(x)) for x in (markets.game, game))
    if old != new:
        shape = "the batch shape {}, {:,} lenders and {:,} borrowers".format
        raise ValueError(
            f"The changed game must keep {shape(*old)}, but has {shape(*new)}. To remove a bank, "
            "set its budget or its demand to zero."
        )
    return replace(markets, game=game)


def shown_names(markets: Markets) -> dict[str, str]:
    """What to call each bank of one market: its label, with its name too if the label repeats."""
    if not isinstance(labels := markets.names, dict):
        return {bank: bank for bank in (*markets.lenders, *markets.borrowers)}
    counts = Counter(labels.values())
    return {bank: x if counts[x] == 1 else f"{x} ({bank})" for bank, x in labels.items()}


def require_room(count: int, what: str, remedy: str = "Solve a part at a time.") -> None:
    """Refuse a problem that would exhaust a machine's memory."""
    if count > MOST_PAIRS:
        raise ValueError(f"There are {count:,} {what}. The limit is {MOST_PAIRS:,}. {remedy}")


def pick(markets: Markets, index: int) -> Markets:
    """One market of a batch, without its padding."""
    lenders, borrowers = markets.lenders[index], markets.borrowers[index]
    m, n, links = max(len(lenders), 1), len(borrowers), markets.game.links
    fields = {name: np.asarray(value)[index] for name, value in fields_of(markets.game).items()}
    pairs: tuple = np.s_[:m, :n]
    if links is not None:
        pairs = ((links.lenders < m) & (links.borrowers < n) & (fields.get("limits", 1) > 0),)
        links = Links(links.lenders[pairs], links.borrowers[pairs], several_lines=True)
    cuts = {"budgets": np.s_[:m], "demands": np.s_[:n], "costs": pairs, "limits": pairs}
    game = Game(**{name: value[cuts.get(name, ())] for name, value in fields.items()}, links=links)
    names = markets.names[index] if isinstance(markets.names, list) else None
    netted = np.take(markets.netted, index).item()
    return Markets(game, lenders, borrowers, None, netted, unit=markets.unit, names=names)


def own_places(markets: Markets) -> np.ndarray:
    """Each lender's place among the borrowers of one market, or −1."""
    places = {name: place for place, name in enumerate(markets.borrowers)}
    return np.array([places.get(name, -1) for name in markets.lenders], int)
