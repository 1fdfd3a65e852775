"""Where a mini-batch comes from, and how its predictions depend on each coordinate.

In every problem here a prediction is linear in any one block. So a batch has a design matrix, and
its predictions follow a step in O(1) for each entry of the columns that moved.
"""

import numpy as np

from asyncsim.foundations.arrays import Floats
from asyncsim.jit import Stream, Struct
from asyncsim.problems.views.matrices import GATHER_COST, Dense, Sparse

BATCH_VECTORS = 6


class Batch(Struct):
    """One mini-batch, in a core's private scratch space. That is all floats, the indices too."""

    samples: Floats
    targets: Floats
    predictions: Floats
    slopes: Floats
    probe: Floats  # these two are for power iterations
    image: Floats
    room: Floats  # the design's own

    def choose(self, targets: Floats, random: Stream) -> None:
        """Uniformly and independently; but a batch as large as the data is the data."""
        whole = len(self.samples) == len(targets)
        for row in range(len(self.samples)):
            sample = row if whole else random.below(len(targets))
            self.samples[row], self.targets[row] = sample, targets[sample]


class Design(Struct):
    def draw(self, batch: Batch, x: Floats, random: Stream) -> None:
        """Choose the samples, and fill in their targets."""
        raise NotImplementedError

    def focus(self, batch: Batch, x: Floats, block: int) -> bool:
        """Make a block's columns ready. Says whether that worked out the predictions anew."""
        return False

    def stored(self, batch: Batch, i: int) -> int:
        """How many entries column i has."""
        return len(batch.samples)

    def entry(self, batch: Batch, i: int, k: int) -> tuple[int, float]:
        """The row and the value of column i's k-th entry."""
        raise NotImplementedError

    def room(self, size: int) -> int:
        """The floats that a batch of this size needs in `Batch.room`."""
        return 0

    def costs(self) -> tuple[float, float, float]:
        """For one sample: the work of drawing it, its entries in the design, and its bytes."""
        raise NotImplementedError


class DenseRows(Design):
    rows: Dense
    targets: Floats

    def draw(self, batch: Batch, x: Floats, random: Stream) -> None:
        batch.choose(self.targets, random)
        for row in range(len(batch.samples)):
            batch.predictions[row] = self.rows.dot(int(batch.samples[row]), x)

    def entry(self, batch: Batch, i: int, k: int) -> tuple[int, float]:
        return k, self.rows.entry(int(batch.samples[k]), i)

    def costs(self) -> tuple[float, float, float]:
        length = self.rows.stored(0)
        return length, length, 8 * length


class SparseRows(Design):
    """The room holds the batch by columns: where each starts, then (row, value) pairs."""

    rows: Sparse
    targets: Floats

    def draw(self, batch: Batch, x: Floats, random: Stream) -> None:
        batch.choose(self.targets, random)
        rows, room = self.rows, batch.room
        for i in range(rows.length + 1):
            room[i] = 0.0
        fitting, used = 0, rows.length + 1
        for row in range(len(batch.samples)):
            sample = int(batch.samples[row])
            batch.predictions[row] = rows.dot(sample, x)
            used += 2 * rows.stored(sample)
            if used <= len(room):
                fitting += 1
                for k in range(rows.stored(sample)):
                    room[rows.place(sample, k)] += 2.0
        # A counting sort: each column is filled from its end down to its start.
        room[0] += rows.length + 1
        for i in range(rows.length):
            room[i + 1] += room[i]
        for row in range(fitting):
            sample = int(batch.samples[row])
            for k in range(rows.stored(sample)):
                i = rows.place(sample, k)
                room[i] -= 2.0
                room[int(room[i])], room[int(room[i]) + 1] = row, rows.entry(sample, k)

    def stored(self, batch: Batch, i: int) -> int:
        return int(batch.room[i + 1] - batch.room[i]) >> 1

    def entry(self, batch: Batch, i: int, k: int) -> tuple[int, float]:
        pair = int(batch.room[i]) + 2 * k
        return int(batch.room[pair]), batch.room[pair + 1]

    def room(self, size: int) -> int:
        """By Chernoff's bound, a batch has more entries than this with a chance below e⁻⁵⁰."""
        lengths = np.diff(self.rows.starts)
        entries = min(size * lengths.max(), 2 * size * lengths.mean() + 50 * lengths.max())
        return self.rows.length + 1 + 2 * int(entries)

    def costs(self) -> tuple[float, float, float]:
        entries = len(self.rows.values) / len(self.targets)
        return 5 * GATHER_COST * entries, entries, 12 * entries


class Written(Design):
    """A design that is written out in the room, a row for each sample."""

    length: int  # of x

    def entry(self, batch: Batch, i: int, k: int) -> tuple[int, float]:
        return k, batch.room[k * self.length + i]

    def room(self, size: int) -> int:
        return size * self.length
