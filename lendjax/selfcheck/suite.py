"""Run every trial and check on one device."""

from collections.abc import Collection
from functools import partial
from typing import NamedTuple

import jax

from lendjax.devices.batching import default_device, first_device, platform_of
from lendjax.native import loader
from lendjax.native.cuda import gpu
from lendjax.progress import progress
from lendjax.selfcheck import accuracy, games
from lendjax.selfcheck.accuracy import Trial
from lendjax.selfcheck.checks import CHECKS, PROMISED, Workload, dense_batch, sparse_batch
from lendjax.selfcheck.timing import race
from lendjax.solvers.api import solve
from lendjax.solvers.base import Solver

# Pairs of banks in a default batch: enough to keep the device busy.
_CPU_PAIRS, _GPU_PAIRS = 2**20, 2**24
_MOST_GAMES = 2**17
_TIMED = {"dense frictions": dense_batch, "sparse frictions": sparse_batch}
_ROUNDS = 10


class Check(NamedTuple):
    check: str
    precision: str
    error: float


class Speed(NamedTuple):
    batch: str
    precision: str
    games_per_second: float


class Findings(NamedTuple):
    games: int
    trials: list[Trial]
    checks: list[Check]
    speeds: list[Speed]

    def passes(self, row: Trial | Check) -> bool:
        solved = not isinstance(row, Trial) or row.converged == self.games
        return solved and row.error <= PROMISED[row.precision]


def find_device(kind: str | None) -> jax.Device:
    try:
        return default_device() if kind is None else first_device(kind)
    except RuntimeError as error:
        if kind != "gpu":
            raise
        raise ValueError(
            "JAX finds no GPU. On Linux with an NVIDIA driver from 580 on, install the cuda extra: "
            'pip install ".[cuda]" in a clone. For an older driver, or a card before Turing such '
            f'as the V100, pip install "jax[cuda12]". JAX says: {error}'
        ) from None


def newtons_path(device: jax.Device) -> dict[str, str]:
    """What runs Newton's method on `device`, and why."""
    if platform_of(device) != "cpu":
        if gpu.state():
            return {"path": "the CUDA kernel", "path_reason": "it is on"}
        return {"path": "pure JAX", "path_reason": "the CUDA kernel is off"}
    instructions, reason = loader.state()
    path = "pure JAX" if instructions is None else f"the compiled kernel ({instructions})"
    return {"path": path, "path_reason": reason}


def default_games(device: jax.Device, size: int) -> int:
    pairs = _CPU_PAIRS if device.platform == "cpu" else _GPU_PAIRS
    return min(max(pairs // size**2, 1), _MOST_GAMES)


def run(
    device: jax.Device,
    count: int,
    size: int,
    solvers: Collection[Solver],
    *,
    ladder: bool = False,
    timed: bool = False,
) -> Findings:
    """The findings for `count` games with `size` banks on each side.

    `ladder` is as in `accuracy.study`. With `timed`, the games with frictions are timed too.
    """
    found, fields = Findings(count, [], [], []), games.draw(count, size, frictions=False)
    parts = len(PROMISED) * (len(solvers) + len(CHECKS))
    with progress("Benchmarking", parts) as advance, jax.default_device(device):
        for precision in PROMISED:
            with jax.enable_x64(precision == "float64"):
                game, work = games.as_game(fields, precision), Workload(count, size, precision)
                for solver in solvers:
                    found.trials.extend(accuracy.study(game, solver, ladder=ladder))
                    advance(1)
                for name, check in CHECKS.items():
                    found.checks.append(Check(name, precision, check(work)))
                    advance(1)
                if timed:
                    found.speeds.extend(_speeds(work))
    return found


def _speeds(work: Workload) -> list[Speed]:
    entries = {name: partial(solve, make(work), throw=False) for name, make in _TIMED.items()}
    timed = race(entries, _ROUNDS, seconds=1)
    return [Speed(name, work.precision, work.games / x.seconds) for name, x in timed.items()]
