"""One run at a time in a folder."""

import errno
import os

import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_array_equal

from lendjax.ensembles import store
from tests.ensembles.test_store import assert_whole, contents, run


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
