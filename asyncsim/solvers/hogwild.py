"""Hogwild: lock-free stochastic gradient descent. An update's block is a sample.

Niu, Recht, Ré and Wright, NIPS 2011. Sample k touches only the coordinates in its row:

    x_i ← prox_{(γ/p_i) g}( x_i − γ ∇_i f_k(x̂) )

As in the paper's sparse SVM, the penalty on x_i is shared among the samples that touch it, which
are a share p_i of all.
"""

from typing import Literal

import numpy as np

from asyncsim.foundations.arrays import Floats
from asyncsim.foundations.spec import NonNegative, Positive
from asyncsim.jit import Memory
from asyncsim.problems import Problem
from asyncsim.problems.forms.linear import LinearModel, Samples
from asyncsim.solvers.common import Context, Kernel, KernelJob, Program
from asyncsim.solvers.common.base import uneven_samples
from asyncsim.solvers.common.steps import PROX_COST, Damping, DelayAdaptive
from asyncsim.timing.workload import Workload


class HogwildKernel(Kernel):
    problem: Samples
    rarities: Floats  # 1/p_i
    step: float
    decay: float
    damping: Damping

    def compute(self, state: Floats, job: KernelJob) -> None:
        job.proposal[0] = self.problem.slope(state, job.block)

    def commit(self, memory: Memory, job: KernelJob) -> None:
        rows, blocks = self.problem.rows, self.problem.blocks
        step = self.step / (1.0 + self.decay * job.number) * self.damping.factor(job.staleness)
        slope, value = job.proposal[0], job.proposal[1:]
        for k in range(rows.stored(job.block)):
            entry = rows.entry(job.block, k)
            if entry != 0.0:
                i = rows.place(job.block, k)
                current, penalty_step = memory.state[i], step * self.rarities[i]
                value[0] = current - step * slope * entry - penalty_step * blocks.slope(i, current)
                blocks.prox(i, value, penalty_step)
                memory.add(i, value[0] - current)
        job.charge(1, 1)


class Hogwild(DelayAdaptive):
    """Lock-free stochastic gradient descent (Niu, Recht, Ré and Wright).

    Examples
    --------
    >>> import asyncsim
    >>> problem = asyncsim.Lasso(data="diabetes", lam=0.1)
    >>> solver = {"name": "hogwild", "delay_rule": "drop", "delay_limit": 16}
    >>> asyncsim.Scenario(problem=problem, solver=solver).solver.delay_limit
    16
    """

    name: Literal["hogwild"] = "hogwild"
    step: Positive | None = None
    """The length of the first step. By default it is 1/(L_max + dL), for the largest sample's
    Lipschitz constant L_max, the expected staleness d and the whole gradient's constant L.
    """
    decay: NonNegative | None = None
    """The rate at which the step falls, so that update k takes `step`/(1 + `decay` · k). By default
    it is 0 if you give a step, and otherwise 1/max(samples, 2000).
    """

    takes = LinearModel
    needs = "a loss that is a sum over samples"

    def objection(self, problem: Problem) -> str | None:
        if isinstance(problem, LinearModel) and not problem.blocks.penalty.separable:
            return "it steps single coordinates, and the penalty couples them"
        return super().objection(problem)

    def program(self, problem: LinearModel, context: Context) -> Program:
        count, delay = len(problem.targets), self.felt_delay(context.delay)
        touched = (problem.matrix != 0).sum(axis=0)
        rarities = count / np.where(touched > 0, touched, count)
        largest = problem.sample_lipschitz.max()
        largest += rarities.max() * problem.blocks.penalty.curvature()
        step = self.step or 1 / (float(largest) + (delay and delay * problem.lipschitz) or 1.0)
        decay = (0.0 if self.step else 1 / max(count, 2000)) if self.decay is None else self.decay
        work, traffic, lines = problem.samples.rows.costs()
        work, pattern = work + PROX_COST * traffic / 10 + 1, problem.samples.rows.pattern()
        return Program(
            HogwildKernel(problem.samples, rarities, step, decay, self.damping(context.delay)),
            problem.start.copy(),
            Workload(work, traffic, lines, lines, pattern=pattern),
            proposal_size=2,
            budget=max(1_000_000, 100 * count),
            settings={"step": step, "decay": decay},
            notes=(*uneven_samples(context.selection), *self.delay_notes(context.delay)),
            needs_staleness=self.adapts,
        )
