"""AsySBCDVR: asynchronous stochastic block coordinate descent with variance reduction.

Gu, Huo and Huang, 2016, Algorithm 1. At a barrier, all cores share the work of the full gradient
at the snapshot x̃. Then, without locks, they make m updates between them:

    v̂ = mean_{i ∈ B} [∇_j f_i(x̂) − ∇_j f_i(x̃)] + ∇_j f(x̃)                                  (7)
    x_j ← prox_{(γ/L_max) g_j}( x_j − (γ/L_max) v̂ )
"""

import math
from dataclasses import replace
from typing import Literal

import numpy as np

from asyncsim.foundations import limits
from asyncsim.foundations.arrays import Floats
from asyncsim.foundations.spec import Count, Positive
from asyncsim.jit import Memory
from asyncsim.problems.forms.linear import SLOPE_COST, LinearModel
from asyncsim.solvers.common import Context, Kernel, KernelJob, Program
from asyncsim.solvers.common.base import cut_batch
from asyncsim.solvers.common.minibatch import (
    MiniBatches,
    batch_workload,
    largest_block_norms,
    narrow_block_notes,
    sample_curvature,
)
from asyncsim.solvers.common.steps import Damping, DelayAdaptive

USUAL_STAGES = 200
LEAST_TURNS = 4  # updates for each block, and for each core, in a stage of the default length


class AsySBCDVRKernel(Kernel):
    problem: MiniBatches
    step: float  # γ/L_max
    batch: int
    slopes: Floats  # at x̃: ∇f_i(x̃) is this multiple of row i, so x̃ itself need not be kept
    sums: Floats  # a row for each share of the samples: its part of ∇f(x̃)
    full_gradient: Floats
    damping: Damping

    def gather(self, state: Floats, part: int, parts: int) -> None:
        samples, count, shares = self.problem.samples, len(self.slopes), len(self.sums)
        for share in range(part, shares, parts):
            total = self.sums[share]
            for k in range(len(total)):
                total[k] = 0.0
            for i in range(share * count // shares, (share + 1) * count // shares):
                self.slopes[i] = samples.slope(state, i)
                samples.rows.add_part(total, 0, i, self.slopes[i] / count)

    def open_stage(self, memory: Memory, job: KernelJob) -> None:
        for k in range(len(self.full_gradient)):
            self.full_gradient[k] = self.sums[0, k]
        for share in range(1, len(self.sums)):
            for k in range(len(self.full_gradient)):
                self.full_gradient[k] += self.sums[share, k]
        job.charge(len(self.slopes) * (len(self.problem.samples.blocks.bounds) - 1), 0)

    def compute(self, state: Floats, job: KernelJob) -> None:
        self.problem.gradient(state, job, self.batch, self.slopes)
        first, width = self.problem.block(job)
        for k in range(width):
            job.proposal[k] += self.full_gradient[first + k]

    def commit(self, memory: Memory, job: KernelJob) -> None:
        self.problem.descend(memory, job, self.step * self.damping.factor(job.staleness))
        job.charge(2 * self.batch, 1)


class AsySBCDVR(DelayAdaptive):
    """Lock-free mini-batch block steps, corrected by a full gradient (Gu, Huo and Huang).

    Examples
    --------
    >>> import asyncsim
    >>> problem = asyncsim.Lasso(data="diabetes", lam=0.1)
    >>> solver = {"name": "asysbcdvr", "batch": 10, "stage_length": 500}
    >>> asyncsim.Scenario(problem=problem, solver=solver).solver.stage_length
    500
    """

    name: Literal["asysbcdvr"] = "asysbcdvr"
    step: Positive | None = None
    """The step γ, in units of 1 over the largest curvature of one sample in one block. The default
    allows for the batch's noise, the blocks' curvature and the delay.
    """
    batch: Count | None = None
    """The number of samples in each update. By default it is enough that noise limits the step no
    more than curvature does.
    """
    stage_length: Count | None = None
    """The number of updates in a stage, over all cores. By default it is blocks × samples /
    `batch`, and at least 4 for each block and for each core.
    """

    takes = LinearModel
    needs = "a loss that is a sum over samples"

    def program(self, problem: LinearModel, context: Context) -> Program:
        samples, blocks = len(problem.targets), len(problem.block_lipschitz)
        l_max, l_nor = block_constant(problem), float(problem.sample_lipschitz.max())
        stiffest = float(problem.block_lipschitz.max())
        batch = min(self.batch or max(math.ceil(l_nor / stiffest), 1), samples)
        delay = self.felt_delay(context.delay)
        step = self.step or l_max / (
            2 * l_nor / batch + stiffest + (delay and delay * problem.lipschitz / blocks)
        )
        stage_length = self.stage_length or max(
            math.ceil(blocks * samples / batch), LEAST_TURNS * max(blocks, context.cores)
        )

        shares = min(context.cores, samples)
        what = f"a gradient for each of {shares:,} cores"
        limits.require_memory(8 * shares * problem.size, what, "use fewer cores")
        kernel = AsySBCDVRKernel(
            MiniBatches(problem.samples),
            step / l_max,
            batch,
            slopes=np.zeros(samples),
            sums=np.zeros((shares, problem.size)),
            full_gradient=np.zeros(problem.size),
            damping=self.damping(context.delay),
        )
        row_work = float(problem.samples.rows.costs()[0].mean())
        # One core adds up the shares while the rest wait, which costs all of them that long.
        adding_up = context.cores * shares * problem.size
        workload = replace(
            batch_workload(problem, batch),
            stage_length=stage_length,
            stage_work=samples * (2 * row_work + SLOPE_COST) + adding_up,
        )
        return Program(
            kernel,
            problem.start.copy(),
            workload,
            proposal_size=3 * problem.widest,
            settings={"step": step, "batch": batch, "stage_length": stage_length},
            notes=narrow_block_notes(problem),
            needs_staleness=self.adapts,
            gradients_per_pass=blocks * samples,
            budget=USUAL_STAGES * stage_length,
        ).noting(*cut_batch(self.batch, samples), *self.delay_notes(context.delay))


def block_constant(problem: LinearModel) -> float:
    """L_max of (6): the largest curvature of any one sample's loss within any one block."""
    curvature = sample_curvature(problem) * float(largest_block_norms(problem).max())
    return curvature + problem.blocks.penalty.curvature() or 1.0
