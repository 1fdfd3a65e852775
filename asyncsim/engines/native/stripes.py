"""Shared memory with a lock on each stripe, under which a vector is added by plain stores.

An atomic add costs as much as some fifty cells of a vectorised one. Reads take no lock.
"""

import math

import numpy as np

from asyncsim.engines.native import host
from asyncsim.engines.native.sync import SPACING
from asyncsim.foundations.arrays import Floats, Ints, Places
from asyncsim.jit import Memory, atomics
from asyncsim.jit.memory import STORES, CheckedMemory
from asyncsim.jit.struct import structs_in
from asyncsim.problems.views.matrices import Sparse
from asyncsim.problems.views.smooth import Residual
from asyncsim.solvers.common.kernel import Kernel

# In cells. Narrow stripes let more workers write at once, and wide ones take fewer locks.
NARROWEST, WIDEST = 512, 4096
WORTH_A_LOCK = 16  # written in one stripe


def stripe_width(kernel: Kernel) -> int:
    """The cells under each lock, which are a power of two; or 0 for atomic writes and no locks.

    Locks pay where commits add long columns to a maintained residual or predictions.
    """
    residual = next((part for part in structs_in(kernel) if isinstance(part, Residual)), None)
    if residual is None:
        return 0
    typical = rows = float(residual.maintained())
    if isinstance(residual.columns, Sparse):  # the length of a random nonzero's column
        lengths = np.diff(residual.columns.starts).astype(np.float64)
        typical = float(lengths @ lengths) / max(lengths.sum(), 1.0)
    if typical < WORTH_A_LOCK:
        return 0
    width = min(2 ** round(math.log2(NARROWEST * rows / typical)), WIDEST)
    return width if typical * width / rows >= WORTH_A_LOCK else 0


SPINS = 2048  # some 50 µs; a holder that takes longer has probably lost its core
NAP = 20_000  # nanoseconds


class StripedMemory(Memory):
    """Every write holds its stripe's lock, and never two at once.

    Whoever is running may take a free lock, since a queue would stall behind a preempted worker.
    A worker that dies holding one ends the run, as any other death does.
    """

    locks: Ints
    shift: int  # from a cell to its stripe

    def lock(self, cell: int) -> None:
        lock, spins = SPACING * (cell >> self.shift), 0
        while atomics.exchange(self.locks, lock, 1):
            while atomics.load(self.locks, lock):
                spins += 1
                if spins < SPINS:
                    host.relax()
                else:
                    host.sleep(NAP)

    def unlock(self, cell: int) -> None:
        atomics.store(self.locks, SPACING * (cell >> self.shift), 0)

    def add_dense(self, first: int, scale: float, values: Floats) -> None:
        done = 0
        while done < len(values):
            cell, end = first + done, len(values)
            if self.atomic:
                end = min(end, (cell | (1 << self.shift) - 1) + 1 - first)
                self.lock(cell)
            self.add_dense_alone(cell, scale, values[done:end])
            if self.atomic:
                self.unlock(cell)
            done = end

    def add_sparse(self, first: int, scale: float, places: Places, values: Floats) -> None:
        if not self.atomic:
            self.add_sparse_alone(first, scale, places, values)
            return
        k = 0
        while k < len(values):
            held = first + places[k]
            self.lock(held)
            while k < len(values) and (first + places[k]) >> self.shift == held >> self.shift:
                self.put(first + places[k], self.state[first + places[k]] + scale * values[k])
                k += 1
            self.unlock(held)
        self.tally[STORES] += len(values)


class CheckedStripedMemory(StripedMemory, CheckedMemory):
    pass


def new_locks(cells: int, width: int) -> Ints:
    return np.zeros(SPACING * -(-cells // width) if width else 0, np.int64)


def striped(memory: Memory, locks: Ints, width: int) -> Memory:
    """The same memory under these locks, if there are any."""
    if not width:
        return memory
    kind = CheckedStripedMemory if isinstance(memory, CheckedMemory) else StripedMemory
    return kind(**memory._asdict(), locks=locks, shift=width.bit_length() - 1)  # type: ignore[attr-defined]
