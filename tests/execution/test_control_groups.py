"""The files are laid out as in the kernel's documentation of each version."""

import math

import pytest

from jaxeco.execution import chunks, control_groups

LAYOUTS = {
    "version 1 under SLURM": (
        "5:memory:/slurm/job_7/step_0\n3:cpu,cpuacct:/slurm/job_7\n2:cpuset:/other\n0::/\n",
        {
            "memory/memory.limit_in_bytes": "9223372036854771712",
            "memory/slurm/job_7/memory.limit_in_bytes": "2000000",
            "memory/slurm/job_7/step_0/memory.limit_in_bytes": "9223372036854771712",
            "cpu/cpu.cfs_quota_us": "-1",
            "cpu/cpu.cfs_period_us": "100000",
            "cpu/slurm/job_7/cpu.cfs_quota_us": "150000",
            "cpu/slurm/job_7/cpu.cfs_period_us": "100000",
        },
    ),
    "version 1 in a container": (
        "5:memory:/docker/abc\n3:cpu,cpuacct:/docker/abc\n",
        {"memory/memory.limit_in_bytes": "2000000", "cpu/cpu.cfs_quota_us": "75000", "cpu/cpu.cfs_period_us": "50000"},
    ),
    "version 2": (
        "0::/job/step\n",
        {
            "job/memory.max": "2000000",
            "job/step/memory.max": "max",
            "job/cpu.max": "max 100000",
            "job/step/cpu.max": "150000 100000",
        },
    ),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_the_tightest_limit_of_any_enclosing_group_holds(layout, tmp_path):
    groups, files = LAYOUTS[layout]
    texts = {"proc/self/cgroup": groups} | {f"sys/fs/cgroup/{name}": f"{text}\n" for name, text in files.items()}
    for name, text in texts.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert (control_groups.memory_limit(tmp_path), control_groups.cpu_quota(tmp_path)) == (2_000_000, 1.5)


def test_a_system_without_control_groups_sets_no_limit(tmp_path):
    assert control_groups.memory_limit(tmp_path) == control_groups.cpu_quota(tmp_path) == math.inf


def test_half_a_core_gets_one_thread(monkeypatch):
    monkeypatch.setattr(control_groups, "cpu_quota", lambda: 0.5)
    assert chunks.cores() == 1
