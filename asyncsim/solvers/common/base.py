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
    """All that an engine needs to run a compiled solver. `Solver.program` returns one.

    Parameters
    ----------
    kernel : Kernel
        The compiled code and data that make the updates.
    state : numpy.ndarray
        The array that the cores share, such as `problem.state()`. It must be a fresh one, since the
        engine changes it. It begins with x, unless `solution` is given.
    workload : Workload
        The blocks that an update can choose, and what each costs, such as `problem.workload`.
    proposal_size : int
        The length of `job.proposal`, the array that `compute` fills for `commit`.
    settings : dict, optional
        The values that the solver chose for keys that were left out, for the result to report.
    notes : tuple of str, optional
        Sentences to add to the result's notes.
    selection : Selection, optional
        How blocks are chosen, as far as the scenario does not say.
    needs_staleness : bool, default False
        Whether the kernel reads `job.staleness`. Real workers count it only if so, as it slows
        them.
    gradients_per_pass : float, optional
        How many of the gradients that `job.charge` counts make one full gradient. By default there
        is one for each block.
    budget : int, optional
        The number of updates to make if the scenario sets no limit.
    solution : callable, optional
        A function `solution(kernel, state)` that returns x. Use the kernel that it is given, which
        may be a copy.
    metrics : callable, optional
        A function `metrics(kernel, state)` that returns further columns of the history, by name.
    maintained : callable, optional
        A function `maintained(kernel, state)` that returns the solver's own running sums twice: as
        they are kept, and as they should be. The result then reports any drift.

    Examples
    --------
    >>> import numpy as np
    >>> import asyncsim
    >>> class Halving(asyncsim.Kernel):
    ...     def compute(self, state, job):
    ...         job.proposal[0] = state[job.block] / 2
    ...
    ...     def commit(self, memory, job):
    ...         memory.add(job.block, -job.proposal[0])
    >>> class Halver(asyncsim.Solver):
    ...     def program(self, problem, context):
    ...         state, workload = problem.state(), problem.workload
    ...         return asyncsim.Program(Halving(), state, workload, proposal_size=1, budget=3)
    >>> with asyncsim.uncompiled():
    ...     asyncsim.run(problem="quadratic", solver=Halver(), start=[8.0]).x
    array([1.])
    """

    kernel: Kernel
    state: Floats
    workload: Workload
    proposal_size: int
    settings: dict[str, Any] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    selection: Selection = field(default_factory=Selection)
    needs_staleness: bool = False
    gradients_per_pass: float | None = None
    budget: int | None = None
    solution: Callable[[Any, Floats], Floats] | None = None
    metrics: Callable[[Any, Floats], dict[str, float]] | None = None
    maintained: Callable[[Any, Floats], tuple[Floats, Floats]] | None = None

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
    """The base class of a compiled solver, which holds its keys and prepares its kernel.

    A solver has two halves, since compiled code cannot check settings or choose defaults. This half
    runs once, in Python. A subclass must write `program`, which builds the other half, a `Kernel`,
    for a given problem and number of cores. If your updates are whole gradients, a `Method` is
    easier to write.

    A subclass should set `takes` to the class of problem that it solves, such as `Composite` or
    `LinearModel`, and `needs` to a few words for it. Any other problem is then refused with those
    words. It sets `serial = True` if it is defined only for one core without delay. Each annotated
    field is a key, such as `solver.step`, which can be set and swept.

    Examples
    --------
    This is coordinate descent without a penalty. Each update here goes halfway to the minimum at 1.

    >>> import asyncsim
    >>> class Steps(asyncsim.Kernel):
    ...     problem: asyncsim.Coordinates
    ...     step: float
    ...
    ...     def compute(self, state, job):
    ...         job.proposal[0] = self.step * self.problem.partial(state, job.block)
    ...
    ...     def commit(self, memory, job):
    ...         self.problem.write(memory, job.block, memory.state[job.block] - job.proposal[0])
    >>> class Descent(asyncsim.Solver):
    ...     step: float = 0.5
    ...     takes = asyncsim.Composite
    ...     needs = "a smooth objective"
    ...
    ...     def program(self, problem, context):
    ...         kernel = Steps(problem.coordinates, self.step / problem.lipschitz)
    ...         return asyncsim.Program(kernel, problem.state(), problem.workload, 1)
    >>> with asyncsim.uncompiled():  # leave this out for full speed
    ...     asyncsim.run(problem="quadratic", solver=Descent(), stop={"updates": 2}).x
    array([0.75])
    """

    name: str = ""
    """The solver's built-in name, or the path of a Python file that defines one."""

    takes: ClassVar[type[Problem] | tuple[type[Problem], ...]] = Problem
    """The class of problem that the solver can solve, or a tuple of such classes."""
    needs: ClassVar[str] = "another kind of problem"
    """What the solver asks of a problem, in words that can follow "it needs" in an error."""
    serial: ClassVar[bool] = False
    """Whether the solver is defined only for one core without delay."""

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
        """Prepare the solver for one run. Every subclass must write this.

        Parameters
        ----------
        problem : Composite, LinearModel or another class that `takes` names
            The problem, with its data loaded. Runs share it, so do not change it.
        context : object
            Where the solver will run. It has the number of `cores`, the mean `delay` to expect, and
            a seeded NumPy generator, `random`.

        Returns
        -------
        Program
            The kernel, a fresh state, and what an update costs.
        """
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
