"""Begin thousands of jobs in one stroke.

A job that is computed late, on a core that never waits, is no more than an entry in some arrays. So
it can be cancelled and begun again without a turn, and its core's life need not know of it.
"""

import numpy as np

from asyncsim.engines.methods.calendars import SimulatedCalendar
from asyncsim.engines.methods.computers import Late
from asyncsim.engines.methods.flights import Flights
from asyncsim.engines.methods.racing import NOTHING_MISSED
from asyncsim.engines.methods.timer import Timer
from asyncsim.foundations.arrays import Floats, Ints, cells
from asyncsim.methods.server import IDLE, Server
from asyncsim.timing.plan import Plan
from asyncsim.timing.schedule import CANCEL, EVENT, READ, Chunk
from asyncsim.timing.trace import Recorder

SMALLEST = 48  # fewer cores are as quick to restart one by one


class Cohorts(Flights):
    """Flights in arrays, which are slower than lists for one core."""

    def __init__(
        self,
        plan: Plan,
        server: Server,
        recorder: Recorder | None,
        calendar: SimulatedCalendar,
        computer: Late,
        timer: Timer,
    ) -> None:
        super().__init__(plan, server, recorder)
        self._calendar, self._computer, self._timer = calendar, computer, timer
        self._all_since, self._all_starts = np.array(self.since), np.array(self.start)
        self.since, self.start = cells(self._all_since), cells(self._all_starts)

    def among(self, cores: Ints) -> Ints:
        have_jobs = self._all_since.take(cores) != IDLE
        return cores if have_jobs.all() else cores[have_jobs]

    def can_restart(self, cores: Ints) -> bool:
        """Not if any core but the committer is due now, since it might commit in their midst."""
        return len(cores) >= SMALLEST and self._calendar.count_due() == 1

    def restart(self, cores: Ints, committer: int | None) -> float:
        """The committer, if given, begins in its place among them. Returns its job's seconds."""
        self._record_all(CANCEL, cores)
        place = int(cores.searchsorted(committer or 0))
        if committer is not None:
            cores = np.concatenate([cores[:place], [committer], cores[place:]])
        return self.begin(cores)[place].item()

    def begin(self, cores: Ints) -> Floats:
        now = self._calendar.now
        self._all_since[cores], self._all_starts[cores] = self._server.updates, now
        self._record_all(READ, cores)
        self._computer.start_all(cores, now)
        self._calendar.book_all(cores, seconds := self._timer.draw_all(cores, now))
        return seconds

    def _record_all(self, kind: int, cores: Ints) -> None:
        self.flush()
        if self._recorder:
            events, now = np.zeros(len(cores), EVENT), self._calendar.now
            events["kind"], events["core"], events["slot"] = kind, cores, cores
            events["staleness"] = self._server.updates - self._all_since[cores]
            events["time"], events["start"], events["end"] = now, self._all_starts[cores], now
            self._recorder.keep(Chunk(events, NOTHING_MISSED))
