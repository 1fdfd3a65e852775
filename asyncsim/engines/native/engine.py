"""The native and the paced engine, as the parent process sees them."""

import math
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from functools import partial
from time import perf_counter_ns

import numpy as np

from asyncsim.engines.base import Horizon, Recording
from asyncsim.engines.native import host
from asyncsim.engines.native.loops import guards_reads, rules_of
from asyncsim.engines.native.pace import TIMER, Pace, Pacing, Unpaced
from asyncsim.engines.native.pool import WorkerPool, require_few_enough
from asyncsim.engines.native.segment import Segment, pack
from asyncsim.engines.native.shared import Shared
from asyncsim.engines.native.sync import ALLOWED, FOREVER, HALT, ORIGIN, STOPPED, load, store
from asyncsim.engines.notes.aftermath import view_notes
from asyncsim.engines.notes.machine_keys import notes_on_real_workers
from asyncsim.foundations.arrays import Floats, Ints, Records
from asyncsim.scenario import Record
from asyncsim.solvers import Program
from asyncsim.solvers.common.kernel import GRADIENTS, new_tally
from asyncsim.timing.plan import Plan
from asyncsim.timing.schedule import COMMIT, DRAWS, EVENT, MISSED, READ, STAGE
from asyncsim.timing.specs.machine import Machine
from asyncsim.timing.specs.selection import Selector
from asyncsim.timing.trace import Trace


def events_from(rows: Records, stage_length: int, stage_work: Floats, second: float) -> Records:
    """`second` is one of the machine's, on the clock that stamped the rows.

    `stage_work` is a worker's mean in each stage, on that clock too.
    """
    numbers = np.arange(len(rows))
    commits = np.zeros(len(rows), EVENT)
    commits["kind"], commits["block"] = COMMIT, rows["block"]
    commits["core"] = commits["slot"] = rows["core"]
    commits["staleness"] = numbers - rows["since"]
    for name in ("start", "end", "queued", "blocked"):
        commits[name] = rows[name] / second
    # A worker may be held up between taking its number and reading the clock.
    commits["time"] = _least_from(rows["time"]) / second

    reads = commits.copy()
    reads["kind"], reads["staleness"], reads["blocked"] = READ, 0, 0.0
    reads["time"], reads["end"] = (
        commits["start"],
        np.maximum(rows["computed"] / second, commits["start"]),
    )

    openings = numbers[::stage_length] if stage_length else numbers[:0]
    stages = np.zeros(len(openings), EVENT)
    stages["kind"] = STAGE
    # A stage lasts from the end of the last write before it until any worker sets out again.
    written = np.maximum.accumulate(np.append(0.0, commits["end"]))[openings]
    stages["end"] = _least_from(rows["start"] - rows["queued"])[openings] / second
    stages["start"] = stages["time"] = np.minimum(written, stages["end"])
    lengths = stages["end"] - stages["time"]
    stages["blocked"] = np.maximum(lengths - stage_work[: len(stages)] / second, 0.0)

    events = np.concatenate([stages, reads, commits])
    order = np.concatenate([3 * openings, 3 * rows["since"] + 1, 3 * numbers + 2])
    return events[np.lexsort((events["time"], order))]


def _least_from(times: Ints) -> Ints:
    """At each place, the least of the times from there on."""
    return np.minimum.accumulate(times[::-1])[::-1]


# In multiply-adds.
PAUSE_WORK = 2e7
UPDATE_WORK = 200  # beside the kernel's own


class Native:
    stalled = False
    _second = 1e9  # of the machine's time, on the workers' clock

    def __init__(
        self, program: Program, machine: Machine, selector: Selector, seed: int, record: Record
    ) -> None:
        workers, self._blocks = machine.cores, program.workload.blocks
        require_few_enough(workers)
        self._machine, self._recorded = machine, bool(record.trace or record.staleness)
        self._program = program
        self._shared = Shared.of(
            program,
            selector,
            rules_of(machine, self._blocks, self._recorded),
            self._pace(),
            workers=workers,
            seed=seed,
            trace=record.trace or 0,
            staleness=self._recorded,
        )
        self.updates, self.time, self.tally = 0, 0.0, new_tally()
        self._pause = workers * PAUSE_WORK / (float(program.workload.work.mean()) + UPDATE_WORK)

    @property
    def least_stride(self) -> int:
        """Each pause drains the updates in flight and cools the caches, which stays on the clock.

        The square root balances the cost of the pauses against that of passing a tolerance unseen.
        """
        workers, done = self._shared.workers, self.updates
        filling = 1 if workers == 1 else workers * max(200, 20 * self._shared.batch)
        return int(max(filling, min(math.sqrt(2 * self._pause * done), done / 2)))

    def _pace(self) -> Unpaced:
        return Unpaced()

    @contextmanager
    def running(self) -> Iterator["Native"]:
        """Move everything to shared memory, and keep workers on it."""
        layout, arrays = pack(self._shared)
        with closing(WorkerPool(layout, self._shared.workers)) as self._pool:
            self._pool.start()
            with closing(Segment(layout.size)) as segment:
                memory, self._memory_notes = segment.map(), segment.notes
                self._fill = partial(layout.fill, memory, arrays)
                self._fill()
                shared = self._shared = layout.open(memory)
                self.kernel, self.state = shared.kernel, shared.state
                shared.prepare()  # once, here, for all to load
                store.compile(shared.counters, 0, 0)
                self._pool.share(segment)
            try:
                yield self
            finally:
                del self._fill  # it would keep the memory mapped

    def restart(self) -> None:
        """Go back to the start with the same workers, to time an unrecorded run again."""
        self._fill()
        self.updates, self.time, self.tally = 0, 0.0, new_tally()

    def advance(self, horizon: Horizon) -> None:
        while self.updates < horizon.updates and not horizon.interrupted():
            if self.time >= horizon.time or self.tally[GRADIENTS] >= horizon.gradients:
                return
            self._run(self._likely_end(horizon), horizon)
            shared = self._shared
            self.updates, self.tally = int(shared.made.sum()), shared.tallies.sum(axis=0)
            self.time = int(shared.counters[STOPPED]) / self._second

    def _likely_end(self, horizon: Horizon) -> int:
        """Workers count only updates, so other limits are approached by extrapolation."""
        end = horizon.updates
        for spent, limit in ((self.time, horizon.time), (self.tally[GRADIENTS], horizon.gradients)):
            if limit < np.inf:
                left = min(0.5 * (limit / spent - 1), 1.0) * self.updates if spent else 0
                end = min(end, self.updates + max(int(left), self._shared.workers))
        return end

    def _run(self, end: int, horizon: Horizon) -> None:
        def watch() -> None:
            if horizon.interrupted():
                store(self._shared.counters, HALT, 1)

        self._pool.tell((self.updates, end))
        self._pool.replies(watch)

    def _notes_on_keys(self, paced: bool) -> list[str]:
        guarded = guards_reads(self._machine, self._recorded)
        return notes_on_real_workers(self._machine, guarded, paced)

    def _notes(self) -> list[str]:
        return [*self._notes_on_keys(paced=False), *host.crowding(self._machine.cores)]

    def recording(self) -> Recording:
        shared, histogram, trace = self._shared, None, None
        if shared.counts_staleness:
            self._pool.tell(None)
            parts = self._pool.replies()
            histogram = np.zeros(max(map(len, parts)), np.int64)
            for part in parts:
                histogram[: len(part)] += part
        if len(shared.rows):
            rows, stage_work = shared.rows[: self.updates], shared.stage_work / shared.workers
            events = events_from(rows, shared.stage_length, stage_work, self._second)
            trace = Trace(events, np.empty(0, MISSED), shared.workers, self._blocks)
        notes = [*self._notes(), *self._memory_notes, *view_notes(self._program)]
        notes += shared.notes_on_writes(self._program)
        return Recording(histogram, trace, notes=notes)


# Real seconds.
MULTIPLY_ADD = 2e-9
STRIDE = 0.2
POLL = 0.01

LONGEST_RUN = DRAWS // 4  # updates, for which there must be durations drawn


class Paced(Native):
    def __init__(
        self,
        program: Program,
        machine: Machine,
        selector: Selector,
        seed: int,
        record: Record,
        stretch: float | None,
    ) -> None:
        obeyed = machine.replace(topology=None) if machine.passes_messages else machine
        self._plan = plan = Plan(obeyed, program.workload, seed)
        self._pacing = Pacing(plan, stretch, MULTIPLY_ADD * float(program.workload.work.mean()))
        self._second = 1e9 * self._pacing.stretch
        super().__init__(program, machine, selector, seed, record.replace(staleness=True))
        self._stride = record.every or max(int(STRIDE * self._pacing.rate), 1)
        self._under_way = False

    @property
    def least_stride(self) -> int:
        return 1

    def _pace(self) -> Pace:
        plan, machine = self._plan, self._machine
        reading = writing = 0.0
        if machine.lock == "readers-writer":
            reading, writing = machine.read_share, machine.write_share
        return Pace(
            durations=plan.draws.durations,
            speeds=plan.speeds,
            tolls=plan.tolls,
            timers=np.zeros(machine.cores, TIMER),
            shares=(reading, max(1 - reading - writing, 0.0), writing),
            gaps=plan.gaps,
            barrier_time=plan.barrier_time if machine.sync else 0.0,
            stage_barrier=plan.barrier_time,
            stage_time=plan.stage_time,
            second=self._second,
        )

    @property
    def _live(self) -> Pace:
        """The workers' own, in shared memory."""
        assert isinstance(self._shared.pace, Pace)
        return self._shared.pace

    def advance(self, horizon: Horizon) -> None:
        """Updates are slow here and measuring is free, so it is done several times a second."""
        super().advance(replace(horizon, updates=min(horizon.updates, self.updates + self._stride)))

    def _run(self, end: int, horizon: Horizon) -> None:
        counters, end = self._shared.counters, min(end, self.updates + LONGEST_RUN)
        self._draw(end - self.updates)
        stopped = load(counters, STOPPED)
        if self._under_way:
            store(counters, ORIGIN, perf_counter_ns() - stopped)
            store(counters, STOPPED, FOREVER)
        store(counters, ALLOWED, end)
        if not self._under_way:
            self._under_way = True
            self._pool.tell((0, FOREVER))
        while sum(load(own, 0) for own in self._shared.made) < end:
            left = horizon.time - self._now() / self._second
            if left <= 0 or horizon.interrupted():
                self._halt()
                return
            self._pool.listen(min(POLL, left * self._pacing.stretch))

    def _draw(self, updates: int) -> None:
        """Make sure of durations for so many commits, and for the updates then in flight."""
        draws = self._plan.draws
        draws.durations = self._live.durations
        draws.provide(updates + self._shared.workers)

    def _now(self) -> int:
        stopped, origin = (load(self._shared.counters, cell) for cell in (STOPPED, ORIGIN))
        return min(perf_counter_ns() - origin, stopped)

    def _halt(self) -> None:
        if self._under_way:
            self._under_way = False
            counters, now = self._shared.counters, self._now()
            store(counters, STOPPED, now)
            store(counters, HALT, 1)
            self._pool.replies()
            store(counters, STOPPED, now)  # a worker may have stopped it in the same instant

    def recording(self) -> Recording:
        self._halt()
        recording, plan = super().recording(), self._plan
        plan.tolls.waits[:] = self._live.tolls.waits
        trace = recording.trace
        trace = trace and replace(trace, transit=plan.transit(trace.updates))
        notes = plan.notes(self.updates / (self.time or np.inf))
        return replace(recording, trace=trace, notes=recording.notes + notes)

    def _notes(self) -> list[str]:
        pacing = self._pacing.note(float(self._live.timers["overrun"].sum()) / 1e9, self.updates)
        return [pacing, *self._notes_on_keys(paced=True)]
