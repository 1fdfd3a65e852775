"""How x is cut into blocks, with the penalty and the box of each, and their proximal maps."""

import math
from typing import Protocol

import numpy as np

from asyncsim.foundations.arrays import Floats, Ints
from asyncsim.jit import Struct, compiled, entry
from asyncsim.problems.penalties import Penalty

ROUNDING = 1e-14
MOST_SECANTS = 60


class Blocks(Struct):
    bounds: Ints  # block b is x[bounds[b] : bounds[b + 1]]
    penalty: Penalty
    penalised: int  # coordinates from here on, such as an intercept, have no penalty and no box
    lower: float = -math.inf
    upper: float = math.inf

    def span(self, block: int) -> tuple[int, int]:
        """A block's first coordinate, and its width."""
        return self.bounds[block], self.bounds[block + 1] - self.bounds[block]

    def prox(self, first: int, values: Floats, step: float) -> None:
        """In place, for values that stand in x from `first` on."""
        if first < self.penalised:
            self.penalty.prox(values, step)
            self.project(first, values)

    def project(self, first: int, values: Floats) -> None:
        if first < self.penalised:
            for k in range(len(values)):
                if values[k] < self.lower:
                    values[k] = self.lower
                elif values[k] > self.upper:
                    values[k] = self.upper

    def subgradient(self, first: int, values: Floats, into: Floats) -> None:
        if first < self.penalised:
            self.penalty.subgradient(values, into)
        else:
            for k in range(len(values)):
                into[k] = 0.0

    def slope(self, i: int, value: float) -> float:
        """Of the penalty's smooth part, at x_i = value."""
        return self.penalty.slope(value) if i < self.penalised else 0.0

    def value(self, x: Floats) -> float:
        total = 0.0
        for block in range(len(self.bounds) - 1):
            first, width = self.span(block)
            if first < self.penalised:
                total += self.penalty.value(x[first : first + width])
        return total

    def norms(self, x: Floats) -> Floats:
        """In Python only: of each penalised block, which is any but an intercept."""
        firsts = self.bounds[self.bounds < self.penalised]
        return np.sqrt(np.add.reduceat(x[: self.penalised] ** 2, firsts))


class Singles(Blocks):
    """Every block is one coordinate. Knowing so, the compiler removes a kernel's loops over one."""

    def span(self, block: int) -> tuple[int, int]:
        return block, 1


def cut(size: int, width: int) -> Ints:
    """The bounds of blocks of this width; the last may be narrower."""
    return np.append(np.arange(0, size, width), size)


@entry
def penalty_and_residual(blocks: Blocks, x: Floats, gradient: Floats) -> tuple[float, float]:
    """The penalty at x, and ‖x − prox(x − ∇f)‖₂. The loss's `gradient` is used up."""
    squares = 0.0
    for block in range(len(blocks.bounds) - 1):
        first, width = blocks.span(block)
        for i in range(first, first + width):
            gradient[i] = x[i] - gradient[i] - blocks.slope(i, x[i])
        blocks.prox(first, gradient[first : first + width], 1.0)
        for i in range(first, first + width):
            squares += (x[i] - gradient[i]) ** 2
    return blocks.value(x), math.sqrt(squares)


@entry
def best_response_distance(
    blocks: Blocks, x: Floats, gradient: Floats, curvatures: Floats
) -> tuple[float, float]:
    """The penalty at x, and ‖x̂(x) − x‖∞ with τ = 0. The loss's `gradient` is used up.

    That distance from the best responses is the stationarity of Cannelli et al.'s experiments.
    """
    farthest = 0.0
    for block in range(len(curvatures)):
        first, width = blocks.span(block)
        step = 1.0 / curvatures[block]
        for i in range(first, first + width):
            gradient[i] = x[i] - step * (gradient[i] + blocks.slope(i, x[i]))
        blocks.prox(first, gradient[first : first + width], step)
        for i in range(first, first + width):
            farthest = max(farthest, abs(gradient[i] - x[i]))
    return blocks.value(x), farthest


def fused(blocks: Blocks) -> Blocks:
    """The same penalty in as few blocks as it allows, so that `prox_all` runs in long loops."""
    if not blocks.penalty.separable:
        return blocks
    bounds = np.unique([0, blocks.penalised, blocks.bounds[-1]])
    return Blocks(bounds, blocks.penalty, blocks.penalised, blocks.lower, blocks.upper)


@compiled
def prox_all(blocks: Blocks, x: Floats, step: float) -> None:
    for block in range(len(blocks.bounds) - 1):
        first, width = blocks.span(block)
        blocks.prox(first, x[first : first + width], step)


class _Separable(Protocol):
    """A function of each coordinate, as a smooth part and a convex part."""

    def slope(self, i: int, value: float, /) -> float: ...

    def prox(self, i: int, values: Floats, step: float, /) -> None: ...


@compiled
def whole_prox(
    penalty: _Separable, i: int, centre: float, step: float, guess: float, scratch: Floats
) -> float:
    """The x_i that minimises step · penalty + ½(x_i − centre)², the penalty's smooth part included.

    That must be convex. Its minimiser is where a proximal-gradient step stands still: a root,
    which is bracketed from the `guess` and found by Anderson and Björck's false position.
    """
    near, near_move = guess, _stepped(penalty, i, centre, step, guess, scratch) - guess
    far, far_move = near, near_move
    for _ in range(MOST_SECANTS):
        if not abs(near_move) > ROUNDING * (abs(near) + abs(centre)):
            break
        bracketed = (near_move > 0) != (far_move > 0)
        if bracketed:
            point = near - near_move * (near - far) / (near_move - far_move)
        else:
            point = near + near_move + (near - guess)
        move = _stepped(penalty, i, centre, step, point, scratch) - point
        if bracketed and (move > 0) == (near_move > 0):
            shrink = 1.0 - move / near_move
            far_move *= shrink if shrink > 0 else 0.5
        else:
            far, far_move = near, near_move
        near, near_move = point, move
    return scratch[0]  # has been through the prox, so zeros and bounds are exact


@compiled
def _stepped(
    penalty: _Separable, i: int, centre: float, step: float, point: float, scratch: Floats
) -> float:
    scratch[0] = centre - step * penalty.slope(i, point)
    penalty.prox(i, scratch[:1], step)
    return scratch[0]
