"""Number, change, split and name the `Markets` that tables are made from."""

from collections import Counter
from dataclasses import replace

import numpy as np

from lendjax.model.game import Game, fields_of, size_of
from lendjax.model.links import Links
from lendjax.model.named import Markets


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
    cuts |= {"quotas": np.s_[:m], "premiums": np.s_[:m], "stigma": np.s_[:n]}
    game = Game(**{name: value[cuts.get(name, ())] for name, value in fields.items()}, links=links)
    names = markets.names[index] if isinstance(markets.names, list) else None
    netted = np.take(markets.netted, index).item()
    idle = None if markets.idle is None else markets.idle[index]
    return Markets(
        game, lenders, borrowers, None, netted, unit=markets.unit, names=names, idle=idle
    )


def own_places(markets: Markets) -> np.ndarray:
    """Each lender's place among the borrowers of one market, or −1."""
    places = {name: place for place, name in enumerate(markets.borrowers)}
    return np.array([places.get(name, -1) for name in markets.lenders], int)
