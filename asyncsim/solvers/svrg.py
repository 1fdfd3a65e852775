"""SVRG for nonconvex finite sums. An update's block is a sample.

Allen-Zhu and Hazan, ICML 2016. An epoch takes the full gradient at a snapshot x̃, the last iterate,
and then makes m steps

    x ← prox_{ηg}( x − η (∇f_i(x) − ∇f_i(x̃) + ∇f(x̃)) )

∇f_i(x̃) is kept as a multiple of row i, so a step costs one gradient and an epoch two passes.
"""

from typing import Literal

import numpy as np

from asyncsim.foundations.arrays import Floats
from asyncsim.foundations.spec import Count, Positive
from asyncsim.jit import Memory
from asyncsim.problems.forms.linear import (
    LinearModel,
    Terms,
    penalty_work,
    term_lipschitz,
    terms_of,
)
from asyncsim.problems.optimum import is_convex
from asyncsim.problems.views.blocks import prox_all
from asyncsim.solvers.common import Context, Kernel, KernelJob, Program, Solver
from asyncsim.solvers.common.base import uneven_samples
from asyncsim.timing.workload import CELLS_PER_LINE, Workload

SWEEPS = 5  # multiply-adds for each coordinate in an update, beside the gradient


class SVRGKernel(Kernel):
    terms: Terms
    slopes: Floats  # of each sample's loss at x̃
    mean: Floats  # the gradient at x̃, without the penalty's, which cancels in the estimate
    step: float

    def compute(self, state: Floats, job: KernelJob) -> None:
        samples = self.terms.samples
        change = samples.slope(state, job.block) - self.slopes[job.block]
        self.terms.penalty_gradient(state, job.proposal)
        samples.rows.add_part(job.proposal, 0, job.block, change)

    def commit(self, memory: Memory, job: KernelJob) -> None:
        x, new = memory.state, job.proposal
        for j in range(len(x)):
            new[j] = x[j] - self.step * (new[j] + self.mean[j])
        prox_all(self.terms.samples.blocks, new, self.step)
        for j in range(len(x)):
            new[j] -= x[j]
        memory.add_dense(0, 1.0, new)
        job.charge(1, 1)

    def open_stage(self, memory: Memory, job: KernelJob) -> None:
        samples = self.terms.samples
        for j in range(len(self.mean)):
            self.mean[j] = 0.0
        for sample in range(len(self.slopes)):
            self.slopes[sample] = samples.slope(memory.state, sample)
            samples.rows.add_part(self.mean, 0, sample, self.slopes[sample] / len(self.slopes))
        job.charge(len(self.slopes), 0)


class SVRG(Solver):
    """Stochastic variance-reduced gradient, convex or not (Allen-Zhu and Hazan); serial.

    Examples
    --------
    >>> import asyncsim
    >>> problem = asyncsim.Lasso(data="diabetes", lam=0.1)
    >>> solver = {"name": "svrg", "inner": 200}
    >>> asyncsim.Scenario(problem=problem, solver=solver).solver.inner
    200
    """

    name: Literal["svrg"] = "svrg"
    step: Positive | None = None
    """The length of each step. By default it is the paper's 0.44/(m^⅔ L), or 1/(4L) on a convex
    problem, for m samples whose largest Lipschitz constant is L.
    """
    inner: Count | None = None
    """The number of steps in an epoch, between two full gradients. By default it is the number of
    samples.
    """

    takes = LinearModel
    needs = "a loss that is a sum over samples"
    serial = True

    def program(self, problem: LinearModel, context: Context) -> Program:
        m, size = len(problem.targets), problem.size
        convex = is_convex(problem)
        step = self.step or (0.25 if convex else 0.44 / m ** (2 / 3)) / term_lipschitz(problem)
        inner = self.inner or m
        work, traffic, _ = problem.samples.rows.costs()
        lines = np.ceil(size / CELLS_PER_LINE)
        workload = Workload(
            work=2 * work + penalty_work(problem) + SWEEPS * size,
            traffic=traffic,
            read_lines=lines,
            write_lines=lines,
            stage_length=inner,
            stage_work=2 * float(work.sum()),
        )
        return Program(
            SVRGKernel(terms_of(problem), np.zeros(m), np.zeros(size), step),
            problem.start.copy(),
            workload,
            proposal_size=size,
            settings={"step": step, "inner": inner},
            notes=(*uneven_samples(context.selection),),
        )
