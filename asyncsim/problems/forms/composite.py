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
    """A `Composite` problem as a kernel sees it, one coordinate at a time.

    Take it from `problem.coordinates`, and keep it in a field of your `Kernel`. Its methods work on
    a state from `problem.state()`, which holds x and then any residual that makes partial
    derivatives cheap. Change x only through `write` or `compare_and_write`, which keep the two in
    step.

    Attributes
    ----------
    smooth : object
        The compiled smooth part of the objective, which the methods use.
    blocks : object
        How x is cut into blocks, whose edges are `blocks.bounds`. `blocks.span(block)` gives a
        block's first coordinate and its width. `blocks.prox(first, values, step)` applies the
        proximal map of the penalty and the box in place, to values that stand in x from `first` on.

    Examples
    --------
    >>> import asyncsim
    >>> class Exact(asyncsim.Kernel):
    ...     problem: asyncsim.Coordinates
    ...
    ...     def compute(self, state, job):
    ...         job.proposal[0] = state[job.block] - self.problem.partial(state, job.block)
    ...
    ...     def commit(self, memory, job):
    ...         self.problem.write(memory, job.block, job.proposal[0])
    >>> class Jacobi(asyncsim.Solver):
    ...     def program(self, problem, context):
    ...         kernel = Exact(problem.coordinates)
    ...         return asyncsim.Program(kernel, problem.state(), problem.workload, 1, budget=2)
    >>> bowl = asyncsim.Quadratic(hessian=[[1, 0], [0, 1]], centre=[3.0, 4.0])
    >>> with asyncsim.uncompiled():
    ...     asyncsim.run(problem=bowl, solver=Jacobi(), selection="cyclic").x
    array([3., 4.])
    """

    smooth: Smooth
    blocks: Blocks

    def partial(self, state: Floats, i: int) -> float:
        """Evaluate one partial derivative of the objective's smooth part.

        Parameters
        ----------
        state : numpy.ndarray
            The shared state, which begins with x.
        i : int
            The coordinate.

        Returns
        -------
        float
            ∂f/∂x_i, plus the derivative of any smooth part of the penalty.
        """
        return self.smooth.partial(state, i) + self.blocks.slope(i, state[i])

    def prefetch(self, block: int) -> None:
        """Ask the processor to start loading a block's data. Call this from `Kernel.expect`.

        Parameters
        ----------
        block : int
            The block that is likely to be updated next.
        """
        self.smooth.prefetch(self.blocks.span(block)[0])

    def write(self, memory: Memory, i: int, value: float) -> None:
        """Set one coordinate of x, and keep the rest of the state in step with it.

        Parameters
        ----------
        memory : object
            The shared state, as `Kernel.commit` is given it.
        i : int
            The coordinate.
        value : float
            Its new value.
        """
        # A relaxed step nears zero without arriving, and would reach the slow subnormal numbers.
        change = memory.store(i, 0.0 if abs(value) < NEGLIGIBLE else value)
        if change != 0.0:
            self.smooth.follow(memory, i, change)

    def compare_and_write(self, memory: Memory, i: int, seen: float, value: float) -> bool:
        """Set one coordinate of x as `write` does, unless another core has just changed it.

        Repeat the step from a fresh read until this succeeds, and no real core's step is lost.

        Parameters
        ----------
        memory : object
            The shared state, as `Kernel.commit` is given it.
        i : int
            The coordinate.
        seen : float
            The value that was just read from `memory.state[i]`.
        value : float
            Its new value.

        Returns
        -------
        bool
            Whether the coordinate still held `seen`, and so was written.
        """
        value = 0.0 if abs(value) < NEGLIGIBLE else value
        if not memory.compare_and_store(i, seen, value):
            return False
        if value != seen:
            self.smooth.follow(memory, i, value - seen)
        return True

    def objective(self, state: Floats) -> float:
        """Evaluate the whole objective from within a kernel.

        Parameters
        ----------
        state : numpy.ndarray
            The shared state, which begins with x.

        Returns
        -------
        float
            The smooth part plus the penalty.
        """
        return self.smooth.value(state) + self.blocks.value(state)


class Composite(Problem):
    """A loaded problem of the form f(x) + Σ g(x_b), as a compiled solver is given it.

    f is smooth, and g is a penalty on each block b of x. Regressions and quadratics have this form.
    You do not make one: a `Solver` that sets `takes = Composite` receives one in its `program`. Its
    stationarity is by default the proximal-gradient residual ‖x − prox(x − ∇f(x))‖₂.

    Attributes
    ----------
    start : numpy.ndarray
        The first x, in the solver's variables.

    Examples
    --------
    >>> import asyncsim
    >>> class Idle(asyncsim.Kernel):
    ...     def compute(self, state, job): ...
    ...     def commit(self, memory, job): ...
    >>> class Curious(asyncsim.Solver):
    ...     takes = asyncsim.Composite
    ...
    ...     def program(self, problem, context):
    ...         print(problem.size, problem.lipschitz, problem.block_lipschitz)
    ...         return asyncsim.Program(Idle(), problem.state(), problem.workload, 1, budget=1)
    >>> valley = asyncsim.Quadratic(hessian=[[1, 0], [0, 4]])
    >>> with asyncsim.uncompiled():
    ...     result = asyncsim.run(problem=valley, solver=Curious())
    2 4.0 [1. 4.]
    """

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
        """The number of coordinates in x, counting any intercept."""
        return len(self.start)

    @cached_property
    def widest(self) -> int:
        """The number of coordinates in the largest block, by which to size a proposal."""
        return int(np.diff(self.blocks.bounds).max())

    @cached_property
    def _compiled(self) -> tuple[Smooth, Floats, Workload]:
        return self._smooth()

    @property
    def coordinates(self) -> Coordinates:
        """The problem in compiled form, as `Coordinates`, for a kernel to keep in a field."""
        return Coordinates(self._compiled[0], self.blocks)

    def state(self) -> Floats:
        """Make a fresh state, on which the problem's `coordinates` work.

        Returns
        -------
        numpy.ndarray
            The first x, followed by any residual or predictions that are kept beside it.
        """
        return self._compiled[1].copy()

    @cached_property
    def workload(self) -> Workload:
        """The `Workload` of a solver that takes one block's gradient in each update."""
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
        """The Lipschitz constant of each block's gradient, with the smooth part of the penalty."""
        return self.block_curvatures + self.blocks.penalty.curvature()

    @cached_property
    def lipschitz(self) -> float:
        """The Lipschitz constant of the whole gradient, with the smooth part of the penalty."""
        curvature = largest_eigenvalue(self.bound_hessian, self.size)
        return curvature + self.blocks.penalty.curvature() or 1.0

    @cached_property
    def coupling(self) -> float:
        """How much the blocks interact: 1/blocks if none do, and 1 if all pull the same way.

        It is the largest eigenvalue of a bound on the Hessian, with its diagonal blocks scaled to
        1, over the number of blocks. It is estimated by a few power steps, which is enough for
        choosing a step.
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
