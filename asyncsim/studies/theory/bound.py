"""What one theorem says about one run, and the constants that several have in common."""

from dataclasses import dataclass, field

import numpy as np

from asyncsim.foundations.arrays import Floats
from asyncsim.problems.forms.linear import LinearModel
from asyncsim.problems.losses import Squared
from asyncsim.problems.views.matrices import to_dense
from asyncsim.result import Result
from asyncsim.scenario import Scenario

DENSE_SPECTRUM = 4000  # features, beyond which the least eigenvalue is not sought


@dataclass(frozen=True, eq=False)
class Bound:
    theorem: str
    """Such as "Cannelli et al., Theorem 1"."""
    quantity: str
    """What it bounds, in words fit for an axis."""
    violations: tuple[str, ...] = ()
    """Each of its assumptions that this run breaks, as a sentence."""
    vacuous: str | None = None
    """Why it says nothing of use here, even if its assumptions hold."""
    largest_step: float | None = None
    """The largest `solver.step` that it allows: 0 if it allows none, None if it sets no limit."""
    constants: dict[str, float] = field(default_factory=dict)
    estimated: tuple[str, ...] = ()
    """The constants that were estimated rather than computed."""
    updates: Floats | None = field(default=None, repr=False)
    bound: Floats | None = field(default=None, repr=False)
    """On the mean over seeds of the quantity, after each of `updates`."""
    observed: Floats | None = field(default=None, repr=False)
    """The quantity in this run."""

    @property
    def applies(self) -> bool:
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
