"""Join games of any sizes and networks into one batch."""

import numpy as np
from jaxtyping import Array

from lendjax.devices.placement import beside
from lendjax.model import checks, networks
from lendjax.model.game import Game, pairs_of, size_of
from lendjax.model.inputs import precision_of


def stack(games: list[Game]) -> Game:
    if not games or not all(isinstance(game, Game) for game in games):
        raise ValueError("Game.stack needs a list of at least one Game.")
    if len(batches := {game.batch_shape for game in games}) > 1:
        raise ValueError(f"Stacked games must share one batch shape, but have {batches}.")
    (batch,) = batches
    m, n = np.max([size_of(game) for game in games], axis=0).tolist()
    dtype, xp = precision_of(games), networks.library(games)
    links = None
    places: list[np.ndarray] = []
    if any(game.links is not None for game in games):
        games = [game.sparse() for game in games]
        links, places = networks.union([game.links for game in games if game.links is not None])

    def widened(name: str, index: int) -> Array | np.ndarray:
        game = games[index]
        own, whole = {
            "budgets": (size_of(game)[:1], (m,)),
            "demands": (size_of(game)[1:], (n,)),
            **dict.fromkeys(checks.FRICTIONS, (pairs_of(game), (m, n))),
        }.get(name, ((), ()))
        value = getattr(game, name)
        value = xp.asarray({"costs": 0, "limits": np.inf}[name] if value is None else value, dtype)
        value = xp.broadcast_to(value, batch + own)
        if links is not None and name in checks.FRICTIONS:
            return networks.scattered(value, places[index], len(links))
        widths = [(0, 0)] * len(batch) + [(0, b - a) for a, b in zip(own, whole, strict=True)]
        return xp.pad(value, widths) if own else value

    names = {name for name in checks.FIELDS for game in games if getattr(game, name) is not None}
    if links is not None and any(len(own) < len(links) for own in places):
        names.add("limits")
    fields = {name: xp.stack([widened(name, k) for k in range(len(games))]) for name in names}
    return beside(Game(**fields, links=links), games)
