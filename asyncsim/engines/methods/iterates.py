"""The latest iterates of a method whose commits write all of x, from which reads are pieced."""

import numpy as np
from numpy.typing import NDArray

from asyncsim.foundations import limits
from asyncsim.foundations.arrays import Floats, Ints, Records, frozen
from asyncsim.jit import entry
from asyncsim.timing.schedule import Scheduler

USUAL_CELLS = 2**25  # the most that are kept, unless the updates in flight need more


class Iterates:
    def __init__(self, x: Floats, bounds: Ints, scheduler: Scheduler) -> None:
        length = min(scheduler.history, max(USUAL_CELLS // len(x), 4 * scheduler.slots)) + 1
        what = f"keeping {length:,} iterates for inconsistent reads"
        limits.require_memory(8 * length * len(x), what, "use fewer cores, or consistent reads")
        self._ring = np.empty((length, len(x)))  # row k, cyclically, is x after k commits
        self._versions = [0] * (scheduler.history + 1)
        self._bounds, self._scheduler = bounds, scheduler
        self._in_order = np.arange(len(bounds) - 1)
        self.lost = self.forgotten = 0
        self.append(x, 0, 0)

    def append(self, x: Floats, commits: int, version: int) -> None:
        self._ring[commits % len(self._ring)] = x
        self._versions[commits % len(self._versions)] = version
        self._commits = commits

    def version_at(self, commits: int) -> int:
        oldest = self._commits - len(self._versions) + 1
        return self._versions[max(commits, oldest) % len(self._versions)]

    def as_read(self, x: Floats, missed: Records, number: int) -> Floats:
        """Without the unseen part of each write, which is that of the blocks read first."""
        read, kept = x.flatten(), self._remembered(missed, number)
        self.forgotten += len(kept) < len(missed)
        order = self._scheduler.stalest_first()
        _undo(read, self._ring, kept, self._bounds, self._in_order if order is None else order)
        return frozen(read.reshape(x.shape))

    def lose(self, racing: Records, overwritten: NDArray[np.bool_], number: int) -> None:
        """In those cells the racing writes never were, as far as any later read can tell."""
        self.lost += _erase(self._ring, self._remembered(racing, number), overwritten, number)

    def _remembered(self, missed: Records, number: int) -> Records:
        if number - missed["commit"][-1] < len(self._ring):  # the oldest is last
            return missed
        return missed[number - missed["commit"] < len(self._ring)]


@entry
def _undo(x: Floats, ring: Floats, missed: Records, bounds: Ints, order: Ints) -> None:
    for write in missed:
        before, after = ring[write.commit % len(ring)], ring[(write.commit + 1) % len(ring)]
        for block in order[: round((1 - write.seen) * len(order))]:
            for i in range(bounds[block], bounds[block + 1]):
                # Exactly the old value, unless a later write was seen there.
                x[i] = before[i] if x[i] == after[i] else x[i] - (after[i] - before[i])


@entry
def _erase(ring: Floats, racing: Records, cells: NDArray[np.bool_], commits: int) -> bool:
    lost = False
    for write in racing:
        before, after = ring[write.commit % len(ring)], ring[(write.commit + 1) % len(ring)]
        for i in range(len(cells)):
            if cells[i] and after[i] != before[i]:
                lost, written = True, after[i]
                for later in range(write.commit + 1, commits + 1):
                    x = ring[later % len(ring)]
                    x[i] = before[i] if x[i] == written else x[i] - (written - before[i])
    return lost
