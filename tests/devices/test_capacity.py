import pytest

from lendjax.devices import capacity

SLURM = "slurm/uid_7/job_9"


@pytest.mark.parametrize(
    ("groups", "files"),
    [
        pytest.param("0::/", {"memory.max": "5000"}, id="container"),
        pytest.param(
            f"0::/{SLURM}/step_0",
            {
                f"{SLURM}/step_0/memory.max": "max",
                f"{SLURM}/memory.max": "5000",
                "slurm/memory.max": "9000",
            },
            id="nested",
        ),
        pytest.param(
            f"9:memory:/{SLURM}/step_0\n4:cpu,cpuacct:/{SLURM}\n1:name=systemd:/other",
            {
                "memory/memory.limit_in_bytes": "9223372036854771712",
                f"memory/{SLURM}/memory.limit_in_bytes": "5000",
            },
            id="version 1",
        ),
    ],
)
def test_the_tightest_limit_of_any_control_group_counts(groups, files, tmp_path, monkeypatch):
    monkeypatch.setattr(capacity, "_GROUPS", tmp_path / "groups")
    monkeypatch.setattr(capacity, "_MOUNT", tmp_path / "mount")
    assert capacity.host_memory() > 2**20
    (tmp_path / "groups").write_text(groups + "\n")
    for name, text in files.items():
        (path := tmp_path / "mount" / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text + "\n")
    assert capacity.host_memory() == 5000
