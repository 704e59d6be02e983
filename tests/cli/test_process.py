"""What only the command's own process does: its cache, and Ctrl-C."""

import json
import signal
import struct
import time
import zlib
from pathlib import Path

import pytest

from lendjax.native import loader
from tests import processes

MAIN = "from lendjax.cli import main; main()"


def solve(tmp_path, lenders, **variables):
    rows = "".join(f"L{k},1234.5678\n" for k in range(lenders))
    (tmp_path / "banks.csv").write_text(f"bank,position\n{rows}B,-123456.78\n")
    line = "solve", tmp_path / "banks.csv", "--r-min", 0, "--r-max", 1, "--json"
    process = processes.start(MAIN, *line, XDG_CACHE_HOME=str(tmp_path), **variables)
    out, said = process.communicate(timeout=300)
    assert json.loads(out)["market_rate"] == pytest.approx(1 - lenders / 100)
    assert all(line.startswith("Read: ") for line in said.splitlines()), said
    return {path: path.read_bytes() for path in tmp_path.glob("lendjax/*/*-cache")}


def jax_cache(tmp_path):
    return {
        "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "jax"),
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }


@pytest.mark.thorough
def test_the_cache_is_private_reused_and_mended(tmp_path):
    assert not solve(tmp_path, 5, LENDJAX_NO_CACHE="1", **jax_cache(tmp_path))
    assert not (tmp_path / "lendjax").exists() and not (tmp_path / "jax").exists()
    entries = solve(tmp_path, 5)
    assert entries and solve(tmp_path, 9) == entries
    assert (tmp_path / "lendjax").stat().st_mode & 0o777 == 0o700
    for path, content in entries.items():
        assert struct.pack("d", 1234.5678) not in zlib.decompress(content)
        path.write_bytes(content[:100])
    assert min(map(len, solve(tmp_path, 5).values())) > 100


@pytest.mark.thorough
def test_a_cache_that_cannot_be_made_only_costs_time(tmp_path):
    (tmp_path / "lendjax").write_text("a file")
    assert not solve(tmp_path, 5, **jax_cache(tmp_path)) and not (tmp_path / "jax").exists()


@pytest.mark.thorough
def test_stress_keeps_one_program_for_any_corridor_and_shocks(tmp_path):
    def stress(options):
        line = f"stress --example --draws 5 {options}".split()
        processes.run(MAIN, *line, XDG_CACHE_HOME=str(tmp_path), **jax_cache(tmp_path))
        return set(tmp_path.glob("lendjax/*/*-cache"))

    programs = stress("")
    assert any("on_device" in path.name for path in programs)
    assert stress("--r-min 1 --seed 1 --volatility 0.3") == programs
    assert not (tmp_path / "jax").exists()


@pytest.mark.thorough
@pytest.mark.parametrize(
    "command",
    [
        "solve",
        "steer --target 0.9",
        "simulate",
        "exits",
        "networks",
        "stress --draws 5 --beyond 0.99",
        "design --target 0.5 --draws 5",
    ],
)
def test_no_cached_program_holds_a_banks_number(tmp_path, command):
    (tmp_path / "banks.csv").write_text("bank,position\nA,1234.5678\nB,7\nC,-8765.4321\nD,-9\n")
    (tmp_path / "links.csv").write_text("lender,borrower,limit\nA,C,345.678\nB,D,5\nA,D,2\n")
    more = (
        ("--degree", 1.5, "--draws", 2)
        if command == "networks"
        else ("--links", tmp_path / "links.csv")
    )
    line = *command.split(), tmp_path / "banks.csv", "--r-min", 0, "--r-max", 1, *more
    processes.run(MAIN, *line, XDG_CACHE_HOME=str(tmp_path), **jax_cache(tmp_path))
    programs = [zlib.decompress(path.read_bytes()) for path in tmp_path.glob("lendjax/*/*-cache")]
    assert programs and not (tmp_path / "jax").exists()
    for number in (1234.5678, 8765.4321, 345.678):
        assert not any(struct.pack("d", number) in program for program in programs)


def test_ctrl_c_ends_a_compiled_loop_and_leaves_no_draft(tmp_path):
    code = """
        import pathlib, signal, sys, jax
        from lendjax import files
        from lendjax.cli import interrupts

        signal.signal(signal.SIGINT, signal.default_int_handler)
        interrupts.stop_at_once()
        with files.atomic(pathlib.Path(sys.argv[1], "answer.csv")):
            endless = jax.jit(lambda x: jax.lax.while_loop(lambda x: x > 0, jax.numpy.sqrt, x))
            endless(0.0)
            print(flush=True)
            endless(2.0).block_until_ready()
        """
    process = processes.start(code, tmp_path)
    try:
        process.stdout.readline()
        time.sleep(0.2)
        assert list(tmp_path.iterdir())
        process.send_signal(signal.SIGINT)
        assert process.wait(timeout=60) == 130 and not list(tmp_path.iterdir())
    finally:
        process.kill()


@pytest.mark.thorough
def test_ctrl_c_during_an_excel_export_leaves_no_cell_anywhere(tmp_path):
    code = """
        import pathlib, signal, sys, time, pandas, xlsxwriter
        from lendjax.cli import interrupts
        from lendjax.tables.writing import write_tables

        signal.signal(signal.SIGINT, signal.default_int_handler)
        interrupts.stop_at_once()
        xlsxwriter.Workbook.close = lambda book: (print(flush=True), time.sleep(60))
        loans = pandas.DataFrame({"lender": ["Secret Bank"] * 1000})
        write_tables({pathlib.Path(sys.argv[1], "loans.xlsx"): loans})
        """
    process = processes.start(code, tmp_path, TMPDIR=str(tmp_path))
    try:
        process.stdout.readline()
        assert any(b"Secret Bank" in path.read_bytes() for path in tmp_path.glob(".*/*"))
        process.send_signal(signal.SIGINT)
        assert process.wait(timeout=60) == 130 and not list(tmp_path.iterdir())
    finally:
        process.kill()


@pytest.mark.thorough
@pytest.mark.skipif(Path("/dev/nvidiactl").exists(), reason="this machine has a card")
@pytest.mark.parametrize("line", ["solve --example", "benchmark", "benchmark --device gpu"])
def test_a_platform_without_a_device_is_a_plain_error(line):
    process = processes.start(MAIN, *line.split(), JAX_PLATFORMS="cuda", LENDJAX_NO_CACHE="1")
    said = process.communicate(timeout=300)[1]
    assert process.returncode == 1 and "JAX_PLATFORMS" in said and "Traceback" not in said


@pytest.mark.thorough
def test_xla_keeps_no_caches_of_its_own(tmp_path):
    code = """
        import jax
        from jax._src.compiler import get_compile_options
        from lendjax.cli import cache

        cache.offer(), cache.allow(), cache.configure()
        owner = get_compile_options(1, 1)  # must outlive the options, which point into it
        options = owner.executable_build_options.debug_options
        print(options.xla_gpu_per_fusion_autotune_cache_dir, options.xla_gpu_kernel_cache_file)
        """
    assert not processes.run(code, XDG_CACHE_HOME=str(tmp_path)).strip()


@pytest.mark.thorough
def test_a_job_without_the_kernel_says_so_once_and_resumes_with_it(tmp_path):
    (tmp_path / "banks.csv").write_text("case,bank,position\nx,A,9\nx,B,-8\ny,A,3\ny,B,-8\n")
    (tmp_path / "links.csv").write_text("lender,borrower,limit\nA,B,3.5\n")
    line = "stress", tmp_path / "banks.csv", "--links", tmp_path / "links.csv", "--by", "case"
    line += "--r-min", 0, "--r-max", 1, "--draws", 50, "--out", tmp_path / "draws", "--json"

    def stress(**variables):
        variables |= {"XDG_CACHE_HOME": str(tmp_path), "JAX_PLATFORMS": "cpu"}
        process = processes.start(MAIN, *line, **variables)
        out, said = process.communicate(timeout=300)
        assert process.returncode == 0, said
        return out, said

    first, said = stress(LENDJAX_NATIVE="0")
    assert said.count("This runs in pure JAX") == 1 and "LENDJAX_NATIVE is 0" in said
    again, said = stress()
    assert again == first
    assert ("pure JAX" in said) == (loader.state().instructions is None)
