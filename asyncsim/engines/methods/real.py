"""The event loop on a real clock, with `compute` called in worker processes."""

import heapq
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from time import perf_counter, sleep, thread_time
from typing import Any, Self, cast

import numpy as np

from asyncsim.engines.base import Horizon, Recording
from asyncsim.engines.methods.calendars import NEVER, NOBODY, Calendar
from asyncsim.engines.methods.computers import Computer
from asyncsim.engines.methods.loop import Loop
from asyncsim.engines.methods.timer import Instant, Timer
from asyncsim.engines.methods.workers import REPLY, Workers
from asyncsim.engines.native import host
from asyncsim.engines.native.pace import CATCH_UP, Pacing
from asyncsim.engines.native.pool import require_few_enough
from asyncsim.engines.notes.machine_keys import notes_on_a_server
from asyncsim.engines.setup import Setup
from asyncsim.foundations import seeds
from asyncsim.foundations.arrays import frozen
from asyncsim.methods import Job
from asyncsim.methods.job import CoreStates
from asyncsim.methods.server import PlainKernel, Server
from asyncsim.timing.plan import Plan
from asyncsim.timing.schedule import READ
from asyncsim.timing.specs.machine import Machine, ObeyedBy, keys_obeyed_by
from asyncsim.timing.specs.selection import Selector
from asyncsim.usercode.tracebacks import users_code

LONGEST_WAIT = 0.1  # real seconds between looks at Ctrl-C


class RealCalendar(Calendar):
    """A core's turn comes once its booking is due and its worker has replied.

    Times are the machine's, each of whose seconds lasts `stretch` real ones.
    """

    def __init__(self, workers: Workers, cores: int, stretch: float) -> None:
        self._workers, self._stretch = workers, stretch
        self._due, self._ready = [NEVER] * cores, list[tuple[float, int]]()
        self._ready_at = [NEVER] * cores
        self._origin, self._horizon = perf_counter(), Horizon(0)
        self._turn_began = self._overdue = self._popped = 0.0
        self._suspended: dict[int, tuple[float, float]] = {}  # those two, of turns that go on
        self.late = 0.0
        """By which this turn followed both its booking and its worker's reply."""
        self.overrun = 0.0
        """Real seconds by which all the turns have followed their bookings."""

    @property
    def now(self) -> float:
        return (perf_counter() - self._origin) / self._stretch

    def resume(self, time: float, horizon: Horizon) -> None:
        self._origin, self._horizon = perf_counter() - time * self._stretch, horizon

    def book(self, core: int, seconds: float) -> None:
        """It makes up for a little lateness."""
        self._suspended.pop(core, None)
        if seconds is REPLY:
            self._suspended[core], seconds = (self._turn_began, self._overdue), 0.0
        behind = self._overdue if self._overdue < CATCH_UP * seconds else 0.0
        self._due[core] = self._turn_began + seconds - behind
        ready = self._ready_at[core] = max(self._due[core], self._popped)
        if ready < NEVER and core not in self._workers.computing:
            heapq.heappush(self._ready, (ready, core))

    def pop(self) -> int:
        while (now := self.now) <= self._horizon.time and not self._horizon.interrupted():
            soonest, core = self._ready[0] if self._ready else (NEVER, NOBODY)
            if core == NOBODY and not self._workers.computing:
                break
            if soonest > now:
                self._listen(min(soonest, self._horizon.time) - now)
                continue
            heapq.heappop(self._ready)
            if soonest == self._ready_at[core] and core not in self._workers.computing:
                self._popped, self.late = now, now - soonest
                if core in self._suspended:
                    self._turn_began, self._overdue = self._suspended.pop(core)
                else:
                    self._turn_began, self._overdue = now, now - self._due[core]
                    self.overrun += self._overdue * self._stretch
                return core
        return NOBODY

    def tidy(self) -> None:
        self._ready = sorted({(t, core) for t, core in self._ready if t == self._ready_at[core]})

    def await_workers(self) -> None:
        while self._workers.computing and not self._horizon.interrupted():
            self._listen(math.inf)

    def _listen(self, seconds: float) -> None:
        seconds = min(seconds * self._stretch, LONGEST_WAIT)
        if not self._workers.computing:
            return sleep(seconds)  # which is finer than waiting on pipes
        for core in self._workers.listen(seconds):
            self._ready_at[core] = max(self._due[core], self.now)
            heapq.heappush(self._ready, (self._ready_at[core], core))
        return None


class RealLoop(Loop):
    """While the monitor measures, results are held back and the clock is stopped.

    So a pause changes neither the order of the commits nor their staleness.
    """

    _calendar: RealCalendar

    def __init__(self, setup: Setup, selector: Selector, trace: int, paced: bool) -> None:
        require_few_enough(setup.machine.cores)
        self._setup, self._selector, self._trace_length, self._paced = setup, selector, trace, paced
        self._pacing = _pacing(setup) if paced else None
        reads_race = setup.machine.sweeps and setup.machine.lock == "none"
        gives_back = not setup.program.workload.links
        self._workers = Workers(setup.machine.cores, reads_race, gives_back, trace and trace + 1)
        self._begin()

    def _begin(self) -> None:
        setup, kernel = self._setup, cast(PlainKernel, self._setup.program.kernel)
        plan = _plan(setup, self._paced)
        super().__init__(kernel, plan, self._selector, setup.scenario.seed, self._trace_length)
        self.busy_seconds = 0.0
        """Of this process's own computing, which no number of workers can shorten."""

    def _equip(self, server: Server) -> tuple[Calendar, Computer, Timer]:
        server.after_commit = self._after_commit
        stretch = self._pacing.stretch if self._pacing else 1.0
        self._hears_late = self._paced
        timer = (Timer if self._paced else Instant)(self._plan, server)
        return RealCalendar(self._workers, server.core_count, stretch), self._workers, timer

    def _after_commit(self) -> None:
        self._workers.hear_of_commit()
        self._server.time = self._calendar.now
        self._flights.amend_commit(self._calendar.late, self._server.time)

    @contextmanager
    def running(self) -> Iterator[Self]:
        with super().running(), self._workers.started(self._server):
            yield self

    def restart(self) -> None:
        """Go back to the start with the same workers, to time the run again."""
        self._begin()
        self._workers.restart(self._server)

    def _run(self, horizon: Horizon) -> bool:
        self._workers.news.resume()
        self._calendar.resume(self.time, horizon)
        began, out_of_time = thread_time(), super()._run(horizon)
        self.busy_seconds += thread_time() - began
        if not out_of_time:
            self._calendar.await_workers()
        self._workers.news.pause()
        return out_of_time

    def _notes_on_the_clock(self, plan: Plan, overran: int) -> list[str]:
        return super()._notes_on_the_clock(plan, overran) if self._paced else []

    def recording(self) -> Recording:
        machine, on_workers = self._setup.machine, self._workers.notes()
        recording = super().recording()
        notes = recording.notes + notes_on_a_server(machine, self._paced, bool(self.kernel.links))
        if self._pacing:
            notes.append(self._pacing.note(self._calendar.overrun, self.updates))
        else:
            notes += host.crowding(machine.cores)
        if recording.trace:
            events = recording.trace.events
            for core, calls in enumerate(self._workers.given_up_at):
                reads = np.flatnonzero((events["kind"] == READ) & (events["core"] == core))
                events["blocked"][reads] = [calls.get(job, 0) for job in range(len(reads))]
        return replace(recording, notes=notes + on_workers, lost_updates=None, stalls={})


def _plan(setup: Setup, paced: bool) -> Plan:
    """Of the keys that real workers obey. A server needs no writer's lock."""
    obeyed = keys_obeyed_by(ObeyedBy.PACED if paced else ObeyedBy.NATIVE) - {"model"}
    keys: dict[str, Any] = {key: getattr(setup.machine, key) for key in obeyed}
    if setup.machine.passes_messages and not setup.program.workload.links:
        keys["topology"] = None
    keys["lock"] = "none" if keys["lock"] == "readers-writer" else keys["lock"]
    workload, seed = setup.program.workload, setup.scenario.seed
    return Plan(Machine(**keys), workload, seed, can_follow_messages=True)


def _pacing(setup: Setup) -> Pacing:
    oracle, seed = cast(PlainKernel, setup.program.kernel).oracle, setup.scenario.seed
    generators = seeds.global_generators() + seeds.held_generators(oracle)
    states, began = seeds.states_of(generators), perf_counter()
    with users_code("a function of the problem"):
        Job(CoreStates(oracle, seed), 0).gradient(frozen(oracle.start.reshape(oracle.shape)))
    computing = perf_counter() - began
    seeds.restore(generators, states)
    return Pacing(_plan(setup, paced=True), setup.scenario.stretch, 2 * computing)
