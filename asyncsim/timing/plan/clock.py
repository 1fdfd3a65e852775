"""A core's clock: how long work takes as its speed changes, and when two times tie.

Times that are equal on paper tie, in any unit and after any number of sums. A time is summed with
Kahan's compensation, so it stays within a few units in the last place of its value on paper. Times
no further apart than a tolerance are then one instant.
"""

import math

import numpy as np

from asyncsim.foundations.arrays import Floats, Ints
from asyncsim.jit import Struct, compiled
from asyncsim.timing.specs.laws import CoreLaw
from asyncsim.timing.specs.machine import Machine

ULPS = 256  # leaves room for a change of speed to magnify an error a hundredfold
TOLERANCE = ULPS * 2.0**-52  # the same, as a share of the time


def last_tied_with(time: float) -> float:
    return time + ULPS * math.ulp(time)


def tolerance_of(machine: Machine) -> float:
    """0 where only chance could bring two times so close; they are then summed plainly."""
    if isinstance(machine.compute, CoreLaw):  # any of its cores may be constant
        return TOLERANCE
    draws = (machine.compute or machine.work.jitter).sample(np.random.default_rng(0), 4096)
    repeats = len(np.unique(draws)) < len(draws)
    return TOLERANCE if repeats or machine.failures or machine.process else 0.0


@compiled
def later(time: float, remainder: float, seconds: float) -> tuple[float, float]:
    """The time so many seconds on, and its remainder: what rounding has left out of it."""
    step = seconds + remainder
    total = time + step
    return total, step - (total - time)


@compiled
def before(time: float, other: float, tolerance: float) -> bool:
    """Whether `time` is earlier than `other`, and not tied with it."""
    return time * (1 + tolerance) < other


class Speeds(Struct):
    """Each core's speed as a step function of time, which is 0 during a pause."""

    nominal: Floats
    steady_at_one: bool  # spares the scheduler a division
    current: Ints  # each core's step; empty if no speed ever changes
    until: Floats  # when each step ends; a core's last never does
    speed: Floats
    tolerance: float

    def elapse(self, core: int, now: float, work: float) -> float:
        """Seconds from `now` until the core has done `work`."""
        if self.steady_at_one:
            return work
        if len(self.current) == 0:
            return work / self.nominal[core]
        while self.until[self.current[core]] <= now:
            self.current[core] += 1
        step, clock = self.current[core], now
        # Work that ends in a tie with its step is done, and does not wait out a pause.
        while work > (self.until[step] * (1 + self.tolerance) - clock) * self.speed[step]:
            work -= (self.until[step] - clock) * self.speed[step]
            clock = self.until[step]
            step += 1
        return clock - now + (work / self.speed[step] if work > 0 else 0.0)


def speeds_of(machine: Machine, tolerance: float) -> Speeds:
    nominal = machine.core_speeds
    if not machine.changes and not machine.pauses:
        at_one = bool((nominal == 1).all())
        return Speeds(nominal, at_one, np.empty(0, np.int64), np.empty(0), np.empty(0), tolerance)
    # For each core, rows of (time, change in the number of open pauses, new speed or 0).
    turns: list[list[tuple[float, int, float]]] = [[] for _ in nominal]
    for change in machine.changes:
        turns[change.core].append((change.at, 0, change.speed))
    for pause in machine.pauses:
        turns[pause.core] += [(pause.at, 1, 0.0), (pause.at + pause.duration, -1, 0.0)]
    first: list[int] = []
    steps: list[tuple[float, float]] = []
    for speed, own in zip(nominal, turns, strict=True):
        first.append(len(steps))
        pauses = 0
        for time, opened, new_speed in [*sorted(own), (math.inf, 0, 0.0)]:
            steps.append((time, 0.0 if pauses else speed))
            pauses, speed = pauses + opened, new_speed or speed
    until, speeds = np.array(steps).T
    return Speeds(nominal, False, np.array(first), until.copy(), speeds.copy(), tolerance)
