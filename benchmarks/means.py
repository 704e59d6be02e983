"""What it costs to differentiate an ensemble. Each function runs in a process of its own."""

import resource
from collections.abc import Callable
from functools import partial

import jax

import lendjax as lj
from benchmarks import games
from lendjax.selfcheck.timing import once, race


def _loss(count: int) -> Callable[[lj.Game, float], jax.Array]:
    """Not linear in the means, so its gradient needs their values first."""

    def loss(game: lj.Game, volatility: float) -> jax.Array:
        means = lj.expect(partial(lj.Shocks(volatility), game), count, key=jax.random.key(0))
        return means["market_rate"] ** 2 + means["volume"] ** 2

    return loss


def _game(size: int, frictions: bool) -> lj.Game:
    return games.as_game(games.draw(1, size, frictions=frictions))[0]


def gradient_cost(quick: bool) -> dict[str, float]:
    """The time with the gradient by every field and the volatility, over that without."""
    links, fields = games.network(100, 100)
    markets = {
        "8 × 8 without frictions": (_game(8, False), 200_000),
        "32 × 32 with": (_game(32, True), 3000),
        "200 banks": (lj.Game(r_min=0, r_max=1, links=links, **fields), 600),
    }
    ratios = {}
    for name, (game, count) in list(markets.items())[: 1 if quick else None]:
        loss = _loss(10 if quick else count)
        entries = {"value": loss, "both": jax.value_and_grad(loss, (0, 1))}
        timed = race({k: partial(jax.jit(f), game, 0.2) for k, f in entries.items()}, 12)
        ratios[name] = timed["both"].seconds / timed["value"].seconds
    return ratios


def large_gradient(quick: bool) -> dict:
    count = 1000 if quick else 10_000_000
    both = jax.jit(jax.value_and_grad(_loss(count), (0, 1)))
    seconds = once(partial(both, _game(8, False), 0.2))[1]
    peak = 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return {"games": count, "seconds": seconds, "bytes": peak}
