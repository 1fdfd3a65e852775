"""What Lan and Yang's solvers share, and what RapDual shares with ADMM: linearly coupled blocks.

RapGrad and RapDual have a stage of `inner` updates for each strongly convex subproblem. The `step`
is the length of the proximal step (2.7) or (3.9), and so sets η. A user or a delay can shorten it;
α, τ and s stay the theorem's.
"""

import math
import re
from dataclasses import dataclass, replace
from typing import Annotated, Any, TypeAlias
from weakref import WeakKeyDictionary

import numpy as np
from pydantic import PlainValidator

from asyncsim.foundations.keys import Takes
from asyncsim.foundations.spec import Positive, SettingError
from asyncsim.jit import Memory, Stream, entry
from asyncsim.jit.memory import memory_over
from asyncsim.jit.stream import stream_keys
from asyncsim.problems import Problem
from asyncsim.problems.forms.coupled import Coupling, split_off_loss
from asyncsim.problems.forms.linear import LinearModel
from asyncsim.problems.kinds.sensing import SensingModel
from asyncsim.solvers.common.base import Context, Program, Solver
from asyncsim.solvers.common.kernel import Kernel, KernelJob, new_tally

Coupled: TypeAlias = SensingModel | LinearModel

BUDGET_PASSES = 10_000
SLOPE_COST, PROX_COST = 10.0, 500.0  # for one coordinate, in dense multiply-adds

_splits: WeakKeyDictionary[LinearModel, Coupling] = WeakKeyDictionary()

LONGEST_STAGE = 2**60
# The tuning of Section 4.1. Stages longer than a trial all tie, and then the first listed wins.
TRIAL_DIVISORS, TRIAL_PASSES = (100, 10, 1), 100
NO_THEOREM = (
    "Lan and Yang's method is serial. This run extends it to stale reads, which no theorem covers."
)


def coupling_of(problem: Coupled) -> Coupling:
    if isinstance(problem, SensingModel):
        return problem.coupling
    if problem not in _splits:
        _splits[problem] = split_off_loss(problem)
    return _splits[problem]


class CoupledSolver(Solver):
    takes = (SensingModel, LinearModel)
    needs = "blocks coupled by a linear constraint, or a linear model"

    def objection(self, problem: Problem) -> str | None:
        if isinstance(problem, LinearModel) and not problem.blocks.penalty.separable:
            return "it minimises over single coordinates, and the penalty couples them"
        return super().objection(problem)


@dataclass(frozen=True)
class Constants:
    """Of Theorem 2.2 or Theorem 3.2."""

    parts: int
    """How many terms or blocks an update chooses among."""
    mu: float
    lipschitz: float
    step: float
    rate: float
    """1 − α"""
    reduction: float
    """M̃ or M̂: a stage must shrink the subproblem's error by this factor."""

    @property
    def inner(self) -> int:
        """s = ⌈−log M / log α⌉"""
        if self.rate >= 1:  # one block, and an A of zeros
            return 1
        return math.ceil(min(math.log(self.reduction) / -math.log1p(-self.rate), LONGEST_STAGE))


def _inner_length(value: Any) -> int | str:
    word = str(value).lower().replace(" ", "")
    if re.fullmatch(r"[1-9][0-9]{0,18}(\.0)?", word) and float(word) <= LONGEST_STAGE:
        return int(word.removesuffix(".0"))
    if re.fullmatch(r"tuned|s|s/[1-9][0-9]{0,18}", word):
        return word
    raise ValueError('give a number of updates, "s", a fraction such as "s/10", or "tuned"')


class ProximalPoint(Solver):
    batch: bool = False
    """Whether every update takes all the samples or blocks, which makes the method deterministic.
    """
    inner: Annotated[Any, PlainValidator(_inner_length), Takes("int or str")] = "s"
    """The number of updates in a stage. It is a number, the theorem's very long `"s"`, or a
    fraction such as `"s/10"`. `"tuned"` tries s, s/10 and s/100 for 100 passes each, which count as
    setup.
    """
    step: Positive | None = None
    """The length of the proximal step. By default it is the theorem's, and less as delay grows."""
    mu: Positive | None = None
    """The problem's negative curvature μ. By default it is computed, and on a convex problem it is
    L/(10 · samples) for `rapgrad`, and L/100 for `rapdual`.
    """
    lipschitz: Positive | None = None
    """The Lipschitz constant L from which the method's parameters follow. By default it is the
    largest sample's for `rapgrad`, or the whole gradient's with `batch`, and the last block's for
    `rapdual`.
    """

    def constants(self, problem: Any) -> Constants:
        raise NotImplementedError

    def delayed_step(self, problem: Any, constants: Constants, delay: float) -> float:
        raise NotImplementedError

    def staged(self, problem: Any, constants: Constants, inner: int) -> Program:
        raise NotImplementedError

    def program(self, problem: Any, context: Context) -> Program:
        constants, notes = self.constants(problem), [NO_THEOREM] if context.delay else []
        if not (constants.rate > 0 and 0 < constants.step < math.inf):
            raise SettingError(
                "solver.mu",
                f"= {constants.mu:g}: with lipschitz = {constants.lipschitz:g} the parameters "
                "overflow; bring the two closer, or rescale the data",
            )
        if self.step or context.delay:
            step = self.step or self.delayed_step(problem, constants, context.delay)
            constants = replace(constants, step=step)
        if self.inner == "tuned":
            inner, note = self._tune(problem, constants, int(context.random.integers(2**62)))
            notes.append(note)
        elif isinstance(self.inner, str):
            inner = math.ceil(constants.inner / int(self.inner[2:] or 1))
        else:
            inner = self.inner
        settings = {key: getattr(constants, key) for key in ("step", "mu", "lipschitz")}
        program = self.staged(problem, constants, inner)
        return replace(program, settings=settings | {"inner": inner}, notes=tuple(notes))

    def _tune(self, problem: Any, constants: Constants, seed: int) -> tuple[int, str]:
        """Try s, s/10 and s/100 on one core, and keep the one that ends nearest to stationary."""
        lengths = {divisor: math.ceil(constants.inner / divisor) for divisor in TRIAL_DIVISORS}

        def outcome(divisor: int) -> float:
            program = self.staged(problem, constants, lengths[divisor])
            return _stationarity_after(TRIAL_PASSES * constants.parts, program, problem, seed)

        best = min(lengths, key=outcome)
        spent = len(lengths) * TRIAL_PASSES
        return lengths[best], f"Tuning chose inner = s/{best}, in {spent} passes not counted here."


def _stationarity_after(updates: int, program: Program, problem: Problem, seed: int) -> float:
    """A serial trial with uniform selection; infinity if it diverges. The program is used up."""
    kernel, state, workload = program.kernel, program.state, program.workload
    random = Stream(stream_keys(seed, "trial", 1), 0)
    own = KernelJob(0, 0, 0, 0, np.zeros(program.proposal_size), random, new_tally())
    _run(kernel, memory_over(state), own, workload.blocks, workload.stage_length, updates)
    x = program.solution(kernel, state) if program.solution else state[: len(problem.start)]
    with np.errstate(all="ignore"):
        stationarity = problem.stationarity(problem.feasible(x))
    return math.inf if math.isnan(stationarity) else stationarity


@entry
def _run(
    kernel: Kernel, memory: Memory, own: KernelJob, blocks: int, stage: int, updates: int
) -> None:
    for number in range(updates):
        job = KernelJob(own.random.below(blocks), 0, number, 0, own.proposal, own.random, own.tally)
        if stage and number % stage == 0:
            kernel.gather(memory.state, 0, 1)
            kernel.open_stage(memory, job)
        kernel.compute(memory.state, job)
        kernel.commit(memory, job)
