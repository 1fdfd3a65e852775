"""What sharing cache lines costs: each is a server that one core holds at a time.

The cores are the customers of a closed network of those queues, which is solved by Schweitzer's
approximate mean value analysis. docs/background/many-cores.md explains the terms.
"""

from typing import NamedTuple

import numpy as np

from asyncsim.foundations.arrays import Floats, Records
from asyncsim.jit import entry
from asyncsim.timing.specs.machine import Machine
from asyncsim.timing.workload import CELLS_PER_LINE, Pattern, Workload

LINES = np.dtype(
    [
        ("count", np.float64),
        ("read", np.float64),  # the chance that an update reads a given one of them
        ("written", np.float64),  # or writes it, if the update changes anything
        ("cells", np.float64),  # that such a write changes
        ("users", np.float64),  # cores among which it is shared
    ]
)
CLASSES_PER_DOUBLING = 4


def lines_of(workload: Workload, cores: int, partition: bool) -> Records:
    """Lines that the workload's pattern does not describe are taken to be equally popular."""
    pattern, others = workload.pattern, workload.state_lines
    read, written = float(np.mean(workload.read_lines)), float(np.mean(workload.write_lines))
    classes = np.empty(0, LINES)
    if pattern:
        classes = _classes(*_popularity(pattern, workload.blocks, cores, partition))
        classes["count"] *= pattern.copies
        others -= pattern.copies * pattern.length / CELLS_PER_LINE
        read = written = float(others >= 1)  # the block's own cell
    others = max(others, read, written, 1.0)
    cells = max(CELLS_PER_LINE * written / others, 1.0) if others > 1 else 1.0
    keeps_to_its_own = partition and read <= others / cores
    rest = others, read / others, written / others, cells, 1 if keeps_to_its_own else cores
    return np.append(classes, np.array(rest, LINES))


def _popularity(
    pattern: Pattern, blocks: int, cores: int, partition: bool
) -> tuple[Floats, Floats, Floats]:
    """Of each line in use: the chance of a visit, the cells in one, and the line's users."""
    lines = -(-pattern.length // CELLS_PER_LINE)
    if pattern.starts is None or pattern.places is None:
        return np.ones(lines), np.full(lines, pattern.length / lines), np.full(lines, float(cores))
    from scipy.sparse import csr_array

    line = (pattern.places // CELLS_PER_LINE).astype(np.int64)
    touched = csr_array((np.ones(len(line)), line, pattern.starts.copy()), shape=(blocks, lines))
    touched.sum_duplicates()
    cells = touched.sum(axis=0)
    touched.data[:] = 1.0
    visits, users = touched.sum(axis=0), np.full(lines, float(cores))
    used = visits > 0
    if partition:
        bounds = np.arange(cores + 1) * blocks // cores
        owners = csr_array((np.ones(blocks), np.arange(blocks), bounds), shape=(cores, blocks))
        users[used] = visits[used] ** 2 / (owners @ touched).power(2).sum(axis=0)[used]
    return visits[used] / blocks, cells[used] / visits[used], users[used]


def _classes(*traits: Floats) -> Records:
    steps = np.rint(CLASSES_PER_DOUBLING * np.log2(traits)).astype(np.int64)
    keys = np.array([2**40, 2**20, 1]) @ steps
    member = np.unique(keys, return_inverse=True)[1]
    count = np.bincount(member)
    visits, cells, users = (np.bincount(member, trait) / count for trait in traits)
    return np.rec.fromarrays([count, visits, visits, cells, users], dtype=LINES).view(np.ndarray)


class Demand(NamedTuple):
    """Seconds in an average update."""

    loading: float
    writing: float
    servers: Floats  # in each class: lines, or the lock on x
    holding: Floats  # a given one of them
    interrupted: Floats  # more of that, if another core cuts in at every cell


def commits_alone(machine: Machine) -> bool:
    """If so, a commit needs no atomic write."""
    return machine.lock in ("global", "readers-writer")


def keeps_replicas(machine: Machine, workload: Workload) -> bool:
    """As real workers would. Lossy writes are plain stores to one state."""
    racing = machine.writes == "atomic" and not commits_alone(machine)
    return racing and workload.is_replicated(machine.cores)


def demand_on(lines: Records, machine: Machine, workload: Workload, real_share: float) -> Demand:
    count, read, written = lines["count"], lines["read"], real_share * lines["written"]
    rivals, latency, overlap = lines["users"] - 1, machine.mean_latency, machine.overlap
    atomic = machine.writes == "atomic" and not (commits_alone(machine) or workload.locks_x)
    # A line is dirty if another core wrote it since this one last had it.
    loads = read * _first(rivals * written, read)
    # A write takes the line back from those who have read it since this core last wrote it.
    moves = written * _first(rivals * np.maximum(read, written), written)
    if atomic:  # it loads first, and the line may have left again since the read
        moves += written * _first(rivals * written * machine.cores / lines["users"], 1.0)
    further = 2 * written * (lines["cells"] - 1) * (rivals > 0) * atomic  # a load and a swap each
    demand = Demand(
        loading=float(count @ loads) * (machine.cache_line + latency / overlap.loads),
        writing=float(count @ moves) * latency / (overlap.atomics if atomic else overlap.stores),
        servers=count.copy(),
        holding=machine.cache_line * loads + latency * (loads + moves),
        interrupted=latency * further,
    )
    if commits_alone(machine) or not workload.locks_x:
        return demand
    crossed = real_share * min(float(count @ (lines["written"] * (rivals > 0))), 1.0)
    writing = demand.writing + crossed * latency / overlap.atomics
    queue = 1.0, writing, 0.0
    return Demand(demand.loading, writing, *map(np.append, demand[2:], queue))


def _first(one: Floats, other: Floats | float) -> Floats:
    """The chance that of two random streams with these rates, `one` had the latest event."""
    return one / np.maximum(one + other, 1e-300)


@entry
def waiting(count: Floats, holding: Floats, interrupted: Floats, cores: int, own: float) -> float:
    """Seconds that an update loses to other cores' hold on its lines, given its `own` seconds."""
    longest, seen = 0.0, (cores - 1) / cores  # an arriving core does not meet itself
    for k in range(len(count)):
        longest = max(longest, holding[k] + interrupted[k])
    if longest == 0 or cores == 1:
        return 0.0
    low, high = 0.0, 1 / longest  # updates a second
    for _ in range(64):
        rate, cycle = (low + high) / 2, own
        for k in range(len(count)):
            busy = rate * seen * holding[k] / (1 - rate * seen * interrupted[k])
            held = holding[k] + busy * interrupted[k]
            cycle += count[k] * (held / (1 - busy) - holding[k])
        low, high = (low, rate) if rate * cycle > cores else (rate, high)
    return max(cores / high - own, 0.0)
