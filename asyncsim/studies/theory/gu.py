"""Gu, Huo and Huang's Lemma 6 and Theorem 8, for `asysbcdvr`.

Theorem 8 prints n where its proof has k, the number of blocks; k is used here. Its proof rests on
Lemmas 6 and 7, so one ρ must allow the step in all three. The most generous ρ is sought.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from asyncsim.engines.runner import minimum_of
from asyncsim.foundations.arrays import Floats
from asyncsim.problems.forms.linear import LinearModel
from asyncsim.result import Result
from asyncsim.scenario import Scenario
from asyncsim.solvers.asysbcdvr import AsySBCDVR, block_constant
from asyncsim.solvers.common.minibatch import largest_block_norms, sample_curvature
from asyncsim.studies.audit import audit
from asyncsim.studies.theory.bound import Bound, no_gain, selection_violations, strong_convexity

PAPER = "Gu, Huo and Huang"
FALSE_ALARMS = 1e-4  # of the test that delays depend on the block
EXCESSES = np.geomspace(1e-9, 1e3, 4000)  # of ρ over its least, relative to that


@dataclass(frozen=True)
class _StepLimits:
    """The largest γ, for each ρ."""

    k: int
    m: int
    tau: int
    restricted: float  # Λ_res
    normal: float  # Λ_nor

    def lemma_6(self, rho: Floats) -> Floats:
        root, (theta_1, theta_2) = math.sqrt(self.k), self._thetas(rho)
        growth = self.restricted * (1 + theta_1) + self.normal * (1 + theta_2)
        descent = root / 2 + 2 * self.normal * theta_2 + self.restricted * theta_1
        return np.minimum((root * (1 - 1 / rho) - 4) / (4 * growth), root / descent)

    def theorem_8(self, rho: Floats) -> Floats:
        theta_1, theta_2 = self._thetas(rho)
        stale = self.tau * _series(rho, self.tau) / self.k
        drift = 2 * (self.restricted * theta_1 + self.normal * theta_2) / math.sqrt(self.k)
        return np.minimum(1 / (self.normal + stale + drift), self.lemma_6(rho))

    def _thetas(self, rho: Floats) -> tuple[Floats, Floats]:
        return _series(np.sqrt(rho), self.tau), _series(np.sqrt(rho), self.m - 1)

    def best(self, limit: Callable[[Floats], Floats]) -> tuple[float, float]:
        """The largest step, and its ρ. There is none unless √k (1 − 1/ρ) > 4."""
        if self.k <= 16:
            return 0.0, math.inf
        rho = (1 + EXCESSES) / (1 - 4 / math.sqrt(self.k))
        with np.errstate(over="ignore"):
            steps = limit(rho)
        return float(steps.max()), float(rho[steps.argmax()])


def _series(base: Floats, terms: int) -> Floats:
    """base + base² + ..."""
    return base * (base**terms - 1) / (base - 1)


def bounds(result: Result, scenario: Scenario, problem: LinearModel) -> list[Bound]:
    solver = scenario.solver
    assert isinstance(solver, AsySBCDVR) and solver.step and solver.stage_length
    gamma, m, k = solver.step, solver.stage_length, len(problem.block_lipschitz)
    l_max, l_res, l_nor = _lipschitz_constants(problem)
    # Where real workers' delays were not counted, the barriers still bound them.
    tau = result.staleness.max if result.staleness else m - 1 if result.cores > 1 else 0
    limits = _StepLimits(k, m, tau, l_res / l_max, l_nor / l_max)
    constants = {"k": k, "m": m, "τ": tau, "L_max": l_max, "L_res": l_res, "L_nor": l_nor}
    violations = _violations(result, scenario, problem, adapted=solver.adapts and tau > 0)

    def claim(name: str, quantity: str, limit: Callable[[Floats], Floats]) -> Bound:
        largest, rho = limits.best(limit)
        return Bound(
            f"{PAPER}, {name}",
            quantity,
            (*violations, *_step_violations(gamma, largest, limits)),
            largest_step=largest,
            constants=constants | {"ρ": rho},
            estimated=("τ",) if tau and result.staleness else (),
        )

    lemma = claim("Lemma 6", "ratio of successive mean squared steps", limits.lemma_6)
    minimum, convexity = minimum_of(scenario, problem), sum(strong_convexity(problem))
    updates, errors = result.history["updates"], result.history["objective"] - minimum.value
    stages = updates // m  # within a stage the mean objective only falls (Lemma 7)
    distance = float(np.sum((problem.start - minimum.x) ** 2))
    potential = l_max * distance / (2 * gamma) + errors[0]

    def theorem(name: str, bound: Floats, *faults: str) -> Bound:
        base = claim(name, "F(x) − F*", limits.theorem_8)
        return replace(
            base,
            violations=base.violations + faults,
            vacuous=no_gain(bound, errors[0]),
            constants=base.constants | {"l": convexity, "F*": minimum.value, "distance²": distance},
            estimated=base.estimated + (() if minimum.certain else ("F*", "distance²")),
            updates=updates,
            bound=bound,
            observed=errors,
        )

    gain = m * gamma * convexity / (k * (convexity * gamma + l_max))
    unknown = () if convexity else ("No l is known for optimal strong convexity (Assumption 2).",)
    return [
        lemma,
        theorem("Theorem 8, linear rate", potential * np.exp(-stages * math.log1p(gain)), *unknown),
        theorem("Theorem 8, sublinear rate", potential / (1 + m * stages / k)),  # (37)
    ]


def _lipschitz_constants(problem: LinearModel) -> tuple[float, float, float]:
    """L_max, L_res and L_nor, of Definitions 3, 2 and 1."""
    l_max, whole = block_constant(problem), problem.sample_lipschitz
    within = sample_curvature(problem) * largest_block_norms(problem)
    smooth = problem.blocks.penalty.curvature()
    l_res, l_nor = float(np.sqrt(within * whole).max()) + smooth, float(whole.max()) + smooth
    return l_max, max(l_res, l_max), max(l_nor, l_max)


def _violations(
    result: Result, scenario: Scenario, problem: LinearModel, *, adapted: bool
) -> list[str]:
    violations = selection_violations(scenario)
    if not (problem.loss.convex and problem.blocks.penalty.convex):
        violations.append("It needs a convex loss and a convex penalty.")
    if adapted:
        violations.append("It needs one step for all updates, and a delay_rule was set.")
    if result.lost_updates:
        violations.append(f"It needs every write to land, and {result.lost_updates:,} were lost.")
    traced = result.trace is not None and result.updates > 0
    if traced and audit(result, false_alarm_rate=FALSE_ALARMS).independent is False:
        violations.append("It needs delays that do not depend on the block, and these did.")
    return violations


def _step_violations(gamma: float, largest: float, limits: _StepLimits) -> list[str]:
    if limits.k <= 16:
        return [f"It allows no step with {limits.k} blocks: √k (1 − 1/ρ) > 4 needs at least 17."]
    if largest == 0:
        return [f"It allows no step that a float can hold, in stages of {limits.m:,} updates."]
    if gamma > largest:
        return [f"The step, {gamma:.3g}, is above the largest that it allows, {largest:.3g}."]
    return []
