"""A worker's own copy of the state, so that a maintained residual never passes between cores.

x is shared, and written atomically. Each worker logs which cells it has written. The others then
fetch those cells, and move their own residuals to match. The log holds no values, so nobody waits
for a reader: one that has been lapped compares all of x instead.
"""

import numpy as np

from asyncsim.engines.native.sync import SPACING
from asyncsim.foundations.arrays import Floats, Ints, Places
from asyncsim.jit import Memory, Struct, atomics
from asyncsim.jit.struct import structs_in
from asyncsim.problems import Problem
from asyncsim.problems.forms.composite import Composite
from asyncsim.problems.views.matrices import Sparse
from asyncsim.problems.views.smooth import Residual
from asyncsim.solvers import Program
from asyncsim.timing.workload import Upkeep

LOG = 4096  # entries in each worker's ring
LAP = 2**32  # an entry is LAP times the ring's lap, from 1, plus the cell


def _residual_in(program: Program) -> Residual | None:
    return next((part for part in structs_in(program.kernel) if isinstance(part, Residual)), None)


def upkeep_of(program: Program, problem: Problem) -> Upkeep | None:
    """None unless the program's state begins as the problem's own, with x and a residual."""
    residual = _residual_in(program)
    if residual is None or not isinstance(problem, Composite):
        return None
    start, rows = problem.state(), residual.maintained()
    if not np.array_equal(program.state[: len(start)], start):
        return None
    entries = float(rows)
    if isinstance(residual.columns, Sparse):  # of a random nonzero's column
        lengths = np.diff(residual.columns.starts).astype(np.float64)
        entries = float(lengths @ lengths) / max(lengths.sum(), 1.0)
    return Upkeep(rows, entries, residual.columns.costs()[0].sum() / problem.workload.work.sum())


class Replicas(Struct):
    """What the workers have in common. The matrices have a padded row for each."""

    residual: Residual
    states: Floats
    logs: Ints  # the rings, end to end
    places: Ints  # how far a worker has read in each log, and written in its own

    def memory(self, own: Memory, shared: Floats, core: int) -> "Replica":
        """`own` is a plain memory over this core's state."""
        residual, places = self.residual, self.places[core, : len(self.places)]
        end = residual.size + residual.maintained()
        return Replica(
            own.state, True, own.log, own.tally, own, shared, residual, end, self.logs, places, core
        )


def replicas_of(program: Program, workers: int) -> Replicas | None:
    """None if the workers do better to share one state."""
    residual, state = _residual_in(program), program.state
    if residual is None or not program.workload.is_replicated(workers):
        return None
    return Replicas(
        residual,
        states=np.tile(np.pad(state, (0, -len(state) % SPACING)), (workers, 1)),
        logs=np.zeros(workers * LOG, np.int64),
        places=np.zeros((workers, workers + -workers % SPACING), np.int64),
    )


class Replica(Memory):
    """Between commits, its residual is always that of its own x."""

    own: Memory
    shared: Floats
    residual: Residual
    end: int  # of its cells, which follow x. A kernel's further cells are shared as x is.
    logs: Ints
    places: Ints
    core: int

    def store(self, cell: int, value: float) -> float:
        if self.is_private(cell) or value == self.state[cell]:
            return self.own.store(cell, value)
        old = atomics.exchange(self.shared, cell, value)
        self.announce(cell, old, value)
        return value - old

    def compare_and_store(self, cell: int, seen: float, value: float) -> bool:
        if self.is_private(cell) or value == seen:
            return self.own.compare_and_store(cell, seen, value)
        if atomics.compare_and_swap(self.shared, cell, seen, value):
            self.announce(cell, seen, value)
            return True
        self.adopt(cell, atomics.load(self.shared, cell))
        return False

    def add(self, cell: int, amount: float) -> None:
        if self.is_private(cell) or amount == 0.0:
            self.own.add(cell, amount)
        else:
            old = atomics.add(self.shared, cell, amount)
            self.announce(cell, old, old + amount)

    def add_dense(self, first: int, scale: float, values: Floats) -> None:
        if self.is_private(first):
            self.own.add_dense_alone(first, scale, values)
        else:
            for k in range(len(values)):
                self.add(first + k, scale * values[k])

    def add_sparse(self, first: int, scale: float, places: Places, values: Floats) -> None:
        if self.is_private(first):
            self.own.add_sparse_alone(first, scale, places, values)
        else:
            for k in range(len(values)):
                self.add(first + places[k], scale * values[k])

    def is_private(self, cell: int) -> bool:
        return self.residual.size <= cell < self.end

    def announce(self, cell: int, old: float, new: float) -> None:
        """A write to the shared cell. The kernel itself moves the residual from `old` to `new`."""
        place = self.places[self.core]
        entry = (place // LOG + 1) * LAP + cell
        atomics.store(self.logs, self.core * LOG + place % LOG, entry)
        self.places[self.core] = place + 1
        self.adopt(cell, old)
        self.own.put(cell, new)

    def adopt(self, cell: int, value: float) -> None:
        change = value - self.state[cell]
        self.own.put(cell, value)
        if change != 0.0 and cell < self.residual.size:
            self.residual.follow(self.own, cell, change)

    def is_replica(self) -> bool:
        return True

    def catch_up(self) -> None:
        for writer in range(len(self.places)):
            while writer != self.core:
                place = self.places[writer]
                entry = atomics.load(self.logs, writer * LOG + place % LOG)
                laps_ahead = entry // LAP - (place // LOG + 1)
                if laps_ahead < 0:  # not yet written
                    break
                self.places[writer] = place + laps_ahead * LOG + 1
                cell = entry % LAP
                first, count = (0, len(self.state)) if laps_ahead else (cell, 1)
                self.fetch(first, first + count)

    def fetch(self, first: int, end: int) -> None:
        self.residual.prefetch(min(first, self.residual.size - 1))  # while x's line is on its way
        for cell in range(first, end):
            if not self.is_private(cell):
                self.adopt(cell, atomics.load(self.shared, cell))

    def publish(self) -> None:
        for cell in range(self.residual.size, self.end):
            self.shared[cell] = self.state[cell]

    def reload(self) -> None:
        for cell in range(len(self.state)):
            self.own.put(cell, self.shared[cell])
