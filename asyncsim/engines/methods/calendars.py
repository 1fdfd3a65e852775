"""Whose turn is next on a simulated clock. A tie goes to the core with the lowest number."""

import math
from heapq import heappop, heappush, heappushpop
from typing import Any, Protocol

import numpy as np

from asyncsim.foundations.arrays import Floats, Ints, cells
from asyncsim.timing.plan.clock import last_tied_with, later

NEVER = math.inf
"""In place of seconds: until another core books this one."""
NOBODY = -1
LEAST_AHEAD, MOST_AHEAD = 32, 1024  # bookings that are sorted at a time; or a sixteenth of them

_later: Any = later.py_func  # type: ignore[attr-defined]


class Calendar(Protocol):
    """Each core has one booking, which the next replaces."""

    @property
    def now(self) -> float: ...

    def book(self, core: int, seconds: float) -> None: ...

    def book_all(self, cores: Ints, seconds: Floats | float) -> None:
        for core, own in np.broadcast(cores, seconds):
            self.book(int(core), float(own))

    def pop(self) -> int:
        """Let time pass until a core is due, and return it. It must then be booked again."""

    def pass_turn(self, core: int, seconds: float) -> int:
        self.book(core, seconds)
        return self.pop()

    def tidy(self) -> None:
        """Replaced bookings must not pile up until their time, which may be far off."""


class SimulatedCalendar:
    """An array has every booking, and a heap only the soonest.

    So the heap stays small on a large machine, and many cores can be booked in one stroke.
    """

    def __init__(self, cores: int) -> None:
        self.now = 0.0
        self._times = np.full(cores, NEVER)
        self._due = cells(self._times)
        self._soon: list[tuple[float, int]] = []
        self._forget()

    def book(self, core: int, seconds: float) -> None:
        due = self._due[core] = self.now + seconds
        if due < self._horizon:
            heappush(self._soon, (due, core))

    def book_all(self, cores: Ints, seconds: Floats | float) -> None:
        self._times[cores] = self.now + seconds
        self._forget()

    def pop(self) -> int:
        while self._soon or self._look_ahead():
            due, core = heappop(self._soon)
            if due == self._due[core]:  # or else it was booked anew
                self.now = due
                return core
        return NOBODY

    def pass_turn(self, core: int, seconds: float) -> int:
        """`book` and `pop`, with one pass through the heap."""
        due = self._due[core] = self.now + seconds
        if due < self._horizon:
            due, core = heappushpop(self._soon, (due, core))
            if due == self._due[core]:
                self.now = due
                return core
        return self.pop()

    def count_due(self) -> int:
        """The cores that are booked for now, with the one whose turn it is."""
        return int(np.count_nonzero(self._times <= last_tied_with(self.now)))

    def tidy(self) -> None:
        if len(self._soon) > 2 * len(self._times) + MOST_AHEAD:
            self._forget()

    def _forget(self) -> None:
        self._soon.clear()
        self._horizon, self._ahead = -math.inf, LEAST_AHEAD

    def _look_ahead(self) -> bool:
        times, ahead = self._times, self._ahead
        last = np.partition(times, ahead)[ahead] if ahead < len(times) else NEVER
        self._horizon = math.nextafter(last, NEVER)
        self._ahead = min(2 * ahead, max(MOST_AHEAD, len(times) // 16))
        cores = np.flatnonzero(times < self._horizon)
        cores = cores[np.argsort(times[cores], kind="stable")]
        self._soon += zip(times[cores].tolist(), cores.tolist(), strict=True)
        return bool(self._soon)


class TyingCalendar(SimulatedCalendar):
    """For times that may be equal on paper, as `timing.plan.clock` explains."""

    def __init__(self, cores: int) -> None:
        super().__init__(cores)
        self._all_remainders = np.zeros(cores)
        self._remainders = cells(self._all_remainders)
        self._remainder = self._last_tied = 0.0  # of now
        self._present: list[int] = []  # a heap of the cores that are due now

    def book(self, core: int, seconds: float) -> None:
        due, self._remainders[core] = _later(self.now, self._remainder, seconds)
        self._due[core] = due
        if due <= self._last_tied:
            heappush(self._present, core)
        elif due < self._horizon:
            heappush(self._soon, (due, core))

    def book_all(self, cores: Ints, seconds: Floats | float) -> None:
        self._times[cores], self._all_remainders[cores] = _later(self.now, self._remainder, seconds)
        self._forget()

    def pop(self) -> int:
        while self._present or self._begin_instant():
            core = heappop(self._present)
            if self._due[core] <= self._last_tied:
                return core
        return NOBODY

    def pass_turn(self, core: int, seconds: float) -> int:
        self.book(core, seconds)
        return self.pop()

    def _begin_instant(self) -> bool:
        """All that tie for next take the time of the one that goes first."""
        if (first := super().pop()) == NOBODY:
            return False
        last, tied, soon, due = last_tied_with(self.now), [first], self._soon, self._due
        while soon and soon[0][0] <= last:
            time, core = heappop(soon)
            if time == due[core]:
                tied.append(core)
        if last >= self._horizon:
            tied = np.flatnonzero(self._times <= last).tolist()
        tied.sort()
        self._present, self.now, self._remainder = tied, due[tied[0]], self._remainders[tied[0]]
        self._last_tied = last if tied[0] == first else last_tied_with(self.now)
        return True
