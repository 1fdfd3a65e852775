"""Cannelli et al.'s Theorem 1 and Corollary 1: AsyFLEXA with a fixed step needs O(1/ε) updates."""

from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from asyncsim.engines.runner import optimum_of
from asyncsim.problems.forms.composite import Composite
from asyncsim.problems.kinds.min_norm import Constrained, Region
from asyncsim.result import Result
from asyncsim.scenario import Scenario
from asyncsim.solvers.asyflexa import make_surrogate
from asyncsim.studies.audit import Audit, audit
from asyncsim.studies.theory.bound import Bound

THEOREM, COROLLARY = "Cannelli et al., Theorem 1", "Cannelli et al., Corollary 1"
QUANTITY = "least ‖M_F(x)‖² so far"


@dataclass(frozen=True)
class Constants:
    """In the paper's notation. The methods take one ρ or an array of them."""

    N: int
    L_f: float
    L_B: float
    L_E: float
    L_xhat: float
    c_f: float
    delta: int
    p_min: float
    Delta: float

    def psi(self, rho: Any) -> Any:
        """ρ + ρ² + … + ρ^δ: that is ψ′, and ψ is the same sum for √ρ."""
        return rho * np.expm1(self.delta * np.log(rho)) / (rho - 1)

    def largest_step(self, rho: Any) -> Any:
        """(7), which without delay is (9)."""
        smooth = (1 - 1 / rho) / (2 * (1 + self.L_xhat * self.N * (3 + 2 * self.psi(rho**0.5))))
        lag = self.delta * self.psi(rho) / (2 * self.Delta) if self.Delta else np.inf
        return np.minimum(smooth, self.c_f / (self.L_f * (1 + lag)))

    def rate(self, step: float, rho: float) -> float:
        """The factor of (F(x⁰) − F*)/ε in (8).

        The text has the product L_E L_B where (47) and (48) give the sum that stands here. With
        the product, runs on a problem of large curvature exceed the bound.
        """
        lag = self.delta * self.psi(rho)
        above = 4 * (1 + (1 + self.L_B + self.L_E) * (1 + self.L_E + self.L_B * lag * step**2))
        descent = 2 * self.Delta * (self.c_f - step * self.L_f) - step * lag * self.L_f
        return float(above / (self.p_min * step * descent))


def bounds(result: Result, scenario: Scenario, problem: Composite | Constrained) -> list[Bound]:
    seen, solver = audit(result), result.scenario["solver"]
    smooth = problem.relaxed if isinstance(problem, Constrained) else problem
    selection = result.scenario["selection"]
    synchronous = seen.max_delay == 0 and result.cores == 1 and selection["rule"] == "uniform"
    p_min = 1 / seen.blocks if synchronous else seen.min_selection_probability
    rarest = 1.0 if seen.max_delay == 0 else _rarest_delay(result)
    constants = _constants(smooth, solver, seen.max_delay, p_min, p_min * rarest)

    rhos = 1 + np.geomspace(1e-4, 1e4 if seen.max_delay == 0 else 10, 400) / (seen.max_delay or 1)
    limits, step = constants.largest_step(rhos), solver["step"]
    allowed = np.flatnonzero(step <= limits)
    rho = float(rhos[allowed[0] if len(allowed) else limits.argmax()])  # the least is the tightest
    violations = _violations(result, problem, seen, p_min)
    if not len(allowed):
        violations.append(f"The step, {step:.3g}, is over the {limits.max():.3g} that (7) allows.")

    history = result.history
    least, certain = float(np.nanmin(history["objective"])), False
    if isinstance(problem, Composite):
        optimum = optimum_of(scenario, problem)
        least, certain = min(least, optimum.value), optimum.certain
    estimated = () if synchronous else ("delta", "p_min", "Delta")
    theorem = Bound(
        THEOREM,
        QUANTITY,
        tuple(violations),
        largest_step=float(limits.max()),
        constants=asdict(constants) | {"rho": rho, "F_star": least},
        estimated=estimated + ("F_star",) * (not certain),
    )
    if len(allowed):
        # (54) bounds the sum of E‖M_F‖² over K updates, and so the least of its terms.
        updates = history["updates"][1:]
        theorem = replace(
            theorem,
            updates=updates,
            bound=constants.rate(step, rho) * (history["objective"][0] - least) / updates,
        )
        if not smooth.by_best_response:
            theorem = _beside_run(theorem, np.minimum.accumulate(history["stationarity"] ** 2))
    return [theorem, replace(theorem, theorem=COROLLARY)] if synchronous else [theorem]


def _beside_run(theorem: Any, observed: Any) -> Bound:
    vacuous = None
    if theorem.bound[-1] >= observed[0] > 0:
        needed = theorem.bound[-1] * theorem.updates[-1] / observed[0]
        vacuous = f"It promises nothing better than the start before {needed:.2g} updates."
    return replace(theorem, observed=observed[1:], vacuous=vacuous)


def _constants(
    problem: Composite, solver: dict[str, Any], delay: int, p_min: float, rarest: float
) -> Constants:
    surrogate = make_surrogate(solver["surrogate"], problem, Region(problem.blocks), 0)
    most, least = surrogate.curvatures + solver["tau"], surrogate.least_curvatures() + solver["tau"]
    # The proof moves all of x in ∇_b f, and a Hessian's block row is no longer than √(L_b L).
    rows = np.sqrt(problem.block_lipschitz * problem.lipschitz)
    with np.errstate(divide="ignore"):
        response = float(((rows + most) / least).max())  # Proposition 2(a)
    return Constants(
        N=len(rows),
        L_f=float(rows.max()),
        L_B=float((rows + most).max()),
        L_E=float(most.max()),
        L_xhat=response,
        c_f=float(least.min()),
        delta=delay,
        p_min=p_min,
        Delta=rarest,
    )


def _rarest_delay(result: Any) -> float:
    counts = result.staleness.histogram
    return float(counts[counts > 0].min() / counts.sum())


def _violations(
    result: Result, problem: Composite | Constrained, seen: Audit, p_min: float
) -> list[str]:
    solver, delays = result.scenario["solver"], result.scenario.get("delays", {})
    wide = isinstance(problem, Composite) and problem.widest > 1
    checks = {
        "The step diminishes, and the theorem is for a fixed one.": solver["decay"] > 0,
        "τ adapts, and the constants are for a fixed one (B1); set solver.tau.": (
            solver["adapt_tau"]
        ),
        "A wide block's subproblem is solved only approximately (2).": (
            wide and solver["surrogate"] == "hessian"
        ),
        "The constant of Assumption E is unknown under nonconvex constraints.": (
            isinstance(problem, Constrained)
        ),
        "The law of the delays is unbounded (D1); set delays.max.": (
            delays.get("law") in ("poisson", "geometric") and "max" not in delays
        ),
        "Blocks come in turn, so not every one can be next (D2).": (
            result.scenario["selection"]["rule"] in ("cyclic", "shuffled") and seen.blocks > 1
        ),
        "Some block is not in the trace, so p_min is unknown (D2); raise record.trace.": (
            p_min == 0
        ),
        "Earlier choices foretold the next, so some block may be ruled out (D2).": (
            result.cores > 1 and seen.memoryless is False
        ),
        "An update's own block could change while it ran (D4); set selection.partition.": (
            not seen.partitioned and seen.max_delay > 0
        ),
        "Some writes were lost.": bool(seen.lost_updates),
    }
    return [sentence for sentence, broken in checks.items() if broken]
