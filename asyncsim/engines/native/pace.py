"""Make a real update last as long as its machine says, by sleeping through the rest of it."""

import numpy as np

from asyncsim.engines.native import host
from asyncsim.engines.native.sync import ALLOWED, DRAWING, NAP, Sync
from asyncsim.foundations.arrays import Records
from asyncsim.jit import Struct, atomics
from asyncsim.timing.plan import Plan
from asyncsim.timing.plan.clock import Speeds
from asyncsim.timing.plan.durations import Durations
from asyncsim.timing.plan.gaps import Gaps
from asyncsim.timing.plan.tolls import Tolls

READING, COMPUTING, WRITING = range(3)
POLL = 200_000  # nanoseconds
CATCH_UP = 0.2  # the most by which a sleep is shortened

# A worker's work and toll in the machine's seconds, and the rest in the clock's nanoseconds.
TIMER = np.dtype([(name, np.float64) for name in ("work", "toll", "since", "debt", "overrun")])


class Unpaced(Struct):
    """Everything takes the time that it takes. False means that the run was halted."""

    def begin(self, sync: Sync, block: int) -> bool:
        return True

    def spend(self, sync: Sync, phase: int) -> bool:
        return True

    def admit(self, sync: Sync, number: int) -> bool:
        return True

    def committed(self, sync: Sync, number: int) -> None:
        pass

    def spend_gap(self, sync: Sync) -> bool:
        return True

    def leave_barrier(self, sync: Sync) -> None:
        pass

    def enter_stage(self, sync: Sync, number: int) -> bool:
        return True

    def leave_stage(self, sync: Sync) -> None:
        pass

    def idles_before_writing(self) -> bool:
        """Whether waiting for the others to read is idle time."""
        return True


class Pace(Unpaced):
    """Paced workers pause in mid-update, by the clock's stopping, so measuring disturbs nothing."""

    durations: Durations
    speeds: Speeds
    tolls: Tolls
    timers: Records
    shares: tuple[float, float, float]  # of an update, in each phase
    gaps: Gaps
    barrier_time: float
    stage_barrier: float
    stage_time: float
    second: float  # one of the machine's, in nanoseconds

    def begin(self, sync: Sync, block: int) -> bool:
        self.set_out(sync)
        if not sync.acquire(DRAWING, True):
            return False
        if self.durations.exhausted():  # only if a draw undid the parent's refill
            self.durations.used[0] = 0
        timer = self.timers[sync.core]
        timer.work = self.durations.draw(sync.core, block)
        network, server = self.tolls.charge(sync.core, block, timer.since / self.second)
        timer.toll = network + server
        sync.release(DRAWING, True)
        return True

    def spend(self, sync: Sync, phase: int) -> bool:
        timer = self.timers[sync.core]
        return self.labour(sync, timer.work * self.shares[phase], timer.toll * (phase == COMPUTING))

    def spend_gap(self, sync: Sync) -> bool:
        gap = self.gaps.draw(sync.core)
        return gap == 0 or self.labour(sync, gap, 0.0)

    def labour(self, sync: Sync, work: float, toll: float) -> bool:
        now = self.timers[sync.core].since / self.second
        return self.rest(sync, self.speeds.elapse(sync.core, now, work) + toll)

    def admit(self, sync: Sync, number: int) -> bool:
        """Wait until the parent allows this commit."""
        while True:
            halted = sync.halted()
            if number < atomics.load(sync.counters, ALLOWED):
                self.set_out(sync)
                return True
            if halted:
                return False
            host.sleep(POLL)

    def committed(self, sync: Sync, number: int) -> None:
        if number + 1 == atomics.load(sync.counters, ALLOWED):
            sync.stop_clock()

    def leave_barrier(self, sync: Sync) -> None:
        timer = self.timers[sync.core]
        waited = sync.now() - timer.since
        timer.debt = max(timer.debt - waited, 0.0)  # lateness that held nobody up is forgiven
        self.set_out(sync)
        self.rest(sync, self.barrier_time)

    def enter_stage(self, sync: Sync, number: int) -> bool:
        return self.admit(sync, number) and self.rest(sync, self.stage_barrier)

    def leave_stage(self, sync: Sync) -> None:
        self.rest(sync, self.stage_time)

    def idles_before_writing(self) -> bool:
        return False  # the wait counts towards the update's duration

    def set_out(self, sync: Sync) -> None:
        self.timers[sync.core].since = sync.now()

    def rest(self, sync: Sync, seconds: float) -> bool:
        """Sleeps overrun. Later ones make up for it, a little each, so that no burst follows."""
        timer, length = self.timers[sync.core], seconds * self.second
        repaid = min(timer.debt, CATCH_UP * length)
        due = timer.since + length - repaid
        while True:
            timer.since = sync.now()
            if timer.since >= due:
                timer.debt += timer.since - due - repaid
                timer.overrun += timer.since - due
                return True
            if sync.halted():
                return False
            host.sleep(int(min(due - timer.since, NAP)) + 1)


# Real seconds.
SHORTEST_UPDATE = 8e-3  # a sleep overruns by 1e-4, and now and then by 1e-3
WAKING = 6e-4  # allowed on a real core for each update, so that the cores are mostly idle
WAITING = 3  # times as long if cores wait, since no later sleep makes up for waking them


class Pacing:
    def __init__(self, plan: Plan, stretch: float | None, computing: float) -> None:
        """`computing` is about how many real seconds an update needs."""
        machine = plan.machine
        network = plan.routes.mean_access + plan.routes.server_time
        typical = plan.draws.typical / plan.speeds.nominal + network
        shortest = max(SHORTEST_UPDATE, (WAKING + computing) * max(machine.cores / host.cores(), 1))
        if machine.lock != "none" or plan.lead is not None or plan.follows_messages:
            shortest *= WAITING
        self.stretch = stretch or max(float(f"{shortest / typical.min():.2g}"), 1.0)
        self.rate = float(np.sum(1 / (1 / plan.rates + network))) / self.stretch
        """Updates in a real second."""
        self._plan = plan

    def note(self, overrun: float, updates: int) -> str:
        """`overrun` is in real seconds, over all the updates."""
        late = overrun / max(updates, 1) * self.rate / self._plan.machine.cores
        note = (
            f"Paced: real workers slept through the machine's durations, at {self.stretch:g} real "
            f"seconds to each of its own. Sleeps overran by {late:.1%} of an update on average."
        )
        if late > CATCH_UP:
            note += f" The computer could not keep the pace; try stretch = {4 * self.stretch:g}."
        return note
