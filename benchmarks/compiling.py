"""Time how long several installations take to compile for an A100, with no card.

    python -m benchmarks.compiling old=old/bin/python "new=env LENDJAX_NATIVE=cuda python"

Each needs JAX's CUDA plug-in. Every timing is from a new process with no cache, and includes
tracing and NVRTC. The installations take turns, and each one's best time counts.
"""

import argparse
import json
import os
import shlex
import subprocess
import time

import jax

import lendjax as lj
from benchmarks import a100, games, report

# The clone comes last on the path, so that each installation imports its own lendjax.
_CHILD = f"""
import sys
sys.path.append({str(games.ROOT)!r})
from benchmarks.compiling import measure
measure(*sys.argv[1:])
"""
_BATCHES = {"8 × 8": 2**18, "32 × 32": 2**14, "200 banks": 2**14}
_WORK = {
    "`solve`": lambda game: lj.solve(game),
    "gradient": jax.grad(lambda game: lj.market_rate(game).sum()),
}


def measure(market: str, work: str, precision: str) -> None:
    """Print the seconds, the launches and the loops."""
    jax.config.update("jax_enable_x64", precision == "float64")
    links, fields = games.network(100, 100, count=1)
    if "×" in market:
        links, fields = None, games.draw(1, int(market.split()[0]), frictions=True)
    game = games.as_game(fields, precision, links)
    a100.compiled(lambda x: x + 1, game.r_min)  # starts the compiler, and `solve` is imported
    assert lj.solve and lj.market_rate
    start = time.perf_counter()
    program = a100.compiled(_WORK[work], game, _BATCHES[market])
    print(json.dumps([time.perf_counter() - start, *a100.launches_and_loops(program)]))


def _row(commands: list[str], rounds: int, *case: str) -> list[str]:
    variables = {"JAX_PLATFORMS": "cpu", "JAX_SKIP_CUDA_CONSTRAINTS_CHECK": "1"}
    variables |= os.environ | {"LENDJAX_NO_CACHE": "1"}

    def once(command: str) -> list:
        line = [*shlex.split(command), "-P", "-c", _CHILD, *case]
        return json.loads(subprocess.check_output(line, env=variables))

    runs = [[once(command) for command in commands] for _ in range(rounds)]
    best = [min(own) for own in zip(*runs, strict=True)]
    cells = (
        f"{s:.1f} s ({best[0][0] / s:.1f} ×); {kernels}; {loops}" for s, kernels, loops in best
    )
    return [*case, *cells]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.compiling", description=__doc__)
    parser.add_argument("installations", nargs="+", metavar="NAME=COMMAND")
    parser.add_argument("--rounds", type=int, default=2)
    parser.add_argument("--precision", choices=["float32", "float64"], default="float32")
    options = parser.parse_args()
    names, commands = zip(*(text.split("=", 1) for text in options.installations), strict=True)
    cases = [(market, work, options.precision) for work in _WORK for market in _BATCHES]
    rows = (_row(list(commands), options.rounds, *case) for case in cases)
    print("Cells give the seconds, the kernels in the program, and its loops and branches.\n")
    print(report.table(["games", "work", "precision", *names], rows))


if __name__ == "__main__":
    main()
