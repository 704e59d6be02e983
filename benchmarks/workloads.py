"""The work on which installations are compared. Any release can run it.

It reads one name a line, does that work once, and prints the seconds a game.
"""

import resource
import sys
from collections.abc import Callable
from functools import cache, partial

import jax

import lendjax as lj
from benchmarks.games import as_game, banking_system, draw, drawn, network, shocked
from lendjax.selfcheck.timing import once

Work = tuple[Callable[[], object], int]  # and how many games it solves


def _dense(size: int, count: int) -> lj.Game:
    return as_game(draw(count, size, frictions=True))


def _one_dense() -> lj.Game:
    return as_game({name: x[0] for name, x in draw(1, 32, frictions=True).items()})


def _system(count: int | None = None) -> lj.Game:
    game = banking_system(quick=False)[1]
    return game if count is None else shocked(game, count)


def _solving(make: Callable[..., lj.Game], *arguments: object, how: Callable = lj.solve) -> Work:
    game = make(*arguments)
    return partial(how, game), game.r_min.size


_in_jit = partial(_solving, how=jax.jit(lj.solve))
_gradient = partial(_solving, how=jax.jit(jax.grad(lambda game: lj.market_rate(game).sum())))
_SIZES = {4: 16_000, 8: 8000, 16: 1000, 32: 400, 128: 20}  # and the games of a batch
REPEATED = {
    "banking system": partial(_solving, _system),
    "banking system, in a batch": partial(_solving, _system, 64),
    "200 banks, in a batch": partial(_solving, drawn, 100, "usual", 200),
    "chain": partial(_solving, drawn, 1500, "chain"),
    "hubs": partial(_solving, drawn, 1500, "hubs"),
    "banking system, in jit": partial(_in_jit, _system),
    "chain, in jit": partial(_in_jit, drawn, 1500, "chain"),
    "hubs, in jit": partial(_in_jit, drawn, 1500, "hubs"),
    **{f"{k} × {k}": partial(_solving, _dense, k, count) for k, count in _SIZES.items()},
    "gradient, banking system, in a batch": partial(_gradient, _system, 64),
    "gradient, 200 banks, in a batch": partial(_gradient, drawn, 100, "usual", 200),
}
FIRST = {
    "the first solve": partial(_solving, _one_dense),
    "a further shape": partial(_solving, drawn, 100),
    "the first gradient": partial(_solving, _one_dense, how=jax.grad(lj.market_rate)),
    "a network's first gradient": partial(_solving, drawn, 100, how=jax.grad(lj.market_rate)),
}
_FOR_A_CARD = {
    "2,000 games of 8 × 8": (_dense, 8, 2000),
    "8 × 8": (_dense, 8, 2**18),
    "32 × 32": (_dense, 32, 2**14),
    "200 banks": (drawn, 100, "usual", 2**14),
    "banking system": (_system, 2**10),
}


def _rounded(precision: str, make: Callable[..., lj.Game], *arguments: object) -> lj.Game:
    return jax.tree.map(lambda x: x.astype(precision), make(*arguments))


ON_A_GPU = {
    f"{name}, {precision}": partial(_in_jit, _rounded, precision, *recipe)
    for name, recipe in _FOR_A_CARD.items()
    for precision in ("float32", "float64")
}
INSIDE_JIT = {"inside jit": partial(_in_jit, drawn, 100, "usual", 2000)}


def _large() -> lj.Game:
    links, fields = network(80_000, 20_000, degree=7.5)
    return as_game(fields, links=links)


@cache
def _work(name: str) -> Work:
    large = {"100,000 banks": partial(_solving, _large)}
    return (REPEATED | FIRST | ON_A_GPU | INSIDE_JIT | large)[name]()


if __name__ == "__main__":
    for line in sys.stdin:
        work, games = _work(line.strip())
        seconds = once(work)[1] / games
        print(seconds, 1024 * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss, flush=True)
