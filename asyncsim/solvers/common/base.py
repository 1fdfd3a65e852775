"""The Python half of a solver: its settings, and how they become a program for an engine."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self

import numpy as np
from pydantic import model_validator

from asyncsim.foundations.arrays import Floats
from asyncsim.foundations.spec import ClassName, SettingError, Spec
from asyncsim.problems import Problem
from asyncsim.solvers.common.kernel import Kernel, Refreshing, afresh_for
from asyncsim.timing.specs.selection import Selection
from asyncsim.timing.workload import Links, Workload


@dataclass(frozen=True)
class Context:
    """All that a solver may know of where it runs."""

    cores: int
    delay: float
    """The staleness to expect, on average."""
    selection: Selection
    """As the scenario gives it; the program's own fills the gaps."""
    random: np.random.Generator
    links: Callable[[], Links]
    """For a solver with a copy of x on each node: the links between them."""


@dataclass(frozen=True)
class Program:
    kernel: Kernel
    state: Floats
    """Fresh, and the engine's to change. Unless `solution` says otherwise it begins with x."""
    workload: Workload
    proposal_size: int
    settings: dict[str, Any] = field(default_factory=dict)
    """The values chosen for keys that were left out."""
    notes: tuple[str, ...] = ()
    selection: Selection = field(default_factory=Selection)
    needs_staleness: bool = False
    gradients_per_pass: float | None = None
    """The gradients that `Job.charge` counts in one full gradient; by default, one a block."""
    budget: int | None = None
    """Updates to make if the scenario sets no limit."""
    solution: Callable[[Any, Floats], Floats] | None = None
    """From the kernel and the state to the answer. Use the kernel given: it may be a copy."""
    metrics: Callable[[Any, Floats], dict[str, float]] | None = None
    """Likewise, to further columns of the history."""
    maintained: Callable[[Any, Floats], tuple[Floats, Floats]] | None = None
    """Likewise, to the solver's own sums as they are kept, and as they should be."""

    def noting(self, *notes: str) -> Self:
        return replace(self, notes=(*self.notes, *notes))

    def refreshing(self, every: int | None) -> Self:
        """With a barrier every so many updates, at which the problem's residual is recomputed."""
        if not every:
            return self
        if self.workload.stage_length:
            raise SettingError("solver.refresh", "this solver has stages of its own; remove it")
        if not (afresh := afresh_for(self.kernel, self.state)):
            return self.noting("solver.refresh has no effect: nothing is maintained beside x here.")

        def inner(function: Any) -> Any:
            return function and (lambda kernel, state: function(kernel.kernel, state))

        work = float(self.workload.work.sum())
        return replace(
            self,
            kernel=Refreshing(self.kernel, afresh),
            workload=replace(self.workload, stage_length=every, stage_work=work),
            solution=inner(self.solution),
            metrics=inner(self.metrics),
            maintained=inner(self.maintained),
        )


class Solver(Spec):
    """A scenario's [solver] table. Every key has a default."""

    name: str = ""

    takes: ClassVar[type[Problem] | tuple[type[Problem], ...]] = Problem
    needs: ClassVar[str] = "another kind of problem"
    serial: ClassVar[bool] = False
    """Whether it is defined only for one core without delay."""

    _offered: ClassVar = ("program", "objection", "takes", "needs", "serial")

    @model_validator(mode="after")
    def _name_own_class(self) -> Self:
        """A user's class goes into its name, so that a table made from it names the class again."""
        kind = type(self)
        if not kind.__module__.startswith("asyncsim.") and not self.name.endswith(".py"):
            from asyncsim.solvers import SOLVERS

            vars(self)["name"] = ClassName(self.name, kind) if self.name else SOLVERS.name_of(kind)
        return self

    def objection(self, problem: Problem) -> str | None:
        """Why this solver cannot take the problem, if it cannot."""
        return None if isinstance(problem, self.takes) else f"it needs {self.needs}"

    def program(self, problem: Any, context: Context) -> Program:
        raise NotImplementedError


def uneven_samples(selection: Selection) -> Iterator[str]:
    """For a solver whose blocks are samples, which it does not weigh by their chances."""
    if len(set(selection.rates or ())) > 1:
        yield (
            "selection.rates draws some samples more often than others, and this solver does not "
            "correct for it: its gradient estimates are biased."
        )


def cut_batch(batch: int | None, samples: int | None) -> Iterator[str]:
    if batch and samples and batch > samples:
        yield f"solver.batch = {batch:,} was cut to the {samples:,} samples that there are."
