"""BSG: block stochastic gradient. An update is one iteration of Algorithm 1.

Xu and Yin, SIAM Journal on Optimization 25(3), 2015. One mini-batch serves a Gauss-Seidel sweep,
in which each block's gradient g̃_i is taken with the earlier blocks already moved:

    x_i ← prox_{α_i r_i}( x_i − α_i g̃_i )           (4)
    x_i ← project( x_i − α_i (g̃_i + ∇̃r_i(x_i)) )    (5)

The paper is serial. Here a core sweeps its own copy of x, and then takes the same steps, with
the same gradients, from the shared x as it is by then. On one core the two are one.
"""

from dataclasses import replace
from functools import partial
from typing import Annotated, Literal

from asyncsim.foundations.arrays import Floats
from asyncsim.foundations.spec import one_of
from asyncsim.jit import Memory
from asyncsim.jit.vectors import copy
from asyncsim.problems.forms.sampled import Sampler
from asyncsim.solvers.common import Context, Kernel, KernelJob, Program
from asyncsim.solvers.common.bsg_rules import (
    MiniBatch,
    Steps,
    Stochastic,
    Update,
    arrange,
    is_multilinear,
    plan_in,
)


class BSGKernel(Kernel):
    problem: Sampler
    steps: Steps
    update: Update
    shuffles: bool

    def compute(self, state: Floats, job: KernelJob) -> None:
        problem, k = self.problem, job.number + 1
        plan = plan_in(job.proposal, problem.blocks)
        x, order, ceiling = plan.point, plan.order, self.steps.ceiling(k)
        copy(state[: len(x)], x)
        batch = problem.draw(plan.scratch, self.steps.batches.size(k), x, job.random)  # Ξ_k
        arrange(order, len(order) if self.shuffles else 0, job.random)  # π^k
        for place in range(len(order)):
            block = int(order[place])
            bound = problem.block_gradient(batch, x, block, plan.gradient)  # g̃_i^k
            step = self.steps.capped(ceiling, problem, batch, order[place : place + 1], bound)
            plan.steps[place] = step
            first, width = problem.blocks.span(block)
            self.update.move(plan, first, width, step)  # (4) or (5)
            for i in range(first, first + width):
                problem.follow(batch, i, plan.moved[i] - x[i])
                x[i] = plan.moved[i]
        job.charge(len(batch.samples), len(order))

    def commit(self, memory: Memory, job: KernelJob) -> None:
        blocks = len(self.problem.blocks.bounds) - 1
        self.update.commit(memory, job, blocks, self.steps.decay(job.number + 1))


class BSG(MiniBatch):
    """Block stochastic gradient: a Gauss-Seidel sweep for each mini-batch (Xu and Yin).

    Examples
    --------
    >>> import asyncsim
    >>> problem = asyncsim.Lasso(data="diabetes", lam=0.1)
    >>> solver = {"name": "bsg", "step": 0.1, "step_rule": "sqrt"}
    >>> asyncsim.Scenario(problem=problem, solver=solver).solver.cap
    True
    """

    name: Literal["bsg"] = "bsg"
    order: Annotated[str, one_of("fixed", "shuffled")] | None = None
    """The order in which an iteration steps the blocks. By default it is `shuffled` anew each time,
    but `fixed` for products of factors and under cyclic selection.
    """

    def program(self, problem: Stochastic, context: Context) -> Program:
        in_turn = is_multilinear(problem) or context.selection.rule == "cyclic"
        order = self.order or ("fixed" if in_turn else "shuffled")
        kernel = partial(BSGKernel, shuffles=order == "shuffled")
        program = self.assemble(problem, context, kernel, sweeps=True)
        if (rule := context.selection.rule) == ("cyclic" if order == "fixed" else "shuffled"):
            program = replace(program, selection=program.selection.replace(rule=rule))  # followed
        return replace(program, settings=program.settings | {"order": order})
