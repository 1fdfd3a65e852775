"""Problems of the form f(x) + Σ g(x_b), and the view of them that coordinate solvers take."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from asyncsim.foundations.arrays import Floats
from asyncsim.jit import Memory, Struct
from asyncsim.problems.base import Problem
from asyncsim.problems.views.blocks import Blocks, best_response_distance, penalty_and_residual
from asyncsim.problems.views.smooth import Smooth
from asyncsim.timing.workload import Workload

NEGLIGIBLE = 1e-50


class Coordinates(Struct):
    """The compiled problem, a block at a time."""

    smooth: Smooth
    blocks: Blocks

    def partial(self, state: Floats, i: int) -> float:
        """∂f/∂x_i, with the smooth part of the penalty."""
        return self.smooth.partial(state, i) + self.blocks.slope(i, state[i])

    def prefetch(self, block: int) -> None:
        self.smooth.prefetch(self.blocks.span(block)[0])

    def write(self, memory: Memory, i: int, value: float) -> None:
        """Set x_i, and keep the rest of the state in step."""
        # A relaxed step nears zero without arriving, and would reach the slow subnormal numbers.
        change = memory.store(i, 0.0 if abs(value) < NEGLIGIBLE else value)
        if change != 0.0:
            self.smooth.follow(memory, i, change)

    def compare_and_write(self, memory: Memory, i: int, seen: float, value: float) -> bool:
        """Like `write`, for an x_i just read as `seen`. False if another core has changed it."""
        value = 0.0 if abs(value) < NEGLIGIBLE else value
        if not memory.compare_and_store(i, seen, value):
            return False
        if value != seen:
            self.smooth.follow(memory, i, value - seen)
        return True

    def objective(self, state: Floats) -> float:
        return self.smooth.value(state) + self.blocks.value(state)


class Composite(Problem):
    """Its stationarity is the proximal-gradient residual ‖x − prox(x − ∇f(x))‖₂."""

    blocks: Blocks
    by_best_response = False
    """Measure stationarity as ‖x̂(x) − x‖∞ instead, where x̂ steps each block by its own constant."""

    def value_and_gradient(self, x: Floats) -> tuple[float, Floats]:
        """Of f, without any part of the penalty."""
        raise NotImplementedError

    def bound_hessian(self, v: Floats) -> Floats:
        """Hv, for a matrix H that bounds f's Hessian everywhere."""
        raise NotImplementedError

    def diagonal_blocks(self) -> Iterator[Floats]:
        """Of that H, one for each block."""
        for first, end in pairwise(self.blocks.bounds):
            units = np.eye(end - first, self.size, first)
            yield np.array([self.bound_hessian(unit)[first:end] for unit in units])

    def _block_curvatures(self) -> Floats:
        """The largest eigenvalue of each diagonal block of that H."""
        raise NotImplementedError

    def _smooth(self) -> tuple[Smooth, Floats, Workload]:
        """f compiled, the state at the start, and the cost of updating each single coordinate."""
        raise NotImplementedError

    @property
    def size(self) -> int:
        return len(self.start)

    @cached_property
    def widest(self) -> int:
        return int(np.diff(self.blocks.bounds).max())

    @cached_property
    def _compiled(self) -> tuple[Smooth, Floats, Workload]:
        return self._smooth()

    @property
    def coordinates(self) -> Coordinates:
        return Coordinates(self._compiled[0], self.blocks)

    def state(self) -> Floats:
        """A fresh state for `coordinates`."""
        return self._compiled[1].copy()

    @cached_property
    def workload(self) -> Workload:
        """Of a solver that takes one block's gradient in an update."""
        single = self._compiled[2]

        def total(values: Floats | float) -> Floats:
            return np.add.reduceat(single.per_block(values), self.blocks.bounds[:-1])

        lines, pattern = np.ceil(len(self._compiled[1]) / 8), single.pattern
        if pattern and pattern.starts is not None:
            pattern = replace(pattern, starts=pattern.starts[self.blocks.bounds])
        return replace(
            single,
            work=total(single.work),
            traffic=total(single.traffic),
            read_lines=np.minimum(total(single.read_lines), lines),
            write_lines=total(single.write_lines),
            lipschitz=self.block_lipschitz,
            pattern=pattern,
        )

    @cached_property
    def block_curvatures(self) -> Floats:
        """Of f alone. Where f ignores a block any constant will do, and it gets the largest."""
        constants = self._block_curvatures()
        return np.where(constants > 0, constants, constants.max() or 1.0)

    @cached_property
    def block_lipschitz(self) -> Floats:
        """L_b, with the smooth part of the penalty."""
        return self.block_curvatures + self.blocks.penalty.curvature()

    @cached_property
    def lipschitz(self) -> float:
        """L, of the whole gradient."""
        curvature = largest_eigenvalue(self.bound_hessian, self.size)
        return curvature + self.blocks.penalty.curvature() or 1.0

    @cached_property
    def coupling(self) -> float:
        """From 1/blocks if no two blocks interact, to 1 if they all pull the same way.

        The largest eigenvalue of H with its diagonal blocks scaled to 1, over the number of
        blocks. A few power steps are enough for choosing a step.
        """
        scale = np.repeat(self.block_curvatures**-0.5, np.diff(self.blocks.bounds))
        v, eigenvalue = 1 + np.random.default_rng(0).standard_normal(self.size), 0.0
        for _ in range(4):
            v = scale * self.bound_hessian(scale * v / (np.linalg.norm(v) or 1.0))
            eigenvalue = float(np.linalg.norm(v))
        return max(eigenvalue, 1.0) / len(self.block_lipschitz)

    def measure(self, x: Floats) -> dict[str, float]:
        value, gradient = self.value_and_gradient(x)
        x = np.array(x, float)
        if self.by_best_response:
            penalty, residual = best_response_distance(
                self.blocks, x, gradient, self.block_curvatures
            )
        else:
            penalty, residual = penalty_and_residual(self.blocks, x, gradient)
        return {"objective": value + penalty, "stationarity": residual}

    def feasible(self, x: Floats) -> Floats:
        blocks = self.blocks
        if blocks.lower == -np.inf and blocks.upper == np.inf:
            return x
        boxed = np.clip(x[: blocks.penalised], blocks.lower, blocks.upper)
        return np.concatenate([boxed, x[blocks.penalised :]])

    def _begin_at(self, x: Floats) -> None:
        super()._begin_at(x)
        vars(self).pop("_compiled", None)  # it holds the state at the old start


def largest_eigenvalue(multiply: Callable[[Floats], Floats], size: int) -> float:
    """Of a positive semidefinite matrix."""
    if size <= 32:
        return float(np.linalg.eigvalsh([multiply(column) for column in np.eye(size)])[-1])
    from scipy.sparse.linalg import LinearOperator, eigsh

    start = np.random.default_rng(0).standard_normal(size)
    if not multiply(start).any():
        return 0.0
    operator = LinearOperator((size, size), multiply, dtype=np.float64)
    return float(eigsh(operator, 1, v0=start, tol=1e-10, return_eigenvectors=False)[0])


def gram_workload(size: int) -> Workload:
    return Workload(np.full(size, float(size)), 8.0 * size, np.ceil(size / 8), 1.0)


def diagonal_block_norms(hessian: Floats, blocks: Blocks) -> Floats:
    bounds = blocks.bounds
    if len(bounds) == len(hessian) + 1:
        return hessian.diagonal().copy()
    spans = pairwise(bounds)
    return np.array([np.linalg.norm(hessian[a:b, a:b], 2) for a, b in spans])
