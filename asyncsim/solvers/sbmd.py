"""SBMD: stochastic block mirror descent, in the Euclidean norm. An update is one mini-batch.

Dang and Lan, SIAM Journal on Optimization 25(2), 2015, as Xu and Yin run it: a few random blocks
step together, from gradients at one point, with α_k = min(θ/√k, 1/L_k) for their joint constant.
"""

from functools import partial
from typing import Literal

from asyncsim.foundations.arrays import Floats
from asyncsim.foundations.spec import Count, SettingError
from asyncsim.jit import Memory
from asyncsim.problems.forms.linear import LinearModel
from asyncsim.problems.forms.sampled import Sampler
from asyncsim.problems.kinds.streaming import StreamModel
from asyncsim.solvers.common import Context, Kernel, KernelJob, Program
from asyncsim.solvers.common.bsg_rules import MiniBatch, Steps, Stochastic, Update, arrange, plan_in


class SBMDKernel(Kernel):
    problem: Sampler
    steps: Steps
    update: Update
    selected: int

    def compute(self, state: Floats, job: KernelJob) -> None:
        problem, k = self.problem, job.number + 1
        plan = plan_in(job.proposal, problem.blocks)
        batch = problem.draw(plan.scratch, self.steps.batches.size(k), state, job.random)
        arrange(plan.order, self.selected if self.selected < len(plan.order) else 0, job.random)
        chosen, bound = plan.order[: self.selected], 0.0
        for block in chosen:
            bound += problem.block_gradient(batch, state, int(block), plan.gradient)
        step = self.steps.capped(self.steps.ceiling(k), problem, batch, chosen, bound)
        for place in range(self.selected):
            plan.steps[place] = step
        job.charge(len(batch.samples), self.selected)

    def commit(self, memory: Memory, job: KernelJob) -> None:
        self.update.commit(memory, job, self.selected, self.steps.decay(job.number + 1))


class Simultaneous(MiniBatch):
    """Several blocks step at once, which needs a constant for them together."""

    takes = (LinearModel, StreamModel)  # type: ignore[assignment]
    needs = "a linear model's loss over samples"

    def stepping(self, selected: int, problem: Stochastic, context: Context) -> Program:
        kernel = partial(SBMDKernel, selected=selected)
        share = selected / (len(problem.blocks.bounds) - 1)
        return self.assemble(problem, context, kernel, sweeps=False, share=share)


class SBMD(Simultaneous):
    """Stochastic block mirror descent: random blocks for each mini-batch (Dang and Lan).

    Examples
    --------
    >>> import asyncsim
    >>> problem = asyncsim.Lasso(data="diabetes", lam=0.1)
    >>> solver = {"name": "sbmd", "blocks": 10}
    >>> asyncsim.Scenario(problem=problem, solver=solver).solver.blocks
    10
    """

    name: Literal["sbmd"] = "sbmd"
    blocks: Count = 1
    """The number of random blocks that an iteration steps at once. It is the t of Xu and Yin's
    SBMD-t.
    """

    def program(self, problem: Stochastic, context: Context) -> Program:
        if self.blocks > (most := len(problem.blocks.bounds) - 1):
            complaint = f"= {self.blocks}: it must be at most the problem's {most} blocks"
            raise SettingError("solver.blocks", complaint)
        return self.stepping(self.blocks, problem, context)
