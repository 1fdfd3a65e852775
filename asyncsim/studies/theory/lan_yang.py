"""Lan and Yang's Theorem 2.2, for RapGrad, and Theorem 3.2, for RapDual.

Each bounds a few quantities by a multiple of D/k, for D = f(x̄⁰) − f* and a stage drawn at random
from the first k. So what is observed is a running mean over stages. A result keeps only its last
x, so the stages' ends come from playing the run again.
"""

import math
from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import Any

import numpy as np

from asyncsim.engines.base import Horizon
from asyncsim.engines.launch import launch
from asyncsim.engines.setup import prepare
from asyncsim.foundations.arrays import Floats
from asyncsim.jit import entry
from asyncsim.problems.forms.coupled import Coupling
from asyncsim.problems.forms.linear import LinearModel
from asyncsim.problems.views.blocks import Blocks, prox_all
from asyncsim.result import Result
from asyncsim.scenario import Scenario
from asyncsim.solvers.common.proximal_point import Constants, Coupled, coupling_of
from asyncsim.solvers.rapdual import RapDual
from asyncsim.solvers.rapgrad import RapGrad
from asyncsim.studies.theory.bound import Bound, had_stale_reads

MOST_STEPS = 50_000
ROUNDING = 1e-14

MOST_STAGES = 30  # that are played again
SLACK = 1e-9


def bounds(result: Result, scenario: Scenario, problem: Any) -> list[Bound]:
    solver = scenario.solver
    assert isinstance(solver, RapGrad | RapDual)
    constants, primal = solver.constants(problem), isinstance(solver, RapGrad)
    stages = min(result.updates // solver.inner, MOST_STAGES)
    ends = _stage_ends(scenario, problem, stages) if _repeatable(result) else []
    observe = _observe_finite_sum if primal else _observe_coupled
    with np.errstate(all="ignore"):
        rows = np.array([observe(problem, constants.mu, *pair) for pair in pairwise(ends)])
    # The proofs need f only at the subproblems' solutions, so the least of those can stand for f*.
    least = np.fmin.reduce(rows[:, 0] if len(rows) else result.history["objective"])
    drop = max(float(result.history["objective"][0] - least), 0.0)
    multiples = (
        _finite_sum_multiples(constants) if primal else _coupled_multiples(problem, constants)
    )
    k = np.arange(1.0, stages + 1)
    shared: dict[str, Any] = {
        "theorem": f"Lan and Yang, Theorem {2.2 if primal else 3.2}",
        "violations": tuple(_violations(result, solver, problem, constants)),
        "vacuous": None if stages else f"The run ended within its first stage of {solver.inner:,}.",
        "largest_step": constants.step,
        "constants": {
            "L": constants.lipschitz,
            "mu": constants.mu,
            "alpha": 1 - constants.rate,
            "s": constants.inner,
            "D": drop,
        },
        "estimated": ("D",),
        "updates": k * solver.inner,
    }
    return [
        Bound(
            quantity=f"{quantity}, mean over stages",
            bound=multiple * drop / k,
            observed=np.cumsum(rows[:, column]) / k if len(rows) else None,
            **shared,
        )
        for column, (quantity, multiple) in enumerate(multiples.items(), 1)
    ]


def _finite_sum_solution(problem: LinearModel, mu: float, centre: Floats, guess: Floats) -> Floats:
    """The solution of the subproblem (2.1)."""

    def gradient(x: Floats) -> Floats:
        return problem.value_and_gradient(x)[1] + 3 * mu * (x - centre)

    return _minimise(gradient, problem.blocks, problem.lipschitz + 3 * mu, guess)


def _coupled_solution(
    coupling: Coupling, mu: float, centre: Floats, guess: Floats
) -> tuple[Floats, Floats]:
    """The solution (x, x_m) of (3.3), and its multiplier. The constraint gives x_m from x."""
    size, matrix, transposed = coupling.size, coupling.matrix, coupling.matrix.T

    def multiplier(x: Floats) -> Floats:
        last = coupling.rhs - matrix @ x
        return -coupling.last_value_and_gradient(last)[1] - 2 * mu * (last - centre[size:])

    def gradient(x: Floats) -> Floats:
        return 2 * mu * (x - centre[:size]) + transposed @ multiplier(x)

    lipschitz = coupling.blocks.penalty.curvature() + 2 * mu
    lipschitz += (coupling.last.curvature() + 2 * mu) * coupling.squared_norm
    x = _minimise(gradient, coupling.blocks, lipschitz, guess[:size])
    return np.concatenate([x, coupling.rhs - matrix @ x]), multiplier(x)


def _minimise(
    gradient: Callable[[Floats], Floats], blocks: Blocks, lipschitz: float, start: Floats
) -> Floats:
    """Accelerated proximal gradient steps, restarted whenever the momentum points uphill."""
    x, ahead, run = start, start, 0
    for _ in range(MOST_STEPS):
        new = ahead.copy()
        _descend(blocks, new, gradient(ahead), 1 / lipschitz)
        if not np.linalg.norm(new - ahead) > ROUNDING * np.linalg.norm(new):
            break
        run = 0 if (ahead - new) @ (new - x) > 0 else run + 1
        x, ahead = new, new + run / (run + 3) * (new - x)
    return new


@entry
def _descend(blocks: Blocks, x: Floats, gradient: Floats, step: float) -> None:
    for i in range(len(x)):
        x[i] -= step * (gradient[i] + blocks.slope(i, x[i]))
    prox_all(blocks, x, step)


def _finite_sum_multiples(constants: Constants) -> dict[str, float]:
    mu, lipschitz = constants.mu, constants.lipschitz
    return {"‖∇f(x*)‖²": 36 * mu, "‖x − x*‖²": 4 * mu / lipschitz**2}


def _observe_finite_sum(
    problem: LinearModel, mu: float, centre: Floats, end: Floats
) -> list[float]:
    """The objective at the subproblem's solution x*, and then each bounded quantity."""
    centre, end = centre[: problem.size], end[: problem.size]
    best = _finite_sum_solution(problem, mu, centre, end)
    return [
        problem.objective(best),
        _square(3 * mu * (best - centre)),  # (2.27)
        _square(end - best),
    ]


def _coupled_multiples(problem: Coupled, constants: Constants) -> dict[str, float]:
    mu, lipschitz = constants.mu, constants.lipschitz
    return {
        "‖∇f(x*) + Aᵀλ*‖²": 8 * mu,
        "‖∇fₘ(xₘ) + λ*‖²": 34 * mu,
        "‖x − x*‖²": 2 * mu / lipschitz**2,
        "‖Ax + xₘ − b‖²": 2 * (coupling_of(problem).squared_norm + 1) * mu / lipschitz**2,
    }


def _observe_coupled(problem: Coupled, mu: float, centre: Floats, end: Floats) -> list[float]:
    coupling = coupling_of(problem)
    free, last = slice(coupling.size), slice(coupling.size, len(coupling.start))
    best, multiplier = _coupled_solution(coupling, mu, centre[: last.stop], end)
    return [
        problem.objective(best[coupling.places]),
        _square(2 * mu * (best[free] - centre[free])),  # (3.30)
        _square(coupling.last_value_and_gradient(end[last])[1] + multiplier),
        _square(end[free] - best[free]),
        _square(coupling.matrix @ end[free] + end[last] - coupling.rhs),
    ]


def _square(vector: Floats) -> float:
    return float(vector @ vector)


def _repeatable(result: Result) -> bool:
    own_model = "process" in result.scenario.get("machine", {})
    return result.cores == 1 or (result.engine in ("sim", "simpy") and not own_model)


def _stage_ends(scenario: Scenario, problem: Any, stages: int) -> list[Floats]:
    """The state at the start, and after each stage."""
    setup = prepare(scenario, problem)
    program = setup.program
    with launch("sim", setup) as engine:
        ends = [engine.state.copy()]
        for stage in range(1, stages + 1):
            engine.advance(Horizon(stage * program.workload.stage_length))
            ends.append(engine.state.copy())
    return ends


def _violations(
    result: Result, solver: RapGrad | RapDual, problem: Any, constants: Constants
) -> Iterator[str]:
    if had_stale_reads(result):
        yield "The theorem is for a serial run, and this one has stale reads."
    rule = result.scenario["selection"]["rule"]
    if rule != "uniform" and constants.parts > 1:
        yield f"It needs independent, uniform choices, and the selection is '{rule}'."
    if solver.inner < constants.inner:
        yield f"It needs {constants.inner:,} updates in a stage, and inner is {solver.inner:,}."
    if solver.step and not math.isclose(solver.step, constants.step, rel_tol=SLACK):
        yield f"It sets the step to {constants.step:.4g}, and this one is {solver.step:.4g}."
    for key, needed in (
        ("mu", solver.concavity(problem)),
        ("lipschitz", solver.smoothness(problem)),
    ):
        if (given := getattr(constants, key)) < needed * (1 - SLACK):
            yield f"{key} is {given:.4g}, and the problem is known to allow only {needed:.4g}."
    if isinstance(solver, RapGrad):
        if constants.mu > constants.lipschitz:
            yield "It needs mu to be at most lipschitz."
        penalty = problem.blocks.penalty
        if not penalty.smooth and penalty.value(np.ones(1)):
            yield "It needs a smooth objective, and the penalty has a proximal part."
