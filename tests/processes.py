"""Run code in a fresh interpreter, for what cannot be set twice in one."""

import os
import subprocess
import sys
import textwrap
from pathlib import Path

ROOT = Path(__file__).parents[1]


def start(code, *arguments, **variables):
    if "JAX_NUM_CPU_DEVICES" in variables:  # JAX would prefer a card to them
        variables["JAX_PLATFORMS"] = "cpu"
    return subprocess.Popen(
        [sys.executable, "-c", textwrap.dedent(code), *map(str, arguments)],
        cwd=ROOT,
        env=os.environ | variables,
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
    )


def finish(process):
    try:
        out, errors = process.communicate(timeout=300)
    finally:
        process.kill()
    assert process.returncode == 0, errors
    return out


def run(code, *arguments, **variables):
    return finish(start(code, *arguments, **variables))
