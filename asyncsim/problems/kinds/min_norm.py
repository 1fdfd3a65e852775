"""A regression with a nonconvex constraint on each block: Cannelli et al.'s problem (1)."""

import math
from typing import Literal

import numpy as np

from asyncsim.foundations.arrays import Floats
from asyncsim.foundations.spec import Positive, SettingError
from asyncsim.jit import Struct, entry
from asyncsim.jit.vectors import copy, dot
from asyncsim.problems.base import Problem
from asyncsim.problems.forms.linear import LinearModel
from asyncsim.problems.kinds.regression import Regression
from asyncsim.problems.views.blocks import Blocks

MARGIN = 1e-13  # relative; a constraint is met from the inside, despite rounding
MOST_TRIALS = 200
OUTWARD = 1 + 1e-14  # so that rounding leaves a block outside its ball


class Region(Struct):
    """Where a block may go next: the convex inner approximation K_b(y) of (4).

    It is built around a feasible point y, the `anchor`, and lies inside the nonconvex feasible
    set. Without a constraint, as here, it is the box alone.
    """

    blocks: Blocks

    def prox(self, first: int, values: Floats, step: float, anchor: Floats, spare: Floats) -> None:
        """The penalty's proximal map within the region, in place. `spare` is as long."""
        self.blocks.prox(first, values, step)

    def contains(self, first: int, point: Floats, anchor: Floats) -> bool:
        """For a point that is in the box."""
        return True


class _BeyondBall(Region):
    """For ‖u‖ ≥ radius. Linearising radius² − ‖u‖² at y leaves yᵀu ≥ ½(radius² + ‖y‖²)."""

    radius: float

    def level(self, anchor: Floats) -> float:
        return 0.5 * (self.radius**2 + dot(anchor, anchor))

    def contains(self, first: int, point: Floats, anchor: Floats) -> bool:
        free = first >= self.blocks.penalised
        return free or dot(anchor, point) >= (1.0 - MARGIN) * self.level(anchor)

    def prox(self, first: int, values: Floats, step: float, anchor: Floats, spare: Floats) -> None:
        """The answer is prox(values + μy), with the least multiplier μ ≥ 0 that is feasible."""
        if first >= self.blocks.penalised:
            return
        copy(values, spare)
        margin = MARGIN * self.level(anchor)
        goal = self.level(anchor) + margin
        low, high, short, over, multiplier = 0.0, math.inf, 0.0, 0.0, 0.0
        for trial in range(MOST_TRIALS):
            for k in range(len(values)):
                values[k] = spare[k] + multiplier * anchor[k]
            self.blocks.prox(first, values, step)
            excess = dot(anchor, values) - goal  # it rises with μ, at a slope of at most ‖y‖²
            if excess >= -margin and (excess <= margin or multiplier <= low * (1.0 + MARGIN)):
                return
            if excess < 0.0:
                low, short = multiplier, -excess
            else:
                high, over = multiplier, excess
            if high == math.inf:
                multiplier = 4.0 * low + short / dot(anchor, anchor)
            elif high <= low * (1.0 + MARGIN):
                multiplier = high
            else:  # the secant is quick, and bisection is sure
                multiplier = low + (high - low) * (0.5 if trial % 2 else short / (short + over))
        copy(anchor, values)  # the box leaves no other point


class Constrained(Problem):
    """Not a `Composite`, whose solvers would ignore the constraint.

    Its stationarity is ‖M_F(x)‖₂ of (6): the proximal-gradient residual within the region at x.
    """

    def __init__(self, relaxed: LinearModel, radius: float) -> None:
        self.relaxed, self.region = relaxed, _BeyondBall(relaxed.blocks, radius)
        bounds = relaxed.blocks.bounds
        self._widths = np.diff(bounds[bounds <= relaxed.blocks.penalised])
        self.notes = relaxed.notes
        self.start = relaxed.start = self._feasible_start()

    def _feasible_start(self) -> Floats:
        """Each block on its sphere and downhill, or else toward the farthest corner of the box."""
        blocks, radius, widths = self.region.blocks, self.region.radius, self._widths
        start = self.relaxed.start.copy()
        downhill = -self.relaxed.value_and_gradient(start)[1][: blocks.penalised]
        downhill[np.repeat(blocks.norms(downhill) == 0, widths)] = 1.0
        downhill *= np.repeat(radius * OUTWARD / blocks.norms(downhill), widths)
        downhill = np.clip(downhill, blocks.lower, blocks.upper)
        corner = max(np.clip([radius, -radius], blocks.lower, blocks.upper), key=abs)
        too_short = np.repeat(blocks.norms(downhill) < radius, widths)
        start[: blocks.penalised] = np.where(too_short, corner, downhill)
        if (reach := blocks.norms(start).min()) < radius:
            complaint = f"= {radius}: in the box a block's norm is at most {reach:.6g}; lower it"
            raise SettingError("problem.radius", complaint)
        return start

    def to_user(self, x: Floats) -> Floats:
        return self.relaxed.to_user(x)

    def from_user(self, x: Floats) -> Floats:
        return self.relaxed.from_user(x)

    def _begin_at(self, x: Floats) -> None:
        """A short block moves out to its sphere; if it cannot, it starts where it did."""
        blocks, radius, widths = self.region.blocks, self.region.radius, self._widths
        start, constrained = self.relaxed.feasible(x).copy(), slice(blocks.penalised)
        norms = blocks.norms(start)
        short = (norms > 0) & (norms < radius)
        stretch = np.divide(radius * OUTWARD, norms, out=np.ones_like(norms), where=short)
        start[constrained] *= np.repeat(stretch, widths)
        start = self.relaxed.feasible(start)
        stuck = np.repeat(blocks.norms(start) < radius, widths)
        start[constrained] = np.where(stuck, self.start[constrained], start[constrained])
        self.relaxed = self.relaxed.starting_at(self.to_user(start))
        self.start = self.relaxed.start

    def measure(self, x: Floats) -> dict[str, float]:
        x = np.array(x, float)
        value, gradient = self.relaxed.value_and_gradient(x)
        penalty, residual = _penalty_and_residual(self.region, x, gradient, np.empty_like(x))
        row = {"objective": value + penalty, "stationarity": residual}
        least = float(self.region.blocks.norms(x).min())
        return row | {"least_norm": least} | self.relaxed.errors(x)


@entry
def _penalty_and_residual(
    region: _BeyondBall, x: Floats, gradient: Floats, spare: Floats
) -> tuple[float, float]:
    blocks, squares = region.blocks, 0.0
    for block in range(len(blocks.bounds) - 1):
        first, width = blocks.span(block)
        for i in range(first, first + width):
            gradient[i] = x[i] - gradient[i] - blocks.slope(i, x[i])
        region.prox(first, gradient[first : first + width], 1.0, x[first : first + width], spare)
        for i in range(first, first + width):
            squares += (x[i] - gradient[i]) ** 2
    return blocks.value(x), math.sqrt(squares)


class MinNorm(Regression):
    """A regression in which every block of x keeps a norm of at least `radius`.

    Examples
    --------
    >>> import asyncsim
    >>> problem = {"kind": "min-norm", "generator": "liu-wright", "block_size": 10}
    >>> asyncsim.Scenario(problem=problem).problem.radius
    1.0
    """

    kind: Literal["min-norm"] = "min-norm"
    radius: Positive = 1.0
    """The least norm that each block of x must keep."""
    stationarity: Literal["residual"] = "residual"
    """The measure of how far x is from a stationary point. Here it can only be the
    proximal-gradient residual within the constraint.
    """

    def build(self, seed: int) -> Constrained:  # type: ignore[override]
        return Constrained(super().build(seed), self.radius)
