"""Measure lendjax against its peers, and rewrite the tables and figures of docs/performance.md."""

import argparse
import json
import os
import platform
import re
import subprocess
import sys
import tempfile
from importlib.metadata import version
from pathlib import Path

from benchmarks import report
from lendjax.selfcheck.accuracy import Trial

ROOT = Path(__file__).parents[1]
_PEERS = ("daqp", "piqp", "osqp", "clarabel", "moreau", "qpax", "jaxopt", "numpy")

# Cores are chosen before JAX and the BLAS libraries count them.
_CHILD = """
import importlib, json, os, pathlib, sys
module, name, cores, quick, answer = sys.argv[1:]
os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[: int(cores)])
work = getattr(importlib.import_module(f"benchmarks.{module}"), name)
pathlib.Path(answer).write_text(json.dumps(work(quick == "True")))
"""


def measure(module: str, name: str, cores: int, quick: bool, **variables: str) -> object:
    """The result of one benchmark, from a fresh process that is pinned to `cores` cores."""
    print(f"{name}, on {cores} of the cores", file=sys.stderr)
    with tempfile.TemporaryDirectory() as folder:
        answer = Path(folder, "answer.json")
        command = [sys.executable, "-c", _CHILD, module, name, str(cores), str(quick), str(answer)]
        variables |= {"JAX_ENABLE_X64": "1"}
        subprocess.run(command, cwd=ROOT, env=os.environ | variables, check=True)
        return json.loads(answer.read_text())


def on_a_gpu(has_gpu: bool, quick: bool) -> dict:
    """Each solver's rows. Without a GPU this is only a smoke test, and the kernel is emulated."""
    cores = len(os.sched_getaffinity(0))
    paths = {
        "CUDA kernel": {"LENDJAX_NATIVE": "cuda" if has_gpu else "emulate"},
        "pure JAX": {"LENDJAX_NATIVE": "0"},
        f"{cores} cores": {"LENDJAX_NATIVE": "", "JAX_PLATFORMS": "cpu"},
    }
    found = {name: measure("gpu", "newton", cores, quick, **x) for name, x in paths.items()}
    return found | measure("gpu", "peers", cores, quick)


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a smoke test; leaves docs/ alone")
    parser.add_argument("--only", choices=["speed", "compiling", "power", "accuracy", "gpu"])
    parser.add_argument("--out", type=Path, help="the folder to write to, in place of docs/")
    options = parser.parse_args()
    quick = options.quick
    folder = options.out or (Path(tempfile.mkdtemp()) if quick else ROOT / "docs")
    (folder / "figures").mkdir(parents=True, exist_ok=True)
    page = folder / "performance.md"

    machine = measure("speed", "machine", 1, quick)
    processor = re.search(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    setting = (
        f"Python {platform.python_version()}, JAX {machine['jax']}, device `{machine['device']}`, "
        f"{processor[1] if processor else platform.machine()}. "
        f"Newton ran in {machine['path']}."
    )
    if options.only in (None, "speed"):
        peers = ", ".join(f"{name} {version(name)}" for name in _PEERS)
        found = {"machine": machine, "setting": f"{setting} Peers: {peers}."}
        for name in ("frictions", "closed_form", "gradient_and_scaling"):
            found[name] = measure("speed", name, 1, quick)
        for name in ("families", "system", "tiers", "large"):
            found[name] = measure("networks", name, 1, quick)
        for name in ("gradient_cost", "large_gradient"):
            found[name] = measure("means", name, 1, quick)
        found["cores"] = [measure("speed", "cores", cores, quick) for cores in (1, 2)[: 2 - quick]]
        for name in ("first_answer", "large_ensemble"):
            found[name] = measure("speed", name, 2, quick)
        found["commands"] = measure("commands", "wall_times", 2, quick)
        report.replace_block(page, "speed", tables := report.speed_tables(found))
        report.speed_figure(found, folder / "figures" / "speed.png")
        print(tables)
    has_gpu = machine["platform"] == "gpu"
    if options.only in (None, "gpu") and (has_gpu or quick):
        table = report.gpu_table(on_a_gpu(has_gpu, quick), setting.partition(" Newton")[0])
        report.replace_block(page, "gpu", table)
        print(table)
    elif options.only == "gpu":
        parser.error("JAX finds no GPU.")
    if options.only in (None, "compiling"):
        paths = {"with the kernel": "", "pure JAX": "0"}
        times = {
            name: measure(
                "speed", "first_calls", 2, quick, LENDJAX_NATIVE=path, JAX_PLATFORMS="cpu"
            )
            for name, path in paths.items()
        }
        table = report.compiling_table(times, setting.partition(" Newton")[0])
        report.replace_block(page, "compiling", table)
        print(table)
    if options.only in (None, "power"):
        table = report.power_table(measure("power", "networks", 1, quick), setting)
        report.replace_block(page, "power", table)
        print(table)
    if options.only in (None, "accuracy"):
        rows = [Trial(*row) for row in measure("speed", "against_closed_form", 1, quick)]
        report.replace_block(page, "accuracy", table := report.accuracy_table(rows, setting))
        report.accuracy_figure(rows, folder / "figures" / "accuracy.png")
        print(table)


if __name__ == "__main__":
    main()
