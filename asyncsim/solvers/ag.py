"""AG: the accelerated gradient method for nonconvex problems. An update is a full gradient.

Ghadimi and Lan, Mathematical Programming 156, 2016. With α_k = 2/(k + 1):

    x_md = (1 − α_k) x_ag + α_k x
    x    ← prox_{λ_k g}( x − λ_k ∇f(x_md) )
    x_ag ← prox_{β g}( x_md − β ∇f(x_md) )
"""

from typing import Annotated, Literal

import numpy as np

from asyncsim.foundations.arrays import Floats
from asyncsim.foundations.spec import Positive, one_of
from asyncsim.jit import Memory
from asyncsim.problems.forms.composite import Composite, Coordinates
from asyncsim.problems.optimum import is_convex
from asyncsim.problems.views.blocks import prox_all
from asyncsim.solvers.common import Context, Kernel, KernelJob, Program, Solver
from asyncsim.timing.workload import CELLS_PER_LINE, Workload


class AGKernel(Kernel):
    """The state is the problem's own, at x_md."""

    problem: Coordinates
    x: Floats
    aggregate: Floats  # x_ag, the answer
    step: float  # β
    convex: bool

    def compute(self, state: Floats, job: KernelJob) -> None:
        for i in range(len(self.x)):
            job.proposal[i] = self.problem.partial(state, i)

    def commit(self, memory: Memory, job: KernelJob) -> None:
        k, gradient = job.number + 1, job.proposal
        long_step = self.step * (k / 2 if self.convex else 1 + 2 / (k + 1) / 4)  # λ_k
        for i in range(len(self.x)):
            self.x[i] -= long_step * gradient[i]
            self.aggregate[i] = memory.state[i] - self.step * gradient[i]
        prox_all(self.problem.blocks, self.x, long_step)
        prox_all(self.problem.blocks, self.aggregate, self.step)
        alpha = 2 / (k + 2)  # the next update's
        for i in range(len(self.x)):
            self.problem.write(memory, i, (1 - alpha) * self.aggregate[i] + alpha * self.x[i])
        job.charge(1, 2)


class AG(Solver):
    """Accelerated gradient descent, convex or not (Ghadimi and Lan); serial.

    Examples
    --------
    >>> import asyncsim
    >>> problem = asyncsim.Lasso(data="diabetes", lam=0.1)
    >>> solver = {"name": "ag", "rule": "convex"}
    >>> asyncsim.Scenario(problem=problem, solver=solver).solver.rule
    'convex'
    """

    name: Literal["ag"] = "ag"
    step: Positive | None = None
    """The length β of the gradient step. By default it is 1/(2L), for the gradient's Lipschitz
    constant L.
    """
    rule: Annotated[str, one_of("convex", "nonconvex")] | None = None
    """The rule for the second step of iteration k. It is kβ/2 for `convex`, and (1 + 1/(2k
    + 2))β for `nonconvex`. By default it is as the problem is.
    """

    takes = Composite
    needs = "the gradient of a smooth loss with a penalty"
    serial = True

    def program(self, problem: Composite, context: Context) -> Program:
        step = self.step or 1 / (2 * problem.lipschitz)
        rule = self.rule or ("convex" if is_convex(problem) else "nonconvex")
        start, state, by_block = problem.start, problem.state(), problem.workload
        lines = np.ceil(len(state) / CELLS_PER_LINE)
        traffic = float(by_block.per_block(by_block.traffic).sum())
        return Program(
            AGKernel(problem.coordinates, start.copy(), start.copy(), step, rule == "convex"),
            state,
            Workload(by_block.work.sum(keepdims=True), traffic, lines, lines),
            proposal_size=problem.size,
            settings={"step": step, "rule": rule},
            budget=10_000,
            solution=lambda kernel, _: kernel.aggregate,
        )
