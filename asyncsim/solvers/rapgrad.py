"""RapGrad: the randomised accelerated proximal gradient method. An update's block is a term f_i.

Lan and Yang, "Accelerated stochastic algorithms for nonconvex finite-sum and multi-block
optimization", Algorithms 1 and 2. A stage solves (2.2) about the centre x̄ that the last one left:

    min (1/m) Σ ψ_i(x) + φ(x),   ψ_i = f_i + μ‖x − x̄‖²,   φ = ½μ‖x − x̄‖²

A penalty's nonsmooth part joins the set X in (2.7). With stale reads, (2.3) to (2.5) use x as it
was read, and (2.6) and (2.7) use everything as it is at the commit.
"""

import math
from typing import Literal

import numpy as np

from asyncsim.foundations import limits
from asyncsim.foundations.arrays import Floats
from asyncsim.jit import Memory, atomics
from asyncsim.jit.vectors import copy
from asyncsim.problems.forms.composite import NEGLIGIBLE
from asyncsim.problems.forms.linear import (
    LinearModel,
    Terms,
    penalty_work,
    term_lipschitz,
    terms_of,
)
from asyncsim.problems.views.blocks import prox_all
from asyncsim.solvers.common import Context, Kernel, KernelJob, Program
from asyncsim.solvers.common.base import uneven_samples
from asyncsim.solvers.common.proximal_point import Constants, ProximalPoint
from asyncsim.timing.workload import CELLS_PER_LINE, Workload

CONVEX_CONDITION = 10  # L/μ for each sample, where the problem sets no μ
SWEEPS = 14  # multiply-adds for each coordinate in an update, beside the gradient


class RapGradKernel(Kernel):
    """The state is x, its last move x^{t−1} − x^{t−2}, and the mean of `gradients`."""

    terms: Terms
    points: Floats  # a row for each x̲_i
    gradients: Floats  # and for each y_i + 2μx̄, which stays the same when Algorithm 1 moves x̄
    centre: Floats  # x̄
    totals: Floats  # of `gradients`, as last gathered
    mu: float
    alpha: float
    tau: float
    step: float  # 1/(μ(1 + η))

    def compute(self, state: Floats, job: KernelJob) -> None:
        size, old = len(self.centre), self.points[job.block]
        move, point, share = state[size:], job.proposal[:size], 1 / (1 + self.tau)
        for j in range(size):
            ahead = state[j] + self.alpha * move[j]  # (2.3)
            value = share * (ahead + self.tau * old[j])  # (2.4)
            point[j] = 0.0 if abs(value) < NEGLIGIBLE else value
        self.differentiate(job.block, point, job.proposal[size : 2 * size])  # (2.5)
        job.charge(1, 0)

    def differentiate(self, term: int, point: Floats, out: Floats) -> None:
        self.terms.gradient(term, point, out)
        for j in range(len(out)):
            out[j] += 2 * self.mu * point[j]

    def commit(self, memory: Memory, job: KernelJob) -> None:
        size, kept = len(self.centre), self.gradients[job.block]
        move, mean = memory.state[size:], memory.state[2 * size :]
        new, change = job.proposal[:size], job.proposal[size : 2 * size]
        copy(new, self.points[job.block])
        x = job.proposal[2 * size :]  # read once, or this would cancel a step that lands meanwhile
        copy(memory.state[:size], x)
        if memory.atomic:  # or two cores with one term would part the mean from the table
            for j in range(size):
                change[j] -= atomics.exchange(kept, j, change[j])
        else:
            for j in range(size):
                change[j], kept[j] = change[j] - kept[j], change[j]
        for j in range(size):
            estimate = mean[j] + change[j] - 2 * self.mu * self.centre[j]  # the mean of (2.6)
            new[j] = x[j] - self.step * (estimate + self.mu * (x[j] - self.centre[j]))
        prox_all(self.terms.samples.blocks, new, self.step)  # (2.7)
        for j in range(size):
            new[j] -= x[j]
        memory.add_dense(0, 1.0, new)
        for j in range(size):
            new[j] -= move[j]
        memory.add_dense(size, 1.0, new)
        memory.add_dense(2 * size, 1 / len(self.gradients), change)
        job.charge(0, 1)

    def gather(self, state: Floats, part: int, parts: int) -> None:
        """Sum the table afresh, so that a write lost in a race does harm for one stage only."""
        first, end = part * len(self.totals) // parts, (part + 1) * len(self.totals) // parts
        totals = self.totals[first:end]
        for j in range(len(totals)):
            totals[j] = 0.0
        for term in range(len(self.gradients)):
            row = self.gradients[term][first:end]
            for j in range(len(totals)):
                totals[j] += row[j]

    def open_stage(self, memory: Memory, job: KernelJob) -> None:
        size, count = len(self.centre), len(self.gradients)
        if job.number == 0:  # the only full gradient
            for term in range(count):
                self.differentiate(term, self.points[term], self.gradients[term])
            self.gather(memory.state, 0, 1)
            job.charge(count, 0)
        for j in range(size):
            self.centre[j] = memory.state[j]
            memory.store(size + j, 0.0)
            memory.store(2 * size + j, self.totals[j] / count)


class RapGrad(ProximalPoint):
    """Randomised accelerated proximal gradient, for nonconvex finite sums (Lan and Yang).

    Examples
    --------
    >>> import asyncsim
    >>> problem = asyncsim.Lasso(data="diabetes", lam=0.1)
    >>> solver = {"name": "rapgrad", "inner": "s/10"}
    >>> asyncsim.Scenario(problem=problem, solver=solver).solver.inner
    's/10'
    """

    name: Literal["rapgrad"] = "rapgrad"

    takes = LinearModel
    needs = "a loss that is a sum over samples"

    def program(self, problem: LinearModel, context: Context) -> Program:
        return super().program(problem, context).noting(*uneven_samples(context.selection))

    def concavity(self, problem: LinearModel) -> float:
        """The least μ that is known to satisfy (1.3)."""
        penalty = problem.blocks.penalty
        of_loss = 0.0 if problem.loss.convex else self.smoothness(problem) - penalty.curvature()
        return of_loss + penalty.concavity()

    def smoothness(self, problem: LinearModel) -> float:
        """The least L that is known to satisfy (1.2)."""
        return problem.lipschitz if self.batch else term_lipschitz(problem)

    def constants(self, problem: LinearModel) -> Constants:
        """(2.10)"""
        samples = len(problem.targets)
        m = 1 if self.batch else samples
        lipschitz = self.lipschitz or self.smoothness(problem)
        mu = self.mu or self.concavity(problem) or lipschitz / (CONVEX_CONDITION * samples)
        condition = lipschitz / mu
        rate = 2 / (m * (math.sqrt(1 + 16 * (2 + condition) / m) + 1))
        reduction = 6 * (5 + 2 * condition) * max(6 / 5, condition * condition)
        return Constants(m, mu, lipschitz, rate / mu, rate, reduction)

    def delayed_step(self, problem: LinearModel, constants: Constants, delay: float) -> float:
        """Delay undoes the momentum's damping at step · delay · L_f = 1, for f's own L_f."""
        return 1 / (1 / constants.step + 2 * delay * (problem.lipschitz + 3 * constants.mu))

    def staged(self, problem: LinearModel, constants: Constants, inner: int) -> Program:
        m, size = constants.parts, problem.size
        what = f"keeping a point and a gradient for each of {m:,} samples"
        limits.require_memory(16 * m * size, what, "set solver.batch = true")
        kernel = RapGradKernel(
            terms_of(problem, len(problem.targets) // m),
            points=np.tile(problem.start, (m, 1)),
            gradients=np.zeros((m, size)),
            centre=problem.start.copy(),
            totals=np.zeros(size),
            mu=constants.mu,
            alpha=1 - constants.rate,
            tau=1 / (m * constants.rate) - 1,  # (2.11)
            step=constants.step,
        )
        work, traffic, _ = (c.reshape(m, -1).sum(axis=1) for c in problem.samples.rows.costs())
        lines = math.ceil(3 * size / CELLS_PER_LINE)
        workload = Workload(
            work=2 * work + penalty_work(problem) + SWEEPS * size,
            traffic=traffic + 32 * size,
            read_lines=lines,
            write_lines=lines,
            stage_length=inner,
            stage_work=m * size,
        )
        state = np.concatenate([problem.start, np.zeros(2 * size)])
        return Program(
            kernel,
            state,
            workload,
            proposal_size=3 * size,
            budget=5000 * m,
            maintained=lambda kernel, state: (state[2 * size :], kernel.gradients.mean(axis=0)),
        )
