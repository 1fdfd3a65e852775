"""RapDual: the randomised accelerated proximal dual method, for linearly coupled blocks.

Lan and Yang, "Accelerated stochastic algorithms for nonconvex finite-sum and multi-block
optimization", Algorithms 3 and 4. A stage solves (3.3) about the centre that the last one left:

    min ψ(x) + ψ_m(x_m)   subject to   Ax + x_m = b,   ψ = f + μ‖x − x̄‖²

The paper's g is −x_m throughout, which also gives its last line. An update does (3.8) and (3.9),
and then (3.6) and (3.7) for the next, while its own move is at hand. With stale reads, y is as it
was read and all else is as it is at the commit.
"""

import math
from typing import Literal

import numpy as np

from asyncsim.foundations.arrays import Floats, Ints
from asyncsim.jit import Memory
from asyncsim.jit.vectors import copy
from asyncsim.problems.forms.coupled import LastBlock
from asyncsim.problems.views.blocks import Blocks, whole_prox
from asyncsim.problems.views.matrices import Vectors
from asyncsim.solvers.common import Kernel, KernelJob, Program
from asyncsim.solvers.common.proximal_point import (
    BUDGET_PASSES,
    PROX_COST,
    SLOPE_COST,
    Constants,
    Coupled,
    CoupledSolver,
    ProximalPoint,
    coupling_of,
)
from asyncsim.timing.workload import CELLS_PER_LINE, Workload

CONVEX_CONDITION = 100  # L/μ, where the problem sets no μ
LOOK_AHEAD = 0.75  # of a pass: the delay that extrapolation safely makes up for


class RapDualKernel(Kernel):
    """The state is x, x_m and b − Ax. A proposal is a vector like x_m, and then A_iᵀy."""

    columns: Vectors
    blocks: Blocks
    last: LastBlock
    rhs: Floats  # b
    bounds: Ints  # of the coordinates that each update takes
    centre: Floats  # x̄
    last_centre: Floats  # x̄_m
    mu: float
    alpha: float  # α_t
    tau: float
    eta: float
    inner: int
    blocks_per_update: int

    def compute(self, state: Floats, job: KernelJob) -> None:
        rows, last = len(self.last_centre), state[len(self.centre) :]
        y, pulls = job.proposal[:rows], job.proposal[rows:]
        for k in range(rows):
            proximal = 2 * self.mu * (last[k] - self.last_centre[k])
            y[k] = -self.last.slope(k, last[k]) - proximal  # (3.8)
        first = self.bounds[job.block]
        for k in range(self.bounds[job.block + 1] - first):
            pulls[k] = self.columns.dot(first + k, y)

    def commit(self, memory: Memory, job: KernelJob) -> None:
        size, rows = len(self.centre), len(self.last_centre)
        goes_on = (job.number + 1) % self.inner != 0
        if goes_on:
            self.relax(memory, job.proposal[:rows])
        first, step = self.bounds[job.block], 1 / (2 * self.mu + self.eta)
        reach = (1 + self.alpha) / (1 + self.tau)  # of a move into (3.7), extrapolated by (3.6)
        for i in range(first, self.bounds[job.block + 1]):
            pull, stored = job.proposal[rows + i - first], False
            while not stored:  # until the step has been atomic
                old = memory.state[i]
                target = step * (2 * self.mu * self.centre[i] + self.eta * old - pull)
                new = whole_prox(self.blocks, i, target, step, old, job.proposal)  # (3.9)
                stored = memory.compare_and_store(i, old, new)
            change = new - old
            if change != 0.0:
                self.columns.add_to(memory, size + rows, i, -change)
                if goes_on:
                    self.columns.add_to(memory, size, i, -change * reach)
        job.charge(1, self.blocks_per_update)

    def relax(self, memory: Memory, scratch: Floats) -> None:
        """(3.7), with x̃ at the present x."""
        last = memory.state[len(self.centre) :]
        remainder = last[len(scratch) :]
        for k in range(len(scratch)):
            scratch[k] = remainder[k] - last[k]
        memory.add_dense(len(self.centre), 1 / (1 + self.tau), scratch)

    def open_stage(self, memory: Memory, job: KernelJob) -> None:
        size, rows = len(self.centre), len(self.last_centre)
        copy(memory.state[:size], self.centre)
        copy(memory.state[size : size + rows], self.last_centre)
        # b − Ax afresh, so that a write lost in a race does harm for one stage only.
        for k in range(rows):
            memory.store(size + rows + k, self.rhs[k])
        for i in range(size):
            self.columns.add_to(memory, size + rows, i, -self.centre[i])
        self.relax(memory, job.proposal[:rows])


class RapDual(CoupledSolver, ProximalPoint):
    """Randomised accelerated proximal dual, for linearly coupled blocks (Lan and Yang).

    Examples
    --------
    >>> import asyncsim
    >>> problem = asyncsim.Lasso(data="diabetes", lam=0.1)
    >>> solver = {"name": "rapdual", "batch": True}
    >>> asyncsim.Scenario(problem=problem, solver=solver).solver.inner
    's'
    """

    name: Literal["rapdual"] = "rapdual"

    def concavity(self, problem: Coupled) -> float:
        """The least μ that is known to satisfy (1.5)."""
        return coupling_of(problem).concavity

    def smoothness(self, problem: Coupled) -> float:
        """The least L that is known to satisfy (1.6)."""
        return coupling_of(problem).last.curvature()

    def constants(self, problem: Coupled) -> Constants:
        """(3.10), with √(1 + 8c) + 1 for its misprinted √(1 + 8c + 1)."""
        coupling = coupling_of(problem)
        parts = 1 if self.batch else len(coupling.blocks.bounds) - 1
        lipschitz = self.lipschitz or self.smoothness(problem) or 1.0
        mu = self.mu or self.concavity(problem) or lipschitz / CONVEX_CONDITION
        condition = lipschitz / mu
        c = (2 + condition) * (coupling.squared_norm if self.batch else coupling.squared_block_norm)
        rate = 2 / (parts * (math.sqrt(1 + 8 * c) + 1))
        reduction = (2 + condition) * max(2, condition * condition)
        return Constants(parts, mu, lipschitz, parts * rate / mu, rate, reduction)

    def delayed_step(self, problem: Coupled, constants: Constants, delay: float) -> float:
        """Each unseen update does step · curvature · (1 − α) of this one's job already.

        The extrapolation (3.6) looks one pass ahead. A delay of about that or more also feeds the
        momentum's oscillation, which takes a far shorter step.
        """
        curvature = (constants.lipschitz + 2 * constants.mu) * coupling_of(problem).squared_norm
        overrun = max(delay + 1 - LOOK_AHEAD * constants.parts, 0)
        return 1 / (1 / constants.step + 2 * curvature * (delay * constants.rate + overrun))

    def staged(self, problem: Coupled, constants: Constants, inner: int) -> Program:
        coupling, parts, rate = coupling_of(problem), constants.parts, constants.rate
        size, rows, start = coupling.size, len(coupling.rhs), coupling.start
        bounds = np.array([0, size]) if self.batch else coupling.blocks.bounds
        kernel = RapDualKernel(
            coupling.columns,
            coupling.blocks,
            coupling.last,
            np.array(coupling.rhs),
            bounds,
            centre=start[:size].copy(),
            last_centre=start[size:].copy(),
            mu=constants.mu,
            alpha=parts * (1 - rate),  # (3.11)
            tau=(1 - rate) / rate,
            eta=1 / constants.step - constants.mu,
            inner=inner,
            blocks_per_update=(len(coupling.blocks.bounds) - 1) // parts,
        )
        work, traffic, met = (np.add.reduceat(c, bounds[:-1]) for c in coupling.columns.costs())
        lines, widths = math.ceil(rows / CELLS_PER_LINE), np.diff(bounds)
        own_lines = np.ceil(widths / CELLS_PER_LINE)
        workload = Workload(
            work=3 * work + PROX_COST * widths + (SLOPE_COST + 3) * rows,
            traffic=traffic,
            read_lines=2 * lines + own_lines,
            write_lines=lines + np.minimum(met, lines) + own_lines,
            stage_length=inner,
            stage_work=size + 4 * rows + float(work.sum()),
        )
        return Program(
            kernel,
            np.concatenate([start, start[size:]]),
            workload,
            proposal_size=rows + int(widths.max()),
            budget=BUDGET_PASSES * parts,
            solution=lambda _, state: state[coupling.places],
            maintained=lambda _, state: (
                state[size + rows :],
                coupling.rhs - coupling.matrix @ state[:size],
            ),
        )
