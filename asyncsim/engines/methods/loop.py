"""The event loop for methods. Simulated, paced and real runs differ only in its calendar, which
keeps the time, and in its computer, which calls `compute`.

A core's life is a generator that yields the seconds until its next turn, and in a turn does all
that takes no time. `schedulers/processes` states the same machine in SimPy, and is this one's test.
"""

import math
from collections.abc import Generator, Iterator
from contextlib import contextmanager
from dataclasses import replace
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
from asyncsim.engines.methods.messages import messages_for
from asyncsim.engines.methods.outages import Lost, Outages
from asyncsim.engines.methods.racing import server_for
from asyncsim.engines.methods.timer import Timer
from asyncsim.methods import Job
from asyncsim.methods.server import IDLE, PlainKernel, Server
from asyncsim.timing.plan import Plan
from asyncsim.timing.plan.gaps import OwnGaps, drawing
from asyncsim.timing.plan.lead import Lead
from asyncsim.timing.plan.locks import Locks
from asyncsim.timing.schedule import CANCEL, COMMIT, DROP, READ
from asyncsim.timing.specs.selection import Selector, choose
from asyncsim.timing.trace import Trace

Life = Iterator[float]

PAUSE = -1.0  # in place of seconds: the loop stops, and this turn goes on when it next runs


class Loop(MethodEngine):
    _hears_late = False  # of what a job states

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
        self._roster, self._locks, self._held = server.roster, Locks(), list[int]()
        self._roster.expect(machine.failures)
        asleep = int(np.count_nonzero(self._roster.asleep))
        self._lead = None if plan.lead is None else Lead(cores, plan.lead, asleep)
        self._outages = Outages(plan, self._calendar)
        self._messages = messages_for(plan, self._calendar, self._outages, seed)
        can_wait = bool(machine.lock != "none" or self._lead or machine.failures)
        self._needs_admission = can_wait or self._choose is not None
        self._has_aftermath, self._overran = can_wait or bool(machine.gap), 0
        self._draw_gap = drawing(plan.gaps)
        self._writer_locks = machine.lock == "readers-writer"
        self._shares = machine.sweep_share, *plan.shares(1.0)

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
        """With every core booked to start, unless it is parked."""
        calendar, computer = self._calendar, self._computer
        cores = np.flatnonzero(~self._roster.parked)
        keeping = self._plan, self._server, self._recorder
        is_simple = not (self._needs_admission or self._plan.follows_messages)
        if isinstance(computer, Late) and len(cores) >= SMALLEST and is_simple:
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
        (reading, computing, usual_writing), speed = self._shares, timer.steady_speed(core)
        messages, is_under_way = self._messages, flights.since[core] != IDLE
        is_plain = not (messages or self._hears_late or self._outages.can_fail(core))
        result, work, writing = PENDING, 0.0, usual_writing
        while True:
            if not is_under_way:
                if self._needs_admission:
                    yield from self._await_admission(job)
                now = flights.start[core] = calendar.now
                flights.since[core] = server.updates
                work, stall = next(timer.simple_draws) if timer.is_simple else timer.draw(job, now)
                try:
                    if reading:
                        seconds = timer.elapse(core, now, work * reading)
                        yield from self._outages.endure(core, [seconds])
                        now = calendar.now
                    if flights.are_watched:
                        flights.record(READ, job, now, now)
                    result = computer.start(job, now)
                    if self._writer_locks:
                        self._release(core)

                    if is_plain and job._work is None:
                        rest, writing = work * computing, usual_writing
                        yield (rest / speed if speed else timer.elapse(core, now, rest)) + stall
                    else:
                        writing = yield from self._journey(job, work, stall)
                except Lost:
                    yield from self._lose(job)
                    continue

            blocked = (yield from self._acquire(core, 0, alone=True)) if self._writer_locks else 0.0
            now, seconds = calendar.now, 0.0
            if usual_writing:
                seconds = timer.elapse(core, now, work * writing) + self._plan.writer_hand_over
            if flights.are_watched:
                flights.record(COMMIT, job, now, now + seconds, blocked)
                if messages and self._recorder:
                    self._recorder.keep_transit(messages.transit(job))
            staleness, flights.since[core] = server.updates - flights.since[core], IDLE
            if is_under_way or result is PENDING:
                result, is_under_way = computer.finish(job), False
            server.commit(result, job, now, staleness, server.versions_read[core])

            if server.updates >= self._last_update or server.cores.gradients >= self._last_gradient:
                yield PAUSE
            if server.has_orders:
                is_under_way = yield from self._obey(core, now, seconds, usual_writing > 0)
            elif usual_writing:
                yield seconds
            if self._has_aftermath:
                yield from self._leave(core)

    def _journey(self, job: Job, drawn: float, stall: float) -> Generator[float, None, float]:
        """From a job's read until it can commit. Returns its write's share of `drawn`."""
        core, messages, endure = job.core, self._messages, self._outages.endure
        if messages:
            yield from endure(core, messages.fetch(job))
        now = self._calendar.now
        yield from self._computer.hear(job)
        reading, computing, writing = self._shares
        if job._work is not None:
            computing, writing = self._plan.shares(job._work)
            self._overran += job._work < reading
        if messages:
            stall = messages.stall(job, stall)
        seconds = self._timer.elapse(core, now, drawn * computing) + stall
        yield from endure(core, [seconds])
        if messages:
            yield from endure(core, messages.send(job, seconds))
            yield from messages.queue(job)  # at the server, where no failure reaches it
            messages.arrive(core)
        return writing

    # Before a job, and after it.

    def _await_admission(self, job: Job) -> Life:
        """Wait while the core is parked, down or too far ahead. Then choose a block and lock it."""
        core, lead, lock = job.core, self._lead, self._machine.lock
        while True:
            if self._roster.parked[core]:
                self._fall_asleep(core)
                yield NEVER
            elif seconds := self._outages.downtime(core):
                yield seconds
            elif lead and lead.is_ahead(core):
                self._held.append(core)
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

    def _fall_asleep(self, core: int) -> None:
        self._roster.fall_asleep(core, self._calendar.now)
        self._lives[core] = None  # which holds its last result
        if self._lead and self._lead.leave(core):
            self._raise_floor()

    def _leave(self, core: int) -> Life:
        self._release(core)
        if gap := self._draw_gap(core):
            yield self._timer.elapse(core, self._calendar.now, gap)
        if self._lead and self._lead.finish(core):
            self._raise_floor()
            if self._machine.sync:
                yield self._plan.barrier_time

    def _raise_floor(self) -> None:
        if self._machine.sync:
            self._flights.settle()
        self._let_go(self._plan.barrier_time if self._machine.sync else 0.0)

    def _let_go(self, seconds: float) -> None:
        while self._held:
            self._calendar.book(self._held.pop(), seconds)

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

    def _lose(self, job: Job) -> Life:
        core, server, now = job.core, self._server, self._calendar.now
        age = server.updates - self._flights.since[core], server.versions_read[core]
        self._abandon(job, DROP)
        self._let_go(0.0)
        server.lose(job, now, *age)
        if server.has_orders:
            yield from self._obey(core, now, 0.0, False)

    def _abandon(self, job: Job, kind: int) -> None:
        now = self._calendar.now
        if self._flights.are_watched:
            self._flights.record(kind, job, now, now)
        self._flights.since[job.core] = self._server.versions_read[job.core] = IDLE
        self._computer.abandon(job, kind == CANCEL)
        self._release(job.core)
        if self._messages:
            self._messages.abandon(job.core)
        self._tickets -= 1

    def _obey(
        self, committer: int, now: float, writing: float, is_writing: bool
    ) -> Generator[float, None, bool]:
        """Restart and wake the cores that a commit has named. Says if its own has begun anew."""
        flights, cores = self._flights, self._server.take_restarts()
        self._needs_admission |= self._roster.is_used
        if len(cores):
            cores = flights.among(cores)
            self._cancelled += len(cores)
        is_simple = not (self._needs_admission or self._server.has_replied)
        is_simple &= not isinstance(self._plan.gaps, OwnGaps)  # the committer's may be 0 or not
        if isinstance(flights, Cohorts) and is_simple and flights.can_restart(cores):
            if self._machine.gap:
                flights.restart(cores, None)
                return False
            yield flights.restart(cores, committer)
            return True
        recalled = self._roster.recalled() if self._machine.sync else ()
        for core in cores.tolist():
            self._abandon(self._job(core), CANCEL)
            self._lives[core], seconds = None, now + writing - now
            if self._lead and core in recalled:  # so it belongs to the next round
                self._lead.finish(core)
                seconds += self._plan.barrier_time
            self._calendar.book(core, seconds)
        woken = self._roster.take_woken(now + writing)
        for core in woken.tolist():
            self._wake(core, now + writing - now)
        if len(cores) or len(woken):
            self._calendar.tidy()
            if self._messages:
                self._messages.hear_of_round()
        if len(cores) or len(woken) or is_writing:
            yield writing  # so those with lower numbers start first
        return False

    def _wake(self, core: int, seconds: float) -> None:
        if self._lead:
            self._lead.join(core, next_round=self._machine.sync)
        if self._lead and self._lead.is_ahead(core):
            self._held.append(core)
        else:
            self._calendar.book(core, seconds)

    def _trace(self) -> Trace | None:
        self._flights.flush()
        return super()._trace()

    def recording(self) -> Recording:
        plan, messages = self._plan, self._messages
        stalls, pace = plan.pricing.spent(), self.updates / (self.time or math.inf)
        recording = self._recording(
            messages.among(stalls, self.updates) if messages else stalls,
            int(plan.journal.totals[0]["truncated"]),
        )
        notes = self._notes_on_the_clock(plan, self._overran)
        notes += messages.notes(pace) if messages else plan.notes(pace)
        trace = recording.trace
        if trace and not messages:
            trace = replace(trace, transit=plan.transit(trace.updates))
        return replace(recording, trace=trace, notes=recording.notes + notes)
