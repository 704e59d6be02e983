"""Time several installations of lendjax against each other, such as two releases.

    python -m benchmarks.compare old=old/bin/python new=python "pure=env LENDJAX_NATIVE=0 python"

Each is a name and a command that starts Python. They take turns on the same cores, and each one's
best time counts. A cell gives that time for a game, and how many times faster it is than the first.
"""

import argparse
import os
import shlex
import subprocess
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from benchmarks import games, report
from benchmarks.workloads import FIRST, ON_A_GPU, REPEATED

# The clone comes last on the path, so that each installation imports its own lendjax.
_CHILD = f"""
import runpy, sys
sys.path.append({str(games.ROOT)!r})
runpy.run_module("benchmarks.workloads", run_name="__main__")
"""
_LEAST_ROUNDS = 5


@contextmanager
def _started(commands: list[str], cores: int) -> Iterator[list[subprocess.Popen]]:
    chosen = ",".join(map(str, sorted(os.sched_getaffinity(0))[:cores]))
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    lines = (["taskset", "-c", chosen, *shlex.split(x), "-P", "-c", _CHILD] for x in commands)
    variables = os.environ | {"JAX_ENABLE_X64": "1", "XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
    with ExitStack() as stack:
        yield [stack.enter_context(subprocess.Popen(x, env=variables, **pipes)) for x in lines]


def _ask(process: subprocess.Popen, name: str) -> tuple[float, float]:
    """The seconds a game, and the process's peak memory in bytes."""
    print(name, file=process.stdin, flush=True)
    seconds, peak = map(float, process.stdout.readline().split())
    return seconds, peak


def _best(processes: list[subprocess.Popen], name: str, seconds: float) -> list[float]:
    """A turn is two calls, since the first finds the processor's cache full of the others' data."""
    rounds = [[_ask(process, name)[0] for process in processes]]
    end = time.monotonic() + seconds
    while len(rounds) <= _LEAST_ROUNDS or time.monotonic() < end:
        rounds.append([min(_ask(process, name)[0] for _ in range(2)) for process in processes])
    return [min(times) for times in zip(*rounds, strict=True)]


def _cells(times: list[float]) -> list[str]:
    return [f"{report.duration(seconds)} ({times[0] / seconds:.1f} ×)" for seconds in times]


def _rows(commands: list[str], seconds: float, only: str, gpu: bool) -> Iterator[list[str]]:
    with _started(commands, 1) as processes:
        for name in (name for name in (ON_A_GPU if gpu else REPEATED) if only in name):
            yield [name, *_cells(_best(processes, name, seconds))]
    if only or gpu:
        return
    firsts = []
    for command in commands:  # one after another, so that none is slowed by another's imports
        with _started([command], 2) as (process,):
            firsts.append([_ask(process, name)[0] for name in FIRST])
    for name, times in zip(FIRST, zip(*firsts, strict=True), strict=True):
        yield [name, *_cells(list(times))]
    with _started(commands, 1) as one, _started(commands, 2) as two:
        times = _best([*one, *two], "inside jit", 2 * seconds)
    gains = (a / b for a, b in zip(times[: len(one)], times[len(one) :], strict=True))
    yield ["two cores over one, inside `jit`", *(f"{gain:.2f} ×" for gain in gains)]
    with _started(commands, 2) as processes:
        peaks = [_ask(process, "100,000 banks")[1] for process in processes]
    yield ["memory at 100,000 banks", *(f"{peak / 1e9:.2f} GB" for peak in peaks)]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.compare", description=__doc__)
    parser.add_argument("installations", nargs="+", metavar="NAME=COMMAND")
    parser.add_argument("--seconds", type=float, default=4, help="for each row")
    parser.add_argument("--only", default="", help="the repeated work whose name has this text")
    parser.add_argument("--gpu", action="store_true", help="batches that fill a card instead")
    options = parser.parse_args()
    names, commands = zip(*(text.split("=", 1) for text in options.installations), strict=True)
    rows = _rows(list(commands), options.seconds, options.only, options.gpu)
    print(report.table(["work", *names], rows))


if __name__ == "__main__":
    main()
