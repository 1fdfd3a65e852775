"""ADMM for nonconvex linearly coupled blocks. An update's block is a single coordinate.

Hong, Luo and Razaviyayn, SIAM Journal on Optimization 26(1), 2016, Algorithm 4. Each chosen
coordinate in turn minimises the augmented Lagrangian

    Σ f_i(x_i) + f_m(x_m) + ⟨y, r⟩ + ½ρ‖r‖²,   r = Ax + x_m − b.

After each pass x_m does so, and then y ← y + ρr.
"""

from typing import Literal

import numpy as np

from asyncsim.foundations.arrays import Floats
from asyncsim.foundations.spec import Positive
from asyncsim.jit import Memory
from asyncsim.problems.forms.coupled import LastBlock
from asyncsim.problems.views.blocks import Blocks, whole_prox
from asyncsim.problems.views.matrices import Vectors, squared_norms
from asyncsim.solvers.common import Context, Kernel, KernelJob, Program
from asyncsim.solvers.common.proximal_point import (
    BUDGET_PASSES,
    PROX_COST,
    Coupled,
    CoupledSolver,
    coupling_of,
)
from asyncsim.timing.specs.selection import Selection
from asyncsim.timing.workload import Workload


class ADMMKernel(Kernel):
    """The state is x, x_m and r + y/ρ."""

    columns: Vectors
    blocks: Blocks
    last: LastBlock
    steps: Floats  # 1/(ρ‖a_i‖²)
    multipliers: Floats  # y/ρ
    rho: float

    def compute(self, state: Floats, job: KernelJob) -> None:
        i, shifted = job.block, state[len(self.steps) + len(self.multipliers) :]
        target = state[i] - self.steps[i] * self.rho * self.columns.dot(i, shifted)
        job.proposal[0] = whole_prox(self.blocks, i, target, self.steps[i], state[i], job.proposal)

    def commit(self, memory: Memory, job: KernelJob) -> None:
        size, rows = len(self.steps), len(self.multipliers)
        change = memory.store(job.block, job.proposal[0])
        if change != 0.0:
            self.columns.add_to(memory, size + rows, job.block, change)
        job.charge(1, 1)
        if (job.number + 1) % size == 0:
            self.end_pass(memory, job)

    def end_pass(self, memory: Memory, job: KernelJob) -> None:
        size, rows = len(self.steps), len(self.multipliers)
        for k in range(rows):
            old, shifted = memory.state[size + k], memory.state[size + rows + k]
            new = whole_prox(self.last, k, old - shifted, 1 / self.rho, old, job.proposal)
            shifted += memory.store(size + k, new)
            memory.store(size + rows + k, 2 * shifted - self.multipliers[k])
            self.multipliers[k] = shifted
        job.charge(0, 1)


class ADMM(CoupledSolver):
    """The alternating direction method of multipliers (Hong, Luo and Razaviyayn); serial.

    Examples
    --------
    >>> import asyncsim
    >>> problem = asyncsim.Lasso(data="diabetes", lam=0.1)
    >>> solver = {"name": "admm", "step": 2}
    >>> asyncsim.Scenario(problem=problem, solver=solver).solver.step
    2.0
    """

    name: Literal["admm"] = "admm"
    step: Positive | None = None
    """The dual step ρ, which also weighs the constraint's squared residual. By default it is twice
    the Lipschitz constant of the last block's gradient.
    """

    serial = True

    def program(self, problem: Coupled, context: Context) -> Program:
        coupling = coupling_of(problem)
        rho = self.step or 2 * coupling.last.curvature() or 1.0
        size, start = coupling.size, coupling.start
        # Where a column is too short to make its subproblem convex, a proximal term makes it up.
        weights = np.maximum(rho * squared_norms(coupling.matrix, 0), 2 * coupling.concavity)
        multipliers = -coupling.last_value_and_gradient(start[size:])[1] / rho
        steps = 1 / np.where(weights > 0, weights, rho)
        work, traffic, lines = coupling.columns.costs()
        work = 2 * work + PROX_COST * (1 + len(multipliers) / size)
        return Program(
            ADMMKernel(coupling.columns, coupling.blocks, coupling.last, steps, multipliers, rho),
            np.concatenate([start, multipliers]),
            Workload(work, traffic, lines + 1, lines + 1, pattern=coupling.columns.pattern()),
            proposal_size=1,
            settings={"step": rho},
            selection=Selection(rule="cyclic"),
            budget=BUDGET_PASSES * size,
            solution=lambda _, state: state[coupling.places],
        )
