"""Variance-reduced block proximal gradient, with block-specific steps and batch sizes.

Lei and Shanbhag, "Asynchronous variance-reduced block schemes for composite nonconvex stochastic
optimization", 2020, Algorithm 1. Block i, chosen Γ_i times before, draws N(Γ_i) samples:

    x_i ← prox_{α_i r_i}( x_i − α_i · mean_j ∇_i f(x̂, ξ_j) )                               (3)

The paper has x̂ = x. With delays, the stale gradient is applied to the block as it is now.
"""

import math
from dataclasses import replace
from typing import Annotated, Literal

import numpy as np

from asyncsim.foundations.arrays import Floats, Ints
from asyncsim.foundations.spec import Positive, one_of
from asyncsim.jit import Memory, atomics, entry
from asyncsim.problems.forms.linear import LinearModel
from asyncsim.problems.views.blocks import Blocks
from asyncsim.solvers.common import Context, Kernel, KernelJob, Program
from asyncsim.solvers.common.minibatch import (
    Batches,
    GrowingBatches,
    MiniBatches,
    batch_workload,
    narrow_block_notes,
    sample_curvature,
)
from asyncsim.solvers.common.steps import Damping, DelayAdaptive

LINEAR_RATE_STEP = 2 - math.sqrt(3)  # α_i · L_i in Theorem 4
TIMED_SIZES = 20_000  # a machine times every later batch as the last of these
DELAY_NOTE = "Lei and Shanbhag's theorems assume no delay, so none covers these stale reads."


class VRBlockKernel(Kernel):
    problem: MiniBatches
    steps: Floats  # α_i
    batches: Batches
    counts: Ints  # Γ_i
    damping: Damping

    def compute(self, state: Floats, job: KernelJob) -> None:
        size = self.batches.size(atomics.add(self.counts, job.block, 1))
        self.problem.gradient(state, job, size, state[:0])
        job.proposal[len(job.proposal) - 1] = size

    def commit(self, memory: Memory, job: KernelJob) -> None:
        step = self.steps[job.block] * self.damping.factor(job.staleness)
        self.problem.descend(memory, job, step)
        job.charge(int(job.proposal[len(job.proposal) - 1]), 1)


@entry
def _mapping_norm(blocks: Blocks, steps: Floats, x: Floats, gradient: Floats) -> float:
    """‖G_α(x)‖ of (11). The loss's `gradient` is used up."""
    squares = 0.0
    for block in range(len(steps)):
        first, width = blocks.span(block)
        for i in range(first, first + width):
            gradient[i] = x[i] - steps[block] * (gradient[i] + blocks.slope(i, x[i]))
        blocks.prox(first, gradient[first : first + width], steps[block])
        for i in range(first, first + width):
            squares += ((x[i] - gradient[i]) / steps[block]) ** 2
    return math.sqrt(squares)


class VRBlock(GrowingBatches, DelayAdaptive):
    """Block proximal gradient with each block's own step and growing batch (Lei and Shanbhag).

    Examples
    --------
    >>> import asyncsim
    >>> problem = asyncsim.Lasso(data="diabetes", lam=0.1)
    >>> solver = {"name": "vr-block", "growth": "geometric", "ratio": 0.9}
    >>> asyncsim.Scenario(problem=problem, solver=solver).solver.ratio
    0.9
    """

    name: Literal["vr-block"] = "vr-block"
    step: Positive | None = None
    """The step α, before `scaling` divides it. By default it is 2 − √3 in units of 1 over a block's
    Lipschitz constant, and less as delay and coupling grow.
    """
    scaling: Annotated[str, one_of("none", "block", "global")] | None = None
    """Which Lipschitz constant divides the step: `none`, the `block`'s own, or the `global` one.
    The default is `none` if you give a step, and otherwise `block`.
    """

    takes = LinearModel
    needs = "a loss that is a sum over samples"

    def divisors(self, problem: LinearModel) -> Floats:
        """What `step` is divided by to give each α_i."""
        if self.chosen_scaling == "block":
            return problem.block_lipschitz
        divisor = problem.lipschitz if self.scaling == "global" else 1.0
        return np.full_like(problem.block_lipschitz, divisor)

    @property
    def chosen_scaling(self) -> str:
        return self.scaling or ("none" if self.step else "block")

    def program(self, problem: LinearModel, context: Context) -> Program:
        divisors, samples = self.divisors(problem), len(problem.targets)
        step = self.step or self._usual_step(problem, divisors, context.delay)
        steps = step / divisors
        usual_batch = 1 if self.step else _stable_batch(problem, steps)
        batches = self.batches(usual_batch, samples)
        sizes = batches.sizes(TIMED_SIZES)

        def metrics(_: Kernel, x: Floats) -> dict[str, float]:
            gradient = problem.value_and_gradient(x)[1]
            return {"gradient_mapping": _mapping_norm(problem.blocks, steps, x, gradient)}

        counts = np.zeros(len(steps), np.int64)
        damping = self.damping(context.delay)
        return Program(
            VRBlockKernel(MiniBatches(problem.samples), steps, batches, counts, damping),
            problem.start.copy(),
            replace(batch_workload(problem, int(sizes[-1])), batches=sizes / sizes[-1]),
            proposal_size=3 * problem.widest + 1,
            settings={"step": step, "scaling": self.chosen_scaling}
            | self.batch_settings(usual_batch),
            notes=narrow_block_notes(problem) + ((DELAY_NOTE,) if context.delay else ()),
            needs_staleness=self.adapts,
            gradients_per_pass=len(steps) * samples,
            budget=1000 * len(steps),
            metrics=metrics,
        ).noting(*self.batch_notes(batches), *self.delay_notes(context.delay))

    def _usual_step(self, problem: LinearModel, divisors: Floats, delay: float) -> float:
        felt = self.felt_delay(delay)
        share = 1 / (1 / LINEAR_RATE_STEP + (felt and felt * problem.coupling))
        return share * float(np.min(divisors / problem.block_lipschitz))


def _stable_batch(problem: LinearModel, steps: Floats) -> int:
    """With fewer samples than about this, the noise of a step grows faster than the step mends."""
    matrix, each = problem.matrix, np.repeat(steps, np.diff(problem.blocks.bounds))
    if isinstance(matrix, np.ndarray):
        weighted_norms = np.einsum("ij,ij,j->i", matrix, matrix, each)
    else:
        weighted_norms = matrix.power(2) @ each
    size = math.ceil(sample_curvature(problem) * weighted_norms.max())
    return min(max(size, 1), len(problem.targets))
