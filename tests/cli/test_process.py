"""What only the command's own process does: its cache, and Ctrl-C."""

import json
import signal
import struct
import time
import zlib

import pytest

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


def test_the_cache_is_private_reused_and_mended(tmp_path):
    assert not solve(tmp_path, 5, LENDJAX_NO_CACHE="1") and not (tmp_path / "lendjax").exists()
    entries = solve(tmp_path, 5)
    assert entries and solve(tmp_path, 9) == entries
    assert (tmp_path / "lendjax").stat().st_mode & 0o777 == 0o700
    for path, content in entries.items():
        assert struct.pack("d", 1234.5678) not in zlib.decompress(content)
        path.write_bytes(content[:100])
    assert min(map(len, solve(tmp_path, 5).values())) > 100


def test_a_cache_that_cannot_be_made_only_costs_time(tmp_path):
    (tmp_path / "lendjax").write_text("a file")
    assert not solve(tmp_path, 5)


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
