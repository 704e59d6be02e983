"""A run's folder: what it holds, and what a resumed run computes."""

import errno
import json
import shutil
import signal
from pathlib import Path

import jax
import pandas as pd
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import lendjax as lj
from tests import processes
from tests.ensembles.samples import KEY, lognormal


def run(out, sample=None, **changes):
    arguments = {"size": 50, "key": KEY, "chunk_size": 10, "out": out} | changes
    return lj.run_ensemble(sample or lognormal(), **arguments)


def contents(folder):
    return {path.name: (path.stat().st_mtime_ns, path.read_bytes()) for path in folder.iterdir()}


def assert_whole(folder, results):
    assert_array_equal(results["market_rate"], run(None)["market_rate"])
    table = pd.read_parquet(folder)
    assert table["game"].tolist() == list(range(50))
    assert_array_equal(table["market_rate"], results["market_rate"])


def test_resuming_computes_only_what_is_missing_or_damaged(tmp_path):
    run(tmp_path)
    chunks = sorted(tmp_path.glob("*.parquet"))
    before = contents(tmp_path)
    chunks[1].unlink()
    chunks[3].write_bytes(chunks[3].read_bytes()[:100])
    assert_whole(tmp_path, run(tmp_path, chunk_size=17))
    changed = {name for name, now in contents(tmp_path).items() if now != before[name]}
    assert changed == {chunks[1].name, chunks[3].name}


@pytest.mark.thorough
def test_resuming_after_a_kill_in_the_middle_of_a_write(tmp_path):
    victim = processes.start(
        """
        import os, signal, sys, pyarrow.parquet as pq, lendjax as lj
        from tests.ensembles.samples import KEY, lognormal
        write = pq.write_table

        def dying(table, path, **options):
            if table["game"][0].as_py() == 30:
                path.write_bytes(b"PAR1")
                os.kill(os.getpid(), signal.SIGKILL)
            write(table, path, **options)

        pq.write_table = dying
        lj.run_ensemble(lognormal(), 50, key=KEY, chunk_size=10, out=sys.argv[1])
        """,
        tmp_path,
        JAX_ENABLE_X64="1",
    )
    victim.communicate(timeout=300)
    assert victim.returncode == -signal.SIGKILL and len(pd.read_parquet(tmp_path)) == 30
    assert_whole(tmp_path, run(tmp_path))
    assert len(contents(tmp_path)) == 6


@pytest.mark.thorough
def test_resuming_after_a_full_disk(tmp_path, monkeypatch):
    write = pq.write_table

    def filling(table, path, **options):
        write(table, path, **options)
        if table["game"][0].as_py() == 20:
            raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space"):
        patch.setattr(pq, "write_table", filling)
        run(tmp_path)
    assert len(contents(tmp_path)) == 3
    assert_whole(tmp_path, run(tmp_path))


@pytest.mark.thorough
@pytest.mark.parametrize(
    "changes",
    [
        {"size": 60},
        {"key": jax.random.key(8)},
        {"solver": lj.Newton()},
        {"sample": lognormal(1 + 1e-12)},
        {"summarise": lambda game, solution: {"volume": solution.volume}},
    ],
)
def test_a_different_run_is_refused(tmp_path, changes):
    run(tmp_path)
    before = contents(tmp_path)
    with pytest.raises(ValueError, match="holds a different run"):
        run(tmp_path, **changes)
    assert contents(tmp_path) == before


def test_foreign_folders_are_refused(tmp_path):
    (tmp_path / "notes.txt").write_text("mine")
    with pytest.raises(ValueError, match="holds files but no run"):
        run(tmp_path)
    (tmp_path / "_manifest.json").write_text(json.dumps({"format_version": 2}))
    with pytest.raises(ValueError, match="format version 2"):
        run(tmp_path)


def test_what_file_managers_leave_does_not_make_a_folder_foreign(tmp_path):
    names = ".DS_Store", "._.DS_Store", "desktop.ini", "Thumbs.db"
    for name in names:
        (tmp_path / name).write_text("kept")
    assert run(tmp_path)["converged"].all() and (tmp_path / "_manifest.json").exists()
    assert all((tmp_path / name).read_text() == "kept" for name in names)


def test_arrays_in_a_summary_survive_the_disk(tmp_path):
    def summarise(game, solution):
        return {"loans": solution.allocation, "steps": solution.steps}

    first, again = (run(tmp_path, summarise=summarise) for _ in range(2))
    assert_array_equal(first["loans"], again["loans"])
    assert_array_equal(pd.read_parquet(tmp_path)["loans"][7].tolist(), first["loans"][7])


def test_a_half_finished_folder_of_format_1_resumes(tmp_path):
    folder = shutil.copytree(Path(__file__).with_name("format_1"), tmp_path / "run")
    stored = pd.read_parquet(folder)
    with pytest.raises(ValueError, match="is not what this call computes"):
        run(folder, lognormal(0.9))
    results = run(folder)
    assert_array_equal(results["market_rate"][:20], stored["market_rate"])
    assert_allclose(results["market_rate"], run(None)["market_rate"], rtol=1e-12)
