"""Restart many cores at one instant, with one pass over the calendar in place of two for each."""

import numpy as np

from asyncsim.foundations.arrays import Ints
from asyncsim.jit import entry
from asyncsim.timing.plan.clock import TOLERANCE, before
from asyncsim.timing.schedulers.compiled.cores import START, Cores
from asyncsim.timing.schedulers.compiled.queues import Calendar

LEAST, LEAST_SHARE = 64, 1 / 16  # of the cores: fewer are as quick one by one


class UnsortedCalendar(Calendar):
    """Over the same arrays. Who is first is unknown until `sort`."""

    def book(self, core: int, now: float, seconds: float) -> None:
        self.place(core, now, seconds)

    def is_due(self, core: int, now: float) -> bool:
        return not before(now, self.times[len(self.times) // 2 + core], TOLERANCE * (self.tie > 0))

    def sort(self) -> None:
        for node in range(len(self.times) // 2 - 1, 0, -1):
            child = 2 * node + (self.order[2 * node + 1] + self.tie < self.order[2 * node])
            self.order[node], self.winners[node] = self.order[child], self.winners[child]


class Crowd:
    """For cores that never wait, so that a turn books no other core. The schedule is the same."""

    def __init__(self, machine: Cores) -> None:
        calendar = UnsortedCalendar(**machine.calendar._asdict())  # type: ignore[attr-defined]
        self._machine = machine._replace(calendar=calendar)  # type: ignore[attr-defined]
        self._cancel = _cancel.compile(self._machine, np.empty(0, np.int64), 0.0, 0.0)
        self._start = _start.compile(self._machine, 0.0)
        self._due: float | None = None

    @staticmethod
    def suits(machine: Cores, count: int) -> bool:
        many = count >= max(LEAST, LEAST_SHARE * len(machine.cores))
        return many and type(machine) is Cores

    def cancel(self, cores: Ints, now: float, end: float) -> None:
        self._cancel(self._machine, cores, now, end)
        self._due = now

    def start(self) -> None:
        """As many of them as this chunk has room for."""
        if self._due is not None and self._start(self._machine, self._due):
            self._due = None


@entry
def _cancel(machine: Cores, cores: Ints, now: float, end: float) -> None:
    for index in cores:
        machine.restart(index, now, end - now)


@entry
def _start(machine: Cores, now: float) -> bool:
    """Say whether the rest can be left to the calendar, as they must be once a commit is due."""
    calendar: UnsortedCalendar = machine.calendar  # type: ignore[assignment]
    has_room = True
    for index in range(len(machine.cores)):
        if calendar.is_due(index, now):
            has_room = not (machine.journal.full() or machine.durations.exhausted())
            if has_room and machine.cores[index].next == START:
                machine.take_turn(index, now, -1)
            if calendar.is_due(index, now):
                break
    calendar.sort()
    return has_room
