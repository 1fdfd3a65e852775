"""Limits are read from made-up /proc and /sys trees, laid out as Docker and SLURM lay them out."""

import math

import pytest

from asyncsim.engines.native import host
from asyncsim.foundations import limits

GIB = 2**30
V2 = "30 23 0:26 / /sys/fs/cgroup rw,nosuid shared:4 - cgroup2 cgroup2 rw,nsdelegate\n"


def v1(top="/", place="/sys/fs/cgroup"):
    return "".join(
        f"35 25 0:30 {top} {place}/{names} rw - cgroup cgroup rw,{names}\n"
        for names in ("cpuset", "memory", "cpu,cpuacct")
    )


TREES = {
    "a container on version 2": (
        "0::/",
        V2,
        {"memory.max": GIB, "cpu.max": "150000 100000"},
        (GIB, 1.5),
    ),
    "a job's step on version 2, limited from above": (
        "0::/slurm/job_7/step_0/task_0",
        V2,
        {
            "slurm/memory.max": 64 * GIB,
            "slurm/job_7/memory.max": 2 * GIB,
            "slurm/job_7/cpu.max": "400000 100000",
            "slurm/job_7/step_0/memory.max": 3 * GIB,
            "slurm/job_7/step_0/task_0/memory.max": "max",
            "slurm/job_7/step_0/task_0/cpu.max": "max 100000",
            "slurm/job_8/memory.max": GIB,
        },
        (2 * GIB, 4),
    ),
    "a job on version 1": (
        "5:cpuset:/other\n4:memory:/slurm/job_7/step_0\n3:cpu,cpuacct:/slurm\n1:name=systemd:/\n0::/",
        v1(),
        {
            "memory/memory.limit_in_bytes": 9223372036854771712,
            "memory/slurm/job_7/memory.limit_in_bytes": GIB,
            "cpu,cpuacct/cpu.cfs_quota_us": -1,
            "cpu,cpuacct/cpu.cfs_period_us": 100000,
            "cpu,cpuacct/slurm/cpu.cfs_quota_us": 150000,
            "cpu,cpuacct/slurm/cpu.cfs_period_us": 50000,
        },
        (GIB, 3),
    ),
    "a group within a container on version 1, which sees only its own part": (
        "4:memory:/docker/abc/inner",
        v1(top="/docker/abc"),
        {"memory/memory.limit_in_bytes": 4 * GIB, "memory/inner/memory.limit_in_bytes": GIB},
        (GIB, math.inf),
    ),
    "a hierarchy mounted elsewhere": (
        "4:memory:/job",
        v1(place="/sys/fs/cgroup/legacy"),
        {"legacy/memory/job/memory.limit_in_bytes": GIB},
        (GIB, math.inf),
    ),
    "no list of mounts": ("0::/job", "", {"job/memory.max": GIB}, (GIB, math.inf)),
    "no /proc": ("", "", {"memory.max": GIB}, (GIB, math.inf)),
    "no limits": ("0::/", V2, {"memory.max": "max", "cpu.max": ""}, (math.inf, math.inf)),
}


@pytest.mark.parametrize(("groups", "mounts", "files", "expected"), TREES.values(), ids=TREES)
def test_the_least_limit_up_the_tree_holds(tmp_path, groups, mounts, files, expected):
    files = {f"sys/fs/cgroup/{name}": value for name, value in files.items()}
    for name, value in (
        files | {"proc/self/cgroup": groups, "proc/self/mountinfo": mounts}
    ).items():
        if value:
            (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / name).write_text(f"{value}\n")
    assert (limits.memory_quota(tmp_path, {}), limits.cpu_quota(tmp_path, {})) == expected


@pytest.mark.parametrize(
    ("variables", "expected"),
    [
        ({"MEM_PER_NODE": "2048", "CPUS_ON_NODE": "8"}, (2 * GIB, 8)),
        ({"MEM_PER_CPU": "512", "CPUS_ON_NODE": "8", "CPUS_PER_TASK": "2"}, (4 * GIB, 2)),
        ({"MEM_PER_CPU": "512", "CPUS_PER_TASK": "2"}, (GIB, 2)),
        ({"MEM_PER_NODE": "2G"}, (2 * GIB, math.inf)),
        ({"MEM_PER_NODE": "0", "CPUS_ON_NODE": "many"}, (math.inf, math.inf)),
    ],
)
def test_slurm_is_obeyed_where_no_group_enforces_it(tmp_path, variables, expected):
    job = {f"SLURM_{name}": value for name, value in variables.items()}
    assert (limits.memory_quota(tmp_path, job), limits.cpu_quota(tmp_path, job)) == expected


def test_the_allowance_bounds_cores_and_memory(monkeypatch):
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "100")
    assert limits.memory.__wrapped__() == 100 * 2**20
    for quota in (0.5, 1.5):
        monkeypatch.setattr(limits, "cpu_quota", lambda quota=quota: quota)
        assert host.cores() == 1
