"""Cores that fail in the event loop, and lose the jobs that they have under way."""

from collections import deque
from collections.abc import Iterable, Iterator

from asyncsim.engines.methods.calendars import Calendar
from asyncsim.timing.plan import Plan
from asyncsim.timing.plan.clock import before


class Lost(Exception):
    pass


class Outages:
    def __init__(self, plan: Plan, calendar: Calendar) -> None:
        self._calendar, self._tolerance = calendar, plan.tolerance
        self._coming = {core: deque(own) for core, own in plan.outages().items()}
        self._is_doomed: dict[int, bool] = {}  # whether a failure cut its latest booking short
        self.book = self._book if self._coming else calendar.book
        """For a core in the middle of a job."""

    def can_fail(self, core: int) -> bool:
        return core in self._coming

    def downtime(self, core: int) -> float:
        """The seconds until the core can begin a job."""
        if (outages := self._coming.get(core)) is None:
            return 0.0
        now = self._calendar.now
        while not before(now, outages[0][1], self._tolerance):
            outages.popleft()
        fails, rejoins = outages[0]
        return 0.0 if before(now, fails, self._tolerance) else rejoins - now

    def endure(self, core: int, waits: Iterable[float]) -> Iterable[float]:
        """The same waits, unless the core fails during one. They then end by raising `Lost`."""
        return self._until_failure(core, waits) if core in self._coming else waits

    def _until_failure(self, core: int, waits: Iterable[float]) -> Iterator[float]:
        for seconds in waits:
            yield self._cut_short(core, seconds)
            if self._is_doomed[core]:
                raise Lost

    def _book(self, core: int, seconds: float) -> None:
        self._calendar.book(
            core, self._cut_short(core, seconds) if core in self._coming else seconds
        )

    def _cut_short(self, core: int, seconds: float) -> float:
        fails, now = self._coming[core][0][0], self._calendar.now
        self._is_doomed[core] = before(fails, now + seconds, self._tolerance)
        return max(fails - now, 0.0) if self._is_doomed[core] else seconds
