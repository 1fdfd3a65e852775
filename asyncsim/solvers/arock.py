"""ARock: asynchronous coordinate updates toward a fixed point of the forward-backward map.

Peng, Xu, Yan and Yin, SIAM Journal on Scientific Computing 38(5), 2016. The whole residual is
stale, the block's own value included:

    x_b ← x_b − η (x̂ − T x̂)_b,    T = prox_{g/L}(I − ∇f/L)
"""

from collections.abc import Iterator
from typing import Annotated, Literal

import numpy as np

from asyncsim.foundations.arrays import Floats
from asyncsim.foundations.spec import NonNegative, Positive, Share, one_of
from asyncsim.jit import Memory
from asyncsim.jit.intrinsics import window
from asyncsim.problems.forms.composite import Composite
from asyncsim.solvers.common import Context, CoordinateKernel, KernelJob, Program
from asyncsim.solvers.common.kernel import Refreshable
from asyncsim.solvers.common.steps import Damping, DelayAdaptive, decay_notes, diminished, safe_step


class ARockKernel(CoordinateKernel):
    inner_steps: Floats  # 1/L for each block
    step: float
    decay: float
    floor: float
    damping: Damping

    def compute(self, state: Floats, job: KernelJob) -> None:
        first, width = self.problem.blocks.span(job.block)
        inner = self.inner_steps[job.block]
        residual, read = window(job.proposal, 0, width), job.proposal[width:]
        for k in range(width):
            read[k] = state[first + k]
            residual[k] = read[k] - inner * self.problem.partial(state, first + k)
        self.problem.blocks.prox(first, residual, inner)
        for k in range(width):
            residual[k] = read[k] - residual[k]

    def commit(self, memory: Memory, job: KernelJob) -> None:
        first, width = self.problem.blocks.span(job.block)
        step = max(diminished(self.step, self.decay, job.number), self.floor)
        step *= self.damping.factor(job.staleness)
        for k in range(width):
            while job.proposal[k] != 0.0:  # until the subtraction has been atomic
                now = memory.state[first + k]
                value = now - step * job.proposal[k]
                if self.problem.compare_and_write(memory, first + k, now, value):
                    break
        job.charge(1, 1)


class ARock(Refreshable, DelayAdaptive):
    """Relaxed coordinate steps of the forward-backward map (Peng, Xu, Yan and Yin).

    Examples
    --------
    >>> import asyncsim
    >>> problem = asyncsim.Lasso(data="diabetes", lam=0.1)
    >>> solver = {"name": "arock", "step": 0.9, "decay": 0.001}
    >>> asyncsim.Scenario(problem=problem, solver=solver).solver.floor
    0.0
    """

    name: Literal["arock"] = "arock"
    step: Positive | None = None
    """The share η of the forward-backward step that each update takes. By default it is 1 without
    delay, and less as delay and coupling grow.
    """
    scaling: Annotated[str, one_of("global", "block")] | None = None
    """Which Lipschitz constant sets the forward-backward step. With `global`, the default if you
    give a step, it is the whole gradient's. With `block`, each block has its own.
    """
    decay: Share = 0.0
    """The rate μ at which the step falls with each update, as η ← η(1 − μη)."""
    floor: NonNegative = 0.0
    """The least value to which the step decays."""

    takes = Composite
    needs = "block gradients of a smooth loss with a penalty"

    def program(self, problem: Composite, context: Context) -> Program:
        step = self.step or safe_step(problem, self.felt_delay(context.delay))
        scaling = self.scaling or ("global" if self.step else "block")
        constants = problem.block_lipschitz
        if scaling == "global":
            constants = np.full_like(constants, problem.lipschitz)
        damping = self.damping(context.delay)
        return Program(
            ARockKernel(
                problem.coordinates, 1 / constants, step, self.decay, min(self.floor, step), damping
            ),
            problem.state(),
            problem.workload,
            proposal_size=2 * problem.widest,
            settings={"step": step, "scaling": scaling},
            notes=(*self._step_notes(step), *self.delay_notes(context.delay)),
            needs_staleness=self.adapts,
        ).refreshing(self.refresh)

    def _step_notes(self, step: float) -> Iterator[str]:
        floor = f"solver.floor = {self.floor:g}"
        if self.floor > step or (self.floor == step and self.decay):
            yield f"{floor} has no effect: the step stayed at {step:g}. Make it less than that."
        elif self.floor and not self.decay:
            yield f"{floor} has no effect, since the step does not fall; give solver.decay."
        else:
            yield from decay_notes(step, self.decay)
