"""Join the fields of games of any sizes and networks into those of one batch."""

import numpy as np
from jaxtyping import Array

from lendjax.model import checks
from lendjax.model.inputs import networks
from lendjax.model.inputs.numbers import precision_of
from lendjax.model.links import Links

_ABSENT = dict.fromkeys(checks.FIELDS, 0.0) | {"limits": np.inf}


def stack(
    games: list[dict[str, Array]], owned: list[Links], batch: tuple[int, ...]
) -> tuple[dict, Links | None]:
    """The fields and links of the batch. `owned` has each game's links, or is empty if dense."""
    sizes = [(np.shape(game["budgets"])[-1], np.shape(game["demands"])[-1]) for game in games]
    m, n = np.max(sizes, axis=0).tolist()
    dtype, xp = precision_of(games), networks.library(games)
    links, places = networks.union(owned) if owned else (None, [])
    tiers = list(map(checks.tier_count, games))

    def widened(name: str, index: int) -> Array | np.ndarray:
        size = sizes[index]
        own, whole = {
            "budgets": (size[:1], (m,)),
            **dict.fromkeys(("demands", "stigma"), (size[1:], (n,))),
            **dict.fromkeys(checks.TIERS, ((size[0], tiers[index]), (m, max(tiers)))),
            **dict.fromkeys(checks.FRICTIONS, ((len(owned[index]),) if owned else size, (m, n))),
        }.get(name, ((), ()))
        value = xp.asarray(games[index].get(name, _ABSENT[name]), dtype)
        value = xp.broadcast_to(value, batch + own)
        if links is not None and name in checks.FRICTIONS:
            return networks.scattered(value, places[index], len(links))
        widths = [(0, 0)] * len(batch) + [(0, b - a) for a, b in zip(own, whole, strict=True)]
        return xp.pad(value, widths) if own else value

    names = {name for game in games for name in game}
    if links is not None and any(len(own) < len(links) for own in places):
        names.add("limits")
    return {name: xp.stack([widened(name, k) for k in range(len(games))]) for name in names}, links
