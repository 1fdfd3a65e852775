"""ASAGA and ProxASAGA: lock-free sparse SAGA. An update's block is a sample.

Leblond, Pedregosa and Lacoste-Julien, AISTATS 2017; Pedregosa, Leblond and Lacoste-Julien,
NeurIPS 2017. Sample k has the row a and a stored slope α_k, and ḡ is the mean of the stored
gradients. With s its slope at x̂, each block b of its support, which a share p_b of the samples
have in theirs, takes the step

    x_b ← prox_{(γ/p_b) g}( x_b − γ ((s − α_k) a_b + ḡ_b/p_b) )

Then ḡ gains (s − α_k) a/n, and α_k becomes s. The state is x, ḡ and α.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Annotated, Literal

import numpy as np
from scipy import sparse

from asyncsim.foundations.arrays import Floats, Ints, Matrix
from asyncsim.foundations.spec import Positive, one_of
from asyncsim.jit import Memory
from asyncsim.jit.intrinsics import window
from asyncsim.problems.forms.linear import LinearModel, Samples
from asyncsim.problems.losses import total_and_slopes
from asyncsim.problems.penalties import Concave
from asyncsim.problems.views.blocks import Blocks, Singles, cut, penalty_and_residual
from asyncsim.problems.views.matrices import rows_of
from asyncsim.solvers.common import Context, Kernel, KernelJob, Program, Solver
from asyncsim.solvers.common.kernel import Refreshable
from asyncsim.solvers.common.steps import PROX_COST, Bare, proximal_step
from asyncsim.timing.workload import Workload


class ASAGAKernel(Kernel):
    """Steps from x, ḡ and α as they are at the commit, as the authors' code does."""

    problem: Samples  # a row stores its whole support, in order
    blocks: Blocks  # those of the penalty's proximal map
    block_of: Ints  # each coordinate
    shares: Floats  # p, for each coordinate
    step: float

    def compute(self, state: Floats, job: KernelJob) -> None:
        job.proposal[0] = self.problem.slope(state, job.block)

    def commit(self, memory: Memory, job: KernelJob) -> None:
        # One exchange, so that two cores on the same sample each replace a different slope.
        change = memory.store(2 * len(self.shares) + job.block, job.proposal[0])
        self.move(memory, job, change)
        self.follow(memory, job.block, change)
        job.charge(1, 1)

    def move(self, memory: Memory, job: KernelJob, change: float) -> None:
        k = 0
        while k < self.problem.rows.stored(job.block):
            first, width = self.span(job.block, k)
            self.estimate(memory.state, job.block, k, change, window(job.proposal, 0, width))
            step = self.step / self.shares[first]
            proximal_step(Bare(self.blocks), memory, first, width, step, job.proposal)
            k += width

    def span(self, sample: int, k: int) -> tuple[int, int]:
        """Of the block that begins at a row's k-th entry."""
        return self.blocks.span(self.block_of[self.problem.rows.place(sample, k)])

    def estimate(self, state: Floats, sample: int, k: int, change: float, into: Floats) -> None:
        """Of that block's gradient, given that the sample is one of those that touch it."""
        rows, size = self.problem.rows, len(self.shares)
        for j in range(len(into)):
            i = int(np.int64(rows.place(sample, k + j)))
            correction = self.shares[i] * change * rows.entry(sample, k + j)
            into[j] = state[size + i] + correction + self.blocks.slope(i, state[i])

    def follow(self, memory: Memory, sample: int, change: float) -> None:
        """Keep ḡ true to a slope that has changed."""
        count = len(self.problem.targets)
        self.problem.rows.add_to(memory, len(self.shares), sample, change / count)

    def expect(self, block: int) -> None:
        self.problem.rows.prefetch(block)

    def open_stage(self, memory: Memory, job: KernelJob) -> None:
        """Work out ḡ afresh."""
        size = len(self.shares)
        for i in range(size):
            memory.store(size + i, 0.0)
        for sample in range(len(self.problem.targets)):
            self.follow(memory, sample, memory.state[2 * size + sample])


class StaleASAGAKernel(ASAGAKernel):
    """Adds the step that x̂, ḡ and α gave as they were read."""

    def compute(self, state: Floats, job: KernelJob) -> None:
        job.proposal[0] = self.problem.slope(state, job.block)
        change, k = job.proposal[0] - state[2 * len(self.shares) + job.block], 0
        while k < self.problem.rows.stored(job.block):
            first, width = self.span(job.block, k)
            step, moves = self.step / self.shares[first], window(job.proposal, 1 + k, width)
            self.estimate(state, job.block, k, change, moves)
            for j in range(width):
                moves[j] = state[first + j] - step * moves[j]
            self.blocks.prox(first, moves, step)
            for j in range(width):
                moves[j] -= state[first + j]
            k += width

    def move(self, memory: Memory, job: KernelJob, change: float) -> None:
        for k in range(self.problem.rows.stored(job.block)):
            memory.add(self.problem.rows.place(job.block, k), job.proposal[1 + k])


class ASAGA(Refreshable, Solver):
    """Lock-free sparse proximal SAGA (Leblond, Pedregosa and Lacoste-Julien).

    Examples
    --------
    >>> import asyncsim
    >>> problem = asyncsim.Lasso(data="diabetes", lam=0.1)
    >>> solver = {"name": "asaga", "refresh": 1000}
    >>> asyncsim.Scenario(problem=problem, solver=solver).solver.step_from
    'commit'
    """

    name: Literal["asaga"] = "asaga"
    step: Positive | None = None
    """The length of each step. By default it is 1/(3 L_max + dL), for the largest sample's
    Lipschitz constant L_max, the expected staleness d and the whole gradient's constant L.
    """
    step_from: Annotated[str, one_of("commit", "read")] = "commit"
    """The state from which a step is worked out. With `commit` it is the current one, and only the
    sample's gradient is stale. With `read`, the whole step comes from what was read, and is then
    added to x.
    """

    takes = LinearModel
    needs = "a loss that is a sum over samples"

    def program(self, problem: LinearModel, context: Context) -> Program:
        size, blocks = problem.size, _prox_blocks(problem)
        widths = np.diff(blocks.bounds)
        block_of = np.repeat(np.arange(len(widths)), widths)
        matrix, shares = _with_supports(problem, block_of)
        samples = problem.samples.replace(rows=rows_of(matrix))
        step = self.step or _default_step(problem, shares, context.delay)
        kernel, proposal_size = ASAGAKernel, 3 * int(widths.max())
        work, traffic, lines = samples.rows.costs()
        entries = np.diff(matrix.indptr) if sparse.issparse(matrix) else np.full(len(work), size)
        if self.step_from == "read":
            kernel, proposal_size = StaleASAGAKernel, 1 + int(entries.max())

        def mean_of(slopes: Floats) -> Floats:
            return matrix.T @ slopes / len(slopes)

        slopes = _first_slopes(problem)
        return Program(
            kernel(samples, blocks, block_of, shares, step),
            np.concatenate([problem.start, mean_of(slopes), slopes]),
            Workload(
                work=2 * work + PROX_COST * entries + 1,
                traffic=traffic,
                read_lines=2 * lines + 1,
                write_lines=2 * lines + 1,
                pattern=replace(samples.rows.pattern(), copies=2),  # x and ḡ
                stage_length=self.refresh or 0,
                stage_work=float(work.sum()) if self.refresh else 0.0,
            ),
            proposal_size,
            settings={"step": step},
            notes=(*self._notes(blocks, context.delay),),
            maintained=lambda _, state: (state[size : 2 * size], mean_of(state[2 * size :])),
        )

    def _notes(self, blocks: Blocks, delay: float) -> Iterator[str]:
        boxed = np.isfinite([blocks.lower, blocks.upper]).any()
        kinked = not blocks.penalty.smooth and getattr(blocks.penalty, "lam", True)
        if self.step_from == "read" and delay and (boxed or kinked):
            yield (
                'With solver.step_from = "read", cores that each send a coordinate to zero or to '
                "a bound together overshoot it, so the run may stall near the optimum. Remove the "
                "key to avoid that."
            )


def _prox_blocks(problem: LinearModel) -> Blocks:
    """A separable penalty needs no more of a row than its nonzeros, however x is cut."""
    blocks = problem.blocks
    if not blocks.penalty.separable:
        return blocks
    singles = cut(problem.size, 1)
    return Singles(singles, blocks.penalty, blocks.penalised, blocks.lower, blocks.upper)


def _with_supports(problem: LinearModel, block_of: Ints) -> tuple[Matrix, Floats]:
    """The matrix, storing just the blocks in which each row has a nonzero; and each column's p."""
    matrix, count, size = problem.matrix, len(problem.targets), problem.size
    if isinstance(matrix, np.ndarray) and matrix.all():
        return matrix, np.ones(size)
    members = sparse.csr_array((np.ones(size, bool), (np.arange(size), block_of)))
    touched = sparse.csr_array(matrix != 0) @ members
    # The penalty still pulls on a block that no row touches, so some sample must step it.
    orphans = np.setdiff1d(block_of[_pulled(problem)], touched.indices)
    adopted = np.ones(len(orphans), bool), (orphans % count, orphans)
    support = sparse.csr_array((touched + sparse.csr_array(adopted, touched.shape)) @ members.T)
    support.sort_indices()
    support.data = np.ravel(matrix[support.nonzero()]) if support.nnz else np.empty(0)
    return support, np.maximum(np.bincount(support.indices, minlength=size), 1) / count


def _pulled(problem: LinearModel) -> np.ndarray:
    """Where the penalty alone might move x from its start."""
    _, pull_at_zero = penalty_and_residual(problem.blocks, *np.zeros((2, problem.size)))
    return (problem.start != 0) | (pull_at_zero != 0)


def _first_slopes(problem: LinearModel) -> Floats:
    """Zero, as the authors have them; but zeros would throw x off a warm start."""
    slopes = problem.matrix @ problem.start
    if problem.start.any():
        total_and_slopes(problem.loss, slopes, problem.targets)
    return problem.samples.scale * slopes


def _default_step(problem: LinearModel, shares: Floats, delay: float) -> float:
    """The authors' 1/(3L), less for the steps that go unseen."""
    largest, penalty = float(problem.sample_lipschitz.max()), problem.blocks.penalty
    if not isinstance(penalty, Concave):  # a concave part lies below its tangent at any step
        largest += penalty.curvature() / float(shares.min())
    return 1 / (3 * largest + (delay and delay * problem.lipschitz) or 1.0)
