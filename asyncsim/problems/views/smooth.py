"""The smooth part f, a coordinate at a time. The state is x, then whatever f maintains."""

from typing import Any

from asyncsim.foundations.arrays import Floats
from asyncsim.jit import Memory, Struct, vectorised
from asyncsim.jit.vectors import dot, prefetch_row
from asyncsim.problems.losses import Loss
from asyncsim.problems.views.matrices import Dense, Vectors


class Smooth(Struct):
    def partial(self, state: Floats, i: int) -> float:
        """∂f/∂x_i"""
        raise NotImplementedError

    def follow(self, memory: Memory, i: int, change: float) -> None:
        """Bring what is maintained up to date, now that x_i has changed."""

    def maintained(self) -> int:
        """In Python only: how many cells follow x."""
        return 0

    def prefetch(self, i: int) -> None:
        """Start to load the data that `partial` will need."""

    def value(self, state: Floats) -> float:
        raise NotImplementedError


class Gram(Smooth):
    """½ xᵀHx − cᵀx + constant. Nothing is maintained, so an update writes one cell."""

    hessian: Floats
    linear: Floats
    constant: float

    def partial(self, state: Floats, i: int) -> float:
        return dot(self.hessian[i], state) - self.linear[i]

    def prefetch(self, i: int) -> None:
        prefetch_row(self.hessian, i)

    def value(self, state: Floats) -> float:
        total = self.constant
        for i in range(len(self.linear)):
            if state[i] != 0.0:
                total += state[i] * 0.5 * (self.partial(state, i) - self.linear[i])
        return total


class Residual(Smooth):
    """½ weight · ‖r‖², with r = Ax − b maintained."""

    columns: Vectors
    size: int
    weight: float

    def partial(self, state: Floats, i: int) -> float:
        return self.weight * self.columns.dot(i, state[self.size :])

    def follow(self, memory: Memory, i: int, change: float) -> None:
        self.columns.add_to(memory, self.size, i, change)

    def maintained(self) -> int:
        columns: Any = self.columns
        return columns.stored(0) if isinstance(columns, Dense) else columns.length

    def prefetch(self, i: int) -> None:
        self.columns.prefetch(i)

    def value(self, state: Floats) -> float:
        return 0.5 * self.weight * dot(state[self.size :], state[self.size :])


class Predictions(Residual):
    """weight · Σ loss(z_k, b_k), with z = Ax maintained in place of r."""

    loss: Loss
    targets: Floats

    def partial(self, state: Floats, i: int) -> float:
        predictions = state[self.size :]
        return self.weight * _dot_slopes(self.columns, i, self.loss, predictions, self.targets)

    def value(self, state: Floats) -> float:
        total = 0.0
        for row in range(len(self.targets)):
            total += self.loss.value(state[self.size + row], self.targets[row])
        return self.weight * total


@vectorised
def _dot_slopes(columns: Vectors, i: int, loss: Loss, z: Floats, targets: Floats) -> float:
    total = 0.0
    for k in range(columns.stored(i)):
        row = columns.place(i, k)
        total += columns.entry(i, k) * loss.slope(z[row], targets[row])
    return total
