"""The shared counters through which workers coordinate.

Every wait, at a barrier, for a lock or for a slower worker, is for a counter to reach a level.
"""

import numpy as np

from asyncsim.engines.native import host
from asyncsim.foundations.arrays import Ints
from asyncsim.jit import Struct, atomics, entry

# Each has two cache lines to itself, since processors fetch lines in pairs. The cell after one that
# is waited for counts its sleepers. Then come each worker's progress, and the locks.
SPACING = 16
TICKETS, COMMITS, ARRIVED, HALT, CLOCK, GUARD, DRAWING, PROGRESS = range(0, 8 * SPACING, SPACING)
ORIGIN, STOPPED, ALLOWED = range(CLOCK, CLOCK + 3)
ASKED, ADMITTED, LEFT, LOCK_CELLS = 0, 2, 4, 8  # within a lock

FOREVER = 2**62 - 1
# In nanoseconds. Spinning is pointless while the awaited worker has no core to run on.
LONG_SPIN, SHORT_SPIN, NAP = 500_000, 1_000, 50_000_000


class Sync(Struct):
    """The counters, as one worker sees them. A wait returns False if the run was halted."""

    counters: Ints
    workers: int
    core: int
    crowded: bool  # more workers than cores
    misses: Ints  # private: how many spins in a row were in vain

    def halted(self) -> bool:
        return atomics.load(self.counters, HALT) != 0

    def wait_for(self, cell: int, level: int) -> bool:
        """Spin for a while, and then sleep."""
        counters, misses = self.counters, self.misses[0]
        hopeful = not self.crowded and (misses < 4 or misses % 64 == 0)
        spins, give_up = 0, 0
        while atomics.load(counters, cell) < level:
            host.relax()
            spins += 1
            if spins == 16:
                give_up = host.nanoseconds() + (LONG_SPIN if hopeful else SHORT_SPIN)
            elif spins % 16 == 0 and host.nanoseconds() > give_up:
                self.misses[0] += 1
                return self.sleep_for(cell, level)
        if spins:
            self.misses[0] = 0
        return True

    def sleep_for(self, cell: int, level: int) -> bool:
        atomics.add(self.counters, cell + 1, 1)
        while True:
            halted, seen = self.halted(), atomics.load(self.counters, cell)
            if halted or seen >= level:
                atomics.add(self.counters, cell + 1, -1)
                return seen >= level
            end = host.nanoseconds() + NAP
            host.futex(self.counters, cell, host.DOZE, seen, 1 << (level & 31), end)

    def count(self, cell: int) -> int:
        """Add one, wake those who wait for just that level, and return it."""
        level = atomics.add(self.counters, cell, 1) + 1
        if atomics.load(self.counters, cell + 1):
            host.futex(self.counters, cell, host.WAKE, self.workers, 1 << (level & 31), 0)
        return level

    def meet(self) -> bool:
        """Wait for all the workers."""
        arrived = self.count(ARRIVED)
        return self.wait_for(ARRIVED, arrived + -arrived % self.workers) and not self.halted()

    # Locks are first come, first served, as in the simulator.

    def lock(self, number: int) -> int:
        return PROGRESS + SPACING * self.workers + LOCK_CELLS * number

    def acquire(self, lock: int, alone: bool) -> bool:
        """A reader waits until all before it have been let in, and a writer until they left."""
        turn = atomics.add(self.counters, lock + ASKED, 1)
        held = self.wait_for(lock + (LEFT if alone else ADMITTED), turn)
        if held and not alone:
            self.count(lock + ADMITTED)
        return held

    def release(self, lock: int, alone: bool) -> None:
        if alone:
            self.count(lock + ADMITTED)
        self.count(lock + LEFT)

    # Bounded lead.

    def publish(self, finished: int) -> None:
        cell = PROGRESS + SPACING * self.core
        atomics.exchange(self.counters, cell, finished)
        if atomics.load(self.counters, cell + 1):
            host.futex(self.counters, cell, host.WAKE, self.workers, -1, 0)

    def await_all(self, finished: int) -> bool:
        core = 0
        while core < self.workers and self.wait_for(PROGRESS + SPACING * core, finished):
            core += 1
        return core == self.workers

    # The machine's clock, in nanoseconds, stands still while the parent measures.

    def now(self) -> int:
        stopped = atomics.load(self.counters, STOPPED)
        return min(host.nanoseconds() - atomics.load(self.counters, ORIGIN), stopped)

    def start_clock(self) -> None:
        atomics.exchange(self.counters, ORIGIN, host.nanoseconds() - self.counters[STOPPED])
        atomics.exchange(self.counters, STOPPED, FOREVER)

    def stop_clock(self) -> None:
        atomics.exchange(self.counters, STOPPED, self.now())


# For the parent. Plain stores and loads could reach or see running workers in another order.


@entry
def store(counters: Ints, cell: int, value: int) -> None:
    atomics.exchange(counters, cell, value)


@entry
def load(counters: Ints, cell: int) -> int:
    return atomics.load(counters, cell)


def new_counters(workers: int, locks: int) -> Ints:
    return np.zeros(PROGRESS + SPACING * workers + LOCK_CELLS * locks, np.int64)
