import errno
import json
import os
import shutil
import signal
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import lendjax as lj
from lendjax.ensembles import store
from lendjax.kernels import sparse
from tests import markets, processes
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


def in_corridor(floor, width, dtype):
    network = markets.network(0)[1].replace(r_min=floor, r_max=floor + width)
    network = jax.tree.map(lambda x: x.astype(dtype), network.replace(costs=network.costs * width))
    return lambda key: lj.Shocks()(network, key)


@pytest.mark.thorough
@pytest.mark.parametrize(("floor", "width"), [(5.25, 0.25), (-0.5, 0.75), (1, 3), (97, 6)])
@pytest.mark.parametrize(("dtype", "move"), [(np.float32, 0.005), (np.float64, 1e-6)])
def test_another_corridor_is_refused_after_an_upgrade(
    tmp_path, monkeypatch, floor, width, dtype, move
):
    run(tmp_path, in_corridor(floor, width, dtype))
    max(tmp_path.glob("*.parquet")).unlink()
    monkeypatch.setattr(store, "_software", lambda: "another version")
    with pytest.raises(ValueError, match='its "market_rate" is not what this call computes'):
        run(tmp_path, in_corridor(floor + move, width, dtype))


@pytest.mark.thorough
@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(("volatility", "chunk_size"), [(0.0, 100), (0.01, 100), (0.4, 1)])
def test_the_other_path_resumes_every_column(tmp_path, monkeypatch, dtype, volatility, chunk_size):
    class Newton(lj.Newton):
        """Pure JAX, under the name that the folder knows."""

    def summarise(game, solution):
        names = "market_rate", "volume", "rates", "utilities", "shadow_prices", "allocation"
        one_bank = {"rate": solution.rates[0], "price": solution.shadow_prices[0]}
        return {name: getattr(solution, name) for name in names} | one_bank

    def sample(key):
        return lj.Shocks(volatility, dropout=0)(network, key)

    network = jax.tree.map(lambda x: x.astype(dtype), markets.network(1, 40, 30)[1])
    options = {"size": 200, "chunk_size": chunk_size, "summarise": summarise}
    stored = run(tmp_path, sample, **options)
    monkeypatch.setattr(store, "_software", lambda: "the other path")
    assert_array_equal(run(tmp_path, sample, solver=Newton(), **options)["rates"], stored["rates"])


def alter(folder, name):
    """Change a column of the first chunk, as another version might have computed it."""
    path = min(folder.glob("*.parquet"))
    table = pq.read_table(path)
    values = table[name].to_numpy() + 1
    pq.write_table(table.set_column(table.column_names.index(name), name, pa.array(values)), path)
    return values


@pytest.mark.thorough
def test_only_what_follows_residual_or_steps_may_differ_in_a_folder(tmp_path):
    @jax.jit
    def summarise(game, solution):
        off = solution.residual * (game.r_max - game.r_min)
        return {"rate": solution.market_rate, "off": off, "work": 2 * solution.steps}

    run(tmp_path, summarise=summarise)
    off, work = alter(tmp_path, "off"), alter(tmp_path, "work")
    with pytest.warns(RuntimeWarning, match=r"but for \['off', 'work'\]"):
        results = run(tmp_path, summarise=summarise)
    assert_array_equal(results["off"][:10], off)
    assert_array_equal(results["work"][:10], work)

    alter(tmp_path, "rate")
    with pytest.raises(ValueError, match="is not what this call computes"):
        run(tmp_path, summarise=summarise)


def rate_if_accurate(game, solution):
    rate = jnp.where(solution.residual < 1e-6, solution.market_rate, jnp.nan)
    return {"volume": solution.volume, "market_rate": rate}


def steps_and_a_constant(game, solution):
    return {"steps": solution.steps, "r_max": game.r_max}


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("summarise", "name"),
    [(None, "volume"), (rate_if_accurate, "market_rate"), (steps_and_a_constant, "steps")],
)
def test_a_column_that_agrees_does_not_hide_another_run(tmp_path, summarise, name):
    run(tmp_path, summarise=summarise)
    alter(tmp_path, name)
    with pytest.raises(ValueError, match=f'its "{name}" is not what this call computes'):
        run(tmp_path, summarise=summarise)


@pytest.mark.thorough
@pytest.mark.parametrize("names", [("rate", "gap", "residual", "steps"), ("residual", "steps")])
def test_a_resume_survives_sums_in_any_order(names, tmp_path, monkeypatch):
    """A GPU's scatter adds its terms in an order that changes from run to run."""
    rng, scatter, (_, network) = (
        np.random.default_rng(0),
        sparse._scatter,
        markets.network(0, 30, 20),
    )

    def shuffled(into, index, values, *op):
        like = jax.ShapeDtypeStruct((index.size,), np.int32)
        draw = lambda _: rng.permutation(like.size).astype(np.int32)  # noqa: E731
        order = jax.pure_callback(draw, like, values, vmap_method="sequential")
        return scatter(into, index.ravel()[order], values.reshape(-1, *into.shape[1:])[order], *op)

    def summarise(game, solution):
        gap = solution.borrowed.sum() - solution.lent.sum()
        columns = {"rate": solution.market_rate, "gap": gap, "steps": solution.steps}
        return {name: columns.get(name, solution.residual) for name in names}

    def shocked(sigma):
        return lambda key: network.replace(budgets=jax.random.lognormal(key, sigma, (30,)))

    monkeypatch.setattr(sparse, "_scatter", shuffled)
    # A gap takes few values, so two runs of a smaller chunk could agree by chance.
    options = {"size": 24, "chunk_size": 12, "summarise": summarise, "solver": markets.PureNewton()}
    first = run(tmp_path, shocked(1.0), **options)
    max(tmp_path.glob("*.parquet")).unlink()
    with pytest.warns(RuntimeWarning, match="change with rounding alone"):
        resumed = run(tmp_path, shocked(1.0), **options)
    assert_array_equal(resumed["residual"][:12], first["residual"][:12])
    assert resumed["converged"].all()
    monkeypatch.setattr(
        store, "_software", lambda: "another version, whose hash cannot be compared"
    )
    with pytest.raises(ValueError, match="is not what this call computes"):
        run(tmp_path, shocked(0.9), **options)
    jax.clear_caches()


@pytest.mark.thorough
def test_a_second_run_is_refused_while_the_first_lives(tmp_path, monkeypatch):
    write, refusals = pq.write_table, []

    def meddling(table, path, **options):
        if not refusals:
            with pytest.raises(ValueError, match="in use by another run") as refusal:
                run(tmp_path)
            refusals.append(refusal)
        write(table, path, **options)

    monkeypatch.setattr(pq, "write_table", meddling)
    assert_whole(tmp_path, run(tmp_path))
    assert refusals and len(contents(tmp_path)) == 6


def deny_the_lock(monkeypatch):
    """As the system answers a user who may not write the lock's file."""
    real = os.open

    def denying(path, flags, *more, **options):
        if str(path).endswith("lock") and flags & os.O_RDWR:
            raise PermissionError(errno.EACCES, "Permission denied", str(path))
        return real(path, flags, *more, **options)

    monkeypatch.setattr(os, "open", denying)


@pytest.mark.thorough
def test_a_second_user_is_refused_but_a_read_only_run_is_read(tmp_path, monkeypatch):
    stored = run(tmp_path)
    tmp_path.chmod(0o770)
    with store._locked(tmp_path), monkeypatch.context() as patch:
        assert (tmp_path / ".lendjax-lock").stat().st_mode & 0o777 == 0o660
        deny_the_lock(patch)
        with pytest.raises(ValueError, match="in use by another run"):
            run(tmp_path)
    deny_the_lock(monkeypatch)
    assert_array_equal(run(tmp_path)["market_rate"], stored["market_rate"])


@pytest.mark.thorough
@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_a_file_system_without_locks_runs_and_resumes(tmp_path, monkeypatch, code):
    def unsupported(*_):
        raise OSError(code, "no locks here")

    monkeypatch.setattr("fcntl.flock", unsupported)
    if code == errno.ENOSYS:  # the marker of a run that was killed on another node
        (tmp_path / ".lendjax-lock").write_text("4242\nanother-node\n")
    with pytest.warns(RuntimeWarning, match="has no locks"):
        assert run(tmp_path)["converged"].all()
    assert len(contents(tmp_path)) == 6
