"""A game together with the names behind its axes."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from lendjax.model.game import Game
from lendjax.pickles import pickled_in

if TYPE_CHECKING:
    import pandas as pd

MOST_PAIRS = 10**8


@pickled_in("lendjax.tables")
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
        idle: The banks that have nothing to lend or borrow; in a batch, one list per market.

    >>> import pandas as pd
    >>> import lendjax as lj
    >>> banks = pd.DataFrame({"bank": ["A", "B", "C"], "position": [10, 1, -6]})
    >>> markets = lj.tables.read(banks, r_min=1, r_max=4)
    >>> dict(zip(markets.lenders, markets.game.budgets.tolist()))
    {'A': 10.0, 'B': 1.0}
    """

    game: Game
    lenders: list = field(repr=False)
    borrowers: list = field(repr=False)
    labels: list[str] | None
    netted: int | list[int]
    history: "pd.Series | None" = field(default=None, repr=False)
    summary: tuple[str, ...] = field(default=(), repr=False)
    unit: str | None = None
    names: dict[str, str] | list[dict[str, str]] | None = field(default=None, repr=False)
    idle: list | None = field(default=None, repr=False)


def require_room(count: int, what: str, remedy: str = "Solve a part at a time.") -> None:
    """Refuse a problem that would exhaust a machine's memory."""
    if count > MOST_PAIRS:
        raise ValueError(f"There are {count:,} {what}. The limit is {MOST_PAIRS:,}. {remedy}")
