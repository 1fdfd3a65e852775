"""Where SimPy cores wait: for time to pass, for a lock, or to be woken by another core."""

import math
from collections.abc import Generator
from heapq import heappop, heappush
from typing import Any

import simpy
from simpy.events import NORMAL, EventPriority

from asyncsim.timing.plan.clock import last_tied_with, later
from asyncsim.timing.plan.locks import Locks


class TyingEnvironment(simpy.Environment):
    def __init__(self) -> None:
        super().__init__(0.0)
        self._remainder = 0.0  # of `now`

    def schedule(self, event: Any, priority: EventPriority = NORMAL, delay: float = 0) -> None:
        time, event.remainder = later(self._now, self._remainder, float(delay))
        time = self._now if time <= last_tied_with(self._now) else time
        heappush(self._queue, (time, priority, next(self._eid), event))

    def peek(self) -> float:
        """Past the timeouts of cancelled updates, which would move the clock by a rounding."""
        while self._queue and hasattr(self._queue[0][3], "is_cancelled"):
            heappop(self._queue)
        return super().peek()

    def step(self) -> None:
        if self._now < self.peek() < math.inf:
            self._align_next_instant()
        super().step()

    def _align_next_instant(self) -> None:
        """Give all the events that tie for next the time of the one that goes first."""
        last = last_tied_with(self.peek())
        tied: list[Any] = []
        while self.peek() <= last:
            tied.append(heappop(self._queue))
        time, _, _, first = min(tied, key=lambda entry: entry[1:3])
        self._remainder = first.remainder
        for _, priority, number, event in tied:
            heappush(self._queue, (time, priority, number, event))


Process = Generator[simpy.Event, Any, Any]

_AT_ONCE, _FIRST_CORE = 0, 2  # event priorities; SimPy's own events come between


class Queues:
    """Of cores that are due at the same time, the one with the lowest number goes first."""

    def __init__(self, env: simpy.Environment) -> None:
        self._env = env
        self._locks = Locks()
        self._grants: dict[int, simpy.Event] = {}
        self._timeouts: dict[int, simpy.Event] = {}
        self._held: dict[int, simpy.Event] = {}
        self._asleep: dict[int, simpy.Event] = {}

    def timeout(self, core: int, seconds: float) -> simpy.Event:
        self._timeouts[core] = self._fire(self._env.event(), _FIRST_CORE + core, seconds)
        return self._timeouts[core]

    def withdraw(self, core: int, awaited: Any) -> None:
        """The core gives up its lock, or its place in the queue, and the timeout that it awaits."""
        self.release(core)
        if awaited is not None and awaited is self._timeouts.get(core):
            vars(awaited)["is_cancelled"] = True

    def at_once(self) -> simpy.Event:
        """An event that comes before all others."""
        return self._fire(self._env.event(), _AT_ONCE, 0.0)

    def hold(self, core: int) -> simpy.Event:
        self._held[core] = self._env.event()
        return self._held[core]

    def let_go(self, seconds: float) -> None:
        while self._held:
            core, event = self._held.popitem()
            self._fire(event, _FIRST_CORE + core, seconds)

    def sleep(self, core: int) -> simpy.Event:
        self._asleep[core] = self._env.event()
        return self._asleep[core]

    def wake(self, core: int, seconds: float | None) -> None:
        """After so many seconds, or else with those that are held."""
        if (event := self._asleep.pop(core, None)) is None:  # it has yet to have its first turn
            return
        if seconds is None:
            self._held[core] = event
        else:
            self._fire(event, _FIRST_CORE + core, seconds)

    def acquire(self, core: int, key: int, alone: bool) -> Process:
        if not self._locks.acquire(core, key, alone):
            self._grants[core] = self._env.event()
            yield self._grants[core]

    def release(self, core: int) -> None:
        for heir in self._locks.release(core):
            self._fire(self._grants.pop(heir), _FIRST_CORE + heir, 0.0)

    def _fire(self, event: simpy.Event, priority: int, seconds: float) -> simpy.Event:
        event._ok, event._value = True, None  # as simpy.Timeout does, which takes no priority
        self._env.schedule(event, simpy.events.EventPriority(priority), seconds)
        return event


class Stopwatch:
    """Tells an update's work from its waiting in a model's own queues.

    Work is the timeouts that its process makes, or the processes that it starts. If the duration
    that it has drawn is longer, some other process is taken to be doing the work.
    """

    def __init__(self, env: simpy.Environment, cores: int) -> None:
        self._env, self._since = env, [0.0] * cores
        self.timed, self.drawn = [0.0] * cores, [0.0] * cores
        timeout, process = env.timeout, env.process

        def timing(delay: float = 0, value: Any = None) -> simpy.Timeout:
            if (core := self._owner()) is not None:
                self.timed[core] += delay
            return timeout(delay, value)

        def inheriting(generator: Any) -> simpy.Process:
            return self.assign(process(generator), self._owner())

        vars(env).update(timeout=timing, process=inheriting)

    def assign(self, process: simpy.Process, core: int | None) -> simpy.Process:
        vars(process)["_core"] = core
        return process

    def start(self, core: int) -> None:
        self._since[core], self.timed[core], self.drawn[core] = self._env.now, 0.0, 0.0

    def split(self, core: int, is_last: bool) -> float:
        """The seconds of waiting since the start, or the last split."""
        now, work = self._env.now, max(self.timed[core], self.drawn[core] * is_last)
        waited = now - self._since[core] - work
        self._since[core], self.timed[core] = now, 0.0
        return waited if waited > 1e-9 * now else 0.0

    def _owner(self) -> int | None:
        return getattr(self._env.active_process, "_core", None)
