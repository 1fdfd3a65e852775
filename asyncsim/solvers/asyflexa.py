"""AsyFLEXA: asynchronous successive convex approximation.

Cannelli, Facchinei, Kungurtsev and Scutari, "Asynchronous parallel algorithms for nonconvex
big-data optimization, Part II", Algorithm 1. The block moves from where it is now toward a stale
best response:

    x̂_b = argmin  f̃_b(u; x̃) + g(u)  over u in K_b(x̃_b)       (2)
    x_b ← x_b + γ (x̂_b − x_b)                                (5)

The convex regions K_b are in problems/kinds/min_norm.py. The surrogates are convex models of f on
one block, and differ in D_b: the block's Hessian, its Lipschitz constant, or zero.

    f̃_b(u; x̃) = ∇_b f(x̃)ᵀ(u − x̃_b) + ½(u − x̃_b)ᵀ(D_b + τI)(u − x̃_b)
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Annotated, Literal

import numpy as np

from asyncsim.foundations import limits
from asyncsim.foundations.arrays import Floats, Ints, Records
from asyncsim.foundations.spec import Count, NonNegative, Positive, SettingError, Share, one_of
from asyncsim.jit import Memory, Struct
from asyncsim.jit.intrinsics import window
from asyncsim.jit.vectors import copy, dot
from asyncsim.problems.forms.composite import Composite
from asyncsim.problems.kinds.min_norm import Constrained, Region
from asyncsim.problems.penalties import Concave
from asyncsim.solvers.common import Context, CoordinateKernel, KernelJob, Program, Solver
from asyncsim.solvers.common.kernel import Refreshable
from asyncsim.solvers.common.steps import decay_notes, diminished, safe_step
from asyncsim.timing.specs.selection import Selection

TUNING = np.dtype(
    [
        ("tau", np.float64),
        ("objective", np.float64),  # a pass ago
        ("falls", np.int64),  # of the objective, in a row
        ("changes_left", np.int64),
        ("padding", np.int64, 12),  # keeps `merit`, which all cores write, off tau's cache line
        ("merit", np.float64),  # the largest |x̂ − x| in this pass
    ]
)
MOST_CHANGES = 100
USUAL_INNER_STEPS = 10
SMALL_MERIT = 1e-2


class Surrogate(Struct):
    """D_b is a multiple of the identity, so one proximal step is exact."""

    region: Region
    curvatures: Floats  # the largest eigenvalue of each D_b

    def minimise(self, block: int, tau: float, values: Floats, read: Floats, spare: Floats) -> None:
        """Turn `values` from the gradient at `read` into the best response of (2)."""
        step = 1.0 / (self.curvatures[block] + tau)
        for k in range(len(values)):
            values[k] = read[k] - step * values[k]
        self.region.prox(self.region.blocks.span(block)[0], values, step, read, spare)

    def least_curvatures(self) -> Floats:
        return self.curvatures


class _BlockHessian(Surrogate):
    """D_b is a matrix, and (2) is solved by proximal gradient steps that read nothing shared."""

    hessians: Floats  # flat, one after another
    starts: Ints
    inner_steps: int

    def minimise(self, block: int, tau: float, values: Floats, read: Floats, spare: Floats) -> None:
        first, width = self.region.blocks.span(block)
        step = 1.0 / (self.curvatures[block] + tau)
        gradient, moved = spare[:width], spare[width : 2 * width]
        copy(values, gradient)
        copy(read, values)
        for _ in range(self.inner_steps):
            for k in range(width):
                moved[k] = values[k] - read[k]
            for k in range(width):
                row = self.hessians[self.starts[block] + k * width :]
                values[k] -= step * (gradient[k] + dot(moved, row) + tau * moved[k])
            self.region.prox(first, values, step, read, moved)

    def least_curvatures(self) -> Floats:
        widths = np.diff(self.region.blocks.bounds)
        parts = zip(np.split(self.hessians, self.starts[1:]), widths, strict=True)
        return np.maximum([np.linalg.eigvalsh(part.reshape(w, w))[0] for part, w in parts], 0.0)


def make_surrogate(name: str, problem: Composite, region: Region, inner_steps: int) -> Surrogate:
    if name == "linear":
        return Surrogate(region, np.zeros_like(problem.block_curvatures))
    if name == "lipschitz":
        return Surrogate(region, problem.block_lipschitz)
    if problem.widest == 1:
        return Surrogate(region, problem.block_curvatures)
    sizes = np.diff(problem.blocks.bounds) ** 2
    limits.require_memory(16 * sizes.sum(), "the blocks' Hessians", 'set surrogate = "lipschitz"')
    hessians = np.concatenate([part.ravel() for part in problem.diagonal_blocks()])
    starts = np.cumsum(sizes) - sizes
    return _BlockHessian(region, problem.block_curvatures, hessians, starts, inner_steps)


class AsyFLEXAKernel(CoordinateKernel):
    surrogate: Surrogate
    step: float
    decay: float
    tuning: Records

    def compute(self, state: Floats, job: KernelJob) -> None:
        first, width = self.problem.blocks.span(job.block)
        response, read = window(job.proposal, 0, width), job.proposal[width : 2 * width]
        for k in range(width):
            read[k] = state[first + k]
            response[k] = self.problem.partial(state, first + k)
        spare = job.proposal[2 * width :]
        self.surrogate.minimise(job.block, self.tuning[0].tau, response, read, spare)  # (2)

    def commit(self, memory: Memory, job: KernelJob) -> None:
        first, width = self.problem.blocks.span(job.block)
        tuning, read = self.tuning[0], job.proposal[width : 2 * width]
        # Under D4 the block has not moved. Otherwise it may have left the region of its response.
        if self.surrogate.region.contains(first, memory.state[first : first + width], read):
            for k in range(width):
                gap = self.approach(memory, first + k, job.proposal[k], job.number)
                if gap != 0.0 and tuning.changes_left > 0 and gap > tuning.merit:
                    tuning.merit = gap
        job.charge(1, 1)
        if tuning.changes_left > 0 and (job.number + 1) % len(self.surrogate.curvatures) == 0:
            self.tune(self.problem.objective(memory.state))

    def approach(self, memory: Memory, i: int, response: float, number: int) -> float:
        """(5), as one atomic step. Returns how far x_i was from its response."""
        while True:
            current = memory.state[i]
            gap = response - current
            if gap == 0.0:
                return 0.0
            step = diminished(self.step, self.decay, number)
            if self.problem.compare_and_write(memory, i, current, current + step * gap):
                return abs(gap)

    def tune(self, objective: float) -> None:
        """FLEXA's heuristic, once a pass."""
        tuning, factor = self.tuning[0], 1.0
        tuning.falls += 1
        if not objective < tuning.objective:
            factor = 2.0
        elif tuning.falls >= 10 or tuning.merit < SMALL_MERIT:
            factor = 0.5
        if abs(objective - tuning.objective) <= 1e-13 * abs(objective):
            factor = 1.0  # only rounding is left, and doubling τ on it would freeze x
        if factor != 1.0:
            tuning.tau *= factor
            tuning.falls = 0
            tuning.changes_left -= 1
        tuning.objective, tuning.merit = objective, 0.0


class AsyFLEXA(Refreshable, Solver):
    """Steps toward stale best responses of a convex surrogate (Cannelli et al.).

    Examples
    --------
    >>> import asyncsim
    >>> problem = asyncsim.Lasso(data="diabetes", lam=0.1)
    >>> solver = {"name": "asyflexa", "step": 0.9, "decay": 1e-06}
    >>> asyncsim.Scenario(problem=problem, solver=solver).solver.inner_steps
    10
    """

    name: Literal["asyflexa"] = "asyflexa"
    step: Positive | None = None
    """The share γ of the way to its best response that a block moves. By default it is 1 without
    delay, and less as delay and coupling grow.
    """
    decay: Share = 0.0
    """The rate μ at which the step falls with each update, as γ ← γ(1 − μγ). The paper's
    experiments take 1e-6.
    """
    surrogate: Annotated[str, one_of("hessian", "lipschitz", "linear")] | None = None
    """The curvature D of the quadratic model that a best response minimises. It is the block's
    `hessian` or a bound on it, its `lipschitz` constant, or zero for `linear`. The default is
    `hessian`, but `lipschitz` for wide blocks or for a penalty whose smooth part may not be
    concave.
    """
    inner_steps: Count = USUAL_INNER_STEPS
    """The number of proximal steps that minimise the `hessian` model of a wide block."""
    tau: NonNegative | None = None
    """The curvature τ that is added to the model's, or its first value if it adapts. By default it
    is half the lesser of the blocks' mean constant and the number of features; for `linear`, it is
    their largest constant.
    """
    adapt_tau: bool | None = None
    """Whether τ adapts after each pass. It doubles unless the objective fell, and halves after ten
    falls or once the blocks are near their best responses, with at most 100 changes in all. It is
    on unless you give `tau` or choose `linear`.
    """

    takes = (Composite, Constrained)
    needs = "block gradients of a smooth loss with a penalty"

    def program(self, problem: Composite | Constrained, context: Context) -> Program:
        if isinstance(problem, Composite):
            return self._program(problem, Region(problem.blocks), context)
        if self.step and self.step > 1:
            complaint = f"= {self.step}: it would leave the feasible set; make it at most 1"
            raise SettingError("solver.step", complaint)
        if context.cores > 1 and context.selection.partition is False:
            complaint = "= false: two cores in one block could make it infeasible; remove it"
            raise SettingError("selection.partition", complaint)
        program = self._program(problem.relaxed, problem.region, context)
        return replace(program, selection=Selection(partition=True))  # D4

    def _program(self, problem: Composite, region: Region, context: Context) -> Program:
        step = self.step or safe_step(problem, context.delay)
        name = self.surrogate or _usual_surrogate(problem)
        surrogate = make_surrogate(name, problem, region, self.inner_steps)
        tau = self._first_tau(name, problem)
        adapts = self.tau is None and name != "linear" if self.adapt_tau is None else self.adapt_tau
        tuning = np.zeros(1, TUNING)
        tuning["tau"], tuning["objective"] = tau, math.inf
        tuning["changes_left"] = MOST_CHANGES if adapts else 0
        workload = problem.workload
        if isinstance(surrogate, _BlockHessian):
            inner_work = self.inner_steps * np.diff(problem.blocks.bounds) ** 2
            workload = replace(workload, work=workload.work + inner_work)
        return Program(
            AsyFLEXAKernel(problem.coordinates, surrogate, step, self.decay, tuning),
            problem.state(),
            workload,
            proposal_size=4 * problem.widest,
            settings={"step": step, "surrogate": name, "tau": tau, "adapt_tau": adapts},
            notes=(*decay_notes(step, self.decay), *self._unused(surrogate)),
            metrics=lambda kernel, _: {"tau": float(kernel.tuning[0]["tau"])},
        ).refreshing(self.refresh)

    def _unused(self, surrogate: Surrogate) -> Iterator[str]:
        if self.inner_steps != USUAL_INNER_STEPS and not isinstance(surrogate, _BlockHessian):
            yield (
                'solver.inner_steps has no effect: only surrogate = "hessian" on blocks of several '
                "coordinates takes more than one step."
            )
        if self.adapt_tau and self.tau == 0:
            yield "solver.adapt_tau has no effect: it doubles and halves tau, which is 0."

    def _first_tau(self, surrogate: str, problem: Composite) -> float:
        if surrogate == "linear" and self.tau == 0:
            raise SettingError("solver.tau", "= 0: the linear surrogate needs it; make it positive")
        if self.tau is not None:
            return self.tau
        if surrogate == "linear":
            return float(problem.block_lipschitz.max())
        return 0.5 * min(float(problem.block_curvatures.mean()), problem.size)


def _usual_surrogate(problem: Composite) -> str:
    """`hessian` linearises the penalty's smooth part, which is safe if that is concave (13)."""
    penalty = problem.blocks.penalty
    safe = isinstance(penalty, Concave) or not penalty.curvature()
    return "hessian" if safe and problem.widest == 1 else "lipschitz"
