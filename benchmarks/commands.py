"""The commands' wall times, each from a new process."""

import math
import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

from benchmarks import games
from lendjax.benchmark.timing import once, race


def _run(folder: str, cache: str, *arguments: object) -> int:
    """The peak memory, in bytes."""
    process = subprocess.Popen(
        [sys.executable, *map(str, arguments)],
        cwd=folder,
        env=os.environ
        | {"XDG_CACHE_HOME": str(Path(folder, cache)), "PYTHONPATH": str(games.ROOT)},
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
    )
    _, status, use = os.wait4(process.pid, 0)
    assert not status, arguments
    return 1024 * use.ru_maxrss


def wall_times(quick: bool) -> dict[str, str]:
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "banks.csv").write_text("bank,position\nA,10\nB,2\nC,-6\nD,-14\n")
        Path(folder, "links.csv").write_text("lender,borrower,limit\nA,C,3\nA,D,5\nB,D,9\n")
        small = ["solve", "banks.csv", "--links", "links.csv", "--r-min", 1, "--r-max", 4]
        entries = {
            "command": partial(_run, folder, "small", "-m", "lendjax", *small),
            "imports": partial(_run, folder, "small", "-c", "import jax, pandas"),
        }
        command, imports = race(entries, 1 if quick else 4, 20).values()
        found = {
            "`lendjax solve` of a small network": f"{command.first_call:.1f} s; again, "
            f"{command.seconds:.1f} s, or {command.seconds / imports.seconds:.1f} × importing JAX "
            "and pandas"
        }
        if quick or not games.FDIC_LINKS.exists():
            return found
        options = [f"--{name.replace('_', '-')}={v}" for name, v in games.FDIC_OPTIONS.items()]
        before = math.nan
        for name, *more in (
            ["solve"],
            ["stress", "--draws=2000"],
            ["design", "--draws=2000", "--target=2.5", "--widths=60bp", "--liquidity=1"],
            ["stress", "--draws=4000", "--beyond=2.75"],
            ["exits"],
            ["networks", "--draws=200"],
        ):
            links = [] if name == "networks" else ["--links", games.FDIC_LINKS]
            line = "-m", "lendjax", name, games.FDIC, *options, *links, *more
            peak, seconds = once(partial(_run, folder, "".join([name, *more]), *line))
            title = f"`lendjax {' '.join([name, *more])}` of the banking system"
            found[title] = f"{seconds:.1f} s; {peak / 1e9:.2f} GB"
            if name == "design":
                found[title] += f"; {seconds / before:.2f} × the time of `stress`"
            before = seconds
    return found
