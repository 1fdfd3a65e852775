"""Workers' compiled loops: a lock-free one, and those that record, lock, wait or keep a pace."""

import numpy as np
from numpy.typing import NDArray

from asyncsim.engines.native.pace import COMPUTING, READING, WRITING, Unpaced
from asyncsim.engines.native.sync import COMMITS, FOREVER, GUARD, TICKETS, Sync
from asyncsim.foundations.arrays import Floats, Ints, Records
from asyncsim.jit import Memory, Stream, Struct, atomics, entry
from asyncsim.solvers.common.kernel import Kernel, KernelJob
from asyncsim.timing.specs.machine import Machine
from asyncsim.timing.specs.selection import Selector

UNBOUNDED = -1


class Rules(Struct):
    holds: int = 0  # locks among which an update takes its block's, from read to write
    guards: int = 0  # 1 for a readers-writer lock on all the state
    lead: int = UNBOUNDED
    lockstep: bool = False

    def commits_alone(self) -> bool:
        """If so, plain stores to one shared state lose nothing."""
        return self.holds == 1 or self.guards == 1


def rules_of(machine: Machine, blocks: int, recorded: bool) -> Rules:
    holds = {"global": 1, "block": blocks}.get(machine.lock, 0)
    guards = machine.lock == "readers-writer" or guards_reads(machine, recorded)
    lead = UNBOUNDED if machine.max_lead is None else machine.max_lead
    if machine.sync and holds:  # one that holds a lock cannot wait for the others to read
        return Rules(holds, int(guards), lead=0)
    return Rules(holds, int(guards), lead, machine.sync)


def guards_reads(machine: Machine, recorded: bool) -> bool:
    unlocked = machine.lock in ("none", "block") and machine.cores > 1
    return machine.reads == "consistent" and recorded and unlocked


class Worker(Struct):
    sync: Sync
    selector: Selector
    pace: Unpaced
    memory: Memory
    proposal: Floats
    keys: NDArray[np.uint64]
    tally: Ints
    made: Ints  # this worker's commits so far
    batch: int  # the most tickets to take at a time
    stage_length: int

    def job(self, block: int, number: int, staleness: int) -> KernelJob:
        core = self.sync.core
        random = Stream(self.keys, core)
        return KernelJob(block, core, number, staleness, self.proposal, random, self.tally)

    def tickets_at_a_time(self, updates: int) -> int:
        """Tickets to take at a time, so that even a few updates are shared out evenly."""
        return max(min(self.batch, updates // (8 * self.sync.workers)), 1)

    def stamp(self, needed: int) -> int:
        return 0

    def count_stage_work(self, first: int, began: int) -> None:
        """For a trace, if one is kept."""

    def open_stage(self, kernel: Kernel, first: int) -> None:
        sync, began = self.sync, self.stamp(1)
        self.memory.catch_up()
        kernel.gather(self.memory.state, sync.core, sync.workers)
        self.count_stage_work(first, began)
        gathered, began = sync.meet(), self.stamp(1)
        if gathered and sync.core == 0:
            kernel.open_stage(self.memory, self.job(0, first, 0))
            self.memory.publish()
        if self.memory.is_replica() and sync.meet():
            self.memory.reload()
        self.pace.leave_stage(sync)
        self.count_stage_work(first, began)

    def race(self, kernel: Kernel, first: int, end: int) -> None:
        """Take tickets until those from `first` to `end` are gone."""
        sync, batch, made = self.sync, self.tickets_at_a_time(end - first), self.made[0]
        while not sync.halted():
            first = atomics.add(sync.counters, TICKETS, batch)
            if first >= end:
                break
            block = self.selector.choose(sync.core, made, first)
            following = self.selector.choose(sync.core, made + 1, first + 1)
            for ticket in range(first, min(first + batch, end)):
                job = self.job(block, ticket, 0)
                block, following = following, self.selector.choose(sync.core, made + 2, ticket + 2)
                self.memory.catch_up()
                kernel.compute(self.memory.state, job)
                kernel.expect(following)  # the very next would not arrive in time
                self.memory.catch_up()
                kernel.commit(self.memory, job)
                made += 1
        self.made[0] = made


@entry
def work(kernel: Kernel, worker: Worker, first: int, end: int) -> None:
    """Make updates `first` to `end` with the others, on the clock."""
    sync, stage, leads = worker.sync, worker.stage_length, worker.sync.core == 0
    for _ in range(2):  # some slept through the first meeting, and waking them takes time
        going = sync.meet()
    if leads:
        sync.start_clock()
    while going and first < end:
        stop = min(end, first - first % stage + stage) if stage else end
        if stage and first % stage == 0 and worker.pace.enter_stage(sync, first):
            worker.open_stage(kernel, first)
        if leads:
            atomics.exchange(sync.counters, TICKETS, first)
        if sync.meet():
            worker.race(kernel, first, stop)
        going, first = sync.meet(), stop
    worker.memory.catch_up()
    sync.stop_clock()
    if leads:
        worker.memory.publish()


# One update. From `start` on, the fields are the clock's nanoseconds, as in a schedule's events;
# `computed` is set only where a barrier comes between computing and writing.
_FIELDS = "core", "block", "since", "start", "computed", "time", "end", "queued", "blocked"
ROW = np.dtype([(name, np.int64) for name in _FIELDS])


class Coordinated(Worker):
    """`read` and `write` return False if the run was halted, and the update is then given up."""

    rules: Rules
    rows: Records  # shared: the first updates of the run, in the order of their commits
    stage_work: Ints  # shared: all the workers' nanoseconds of work in each stage among the rows
    flight: Records  # the one that this worker has begun
    histogram: Ints  # empty unless staleness is counted, which takes a contended counter
    made_before_stage: Ints

    def race(self, kernel: Kernel, first: int, end: int) -> None:
        sync, lead, batch = self.sync, self.rules.lead, self.tickets_at_a_time(end - first)
        if self.stage_length and first % self.stage_length == 0:
            self.made_before_stage[0] = self.made[0]
        if lead != UNBOUNDED:  # take back the FOREVER below, before anybody looks
            sync.publish(self.made[0] - self.made_before_stage[0])
            sync.meet()
        ticket = last = 0
        while not sync.halted() and (lead == UNBOUNDED or self.keep_near()):
            if ticket == last:
                ticket = atomics.add(sync.counters, TICKETS, batch)
                last = ticket + batch
            if ticket >= end or not self.read(kernel, ticket) or not self.write(kernel, ticket):
                break
            ticket += 1
        sync.publish(FOREVER)  # it has no more to do, so nobody may wait for it

    def keep_near(self) -> bool:
        finished = self.made[0] - self.made_before_stage[0]
        self.sync.publish(finished)
        near = self.sync.await_all(finished - self.rules.lead)
        if finished:
            self.pace.leave_barrier(self.sync)
        return near

    def read(self, kernel: Kernel, ticket: int) -> bool:
        sync, rules, update = self.sync, self.rules, self.flight[0]
        block = update.block = self.selector.choose(sync.core, self.made[0], ticket)
        asked = self.stamp(rules.holds or rules.guards)
        if rules.holds and not sync.acquire(sync.lock(block % rules.holds), True):
            return False
        if rules.guards and not sync.acquire(GUARD, False):
            return False
        update.start = self.stamp(1)
        update.queued = update.start - asked if rules.holds or rules.guards else 0
        update.since = atomics.load(sync.counters, COMMITS) if len(self.histogram) else ticket
        going = self.pace.begin(sync, block)
        self.memory.catch_up()
        kernel.compute(self.memory.state, self.job(block, update.since, 0))
        going = going and self.pace.spend(sync, READING)
        if rules.guards:
            sync.release(GUARD, False)
        return going

    def write(self, kernel: Kernel, ticket: int) -> bool:
        sync, rules, update = self.sync, self.rules, self.flight[0]
        if not self.pace.spend(sync, COMPUTING):
            return False
        asked = self.stamp(rules.guards)
        if rules.guards and not sync.acquire(GUARD, True):
            return False
        self.memory.catch_up()
        number = atomics.add(sync.counters, COMMITS, 1) if len(self.histogram) else ticket
        if not self.pace.admit(sync, number):
            return False
        update.time = self.stamp(1)
        update.blocked = update.time - asked if rules.guards else 0
        kernel.commit(self.memory, self.job(update.block, number, number - update.since))
        self.pace.committed(sync, number)
        atomics.add(self.made, 0, 1)  # the parent of paced workers measures once it sees this
        going = self.pace.spend(sync, WRITING)
        update.end = self.stamp(1)
        if rules.guards:
            sync.release(GUARD, True)
        if rules.holds:
            sync.release(sync.lock(update.block % rules.holds), True)
        if len(self.histogram):
            self.histogram[min(number - update.since, len(self.histogram) - 1)] += 1
        if number < len(self.rows):
            self.rows[number] = update
        return going and self.pace.spend_gap(sync)

    def stamp(self, needed: int) -> int:
        """The time, if it will be recorded: reading the clock costs as much as a small update."""
        return self.sync.now() if needed and len(self.rows) else 0

    def count_stage_work(self, first: int, began: int) -> None:
        if first < len(self.rows):
            atomics.add(self.stage_work, first // self.stage_length, self.stamp(1) - began)


class Lockstep(Coordinated):
    """All read the same x, and meet; all write, and meet. A pause may fall among the writes."""

    def race(self, kernel: Kernel, first: int, end: int) -> None:
        sync, stage = self.sync, self.stage_length or FOREVER
        stage_end = first - first % stage + stage
        for opening in range(first - first % stage % sync.workers, end, sync.workers):
            ticket = opening + sync.core
            if opening >= first and ticket < stage_end:
                self.read(kernel, ticket)
                self.flight[0].computed = self.stamp(self.pace.idles_before_writing())
            if not sync.meet():
                return
            if first <= ticket < end:
                self.write(kernel, ticket)
            if not sync.meet():
                return
            if opening + sync.workers < stage_end:
                self.pace.leave_barrier(sync)
