"""What sharing costs on this computer. Each figure comes from short, interleaved trials.

They run a stand-in that reads and writes as the kernel does, so the kernel never has two workers.
"""

import math
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from time import perf_counter_ns
from typing import Any, Self, TypeVar, cast

import numpy as np

from asyncsim.engines.native import host
from asyncsim.engines.native.sync import Sync, new_counters
from asyncsim.foundations.arrays import aligned
from asyncsim.jit import Memory, Stream, Struct, entry
from asyncsim.jit.memory import memory_over
from asyncsim.methods.server import PlainKernel
from asyncsim.problems.views.matrices import Dense, Sparse, Vectors
from asyncsim.solvers import Program
from asyncsim.studies.calibration.latency import probing
from asyncsim.studies.calibration.serial import rounded
from asyncsim.timing.plan.coherence import demand_on, lines_of, waiting
from asyncsim.timing.specs.hardware import Overlap
from asyncsim.timing.specs.machine import Machine
from asyncsim.timing.workload import CELLS_PER_LINE, Workload

MOST_BYTES = 2**28  # more than any cache holds
WRITE_PATTERNS = 256

ROUNDS = 24
# In nanoseconds. The warm-up lets idle cores wake, and fills the caches.
WARM_UP, TRIAL = 12_000_000, 12_000_000
GLANCE = 3_000_000  # each of those two, between the slices of a solver's run
CACHED = 2**25  # bytes: less stays in caches, and streams slowly only beside another tenant
MOST_THREADS = 16
MOST_SCALING = 100  # of the overlap, where sharing is too cheap to measure
SATURATED = 0.8  # of perfect scaling: below this, streaming has met the bandwidth's limit

T = TypeVar("T")
Probes = dict[str, Callable[[], float]]


@dataclass(frozen=True)
class Footprint:
    """Of an average update."""

    seconds: float
    state_cells: int
    data_bytes: float
    """Of all the blocks together."""
    read_bytes: float
    read_lines: float
    write_share: float
    write_lines: float
    write_cells: float

    @classmethod
    def of(cls, program: Program, seconds: float, writes: tuple[float, float, float]) -> Self:
        workload = program.workload
        traffic, lines = map(workload.per_block, (workload.traffic, workload.read_lines))
        data_bytes = min(float(traffic.sum()), MOST_BYTES)
        reads = data_bytes, traffic.mean(), lines.mean()
        return cls(seconds, len(program.state), *reads, *writes)

    def workload(self, cells: int) -> Workload:
        """Of the stand-in, on a state of so many cells."""
        return Workload(
            np.ones(1),
            read_lines=self.read_lines,
            write_lines=self.write_lines,
            state_lines=cells / CELLS_PER_LINE,
        )


class SyntheticLoad(Struct):
    cells: int  # of state
    reads: Vectors
    read_patterns: int
    writes: Vectors
    write_patterns: int
    write_share: float
    padding: int  # exponentials, which take the place of the kernel's other work
    batch: int  # updates between looks at the clock

    def update(self, memory: Memory, random: Stream, pattern: int, following: int) -> float:
        total = self.reads.dot(pattern, memory.state)
        self.reads.prefetch(following)
        for k in range(self.padding):
            total += math.exp(-1e-9 * (k + pattern))
        if random.uniform() < self.write_share:
            self.writes.add_to(memory, 0, random.below(self.write_patterns), 1.0 + 1e-30 * total)
        return total


@entry
def _repeat(load: SyntheticLoad, memory: Memory, random: Stream, end: int) -> tuple[int, float]:
    """Returns the updates made by the time `end`, and a sum that keeps them from being dropped."""
    made, total, pattern = 0, 0.0, 0
    while host.nanoseconds() < end:
        for _ in range(load.batch):
            following = random.below(load.read_patterns)
            total += load.update(memory, random, pattern, following)
            pattern = following
        made += load.batch
    return made, total


def load_like(footprint: Footprint) -> SyntheticLoad:
    f, random = footprint, np.random.default_rng(0)
    dense = f.read_bytes >= 0.75 * 8 * CELLS_PER_LINE * f.read_lines
    read_cells = max(round(f.read_bytes / (8 if dense else 12)), 1)
    span = min(read_cells, f.state_cells) if dense else f.state_cells
    read_cells, write_cells = min(read_cells, span), min(round(f.write_cells), span)
    patterns = max(int(f.data_bytes / read_cells / (8 if dense else 12)), 1)

    def vectors(count: int, cells: int) -> Vectors:
        if cells == span:
            values = aligned(count, cells)
            values[:] = 1e-9
            return Dense(values)
        places = np.sort(random.integers(span, size=(count, cells), dtype=np.uint32)).ravel()
        return Sparse(cells * np.arange(count + 1), places, np.full(len(places), 1e-9), span)

    reads = vectors(patterns, read_cells)
    # A kernel writes along the data that it has just read, which is then in the cache.
    write_patterns = 1 if write_cells == span else min(WRITE_PATTERNS, 2**16 // write_cells + 1)
    writes, batch = vectors(write_patterns, write_cells), max(int(2e-5 / f.seconds), 1)
    return SyntheticLoad(span, reads, patterns, writes, write_patterns, f.write_share, 0, batch)


def _streaming(load: SyntheticLoad) -> SyntheticLoad:
    """A loop that only reads the same data, as fast as memory allows."""
    data = cast(Dense | Sparse, load.reads).values.ravel()
    cells = min(len(data), 1024)
    rows = Dense(data[: len(data) // cells * cells].reshape(-1, cells))
    return load.replace(
        cells=cells,
        reads=rows,
        read_patterns=len(rows.values),
        write_share=0.0,
        padding=0,
        batch=20,
    )


def sharing_costs(footprint: Footprint, cores: int, atomic: bool) -> dict[str, Any]:
    """Keys of a machine, for workers whose writes to one state are `atomic` or else plain."""
    threads, read, written = min(cores, MOST_THREADS), footprint.read_lines, footprint.write_lines
    share = min(max(footprint.write_share, 0.1 * read / written), 1.0)  # enough to be measured
    with ThreadPoolExecutor(threads) as pool, probing() as probe:
        timer = partial(_seconds, pool)
        load = _padded(load_like(footprint), timer, footprint)
        writing, stream = load.replace(write_share=share), _streaming(load)
        safely = partial(timer, writing, 2, atomic=atomic)
        took = _interleave(
            ROUNDS,
            alone=partial(timer, load, 1),
            together=partial(timer, load, threads),
            plain=partial(timer, writing, 2),
            atomic=safely,
            shared=partial(safely, shared=True),
            latency=probe,
            meet=partial(_barrier_seconds, pool, 2),
            meet_alone=partial(_barrier_seconds, pool, 1),
            stream_alone=partial(timer, stream, 1),
            stream_together=partial(timer, stream, threads),
        )
        groups = probe.groups(cores) if cores > 2 else ()
    pair = Machine(cores=2, latency=rounded(took["latency"]))
    pair = pair if atomic else pair.replace(writes="lossy")
    costs = {
        "contention": (took["together"] / took["alone"] - 1) / (threads - 1),
        "atomic": (took["atomic"] - took["plain"]) / (share * written),
        "barrier": took["meet"] - took["meet_alone"] - pair.barrier_time,
    }
    # If these cores cannot use all the bandwidth, it cannot be known.
    scaling = took["stream_alone"] / took["stream_together"]
    if scaling < SATURATED and footprint.data_bytes > CACHED:
        costs["bandwidth"] = threads * 8 * stream.cells / took["stream_together"]
    workload = footprint.workload(load.cells)
    return {key: rounded(max(value, 0.0)) for key, value in costs.items()} | {
        "latency": groups or pair.latency,
        "overlap": _overlap(pair, workload, share, took["atomic"], took["shared"]),
    }


def _overlap(
    pair: Machine, workload: Workload, share: float, apart: float, shared: float
) -> Overlap:
    """The usual one, scaled so that sharing costs the stand-in in the model what it really did."""
    demand = demand_on(lines_of(workload, 2, partition=False), pair, workload, share)
    moving = demand.loading + demand.writing
    waited = waiting(demand.servers, demand.holding, demand.interrupted, 2, shared)
    scale = moving / max(shared - apart - waited, moving / MOST_SCALING) if moving else 1.0
    return Overlap(**{kind: rounded(scale * usual) for kind, usual in Overlap()})


def contention(cores: int) -> float:
    """By how much each further core slows a loop that only computes."""
    threads = min(cores, MOST_THREADS)
    with ThreadPoolExecutor(threads) as pool:
        timer = partial(_seconds, pool, _only_computing())
        took = _interleave(ROUNDS, alone=partial(timer, 1), together=partial(timer, threads))
    return rounded(max((took["together"] / took["alone"] - 1) / (threads - 1), 0.0))


@contextmanager
def watching_pace(program: Program, seconds: float, cores: int) -> Iterator[Probes]:
    """Quick looks at a core's updates a second, alone and among others, by a program's stand-in.

    Rates can be averaged, where one look that met a pause would swamp a mean of times.
    """
    threads = min(cores, MOST_THREADS)
    with ThreadPoolExecutor(threads) as pool:
        if isinstance(program.kernel, PlainKernel):
            load = _only_computing()
        else:
            footprint = Footprint.of(program, seconds, (0.0, 1.0, 1.0))
            load = _padded(load_like(footprint), partial(_seconds, pool), footprint)
        timer = partial(_seconds, pool, load, lengths=(GLANCE, GLANCE))
        yield {"together": lambda: 1 / timer(threads), "alone": lambda: 1 / timer(1)}


def _only_computing() -> SyntheticLoad:
    return load_like(Footprint(1e-6, 512, 2**15, 4096, 64, 0, 1, 1)).replace(padding=50)


def _interleave(rounds: int, **trials: Callable[[], float]) -> dict[str, float]:
    """Each trial's mean, without its extremes.

    Not the median: a virtual machine's cores move among processors, and a run meets the mixture.
    """
    results = np.sort([[trial() for trial in trials.values()] for _ in range(rounds)], axis=0)
    kept = np.ma.masked_invalid(results[(extremes := max(rounds // 15, 1)) : -extremes])
    return dict(zip(trials, kept.mean(axis=0).filled(0.0).tolist(), strict=True))


def _padded(
    load: SyntheticLoad, timer: Callable[..., float], footprint: Footprint
) -> SyntheticLoad:
    """Slowed to the kernel's own pace, if it is faster."""
    seconds, guess = footprint.seconds, int(footprint.seconds / 5e-9) + 1
    slowed = load.replace(padding=guess)
    took = _interleave(5, bare=partial(timer, load, 1), slowed=partial(timer, slowed, 1))
    padding = guess * (seconds - took["bare"]) / max(took["slowed"] - took["bare"], 0.1 * seconds)
    return load.replace(padding=max(round(padding), 0))


def _barrier_seconds(pool: ThreadPoolExecutor, threads: int) -> float:
    counters, rounds = new_counters(threads, 0), TRIAL // 500
    syncs = [Sync(counters, threads, k, False, _private(np.int64)) for k in range(threads)]
    meet = _meet.compile(syncs[0], rounds)
    return 1e-9 * max(_apart(pool, lambda sync: meet(sync, rounds), syncs)) / rounds


@entry
def _meet(sync: Sync, rounds: int) -> int:
    sync.meet()
    began = host.nanoseconds()
    for _ in range(2 * rounds):  # after the reads, and after the writes
        sync.meet()
    return host.nanoseconds() - began


def _seconds(
    pool: ThreadPoolExecutor,
    load: SyntheticLoad,
    threads: int,
    *,
    atomic: bool = False,
    shared: bool = False,
    lengths: tuple[int, int] = (WARM_UP, TRIAL),
) -> float:
    """That an update takes each thread, while they all run."""
    warm_up, trial = lengths
    states = [aligned(load.cells + 16) for _ in range(1 if shared else threads)]
    arguments = []
    for thread in range(threads):
        state, keys = states[thread % len(states)], _private(np.uint64)
        state[:], keys[0] = 1.0, perf_counter_ns()
        memory = memory_over(state, atomic=atomic).replace(tally=_private(np.int64))
        arguments.append((load, memory, Stream(keys, 0)))
    run = _repeat.compile(*arguments[0], 0)

    def rate(own: tuple[SyntheticLoad, Memory, Stream]) -> float:
        run(*own, start)
        made = run(*own, start + trial)[0]
        return made / (perf_counter_ns() - start)

    start = perf_counter_ns() + warm_up
    return 1e-9 * threads / (sum(_apart(pool, rate, arguments)) or 1 / trial)


def _apart(pool: ThreadPoolExecutor, task: Callable[[T], float], items: list[T]) -> list[float]:
    """Do each on a core of its own, starting together."""
    ready, first = threading.Barrier(len(items)), perf_counter_ns() // 1009

    def do(place: int, item: T) -> float:
        ready.wait()
        host.step_aside(first + place)
        return task(item)

    return list(pool.map(do, range(len(items)), items))


def _private(kind: type) -> np.ndarray:
    """One zero, on cache lines that no other thread uses."""
    return np.zeros(64, kind)[32:33]
