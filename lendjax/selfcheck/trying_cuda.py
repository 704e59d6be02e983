"""Check and time the CUDA kernel in a process of its own, so that a fault ends only that one."""

import json
import os
import signal
import subprocess
import sys
import warnings
from importlib.metadata import entry_points
from typing import NamedTuple

from lendjax.devices import paths
from lendjax.native.cuda import gpu
from lendjax.selfcheck import suite
from lendjax.selfcheck.accuracy import Trial
from lendjax.selfcheck.suite import Check, Findings, Speed
from lendjax.solvers.newton import Newton

_COMMAND = sys.executable, "-P", "-m", __name__
_SECONDS = 900  # a kernel that hangs is a fault too
_REFUSED = 3  # the exit status after a refusal


class Verdict(NamedTuple):
    findings: Findings | None  # `None` after a fault
    fault: str | None = None
    refused: bool = False  # then pure JAX takes the kernel's place, so no answer is at risk


def may_run() -> bool:
    """Whether there may be a card. JAX is not started, since some cards serve one process only."""
    return paths.chosen() == "emulate" or bool(entry_points(group="jax_plugins"))


def run(count: int | None, size: int) -> Verdict:
    """The kernel's findings, for `count` games or else the default number."""
    setting = "emulate" if paths.chosen() == "emulate" else "cuda"
    variables = os.environ | {paths.VARIABLE: setting, "LENDJAX_NO_CACHE": "1"}
    command = [*_COMMAND, str(count or 0), str(size)]
    try:
        ended = subprocess.run(
            command, env=variables, capture_output=True, errors="replace", timeout=_SECONDS
        )
    except subprocess.TimeoutExpired:
        return Verdict(None, f"it did not finish within {_SECONDS} s")
    if ended.returncode:
        said = ended.stderr.strip().splitlines()[-1:]
        killed = [signal.strsignal(-ended.returncode) or "killed"] if ended.returncode < 0 else []
        fault = ": ".join(killed + said) or f"exit status {ended.returncode}"
        return Verdict(None, fault, refused=ended.returncode == _REFUSED)
    games, trials, checks, speeds = json.loads(ended.stdout.splitlines()[-1])
    rows = [Trial(*x) for x in trials], [Check(*x) for x in checks], [Speed(*x) for x in speeds]
    return Verdict(Findings(games, *rows))


def _main(count: int, size: int) -> None:
    warnings.simplefilter("error", gpu.FallbackWarning)  # pure JAX must not pass for the kernel
    try:
        device = suite.find_device(None if paths.chosen() == "emulate" else "gpu")
        count = count or suite.default_games(device, size)
        print(json.dumps(suite.run(device, count, size, [Newton()], timed=True)))
    except Exception as error:
        print(*str(error).split(), file=sys.stderr)
        sys.exit(_REFUSED if isinstance(error, gpu.FallbackWarning) else 1)


if __name__ == "__main__":
    _main(*map(int, sys.argv[1:]))
