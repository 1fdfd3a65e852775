"""Xu and Yin's rules for steps, batches and block updates, and the keys that choose among them."""

import math
from collections.abc import Callable, Iterator
from typing import Annotated, Any, Self, TypeAlias

import numpy as np
from pydantic import Field, model_validator

from asyncsim.foundations.arrays import Floats
from asyncsim.foundations.spec import Count, NonNegative, Positive, SettingError, Share, one_of
from asyncsim.jit import Memory, Stream, Struct, compiled
from asyncsim.problems.forms.linear import SLOPE_COST, LinearModel
from asyncsim.problems.forms.sampled import (
    Sampled,
    Sampler,
    count_of,
    knows_violation,
    sampler_of,
    violation,
)
from asyncsim.problems.kinds.streaming import StreamModel
from asyncsim.problems.views.blocks import Blocks
from asyncsim.problems.views.designs import BATCH_VECTORS, Batch
from asyncsim.solvers.common.base import Context, Program, cut_batch
from asyncsim.solvers.common.kernel import Kernel, KernelJob
from asyncsim.solvers.common.steps import Damping, DelayAdaptive
from asyncsim.timing.specs.selection import Selection
from asyncsim.timing.workload import CELLS_PER_LINE, Workload

STEP_RULES = ("sqrt", "sqrt-log", "inverse", "constant", "batch", "lipschitz")
SQRT, SQRT_LOG, INVERSE, CONSTANT, BATCH, LIPSCHITZ = range(len(STEP_RULES))

Stochastic: TypeAlias = Sampled | LinearModel

STREAM_BATCH = 4096  # where a stream's batch stops growing, since it is held in memory
BLOCK_COST = 100.0  # of a block's step and its commit, in dense multiply-adds
ENTRY_COST = 10.0  # of an entry's part in a gradient and in the predictions
NO_THEOREM = (
    "Xu and Yin's methods are serial. These iterations overlapped and used stale gradients, "
    "which no theorem of theirs covers."
)


class Batches(Struct):
    """m_k = first + ⌈growth · (k^power − 1)⌉, which covers section 3.1 and Remark 9."""

    first: int
    growth: float
    power: float
    limit: int
    count: int  # of samples; 0 for a stream

    def size(self, k: int) -> int:
        if self.growth == 0.0:
            return self.first
        added = min(self.growth * (k**self.power - 1.0), self.limit - self.first)
        return self.first + math.ceil(added - 1e-9)  # or 0.1 · 30 might round up to 4


class Steps(Struct):
    """α_i^k = min(θ_k, reach / L_i^k)"""

    rule: int
    theta: float
    reach: float  # infinite for no cap
    batches: Batches

    def decay(self, k: int) -> float:
        """θ_k / θ wherever that is finite, and iteration k's weight in the ergodic average."""
        if self.rule == SQRT:
            return 1.0 / math.sqrt(k)
        if self.rule == SQRT_LOG and k > 1:
            return 1.0 / (math.sqrt(k) * math.log(k))
        if self.rule == INVERSE:
            return 1.0 / k
        if self.rule == BATCH:
            return self.batches.size(k) / self.batches.first
        return 1.0

    def ceiling(self, k: int) -> float:
        """θ_k"""
        noiseless = self.rule == BATCH and self.batches.size(k) == self.batches.count
        if noiseless or self.rule == LIPSCHITZ or (self.rule == SQRT_LOG and k == 1):
            return math.inf
        return self.theta * self.decay(k)

    def capped(
        self, ceiling: float, sampler: Sampler, batch: Batch, chosen: Floats, bound: float
    ) -> float:
        """The step for the chosen blocks, where `bound` is at least the loss's share of L_i^k."""
        curvature = sampler.blocks.penalty.curvature()
        if ceiling * (bound + curvature) <= self.reach:
            return ceiling
        constant = sampler.lipschitz(batch, chosen, bound) + curvature
        return min(ceiling, self.reach / constant) if constant > 0.0 else 0.0


class Plan(Struct):
    """What an iteration leaves in its proposal for the commit, and the scratch space after it."""

    order: Floats  # of the blocks
    steps: Floats  # for each place in that order
    gradient: Floats
    point: Floats  # the core's own copy of x
    moved: Floats
    scratch: Floats


@compiled
def plan_in(proposal: Floats, blocks: Blocks) -> Plan:
    count = len(blocks.bounds) - 1
    size, rest = blocks.bounds[count], proposal[2 * count :]
    return Plan(
        proposal[:count],
        proposal[count : 2 * count],
        rest[:size],
        rest[size : 2 * size],
        rest[2 * size : 3 * size],
        rest[3 * size :],
    )


def _plan_size(blocks: Blocks) -> int:
    return 2 * (len(blocks.bounds) - 1) + 3 * int(blocks.bounds[-1])


@compiled
def arrange(order: Floats, drawn: int, random: Stream) -> None:
    """0, 1, 2, ... with the first `drawn` places drawn at random, as by Fisher and Yates."""
    for place in range(len(order)):
        order[place] = place
    for place in range(drawn):
        other = place + random.below(len(order) - place)
        order[place], order[other] = order[other], order[place]


class Update(Struct):
    """The state is x. For the ergodic average Σ α_k x^{k+1} follows it, and then Σ α_k."""

    blocks: Blocks
    proximal: bool
    relaxation: float
    damping: Damping

    def move(self, plan: Plan, first: int, width: int, step: float) -> None:
        """One block's step from `plan.point` to `plan.moved`."""
        point, gradient = plan.point[first : first + width], plan.gradient[first:]
        moved = plan.moved[first : first + width]
        if self.proximal:  # (4)
            for k in range(width):
                moved[k] = point[k] - step * gradient[k]
            self.blocks.prox(first, moved, step)
        else:  # (5)
            self.blocks.subgradient(first, point, moved)
            for k in range(width):
                moved[k] = point[k] - step * (gradient[k] + moved[k])
            self.blocks.project(first, moved)

    def commit(self, memory: Memory, job: KernelJob, places: int, weight: float) -> None:
        """Take the first steps of the job's plan, with its gradients, from x as it is by now."""
        plan = plan_in(job.proposal, self.blocks)
        share = self.relaxation * self.damping.factor(job.staleness)
        for place in range(places):
            first, width = self.blocks.span(int(plan.order[place]))
            for i in range(first, first + width):
                plan.point[i] = memory.state[i]
            self.move(plan, first, width, share * plan.steps[place])
            for i in range(first, first + width):
                memory.add(i, plan.moved[i] - plan.point[i])
        size = len(plan.point)
        if len(memory.state) > size:
            memory.add_dense(size, weight, memory.state[:size])
            memory.add(2 * size, weight)


def is_multilinear(problem: Stochastic) -> bool:
    return not isinstance(problem, LinearModel | StreamModel)


class MiniBatch(DelayAdaptive):
    """The keys that BSG, SG and SBMD share, and how the missing ones are chosen.

    With a `step` or a `step_rule`, the rest is as in Xu and Yin's section 3.1. With neither, the
    run aims at an accurate answer: the batch grows until it is all the data, as in their Remark 7.
    """

    step: Positive | None = None
    """The scale θ of the steps that `step_rule` makes. By default it is `batch` over the samples'
    mean Lipschitz constant, times 10 if the rule shrinks it; for the rule `lipschitz` and for
    products of factors it is 1.
    """
    step_rule: Annotated[str, one_of(*STEP_RULES)] | None = None
    """How the step changes with the iteration k. It is θ/√k for `sqrt`, which is the paper's; θ/(√k
    log k) for `sqrt-log`, the paper's for unpenalised factors; θ/k for `inverse`; θ for `constant`;
    θ times the batch's growth for `batch`; and θ over the block's constant on that batch for
    `lipschitz`.
    """
    cap: bool = True
    """Whether each step is held to 1 over the block's Lipschitz constant on its batch. Only the
    rules `sqrt`, `inverse` and `constant` can do without that.
    """
    batch: Count | None = None
    """The number of samples in the first batch. By default it is 1, or 64 for products of factors.
    """
    batch_growth: NonNegative | None = None
    """How quickly the batch grows. Batch k has `batch` + ⌈`batch_growth` · (k^p − 1)⌉ samples, up
    to all the data or 4,096 of a stream. The paper's value is 0, or 0.1 for penalised factors.
    """
    batch_power: Annotated[Positive, Field(le=8)] = 1.0
    """The power p of the iteration's number with which the batch grows."""
    update: Annotated[str, one_of("proximal", "subgradient")] | None = None
    """How a step treats the penalty and the box. It is `proximal`, or `subgradient` with a
    projection, which the paper takes in a box and for `sg`.
    """
    average: bool = False
    """Whether to report the mean of the iterates, weighted by their steps, in place of the last."""
    relaxation: Annotated[Share, Field(gt=0)] | None = None
    """The share of each step that is committed. By default it is 1 if you give a step, and
    otherwise 1/(1 + d), for the expected staleness d.
    """

    takes = (Sampled, LinearModel)
    needs = "a loss that is a mean over samples"

    @model_validator(mode="after")
    def _steps_are_finite(self) -> Self:
        if not self.cap and self.step_rule not in ("sqrt", "inverse", "constant"):
            raise SettingError("cap", '= false: it needs step_rule "sqrt", "inverse" or "constant"')
        return self

    def usual_update(self, problem: Stochastic) -> str:
        """As in Algorithm 1: (5) for blocks with a constraint."""
        boxed = (problem.blocks.lower, problem.blocks.upper) != (-math.inf, math.inf)
        return "subgradient" if boxed else "proximal"

    def chosen(self, problem: Stochastic, delay: float) -> dict[str, Any]:
        """Every key that was left out."""
        count, multilinear = count_of(problem), is_multilinear(problem)
        if count is None or self.step or self.step_rule:
            nonsmooth = multilinear and problem.blocks.penalty.lam > 0  # type: ignore[attr-defined]
            rule = "lipschitz" if nonsmooth else "sqrt-log" if multilinear else "sqrt"
            growth, update = 0.1 if nonsmooth else 0.0, self.usual_update(problem)
        else:
            rule, growth, update = "lipschitz" if multilinear else "batch", count / 100, "proximal"
        rule = self.step_rule or rule
        batch = self.batch or (64 if multilinear else 1)
        batch = min(batch, count or batch)
        return {
            "step": self.step or _default_step(problem, rule, batch),
            "step_rule": rule,
            "batch": batch,
            "batch_growth": growth if self.batch_growth is None else self.batch_growth,
            "update": self.update or update,
            "relaxation": self.relaxation or (1.0 if self.step else 1 / (1 + delay)),
        }

    def assemble(
        self,
        problem: Stochastic,
        context: Context,
        kernel: Callable[[Sampler, Steps, Update], Kernel],
        *,
        sweeps: bool,
        share: float = 1.0,
    ) -> Program:
        """The program of a kernel that moves this share of the blocks in an iteration."""
        settings = self.chosen(problem, self.felt_delay(context.delay))
        sampler, count = sampler_of(problem), count_of(problem)
        first, growth = settings["batch"], settings["batch_growth"]
        limit = (count or max(STREAM_BATCH, first)) if growth else first
        batches = Batches(first, growth, self.batch_power, limit, count or 0)
        theta, rule = settings["step"], settings["step_rule"]
        reach = theta if rule == "lipschitz" else 1.0 if self.cap else math.inf
        proximal, damping = settings["update"] == "proximal", self.damping(context.delay)
        size, slowness = len(problem.start), min(1 / share, 20) / settings["relaxation"]
        iterations = 1000 if growth else max(50 * count / first, 1000) if count else 100_000
        scratch = BATCH_VECTORS * limit + sampler.design.room(limit)
        return Program(
            kernel(
                sampler,
                Steps(STEP_RULES.index(rule), theta, reach, batches),
                Update(problem.blocks, proximal, settings["relaxation"], damping),
            ),
            np.concatenate([problem.start, np.zeros(size + 1 if self.average else 0)]),
            _workload(sampler, batches, share, sweeps, self.average),
            proposal_size=_plan_size(problem.blocks) + scratch,
            settings=settings,
            notes=(NO_THEOREM,) if context.delay else (),
            selection=Selection(partition=False),
            needs_staleness=self.adapts,
            gradients_per_pass=count or 1,
            budget=int(iterations * min(slowness, 1e6)),
            solution=_ergodic_average if self.average else None,
            metrics=lambda _, state: _metrics(problem, state[:size]),
        ).noting(*self._unused(batches, rule), *self.delay_notes(context.delay))

    def _unused(self, batches: Batches, rule: str) -> Iterator[str]:
        yield from cut_batch(self.batch, batches.count)
        if batches.growth and batches.first == batches.limit:
            if self.batch_growth or self.batch_power != 1:
                yield (
                    "solver.batch_growth and batch_power have no effect: the first batch is as "
                    "large as one can be; lower batch."
                )
        elif not batches.growth and self.batch_power != 1:
            yield "solver.batch_power has no effect, since the batch is fixed; give batch_growth."
        if self.step and rule == "batch" and batches.first == batches.count:
            yield (
                'solver.step has no effect: on all the data, step_rule = "batch" steps by 1/L_i. '
                'Use "lipschitz" or "constant".'
            )


def _default_step(problem: Stochastic, rule: str, batch: int) -> float:
    """About the largest that a batch's noise allows; ten times that if it is going to shrink."""
    if rule == "lipschitz" or is_multilinear(problem):
        return 1.0
    finite = isinstance(problem, LinearModel)
    constant = problem.sample_lipschitz.mean() if finite else len(problem.start)  # type: ignore[union-attr]
    return (1 if rule in ("constant", "batch") else 10) * batch / (float(constant) or 1.0)


def _workload(
    sampler: Sampler, batches: Batches, share: float, sweeps: bool, averages: bool
) -> Workload:
    """One block, since every iteration is like the next. Power iterations are not counted."""
    drawing, entries, traffic = sampler.design.costs()
    size, blocks = int(sampler.blocks.bounds[-1]), len(sampler.blocks.bounds) - 1
    fixed = size + share * (BLOCK_COST * blocks + ENTRY_COST * size)
    per_sample = drawing + share * entries * (ENTRY_COST + (SLOPE_COST if sweeps else 0))
    k = np.arange(1.0, 100_001 if batches.growth else 2)
    sizes = batches.first + np.ceil(batches.growth * (k**batches.power - 1) - 1e-9)
    sizes = np.minimum(sizes, batches.limit)[: np.searchsorted(sizes, batches.limit) + 1]
    work, lines = fixed + per_sample * sizes, math.ceil(size / CELLS_PER_LINE)
    written = min(lines, math.ceil(share * size)) + (lines if averages else 0)
    return Workload(work[:1], traffic * batches.first, lines, written, batches=work / work[0])


def _ergodic_average(kernel: Kernel, state: Floats) -> Floats:
    """x̃ of Theorem 1."""
    x, total = state[:-1].reshape(2, -1)
    return total / state[-1] if state[-1] else x


def _metrics(problem: Stochastic, x: Floats) -> dict[str, float]:
    """Of the last iterate, even if the average is reported: Assumption 3's norm, and (50)."""
    row = {"norm": float(np.linalg.norm(x))}
    if isinstance(problem, LinearModel) and knows_violation(problem.blocks):
        row["violation"] = violation(problem.blocks, x, problem.value_and_gradient(x)[1])
    return row
