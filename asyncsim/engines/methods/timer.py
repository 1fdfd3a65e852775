"""How long jobs take, from the same draws and at the same prices as a kernel's updates."""

from collections.abc import Callable
from functools import cached_property
from itertools import chain, repeat

import numpy as np

from asyncsim.foundations.arrays import Floats, Ints
from asyncsim.jit import entry
from asyncsim.methods import Job
from asyncsim.methods.server import Server
from asyncsim.timing.plan import Plan
from asyncsim.timing.plan.clock import Speeds
from asyncsim.timing.plan.durations import Durations
from asyncsim.timing.plan.stalls import Stalls
from asyncsim.timing.schedule import DRAWS


class Timer:
    def __init__(self, plan: Plan, server: Server) -> None:
        self._plan, self._server, self._durations = plan, server, plan.draws.durations
        self._speeds = None if len(plan.speeds.current) else plan.speeds.nominal.tolist()
        durations, costly = self._durations, plan.stalls.costly
        varies = len(durations.luck) or len(durations.seconds) or costly
        # A call of compiled code would cost more than all else that the loop does for a job.
        self.is_simple = type(durations) is Durations and not varies and bool(self._speeds)
        self._works = chain.from_iterable(iter(self._next_works, None))
        self.simple_draws = zip(self._works, repeat(0.0))
        """What `draw` would give, if `is_simple`."""
        if not self.is_simple:  # now, since a real clock would count the compiling
            self._draw = _draw.compile(durations, plan.stalls, 0, 0, 0.0)
        self._refill()

    def draw(self, job: Job, now: float) -> tuple[float, float]:
        """A job's seconds of work at speed 1, and of stalls."""
        stalls = self._plan.stalls
        work, stall, are_spent = self._draw(self._durations, stalls, job.core, job._block, now)
        if are_spent:
            self._refill()
        return work, stall

    def steady_speed(self, core: int) -> float | None:
        return self._speeds[core] if self._speeds else None

    def elapse(self, core: int, now: float, work: float) -> float:
        if self._speeds:
            return work / self._speeds[core]
        return float(self._plan.speeds.elapse(core, now, work))

    def draw_all(self, cores: Ints, now: float) -> Floats:
        """The seconds of whole jobs that start now, in this order."""
        plan, durations = self._plan, self._durations
        if self.is_simple:
            works = np.fromiter(self._works, float, len(cores))
            return works / plan.speeds.nominal[cores]
        seconds, done = np.empty(len(cores)), 0
        while done < len(cores):
            rest = cores[done:], now, seconds[done:]
            done += self._draw_all(durations, plan.stalls, plan.speeds, *rest)
            self._refill()
        return seconds

    def _next_works(self) -> list[float]:
        self._refill()
        self._durations.used[0] = DRAWS
        return (self._durations.fixed * self._durations.draws).tolist()

    def _refill(self) -> None:
        self._plan.refill(self._server.updates, self._server.version)

    @cached_property
    def _draw_all(self) -> Callable[..., int]:
        plan, nothing = self._plan, (np.empty(0, np.int64), 0.0, np.empty(0))
        return _draw_all.compile(self._durations, plan.stalls, plan.speeds, *nothing)


class Instant(Timer):
    """For native workers, whose jobs take only the time that they take."""

    def __init__(self, plan: Plan, server: Server) -> None:
        self._speeds, self.is_simple = [1.0] * server.core_count, True
        self.simple_draws = zip(repeat(0.0), repeat(0.0))


@entry
def _draw(
    durations: Durations, stalls: Stalls, core: int, block: int, now: float
) -> tuple[float, float, bool]:
    work = durations.draw(core, block)
    return work, stalls.charge(core, block, now) if stalls.costly else 0.0, durations.exhausted()


@entry
def _draw_all(
    durations: Durations, stalls: Stalls, speeds: Speeds, cores: Ints, now: float, seconds: Floats
) -> int:
    """Returns how many it drew before the draws ran out."""
    for k, core in enumerate(cores):
        if durations.exhausted():
            return k
        seconds[k] = speeds.elapse(core, now, durations.draw(core, 0))
        seconds[k] += stalls.charge(core, 0, now) if stalls.costly else 0.0
    return len(cores)
