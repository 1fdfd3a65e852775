"""Cores as state machines. Most never wait for a lock, a barrier or a failure, and run fastest."""

import math

import numpy as np

from asyncsim.foundations.arrays import Floats, Records
from asyncsim.jit import Struct
from asyncsim.timing.plan.clock import Speeds, before
from asyncsim.timing.plan.durations import Durations
from asyncsim.timing.plan.gaps import Gaps
from asyncsim.timing.plan.journal import Journal
from asyncsim.timing.plan.stalls import Stalls
from asyncsim.timing.schedulers.compiled.queues import NOBODY, Calendar, Locks
from asyncsim.timing.specs.selection import Selector

# What a core does when its turn next comes.
START, BEGIN, END_READ, REQUEST, COMMIT, LEAVE, FINISH, FAIL, PARKED = range(9)

CORE = np.dtype(
    [
        ("next", np.int32),
        ("lock", np.int32),  # held or asked for
        ("block", np.int32),
        ("outage", np.int32),  # the next row of WaitingCores.outages
        ("started", np.int64),
        ("finished", np.int64),
        ("work", np.float64),
        ("stall", np.float64),
        ("asked", np.float64),
    ]
)
PROGRESS = np.dtype(
    [
        ("begun", np.int64),
        ("tickets", np.int64),
        ("finished", np.int64),
        ("stage_end", np.int64),
        ("stage_opens", np.float64),
        ("floor", np.int64),  # updates that the slowest core has finished
        ("at_floor", np.int64),
    ]
)


class Ideal(Struct):
    """The speeds and stalls of cores that run at 1 and share for free. It compiles sooner."""

    costly: bool = False

    def elapse(self, core: int, now: float, work: float) -> float:
        return work

    def charge(self, core: int, block: int, now: float) -> float:
        return 0.0


class Cores(Struct):
    cores: Records
    progress: Records
    calendar: Calendar
    selector: Selector
    durations: Durations
    speeds: Speeds | Ideal
    stalls: Stalls | Ideal
    journal: Journal
    sweep_share: float
    gaps: Gaps

    def open(self) -> None:
        for index in range(len(self.cores)):
            self.cores[index].next = START
            self.calendar.book(index, 0.0, 0.0)

    def choose(self, index: int) -> None:
        core, progress = self.cores[index], self.progress[0]
        core.block = self.selector.choose(index, core.started, progress.tickets)
        core.started += 1
        progress.tickets += 1

    def begin_read(self, index: int, now: float, queued: float) -> None:
        core = self.cores[index]
        self.journal.begin(index, index, core.block, now, queued)
        core.work = self.durations.draw(index, core.block)
        if self.stalls.costly:
            core.stall = self.stalls.charge(index, core.block, now)

    def take_turn(self, index: int, now: float, last_commit: int) -> None:
        """Let a core do all that takes no time."""
        core = self.cores[index]
        if core.next == COMMIT:
            self.journal.commit(index, now, now)
            core.next = START
            gap = self.gaps.draw(index)
            if gap:
                self.calendar.book(index, now, self.speeds.elapse(index, now, gap))
                return
            if self.journal.totals[0].commits == last_commit:
                return  # still first in the calendar, the core goes on in the next chunk
        if core.next == START:
            self.choose(index)
            self.begin_read(index, now, 0.0)
        if core.next == START and self.sweep_share:
            core.next, share, stall = END_READ, self.sweep_share, 0.0
        else:
            core.next, share, stall = COMMIT, 1 - self.sweep_share, core.stall
        # The next turn waits for this, so the processor should start on it first.
        self.calendar.book(index, now, self.speeds.elapse(index, now, core.work * share) + stall)
        if core.next == COMMIT:
            self.journal.read(index, now)


NO_LOCK, GLOBAL, BLOCK, READERS_WRITER = range(4)
LOCKS = {"none": NO_LOCK, "global": GLOBAL, "block": BLOCK, "readers-writer": READERS_WRITER}
UNBOUNDED = -1
GO_ON = -1.0  # in place of seconds: the core's turn is not over


class WaitingCores(Cores):
    """Each step sets what the core does next, and returns the seconds until then, or GO_ON."""

    locks: Locks
    outages: Floats  # rows of (fails, rejoins); empty if no core ever fails
    locking: int
    store_share: float
    hand_over: float  # of a writer's lock
    sync: bool
    lead: int
    barrier_time: float
    stage_length: int
    stage_time: float
    tolerance: float

    def open(self) -> None:
        if self.stage_length:
            self.next_stage(0.0)
        else:
            self.wake_parked(0.0, 0.0)

    def start(self, index: int, now: float) -> float:
        core, progress = self.cores[index], self.progress[0]
        if len(self.outages):
            while not before(now, self.outages[core.outage, 1], self.tolerance):
                core.outage += 1
            if not before(now, self.outages[core.outage, 0], self.tolerance):
                return self.outages[core.outage, 1] - now
        if before(now, progress.stage_opens, self.tolerance):  # it rejoined or woke as one began
            return progress.stage_opens - now
        too_far_ahead = self.lead != UNBOUNDED and core.finished > progress.floor + self.lead
        if too_far_ahead or progress.tickets == progress.stage_end:
            core.next = PARKED
            return math.inf
        self.choose(index)
        core.next, core.asked = BEGIN, now
        if self.locking == NO_LOCK:
            return GO_ON
        return self.acquire(index, self.locking != READERS_WRITER)

    def begin(self, index: int, now: float) -> float:
        core = self.cores[index]
        self.begin_read(index, now, now - core.asked)
        core.next = END_READ
        if self.sweep_share == 0:
            return GO_ON
        return self.spend(index, now, self.sweep_share, 0.0)

    def end_read(self, index: int, now: float) -> float:
        core = self.cores[index]
        self.journal.read(index, now)
        core.next = COMMIT
        if self.locking == READERS_WRITER:
            self.release(index, now)
            core.next = REQUEST
        return self.spend(index, now, max(1 - self.sweep_share - self.store_share, 0.0), core.stall)

    def request(self, index: int, now: float) -> float:
        core = self.cores[index]
        core.next, core.asked = COMMIT, now
        return self.acquire(index, True)

    def commit(self, index: int, now: float) -> float:
        core = self.cores[index]
        if self.locking == READERS_WRITER:
            self.journal.updates[index].blocked = now - core.asked
        writing = 0.0
        if self.store_share:
            writing = self.speeds.elapse(index, now, core.work * self.store_share)
            writing += self.hand_over
        self.journal.commit(index, now, now + writing)
        core.next = LEAVE
        return writing if self.store_share else GO_ON

    def leave(self, index: int, now: float) -> float:
        self.release(index, now)
        self.cores[index].next = FINISH
        gap = self.gaps.draw(index)
        return self.speeds.elapse(index, now, gap) if gap else GO_ON

    def finish(self, index: int, now: float) -> float:
        core, progress = self.cores[index], self.progress[0]
        core.finished += 1
        progress.finished += 1
        core.next = START
        if progress.finished == progress.stage_end:
            core.next = PARKED
            return self.next_stage(now)
        if self.lead == UNBOUNDED or core.finished != progress.floor + 1:
            return GO_ON
        progress.at_floor -= 1
        if progress.at_floor:
            return GO_ON
        progress.floor += 1
        for other in self.cores:
            progress.at_floor += other.finished == progress.floor
        if not self.sync:
            self.wake_parked(now, 0.0)
            return GO_ON
        core.next = PARKED
        self.journal.settle()
        return self.wake_parked(now, self.barrier_time)

    def fail(self, index: int, now: float) -> float:
        self.journal.drop(index, now)
        self.release(index, now)
        self.progress[0].tickets -= 1
        self.cores[index].next = START
        self.wake_parked(now, 0.0)  # one of them may take the ticket
        return GO_ON

    def spend(self, index: int, now: float, share: float, stall: float) -> float:
        """Do a share of the update's work, unless the core fails first."""
        core = self.cores[index]
        seconds = self.speeds.elapse(index, now, core.work * share) + stall
        fails = self.outages[core.outage, 0] if len(self.outages) else math.inf
        if before(fails, now + seconds, self.tolerance):
            core.next = FAIL
            return max(fails - now, 0.0)
        return seconds

    def acquire(self, index: int, alone: bool) -> float:
        core = self.cores[index]
        core.lock = core.block if self.locking == BLOCK else 0
        return GO_ON if self.locks.acquire(core.lock, index, alone) else math.inf

    def release(self, index: int, now: float) -> None:
        lock = self.cores[index].lock
        if lock == NOBODY:
            return
        self.cores[index].lock = NOBODY
        self.locks.release(lock)
        heir = self.locks.pass_on(lock)
        while heir != NOBODY:
            self.calendar.book(heir, now, 0.0)
            heir = self.locks.pass_on(lock)

    def next_stage(self, now: float) -> float:
        progress = self.progress[0]
        progress.stage_end += self.stage_length
        progress.floor, progress.at_floor = 0, len(self.cores)
        for core in self.cores:
            core.finished = 0
        seconds = self.barrier_time + self.stage_time
        progress.stage_opens = now + seconds
        self.journal.settle()
        self.journal.stage(now, progress.stage_opens, self.barrier_time)
        return self.wake_parked(now, seconds)

    def wake_parked(self, now: float, seconds: float) -> float:
        for index in range(len(self.cores)):
            if self.cores[index].next == PARKED:
                self.cores[index].next = START
                self.calendar.book(index, now, seconds)
        return seconds

    def take_turn(self, index: int, now: float, last_commit: int) -> None:
        core, delay = self.cores[index], GO_ON
        while delay == GO_ON:
            if core.next == REQUEST:
                delay = self.request(index, now)
            if delay == GO_ON and core.next == COMMIT:
                delay = self.commit(index, now)
                if delay == GO_ON and self.journal.totals[0].commits == last_commit:
                    return  # still first in the calendar, the core goes on in the next chunk
            if delay == GO_ON and core.next == LEAVE:
                delay = self.leave(index, now)
            if delay == GO_ON and core.next == FINISH:
                delay = self.finish(index, now)
            if delay == GO_ON and core.next == START:
                delay = self.start(index, now)
            if delay == GO_ON and core.next == BEGIN:
                delay = self.begin(index, now)
            if delay == GO_ON and core.next == END_READ:
                delay = self.end_read(index, now)
            if delay == GO_ON and core.next == FAIL:
                delay = self.fail(index, now)
        self.calendar.book(index, now, delay)
