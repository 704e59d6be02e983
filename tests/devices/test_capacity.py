import math

import pytest

from lendjax.devices import capacity, cores

SLURM = "slurm/uid_7/job_9"


@pytest.mark.parametrize(
    ("groups", "files"),
    [
        pytest.param("0::/", {"memory.max": "5000", "cpu.max": "50000 100000"}, id="container"),
        pytest.param(
            f"0::/{SLURM}/step_0",
            {
                f"{SLURM}/step_0/memory.max": "max",
                f"{SLURM}/step_0/cpu.max": "max 100000",
                f"{SLURM}/memory.max": "5000",
                "slurm/memory.max": "9000",
                "slurm/cpu.max": "100000 100000",
            },
            id="nested",
        ),
        pytest.param(
            f"9:memory:/{SLURM}/step_0\n4:cpu,cpuacct:/{SLURM}\n1:name=systemd:/other",
            {
                "memory/memory.limit_in_bytes": "9223372036854771712",
                f"memory/{SLURM}/memory.limit_in_bytes": "5000",
                "cpu,cpuacct/cpu.cfs_quota_us": "-1",
                "cpu,cpuacct/cpu.cfs_period_us": "100000",
                f"cpu,cpuacct/{SLURM}/cpu.cfs_quota_us": "80000",
                f"cpu,cpuacct/{SLURM}/cpu.cfs_period_us": "100000",
            },
            id="version 1",
        ),
    ],
)
def test_the_tightest_limit_of_any_control_group_counts(groups, files, tmp_path, monkeypatch):
    monkeypatch.setattr(capacity, "core_quota", capacity.core_quota.__wrapped__)
    monkeypatch.setattr(capacity, "_GROUPS", tmp_path / "groups")
    monkeypatch.setattr(capacity, "_MOUNT", tmp_path / "mount")
    assert capacity.core_quota() == math.inf and capacity.host_memory() > 2**20
    (tmp_path / "groups").write_text(groups + "\n")
    for name, text in files.items():
        (path := tmp_path / "mount" / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text + "\n")
    assert capacity.host_memory() == 5000 and cores.count() == 1
