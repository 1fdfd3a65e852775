"""Where compiled cores wait: in a calendar for their time, and in queues for locks."""

import math

import numpy as np

from asyncsim.foundations.arrays import Floats, Ints
from asyncsim.jit import Struct
from asyncsim.timing.plan.clock import ULPS, later
from asyncsim.timing.schedule import power_of_two

NOW = 0  # the tree has no node 0, so the present is kept there


class Calendar(Struct):
    """A tournament tree: node k holds the winner of nodes 2k and 2k + 1, and the leaves are cores.

    Unlike a heap it has no unpredictable branch, and can move any core's time.
    """

    times: Floats
    order: Ints  # the same bits: as integers they sort alike, and compare without branching
    winners: Ints
    remainders: Floats  # of the leaves' times, and the present's
    tie: int  # times within so many units in the last place are tied

    def first(self) -> int:
        return self.winners[1]

    def soonest(self) -> float:
        return self.times[1]

    def advance(self) -> float:
        """Move the present to the first core's time, unless they are tied, and return it."""
        if not self.tie:
            return self.soonest()
        if self.order[1] - self.order[NOW] > self.tie:
            self.times[NOW] = self.soonest()
            self.remainders[NOW] = self.remainders[len(self.times) // 2 + self.first()]
        return self.times[NOW]

    def book(self, core: int, now: float, seconds: float) -> None:
        node, one = np.uint64(len(self.times) // 2 + core), np.uint64(1)
        if self.tie:
            self.times[node], self.remainders[node] = later(now, self.remainders[NOW], seconds)
        else:
            self.times[node] = now + seconds
        best, winner = self.order[node], core
        while node > one:
            rival, other = self.order[node ^ one], self.winners[node ^ one]
            handicap = self.tie ^ -np.int64(node & one)  # -tie - 1 for a rival with a lower number
            # All ones, or 0. LLVM would turn a comparison back into a branch.
            beaten = np.int64(np.uint64(rival + handicap) - np.uint64(best)) >> 63
            best ^= (best ^ rival) & beaten
            winner ^= (winner ^ other) & beaten  # type: ignore[assignment]
            node >>= one
            self.order[node], self.winners[node] = best, winner


def empty_calendar(cores: int, tolerant: bool) -> Calendar:
    leaves = power_of_two(cores)
    times = np.full(2 * leaves, math.inf)
    times[NOW] = 0.0
    winners = np.concatenate([np.zeros(leaves, np.int64), np.arange(leaves)])
    return Calendar(times, times.view(np.int64), winners, np.zeros(2 * leaves), ULPS * tolerant)


NOBODY = -1
ALONE = -1  # in Locks.holders


class Locks(Struct):
    holders: Ints  # of each lock: how many share it, or ALONE
    head: Ints  # of each lock's queue
    tail: Ints
    behind: Ints  # each core's follower in its queue
    wants_alone: Ints

    def acquire(self, lock: int, core: int, alone: bool) -> bool:
        """Take the lock, or else join its queue."""
        self.wants_alone[core] = alone
        if self.head[lock] == NOBODY:
            if self.admit(lock, core):
                return True
            self.head[lock] = core
        else:
            self.behind[self.tail[lock]] = core
        self.tail[lock], self.behind[core] = core, NOBODY
        return False

    def release(self, lock: int) -> None:
        self.holders[lock] = max(self.holders[lock] - 1, 0)

    def pass_on(self, lock: int) -> int:
        """Give the lock to the head of its queue if that core can have it now, and return it."""
        core = self.head[lock]
        if core == NOBODY or not self.admit(lock, core):
            return NOBODY
        self.head[lock] = self.behind[core]
        return core

    def admit(self, lock: int, core: int) -> bool:
        holders = self.holders[lock]
        if holders == ALONE or (holders and self.wants_alone[core]):
            return False
        self.holders[lock] = ALONE if self.wants_alone[core] else holders + 1
        return True


def free_locks(count: int, cores: int) -> Locks:
    return Locks(
        holders=np.zeros(count, np.int64),
        head=np.full(count, NOBODY),
        tail=np.full(count, NOBODY),
        behind=np.full(cores, NOBODY),
        wants_alone=np.zeros(cores, np.int64),
    )
