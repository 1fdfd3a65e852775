"""How long a cache line takes between this computer's cores, by passing one back and forth."""

import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from itertools import combinations

import numpy as np

from asyncsim.engines.native import host
from asyncsim.foundations.arrays import Floats, Ints
from asyncsim.jit import atomics, entry
from asyncsim.timing.specs.hardware import Group, groups_in

BATCHES, ROUND_TRIPS = 7, 100
PATIENCE = 50_000_000  # nanoseconds, for a partner that has lost its core


class Probe:
    """Two threads that do nothing else."""

    def __init__(self, pool: ThreadPoolExecutor) -> None:
        self._pool = pool

    def __call__(self, one: int = 0, other: int = 1) -> float:
        """Seconds one way between the cores of these numbers; NaN if they never ran together."""
        ball, ready = np.zeros(64)[32:33], threading.Barrier(2)
        stamps = np.zeros((2, 64), np.int64)[:, : BATCHES + 1]
        rally = _rally.compile(ball, 0, stamps[0])

        def play(side: int, place: int) -> bool:
            with host.pinned(place):
                ready.wait()
                return rally(ball, side, stamps[side])

        if not all([*self._pool.map(play, (0, 1), (one, other))]):
            return np.nan
        return 1e-9 * float(np.median(np.diff(stamps[0]))) / (2 * ROUND_TRIPS)

    def groups(self, cores: int) -> tuple[Group, ...]:
        """Of near and far cores, from every pair."""
        table = np.zeros((cores, cores))
        for pair in combinations(range(cores), 2):
            table[pair] = self(*pair)
        if np.isnan(table[np.triu_indices(cores, 1)]).all():
            return ()
        return groups_in(np.nan_to_num(table + table.T, nan=np.nanmax(table)))


@contextmanager
def probing() -> Iterator[Probe]:
    with ThreadPoolExecutor(2) as pool:
        yield Probe(pool)


@entry
def _rally(ball: Floats, side: int, stamps: Ints) -> bool:
    count, end = float(side), host.nanoseconds() + PATIENCE
    for batch in range(len(stamps)):
        for _ in range(ROUND_TRIPS):
            tries = 0
            while not atomics.compare_and_swap(ball, 0, count, count + 1):
                tries += 1
                if tries % 4096 == 0 and host.nanoseconds() > end:
                    return False
            count += 2
        stamps[batch] = host.nanoseconds()
    return True
