"""How large a request may be, and the memory and processors that this process is allowed.

Past a limit a request is refused at once, before anything is allocated.
"""

import math
import os
from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import cache
from pathlib import Path, PurePosixPath

from asyncsim.errors import InputError

VIRTUAL_CORES = 1_000_000
NATIVE_WORKERS = 512
TOPOLOGY_NODES = 2_048
DELAY = 1_000_000
SWEEP_POINTS = 1_000_000
FEATURES = 500_000_000

USABLE = 0.75  # of the memory, by one allocation
_ASSUMED_MEMORY = 16 * 2**30  # where the system does not say


@cache
def memory() -> int:
    """Bytes of physical memory, or the container's or the job's allowance if that is less."""
    total = _ASSUMED_MEMORY
    with suppress(AttributeError, ValueError, OSError):
        total = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return int(min(total, memory_quota()))


def require_memory(size: float, what: str, remedy: str) -> None:
    """Refuse one allocation of more than three quarters of the memory."""
    if size > USABLE * memory():
        raise InputError(
            f"{what} needs {size / 2**30:,.1f} GiB, and this process may use "
            f"{memory() / 2**30:,.1f} GiB; {remedy}"
        )


ROOT = Path("/")


def memory_quota(root: Path = ROOT, environment: Mapping[str, str] = os.environ) -> float:
    """In bytes; infinite where nothing sets a limit."""
    names = "memory.max", "memory.limit_in_bytes"
    limits = [_limit(_text(group / name)) for group in _groups(root, "memory") for name in names]
    on_node, for_each = (_size(environment.get(f"SLURM_MEM_PER_{n}", "")) for n in ("NODE", "CPU"))
    count = environment.get("SLURM_CPUS_ON_NODE") or environment.get("SLURM_CPUS_PER_TASK", "")
    return min([*limits, on_node, for_each * _limit(count)])


def cpu_quota(root: Path = ROOT, environment: Mapping[str, str] = os.environ) -> float:
    """How many can be kept busy, which may be a fraction; infinite where nothing sets a limit."""
    limits = [_limit(environment.get(f"SLURM_CPUS_{name}", "")) for name in ("PER_TASK", "ON_NODE")]
    for group in _groups(root, "cpu"):
        version_1 = _text(group / "cpu.cfs_quota_us"), _text(group / "cpu.cfs_period_us")
        for quota, period in (version_1, _text(group / "cpu.max").partition(" ")[::2]):
            if _limit(period) < math.inf:
                limits.append(_limit(quota) / _limit(period))
    return min(limits)


def _groups(root: Path, controller: str) -> Iterator[Path]:
    """The folders of this process's control groups and of all above them, whose limits bind too."""
    memberships = [line.split(":", 2) for line in _text(root / "proc/self/cgroup").splitlines()]
    for _, controllers, path in memberships or [["0", "", "/"]]:
        if controllers and controller not in controllers.split(","):  # version 2 names none
            continue
        top, folder = _mount(root, controllers)
        own = PurePosixPath(path)
        below = own.relative_to(top) if own.is_relative_to(top) else PurePosixPath()
        yield from (root / folder.lstrip("/") / part for part in (below, *below.parents))


def _mount(root: Path, controllers: str) -> tuple[str, str]:
    """The highest group of a hierarchy that can be seen from here, and the folder that shows it."""
    for line in reversed(
        _text(root / "proc/self/mountinfo").splitlines()
    ):  # later ones hide others
        place, _, system = (part.split() for part in line.partition(" - "))
        kind, options = system[0], set(system[-1].split(","))
        if kind == "cgroup" and options >= set(controllers.split(",")):
            return place[3], place[4]
        if kind == "cgroup2" and not controllers:
            return place[3], place[4]
    return "/", f"/sys/fs/cgroup/{controllers}"


def _text(file: Path) -> str:
    with suppress(OSError):
        return os.fsdecode(file.read_bytes()).strip()
    return ""


def _size(text: str) -> float:
    """Bytes, from SLURM's mebibytes or a size such as 16G."""
    powers = {"K": 10, "M": 20, "G": 30, "T": 40}
    return _limit(text.rstrip("KMGT")) * 2 ** powers.get(text[-1:], 20)


def _limit(text: str) -> float:
    """For no limit, version 2 writes "max", version 1 writes -1, and SLURM 0."""
    return int(text) if text.isdecimal() and int(text) else math.inf
