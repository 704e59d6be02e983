"""The commands' wall times, each from a new process."""

import itertools
import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

from benchmarks import games
from lendjax.selfcheck.timing import once, race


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
        command = "-m", "lendjax", *small
        caches = map(str, itertools.count())
        entries = {
            "cold": lambda: _run(folder, next(caches), *command),
            "cached": partial(_run, folder, "small", *command),
            "imports": partial(_run, folder, "small", "-c", "import jax, pandas"),
        }
        cold, cached, imports = (x.seconds for x in race(entries, 1 if quick else 4, 20).values())
        found = {
            "`lendjax solve` of a small network": f"{cold:.1f} s, or {cold / imports:.1f} × "
            f"importing JAX and pandas; with its cache, {cached:.1f} s"
        }
        if quick or not games.FDIC_LINKS.exists():
            return found
        options = [f"--{name.replace('_', '-')}={v}" for name, v in games.FDIC_OPTIONS.items()]
        for name, *more in (
            ["solve"],
            ["stress"],
            ["stress", "--beyond=2.6"],
            ["design", "--target=2.5"],
            ["exits"],
            ["networks", "--draws=200"],
        ):
            links = [] if name == "networks" else ["--links", games.FDIC_LINKS]
            line = "-m", "lendjax", name, games.FDIC, *options, *links, *more
            peak, seconds = once(partial(_run, folder, "".join([name, *more]), *line))
            title = f"`lendjax {' '.join([name, *more])}` of the banking system"
            found[title] = f"{seconds:.1f} s; {peak / 1e9:.2f} GB"
    return found
