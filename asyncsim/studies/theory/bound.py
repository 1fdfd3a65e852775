"""What one theorem says about one run, and the constants that several have in common."""

from dataclasses import dataclass, field

import numpy as np

from asyncsim.foundations.arrays import Floats
from asyncsim.foundations.sections import lists_attributes
from asyncsim.problems.forms.linear import LinearModel
from asyncsim.problems.losses import Squared
from asyncsim.problems.views.matrices import to_dense
from asyncsim.result import Result
from asyncsim.scenario import Scenario

DENSE_SPECTRUM = 4000  # features, beyond which the least eigenvalue is not sought


@lists_attributes
@dataclass(frozen=True, eq=False)
class Bound:
    """What one convergence theorem says about one run. `bounds` returns a list of these.

    Print one to read whether the theorem applies, and if not, why.

    Examples
    --------
    >>> import asyncsim
    >>> result = asyncsim.run("diabetes-lasso", solver="asyflexa", stop={"updates": 1000})
    >>> bound = asyncsim.bounds(result)[0]
    >>> bound.applies, result.step > bound.largest_step
    (False, True)
    """

    theorem: str
    """The theorem's name, such as "Cannelli et al., Theorem 1"."""
    quantity: str
    """What the theorem bounds, in words that can label an axis."""
    violations: tuple[str, ...] = ()
    """A sentence for each of the theorem's assumptions that this run breaks."""
    vacuous: str | None = None
    """A sentence on why the theorem is of no use here even if it applies, or else None."""
    largest_step: float | None = None
    """The largest `solver.step` that the theorem allows.

    It is 0 if the theorem allows no step, and None if it sets no limit.
    """
    constants: dict[str, float] = field(default_factory=dict)
    """The values that the theorem's constants take for this problem and this run, by name."""
    estimated: tuple[str, ...] = ()
    """The names of the constants that were estimated, and not computed exactly."""
    updates: Floats | None = field(default=None, repr=False)
    """The numbers of updates at which `bound` and `observed` are given, or None if they are not."""
    bound: Floats | None = field(default=None, repr=False)
    """The theorem's bound on the mean of `quantity` over seeds, after each of `updates`."""
    observed: Floats | None = field(default=None, repr=False)
    """The value that `quantity` had in this run, after each of `updates`."""

    @property
    def applies(self) -> bool:
        """Whether the run kept all of the theorem's assumptions, so that it has no `violations`."""
        return not self.violations

    def __str__(self) -> str:
        sentences = [f"{self.theorem} {'applies' if self.applies else 'does not apply'}."]
        sentences += self.violations
        if self.vacuous:
            sentences.append(self.vacuous)
        if self.estimated:
            sentences.append(f"Estimated: {', '.join(self.estimated)}.")
        return " ".join(sentences)


def had_stale_reads(result: Result) -> bool:
    """Several real workers are taken to have had them, if their staleness was not counted."""
    return result.staleness.max > 0 if result.staleness else result.cores > 1


def strong_convexity(problem: LinearModel) -> tuple[float, float]:
    """Of the loss and of the penalty: 0 where none is known."""
    if not (problem.loss.convex and problem.blocks.penalty.convex):
        return 0.0, 0.0
    everywhere = problem.blocks.penalised == problem.size
    ridge = getattr(problem.blocks.penalty, "l2", 0.0) if everywhere else 0.0
    samples, size = problem.matrix.shape
    if type(problem.loss) is not Squared or size > min(samples, DENSE_SPECTRUM):
        return 0.0, ridge
    spectrum = problem.weight * np.linalg.eigvalsh(to_dense(problem.matrix.T @ problem.matrix))
    return (float(spectrum[0]) if spectrum[0] > 1e-12 * spectrum[-1] else 0.0), ridge


def selection_violations(scenario: Scenario, wanted: str = "uniform") -> list[str]:
    """From the rule itself, which unlike a test on the trace raises no false alarm."""
    selection = scenario.selection
    equal_clocks = selection.rule == "poisson" and len(set(selection.rates or ())) <= 1
    rule = "uniform" if equal_clocks else selection.rule
    violations = []
    if rule != wanted:
        violations.append(f"It needs {wanted} selection, and this run's is {rule}.")
    if selection.partition and scenario.machine and scenario.machine.cores > 1:
        violations.append("It needs every draw to be from all blocks, and they were partitioned.")
    return violations


def no_gain(bound: Floats, at_start: float) -> str | None:
    if bound[-1] < at_start:
        return None
    return f"At the end of this run it is {bound[-1]:.3g}, above the starting {at_start:.3g}."
