"""The shared state as a commit sees it. The engine decides what a write involves."""

import numpy as np

from asyncsim.foundations.arrays import Floats, Ints, Places, Records
from asyncsim.jit import atomics
from asyncsim.jit.struct import Struct

CHANGE = np.dtype([("cell", np.int64), ("amount", np.float64)])
STORES = 0  # in Memory.tally: how many cells have been changed


class Memory(Struct):
    """x, then whatever is maintained beside it. Read `state` freely; write through the methods."""

    state: Floats
    atomic: bool  # other processes write at the same time
    log: Records  # a ring of the latest changes, so that a simulator can undo them; may be empty
    tally: Ints

    def store(self, cell: int, value: float) -> float:
        """Set a cell, and return by how much it changed."""
        old = self.state[cell]
        if value == old:  # a null write would still take the cache line from other cores
            return 0.0
        if self.atomic:
            old = atomics.exchange(self.state, cell, value)
            self.sign(self.signature(old, value))
        else:
            self.put(cell, value)
        self.note(cell, value - old)
        return value - old

    def compare_and_store(self, cell: int, seen: float, value: float) -> bool:
        """Set a cell that was just read as `seen`. False if another core has changed it since."""
        if value == seen:
            return True
        if self.atomic:
            swapped = atomics.compare_and_swap(self.state, cell, seen, value)
            if not swapped:
                return False
            self.sign(self.signature(seen, value))
        else:
            self.put(cell, value)
        self.note(cell, value - seen)
        return True

    def add(self, cell: int, amount: float) -> None:
        if amount == 0.0:
            return
        if self.atomic:
            old = atomics.add(self.state, cell, amount)
            self.sign(self.signature(old, old + amount))
        else:
            self.put(cell, self.state[cell] + amount)
        self.note(cell, amount)

    def add_dense(self, first: int, scale: float, values: Floats) -> None:
        """state[first + k] += scale * values[k]"""
        if self.atomic or len(self.log):
            for k in range(len(values)):
                self.add(first + k, scale * values[k])
        else:
            self.add_dense_alone(first, scale, values)

    def add_sparse(self, first: int, scale: float, places: Places, values: Floats) -> None:
        """state[first + places[k]] += scale * values[k]"""
        if self.atomic or len(self.log):
            for k in range(len(values)):
                self.add(first + places[k], scale * values[k])
        else:
            self.add_sparse_alone(first, scale, places, values)

    # The rest is for engines.

    def is_replica(self) -> bool:
        """Whether `state` is one worker's own copy. Only then have the next three any work."""
        return False

    def catch_up(self) -> None:
        """Take in the other workers' writes."""

    def publish(self) -> None:
        """Share what this worker keeps to itself, while nobody writes."""

    def reload(self) -> None:
        """Start afresh from what has been published."""

    def add_dense_alone(self, first: int, scale: float, values: Floats) -> None:
        cells, signatures = self.state[first:], 0
        for k in range(len(values)):
            new = cells[k] + scale * values[k]
            signatures += self.signature(cells[k], new)
            cells[k] = new
        self.sign(signatures)
        self.tally[STORES] += len(values)

    def add_sparse_alone(self, first: int, scale: float, places: Places, values: Floats) -> None:
        cells, signatures = self.state[first:], 0
        for k in range(len(values)):
            new = cells[places[k]] + scale * values[k]
            signatures += self.signature(cells[places[k]], new)
            cells[places[k]] = new
        self.sign(signatures)
        self.tally[STORES] += len(values)

    def put(self, cell: int, value: float) -> None:
        """A plain store that is not logged."""
        self.sign(self.signature(self.state[cell], value))
        self.state[cell] = value

    def note(self, cell: int, amount: float) -> None:
        if len(self.log):
            change = self.log[self.tally[STORES] & (len(self.log) - 1)]
            change.cell, change.amount = cell, amount
        self.tally[STORES] += 1

    def signature(self, old: float, new: float) -> int:
        """What a write adds to the checksum. Here there is none, and the compiler drops it all."""
        return 0

    def sign(self, signatures: int) -> None:
        pass


class CheckedMemory(Memory):
    """For a user's kernel: follows the state's checksum, so that any other write to it shows."""

    checksum: Ints  # one cell: what this core's writes have added

    def signature(self, old: float, new: float) -> int:
        return np.float64(new).view(np.int64) - np.float64(old).view(np.int64)  # type: ignore[return-value]

    def sign(self, signatures: int) -> None:
        self.checksum[0] += signatures


def checksum_of(state: Floats) -> int:
    """The sum of the cells' bits. It is exact, since it wraps round in place of rounding."""
    return int(np.ascontiguousarray(state, np.float64).view(np.uint64).sum())


def memory_over(
    state: Floats, *, atomic: bool = False, log: int = 0, checksum: Ints | None = None
) -> Memory:
    """`log` is zero or a power of two."""
    fields = state, atomic, np.empty(log, CHANGE), np.zeros(1, np.int64)
    return Memory(*fields) if checksum is None else CheckedMemory(*fields, checksum)
