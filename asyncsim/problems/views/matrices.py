"""A matrix as compiled code sees it: a list of vectors, which are its rows or its columns."""

import numpy as np

from asyncsim.foundations.arrays import Floats, Ints, Matrix, Places
from asyncsim.jit import Memory, Struct, intrinsics
from asyncsim.jit.vectors import dot, prefetch_row, sparse_dot
from asyncsim.timing.workload import CELLS_PER_LINE, Pattern

GATHER_COST = 5.0  # of a sparse multiply-add, in dense ones


class Vectors(Struct):
    def stored(self, vector: int) -> int:
        """How many values a vector stores."""
        raise NotImplementedError

    def entry(self, vector: int, k: int) -> float:
        raise NotImplementedError

    def place(self, vector: int, k: int) -> int:
        """Where in the vector its k-th stored value stands."""
        raise NotImplementedError

    def dot(self, vector: int, other: Floats) -> float:
        raise NotImplementedError

    def add_to(self, memory: Memory, first: int, vector: int, scale: float) -> None:
        """Add a multiple of a vector to the shared state, from cell `first` on."""
        raise NotImplementedError

    def add_part(self, target: Floats, first: int, vector: int, scale: float) -> None:
        """target[k] += scale * vector[first + k], in a private array."""
        raise NotImplementedError

    def prefetch(self, vector: int) -> None:
        """Start to load a vector."""

    def costs(self) -> tuple[Floats, Floats, Floats]:
        """For a pass over each vector: its work, its bytes, and the state's lines that it meets."""
        raise NotImplementedError

    def pattern(self) -> Pattern:
        raise NotImplementedError


class Dense(Vectors):
    values: Floats  # two-dimensional

    def stored(self, vector: int) -> int:
        return self.values.shape[1]

    def entry(self, vector: int, k: int) -> float:
        return self.values[np.uint64(vector), np.uint64(k)]

    def place(self, vector: int, k: int) -> int:
        return k

    def dot(self, vector: int, other: Floats) -> float:
        return dot(self.values[vector], other)

    def add_to(self, memory: Memory, first: int, vector: int, scale: float) -> None:
        memory.add_dense(first, scale, self.values[vector])

    def add_part(self, target: Floats, first: int, vector: int, scale: float) -> None:
        part = self.values[vector, first:]
        for k in range(len(target)):
            target[k] += scale * part[k]

    def prefetch(self, vector: int) -> None:
        prefetch_row(self.values, vector)

    def costs(self) -> tuple[Floats, Floats, Floats]:
        lengths = np.full(len(self.values), float(self.values.shape[1]))
        return lengths, 8 * lengths, np.ceil(lengths / CELLS_PER_LINE)

    def pattern(self) -> Pattern:
        return Pattern(self.values.shape[1])


class Sparse(Vectors):
    starts: Ints
    places: Places
    values: Floats
    length: int

    def stored(self, vector: int) -> int:
        return self.starts[vector + 1] - self.starts[vector]

    def entry(self, vector: int, k: int) -> float:
        return self.values[np.uint64(self.starts[vector] + k)]

    def place(self, vector: int, k: int) -> int:
        return self.places[np.uint64(self.starts[vector] + k)]

    def dot(self, vector: int, other: Floats) -> float:
        start, length = self.starts[vector], self.stored(vector)
        places = intrinsics.window(self.places, start, length)
        return sparse_dot(places, intrinsics.window(self.values, start, length), other)

    def add_to(self, memory: Memory, first: int, vector: int, scale: float) -> None:
        start, end = self.starts[vector], self.starts[vector + 1]
        memory.add_sparse(first, scale, self.places[start:end], self.values[start:end])

    def add_part(self, target: Floats, first: int, vector: int, scale: float) -> None:
        for k in range(self.stored(vector)):
            offset = np.int64(self.place(vector, k)) - first
            if 0 <= offset < len(target):
                target[offset] += scale * self.entry(vector, k)

    def prefetch(self, vector: int) -> None:
        """Up to 32 entries. Asking again for the last line is cheaper than a branch."""
        start, last = self.starts[vector], self.starts[vector + 1] - 1
        for line in range(2):
            intrinsics.prefetch(self.places, min(start + 16 * line, last))
        for line in range(4):
            intrinsics.prefetch(self.values, min(start + 8 * line, last))

    def costs(self) -> tuple[Floats, Floats, Floats]:
        nonzeros = np.diff(self.starts).astype(np.float64)
        lines = np.ceil(self.length / CELLS_PER_LINE)
        return GATHER_COST * nonzeros, 12 * nonzeros, -lines * np.expm1(-nonzeros / lines)

    def pattern(self) -> Pattern:
        return Pattern(self.length, self.starts, self.places)


def rows_of(matrix: Matrix) -> Vectors:
    """For the columns, pass the transpose."""
    if isinstance(matrix, np.ndarray):
        return Dense(np.require(matrix, np.float64, ["C", "W"]))
    rows = matrix.tocsr()
    values = np.require(rows.data, np.float64, ["C", "W"])
    return Sparse(
        rows.indptr.astype(np.int64), rows.indices.astype(np.uint32), values, rows.shape[1]
    )


def squared_norms(matrix: Matrix, axis: int) -> Floats:
    if isinstance(matrix, np.ndarray):
        if matrix.strides[axis] == matrix.itemsize:
            return np.vecdot(matrix, matrix) if axis else np.vecdot(matrix.T, matrix.T)
        return np.einsum("ij,ij->j" if axis == 0 else "ij,ij->i", matrix, matrix)
    return np.ones(matrix.shape[0]) @ matrix.power(2) if axis == 0 else matrix.power(2).sum(axis=1)


def scaled(matrix: Matrix, factors: Floats) -> Matrix:
    """Entry by entry, by a row or a column of factors."""
    return matrix * factors if isinstance(matrix, np.ndarray) else matrix.multiply(factors).tocsr()


def to_dense(matrix: Matrix) -> Floats:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()
