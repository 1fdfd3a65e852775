"""Which cores a method has parked, and which are online."""

import math
from bisect import bisect_right
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from asyncsim.foundations.arrays import Floats, Ints, frozen
from asyncsim.timing.plan.clock import TOLERANCE
from asyncsim.timing.specs.machine import Failure

Truths = NDArray[np.bool_]
NO_CORES = np.empty(0, np.int64)


class Roster:
    """A parked core falls asleep when it would next begin a job."""

    def __init__(self, cores: int, first: Ints | None = None) -> None:
        self.parked = np.full(cores, first is not None)
        self.parked[NO_CORES if first is None else first] = False
        self.asleep, self.is_used = self.parked.copy(), first is not None
        self.log: Callable[[Ints, Floats, float], None] | None = None
        """Is told of cores that have slept, since when, and until when."""
        self._since, self._called = np.zeros(cores), list[Ints]()
        self.expect([])

    def expect(self, failures: Sequence[Failure]) -> None:
        outages = [(own.core, own.at, own.rejoin or math.inf) for own in failures]
        self._outages = np.array(outages, float).reshape(-1, 3)
        self._turns = sorted(self._outages[:, 1:].ravel().tolist())
        self._turn, self._online = -1, self.parked

    def online(self, now: float) -> Truths:
        now *= 1 + TOLERANCE
        if (turn := bisect_right(self._turns, now)) != self._turn:
            cores, fails, rejoins = self._outages.T
            online = np.ones(len(self.parked), bool)
            online[cores[(fails <= now) & (now < rejoins)].astype(int)] = False
            self._turn, self._online = turn, frozen(online)
        return self._online

    def park(self, cores: Ints | int) -> None:
        self.parked[cores], self.is_used = True, True

    def wake(self, cores: Ints) -> None:
        self._called.append(cores[self.parked[cores]])
        self.parked[cores] = False

    def recalled(self) -> set[int]:
        """The cores that were parked and then woken, since `take_woken`."""
        return {core for cores in self._called for core in cores.tolist()}

    def fall_asleep(self, core: int, now: float) -> bool:
        """Says whether it was awake."""
        if self.asleep[core]:
            return False
        self.asleep[core], self._since[core] = True, now
        return True

    def take_woken(self, now: float) -> Ints:
        """The sleeping cores that were woken since the last call, and not parked again."""
        if not self._called:
            return NO_CORES
        called, self._called = np.unique(np.concatenate(self._called)), []
        woken = called[self.asleep[called] & ~self.parked[called]]
        self.asleep[woken] = False
        if self.log:
            self.log(woken, self._since[woken], now)
        return woken

    def close_log(self) -> None:
        if self.log:
            self.log(np.flatnonzero(self.asleep), self._since[self.asleep], math.inf)
        self.log = None
