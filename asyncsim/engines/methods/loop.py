"""The event loop for methods. Simulated, paced and real runs differ only in its calendar, which
keeps the time, and in its computer, which calls `compute`.

A core's life is a generator that yields the seconds until its next turn, and in a turn does all
that takes no time. `schedulers/processes` states the same machine in SimPy, and is this one's test.
"""

from collections import deque
from collections.abc import Generator, Iterator
from contextlib import contextmanager
from functools import cache, partial
from typing import Self, cast

import numpy as np

from asyncsim.engines.base import Horizon, Recording
from asyncsim.engines.methods.base import MethodEngine
from asyncsim.engines.methods.calendars import (
    NEVER,
    NOBODY,
    Calendar,
    SimulatedCalendar,
    TyingCalendar,
)
from asyncsim.engines.methods.cohorts import SMALLEST, Cohorts
from asyncsim.engines.methods.computers import PENDING, Computer, Late, computer_for
from asyncsim.engines.methods.flights import Flights, RacingFlights
from asyncsim.engines.methods.racing import server_for
from asyncsim.engines.methods.timer import Timer
from asyncsim.methods import Job
from asyncsim.methods.server import IDLE, PlainKernel, Server
from asyncsim.timing.plan import Plan
from asyncsim.timing.plan.clock import before
from asyncsim.timing.plan.locks import Locks
from asyncsim.timing.schedule import CANCEL, COMMIT, DROP, READ
from asyncsim.timing.specs.selection import Selector, choose
from asyncsim.timing.trace import Trace

Life = Iterator[float]

PAUSE = -1.0  # in place of seconds: the loop stops, and this turn goes on when it next runs


class Loop(MethodEngine):
    def __init__(
        self, kernel: PlainKernel, plan: Plan, selector: Selector, seed: int, trace: int
    ) -> None:
        machine, cores = plan.machine, plan.machine.cores
        server = server_for(kernel, cores, seed, cores, plan.history)
        super().__init__(kernel, server, plan.workload.blocks, trace)
        self._plan, self._machine = plan, machine
        self._calendar, self._computer, self._timer = self._equip(server)

        self._choose = None
        if plan.workload.blocks > 1:
            self._choose = partial(choose.compile(selector, 0, 0, 0), selector)
        self._started, self._tickets = [0] * cores, 0
        self._locks, self._parked = Locks(), list[int]()
        self._finished, self._floor, self._at_floor = [0] * cores, 0, cores
        outages = plan.outages() if machine.failures else []
        self._outages = {core: deque(own) for core, own in enumerate(outages) if len(own) > 1}
        self._can_wait = bool(machine.lock != "none" or plan.lead is not None or outages)
        self._needs_admission = self._can_wait or self._choose is not None
        self._has_aftermath = self._can_wait or machine.gap > 0
        self._writer_locks = machine.lock == "readers-writer"
        reading, writing = machine.sweep_share, machine.store_share
        self._shares = reading, max(1 - reading - writing, 0.0), writing

        self._flights = self._first_flights()
        self._job = cache(partial(Job, server.cores))
        self._lives: list[Life | None] = [None] * cores  # each is made when it first has a turn
        self._turn = NOBODY

    @contextmanager
    def running(self) -> Iterator[Self]:
        with super().running():
            try:
                yield self
            finally:  # they refer to the loop, and would keep every job's result alive
                self._lives.clear()

    def _equip(self, server: Server) -> tuple[Calendar, Computer, Timer]:
        plan = self._plan
        calendar = (TyingCalendar if plan.tolerance else SimulatedCalendar)(plan.machine.cores)
        reads_are_whole = not (plan.history or self.kernel.links)
        return calendar, computer_for(server, reads_are_whole), Timer(plan, server)

    def _first_flights(self) -> Flights:
        """With every core booked to start."""
        calendar, computer, cores = self._calendar, self._computer, np.arange(self._machine.cores)
        keeping = self._plan, self._server, self._recorder
        if isinstance(computer, Late) and len(cores) >= SMALLEST and not self._needs_admission:
            cohorts = Cohorts(*keeping, cast(SimulatedCalendar, calendar), computer, self._timer)
            cohorts.begin(cores)
            return cohorts
        calendar.book_all(cores, 0.0)
        return RacingFlights(*keeping) if self._plan.history else Flights(*keeping)

    def _run(self, horizon: Horizon) -> bool:
        self._last_update, self._last_gradient = horizon.updates, int(min(horizon.gradients, IDLE))
        calendar, lives = self._calendar, self._lives
        until, interrupted = horizon.time, horizon.interrupted
        core = calendar.pop() if self._turn == NOBODY else self._turn
        while core != NOBODY and calendar.now <= until and not interrupted():
            if (life := lives[core]) is None:
                life = lives[core] = self._life(self._job(core))
            try:
                seconds = next(life)
            except RuntimeError as error:  # which a generator makes of the user's StopIteration
                raise error.__cause__ if type(error.__cause__) is StopIteration else error  # noqa: B904
            if seconds is PAUSE:
                self._turn = core
                return False
            core = calendar.pass_turn(core, seconds)
        self._turn, out_of_time = core, calendar.now > until
        self.stalled = core == NOBODY and not (out_of_time or interrupted())
        return out_of_time

    def _life(self, job: Job) -> Life:
        core, server, calendar = job.core, self._server, self._calendar
        computer, timer, flights = self._computer, self._timer, self._flights
        (reading, computing, writing), speed = self._shares, timer.steady_speed(core)
        is_fragile, is_under_way = core in self._outages, flights.since[core] != IDLE
        result, work = PENDING, 0.0
        while True:
            if not is_under_way:
                if self._needs_admission:
                    yield from self._await_admission(job)
                now = flights.start[core] = calendar.now
                flights.since[core] = server.updates
                work, stall = next(timer.simple_draws) if timer.is_simple else timer.draw(job, now)

                if reading:
                    seconds = timer.elapse(core, now, work * reading)
                    if is_fragile and self._fails_within(core, seconds):
                        yield from self._fail(job)
                        continue
                    yield seconds
                    now = calendar.now
                if flights.are_watched:
                    flights.record(READ, job, now, now)
                result = computer.start(job, now)
                if self._writer_locks:
                    self._release(core)

                rest = work * computing
                seconds = (rest / speed if speed else timer.elapse(core, now, rest)) + stall
                if is_fragile and self._fails_within(core, seconds):
                    yield from self._fail(job)
                    continue
                yield seconds

            blocked = (yield from self._acquire(core, 0, alone=True)) if self._writer_locks else 0.0
            now, seconds = calendar.now, 0.0
            if writing:
                seconds = timer.elapse(core, now, work * writing) + self._plan.writer_hand_over
            if flights.are_watched:
                flights.record(COMMIT, job, now, now + seconds, blocked)
            staleness, flights.since[core] = server.updates - flights.since[core], IDLE
            if is_under_way or result is PENDING:
                result, is_under_way = computer.finish(job), False
            server.commit(result, job, now, staleness, server.versions_read[core])

            if server.updates >= self._last_update or server.cores.gradients >= self._last_gradient:
                yield PAUSE
            if server.restarts:
                is_under_way = yield from self._restart(core, now, seconds)
            elif writing:
                yield seconds
            if self._has_aftermath:
                yield from self._leave(core)

    # Before a job, and after it.

    def _await_admission(self, job: Job) -> Life:
        """Wait while the core is down or too far ahead, choose a block, and wait for its lock."""
        core, lead, lock = job.core, self._plan.lead, self._machine.lock
        while True:
            if seconds := self._downtime(core):
                yield seconds
            elif lead is not None and self._finished[core] > self._floor + lead:
                self._parked.append(core)
                yield NEVER
            else:
                break
        if self._choose:
            job._block = self._choose(core, self._started[core], self._tickets)
            self._started[core] += 1
        self._tickets += 1
        if lock != "none":
            key, alone = job._block if lock == "block" else 0, lock != "readers-writer"
            self._flights.queued[core] = yield from self._acquire(core, key, alone)

    def _leave(self, core: int) -> Life:
        self._release(core)
        if gap := self._machine.gap:
            yield self._timer.elapse(core, self._calendar.now, gap)
        self._finished[core] += 1
        if self._plan.lead is None or self._finished[core] != self._floor + 1:
            return
        self._at_floor -= 1
        if self._at_floor:
            return
        self._floor += 1
        self._at_floor = self._finished.count(self._floor)
        if self._machine.sync:
            self._flights.settle()
            self._wake_parked(self._plan.barrier_time)
            yield self._plan.barrier_time
        else:
            self._wake_parked(0.0)

    def _wake_parked(self, seconds: float) -> None:
        while self._parked:
            self._calendar.book(self._parked.pop(), seconds)

    def _acquire(self, core: int, key: int, alone: bool) -> Generator[float, None, float]:
        """Returns the seconds that it has waited."""
        if self._locks.acquire(core, key, alone):
            return 0.0
        asked = self._calendar.now
        yield NEVER
        return self._calendar.now - asked

    def _release(self, core: int) -> None:
        for heir in self._locks.release(core):
            self._calendar.book(heir, 0.0)

    # Jobs that never commit.

    def _downtime(self, core: int) -> float:
        if (outages := self._outages.get(core)) is None:
            return 0.0
        now, tolerance = self._calendar.now, self._plan.tolerance
        while not before(now, outages[0][1], tolerance):
            outages.popleft()
        fails, rejoins = outages[0]
        return 0.0 if before(now, fails, tolerance) else rejoins - now

    def _fails_within(self, core: int, seconds: float) -> bool:
        return before(self._outages[core][0][0], self._calendar.now + seconds, self._plan.tolerance)

    def _fail(self, job: Job) -> Life:
        yield max(self._outages[job.core][0][0] - self._calendar.now, 0.0)
        self._abandon(job, DROP)
        self._wake_parked(0.0)

    def _abandon(self, job: Job, kind: int) -> None:
        now = self._calendar.now
        if self._flights.are_watched:
            self._flights.record(kind, job, now, now)
        self._flights.since[job.core] = self._server.versions_read[job.core] = IDLE
        self._computer.abandon(job, kind == CANCEL)
        self._release(job.core)
        self._tickets -= 1

    def _restart(self, committer: int, now: float, writing: float) -> Generator[float, None, bool]:
        """Cancel the jobs that a commit has named. Says whether its own core has begun its next."""
        flights, cores = self._flights, self._server.take_restarts()
        if len(cores):
            cores = flights.among(cores)
            self._cancelled += len(cores)
        if isinstance(flights, Cohorts) and flights.can_restart(cores):
            if self._machine.gap:
                flights.restart(cores, None)
                return False
            yield flights.restart(cores, committer)
            return True
        for core in cores.tolist():
            self._abandon(self._job(core), CANCEL)
            self._lives[core] = None
            self._calendar.book(core, now + writing - now)
        self._calendar.tidy()
        if len(cores) or self._shares[2]:
            yield writing  # so those with lower numbers start first
        return False

    def _trace(self) -> Trace | None:
        self._flights.flush()
        return super()._trace()

    def recording(self) -> Recording:
        truncated = int(self._plan.journal.totals[0]["truncated"])
        return self._recording(self._plan.pricing.spent(), truncated)
