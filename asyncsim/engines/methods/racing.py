"""Reads and commits that miss earlier writes, for methods in plain Python."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from asyncsim.foundations import limits
from asyncsim.foundations.arrays import Floats, Ints, Records, frozen
from asyncsim.jit import compiled, entry
from asyncsim.methods import Job
from asyncsim.methods.server import GossipServer, PlainKernel, Server, central_server, require_room
from asyncsim.timing.schedule import MISSED

USUAL_CELLS = 2**25  # the most that are kept, unless the updates in flight need more
NOTHING_MISSED = np.empty(0, MISSED)


def server_for(
    kernel: PlainKernel,
    cores: int,
    seed: int,
    slots: int,
    history: int = 0,
    stalest_first: Callable[[], Ints | None] = lambda: None,
) -> Server:
    """The last three are as a `Scheduler` has them."""
    if kernel.first_cores is not None and slots == cores:
        slots = len(kernel.first_cores)
    require_room(kernel.oracle, slots)
    if not history:
        return (GossipServer if kernel.links else central_server(kernel))(kernel, cores, seed)
    server = RacingServer(kernel, cores, seed)
    server.remember(history, slots, stalest_first)
    return server


class RacingServer(Server):
    """Keeps the latest iterates, from which it pieces reads together."""

    missed: Records = NOTHING_MISSED
    """By the next read or commit."""
    staleness = 0
    """Of the next read, as it ends."""

    def remember(self, history: int, slots: int, stalest_first: Callable[[], Ints | None]) -> None:
        size = len(self.state)
        length = min(history, max(USUAL_CELLS // size, 4 * slots)) + 1
        what = f"keeping {length:,} iterates for inconsistent reads"
        limits.require_memory(
            length * self.state.nbytes, what, "use fewer cores, or consistent reads"
        )
        self._ring = np.empty(
            (length, size), self._dtype
        )  # row k, cyclically, is x after k commits
        self._ring[0], self._versions = self.state, [0] * (history + 1)
        self._bounds, self._stalest_first = self.cores.oracle.block_bounds, stalest_first
        self._in_order = np.arange(len(self._bounds) - 1)
        self._lost = self._forgotten = 0
        self._apply = self._apply_among_others

    def read(self, core: int) -> Floats:
        commits = self.updates - min(self.staleness, len(self._versions) - 1)
        self.versions_read[core] = self._versions[commits % len(self._versions)]
        return frozen(self._as_read().reshape(self.x.shape)) if len(self.missed) else self.snapshot

    def losses(self) -> tuple[int, int]:
        """Commits that overwrote another's change, and reads older than what is remembered."""
        return self._lost, self._forgotten

    def _apply_among_others(self, x: Floats, result: Any, job: Job) -> Any:
        """A lossy commit starts from x without the writes that are still under way."""
        if not len(self.missed):
            return self._step(x, result, job)
        state, current = self.state, self.state.copy()
        state[:] = loaded = self._as_read()
        returned = self._step(x, result, job)
        written = state != loaded
        state[~written] = current[~written]
        # In those cells the racing writes never were, as far as any later read can tell.
        self._lost += _erase(self._ring, self._remembered(), written, self.updates)
        return returned

    def _publish(self) -> None:
        super()._publish()
        self._ring[self.updates % len(self._ring)] = self.state
        self._versions[self.updates % len(self._versions)] = self.version

    def _as_read(self) -> Floats:
        """Without the unseen part of each write. Of a whole x, that is the blocks read first."""
        read, kept, order = self.state.copy(), self._remembered(), self._stalest_first()
        self._forgotten += len(kept) < len(self.missed)
        if self.cores.blocks:
            _undo_blocks(read, self._ring, kept)
        else:
            _undo(read, self._ring, kept, self._bounds, self._in_order if order is None else order)
        return read

    def _remembered(self) -> Records:
        if self.updates - self.missed["commit"][-1] < len(self._ring):  # the oldest is last
            return self.missed
        return self.missed[self.updates - self.missed["commit"] < len(self._ring)]


@entry
def _undo(x: Floats, ring: Floats, missed: Records, bounds: Ints, order: Ints) -> None:
    for write in missed:
        before, after = ring[write.commit % len(ring)], ring[(write.commit + 1) % len(ring)]
        for block in order[: round((1 - write.seen) * len(order))]:
            for i in range(bounds[block], bounds[block + 1]):
                x[i] = _without(x[i], before[i], after[i])


@entry
def _undo_blocks(x: Floats, ring: Floats, missed: Records) -> None:
    """A torn write has been seen in the first of the cells that it changed."""
    for write in missed:
        before, after = ring[write.commit % len(ring)], ring[(write.commit + 1) % len(ring)]
        changed = 0
        for i in range(len(x)):
            changed += before[i] != after[i]
        seen = int(write.seen * changed)
        for i in range(len(x)):
            if before[i] != after[i]:
                x[i] = x[i] if seen > 0 else _without(x[i], before[i], after[i])
                seen -= 1


@compiled
def _without(value: float, before: float, after: float) -> float:
    """Exactly the old value, unless a later write was seen there."""
    return before if value == after else value - (after - before)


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
                    x[i] = _without(x[i], before[i], written)
    return lost
