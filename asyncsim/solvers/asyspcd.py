"""AsySPCD: asynchronous stochastic proximal coordinate descent.

Liu and Wright, SIAM Journal on Optimization 25(1), 2015. A stale gradient is applied to the
block as it is now:

    x_b ← prox_{(γ/L) g}( x_b − (γ/L) ∇_b f(x̂) )
"""

from typing import Annotated, Literal

import numpy as np

from asyncsim.foundations.arrays import Floats
from asyncsim.foundations.spec import Positive, one_of
from asyncsim.jit import Memory
from asyncsim.problems.forms.composite import Composite
from asyncsim.solvers.common import Context, CoordinateKernel, KernelJob, Program
from asyncsim.solvers.common.kernel import Refreshable
from asyncsim.solvers.common.steps import Damping, DelayAdaptive, proximal_step, safe_step


class AsySPCDKernel(CoordinateKernel):
    steps: Floats  # γ/L for each block
    damping: Damping

    def compute(self, state: Floats, job: KernelJob) -> None:
        first, width = self.problem.blocks.span(job.block)
        for k in range(width):
            job.proposal[k] = self.problem.partial(state, first + k)

    def commit(self, memory: Memory, job: KernelJob) -> None:
        first, width = self.problem.blocks.span(job.block)
        step = self.steps[job.block] * self.damping.factor(job.staleness)
        proximal_step(self.problem, memory, first, width, step, job.proposal)
        job.charge(1, 1)


class AsySPCD(Refreshable, DelayAdaptive):
    """Proximal coordinate descent with stale gradients (Liu and Wright).

    Examples
    --------
    >>> import asyncsim
    >>> problem = asyncsim.Lasso(data="diabetes", lam=0.1)
    >>> solver = {"name": "asyspcd", "step": 0.5, "scaling": "block"}
    >>> asyncsim.Scenario(problem=problem, solver=solver).solver.delay_rule
    'none'
    """

    name: Literal["asyspcd"] = "asyspcd"
    step: Positive | None = None
    """The step γ, in units of 1/L for the Lipschitz constant L that `scaling` chooses. By default
    it is 1 without delay, and less as delay and coupling grow.
    """
    scaling: Annotated[str, one_of("max", "block")] | None = None
    """Which Lipschitz constant divides the step. With `max`, the default if you give a step, it is
    the largest block's, as in the paper. With `block`, each block has its own.
    """

    takes = Composite
    needs = "block gradients of a smooth loss with a penalty"

    def program(self, problem: Composite, context: Context) -> Program:
        step = self.step or safe_step(problem, self.felt_delay(context.delay))
        scaling = self.scaling or ("max" if self.step else "block")
        constants = problem.block_lipschitz
        if scaling == "max":
            constants = np.full_like(constants, constants.max())
        return Program(
            AsySPCDKernel(problem.coordinates, step / constants, self.damping(context.delay)),
            problem.state(),
            problem.workload,
            proposal_size=3 * problem.widest,
            settings={"step": step, "scaling": scaling},
            notes=(*self.delay_notes(context.delay),),
            needs_staleness=self.adapts,
        ).refreshing(self.refresh)
