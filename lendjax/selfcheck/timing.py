"""Time several pieces of work against each other."""

import time
from collections.abc import Callable, Container, Mapping
from dataclasses import dataclass
from typing import Any

import jax


@dataclass(frozen=True)
class Timed:
    result: Any
    seconds: float
    first_call: float


def once(work: Callable[[], object]) -> tuple[Any, float]:
    start = time.perf_counter()
    result = jax.block_until_ready(work())
    return result, time.perf_counter() - start


def race(
    entries: Mapping[str, Callable[[], object]],
    rounds: int,
    seconds: float = 3,
    warmed: Container[str] | None = None,
) -> dict[str, Timed]:
    """The best time of each entry. They take turns, so a busy spell slows them all alike.

    An entry stops once it has used `seconds`. The first call of an entry in `warmed` includes
    compilation, and is not counted. By default, that holds for all entries.
    """
    firsts = {name: once(work) for name, work in entries.items()}
    times = {
        name: [] if warmed is None or name in warmed else [first]
        for name, (_, first) in firsts.items()
    }
    for _ in range(rounds):
        for name, work in entries.items():
            if sum(times[name]) < seconds:
                times[name].append(once(work)[1])
    return {name: Timed(r, min(times[name]), first) for name, (r, first) in firsts.items()}
