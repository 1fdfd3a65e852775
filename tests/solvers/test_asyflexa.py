"""AsyFLEXA against plain transcriptions of Cannelli et al.'s Algorithm 1."""

import numpy as np
import pytest
from scipy import optimize

import asyncsim
from asyncsim.problems.penalties import ExpPenalty, LogPenalty
from tests.support.transcription import reads_and_commits, regression_data, soft

A, B = regression_data()
LAM, THETA = 0.05, 3.0
HESSIAN = A.T @ A / len(B)
LASSO = {"kind": "lasso", "data": (A, B), "lam": LAM}
RACING = {"cores": 4, "compute": {"law": "exponential", "mean": 1}}
MACHINES = [{"cores": 1}, RACING]
HEIGHTS = {  # h, h′ for x > 0
    "log": (
        lambda x: np.log(1 + THETA * x) / np.log(1 + THETA),
        lambda x: THETA / (1 + THETA * x) / np.log(1 + THETA),
    ),
    "exp": (lambda x: 1 - np.exp(-THETA * x), lambda x: THETA * np.exp(-THETA * x)),
}


def gradient(x):
    return A.T @ (A @ x - B) / len(B)


def run(problem, machine, updates=150, **solver):
    solver = {"name": "asyflexa"} | solver
    return asyncsim.run(problem=problem, solver=solver, machine=machine, stop={"updates": updates})


def algorithm_1(result, respond, step, *, decay=0.0, width=1, after=lambda x, k, gap: None):
    x, responses, k = np.zeros(12), {}, 0
    for is_read, slot, block in reads_and_commits(result):
        span = slice(block * width, (block + 1) * width)
        if is_read:
            responses[slot] = respond(x, span)
        else:
            gap = responses[slot] - x[span]
            x[span] += step * gap
            step, k = step * (1 - decay * step), k + 1
            after(x, k, gap)
    return x


def coordinate_response(x, span, curvature):
    return soft(x[span] - gradient(x)[span] / curvature, LAM / curvature)


@pytest.mark.parametrize("machine", MACHINES)
@pytest.mark.parametrize("decay", [0.0, 1e-6])
def test_a_block_moves_toward_a_stale_best_response(machine, decay):
    def respond(x, span):
        return coordinate_response(x, span, HESSIAN[span, span].item() + 0.3)

    result = run(LASSO, machine, step=0.9, tau=0.3, decay=decay)
    expected = algorithm_1(result, respond, 0.9, decay=decay)
    np.testing.assert_allclose(result.x, expected, rtol=0, atol=1e-12)


def test_tau_follows_flexas_heuristic():
    class Tuner:
        tau, last, falls, merit = 0.5 * HESSIAN.trace() / 12, np.inf, 0, 0.0
        factors = ()

        def respond(self, x, span):
            return coordinate_response(x, span, HESSIAN[span, span].item() + self.tau)

        def after(self, x, k, gap):
            self.merit = max(self.merit, abs(gap.item()))
            if k % 12 == 0:
                objective = 0.5 * np.mean((A @ x - B) ** 2) + LAM * np.abs(x).sum()
                self.falls += 1
                moved = abs(objective - self.last) > 1e-13 * objective
                if moved and (objective >= self.last or self.falls >= 10 or self.merit < 1e-2):
                    self.factors += (2 if objective >= self.last else 0.5,)
                    self.tau, self.falls = self.tau * self.factors[-1], 0
                self.last, self.merit = objective, 0.0

    tuner, result = Tuner(), run(LASSO, RACING | {"cores": 12}, 480, step=1.0)
    expected = algorithm_1(result, tuner.respond, 1.0, after=tuner.after)
    assert set(tuner.factors) == {2, 0.5}
    assert result.metrics["tau"] == pytest.approx(tuner.tau)
    np.testing.assert_allclose(result.x, expected, rtol=0, atol=1e-12)


@pytest.mark.parametrize("surrogate", ["hessian", "lipschitz", "linear"])
def test_each_surrogate_on_wide_blocks(surrogate):
    def respond(x, span):
        block = HESSIAN[span, span]
        scalar = np.linalg.norm(block, 2) * (surrogate == "lipschitz")
        model = (block if surrogate == "hessian" else scalar * np.eye(3)) + 2 * np.eye(3)
        u, pull = x[span].copy(), gradient(x)[span]
        for i in [0, 1, 2] * 30:  # coordinate descent, which is not how the kernel solves it
            slope = pull[i] + model[i] @ (u - x[span])
            u[i] = soft(u[i] - slope / model[i, i], LAM / model[i, i])
        return u

    settings = {"surrogate": surrogate, "step": 0.7, "tau": 2.0, "inner_steps": 50}
    result = run(LASSO | {"block_size": 3}, RACING, 40, **settings)
    expected = algorithm_1(result, respond, 0.7, width=3)
    np.testing.assert_allclose(result.x, expected, rtol=0, atol=1e-12)


@pytest.mark.parametrize("surrogate", ["hessian", "lipschitz", "linear"])
def test_each_surrogate_converges_by_default(surrogate):
    problem = LASSO | {"block_size": 5, "intercept": True}
    assert run(problem, {"cores": 8}, 20_000, surrogate=surrogate).stationarity < 1e-10


def test_the_hessian_surrogate_needs_fewer_updates_and_the_machine_charges_for_it():
    problem = LASSO | {"block_size": 6}
    exact, scalar = (run(problem, {"cores": 1}, 20, surrogate=s) for s in ("hessian", "lipschitz"))
    assert exact.stationarity < scalar.stationarity / 2
    assert exact.time > 2 * scalar.time


@pytest.mark.parametrize("name", HEIGHTS)
def test_a_concave_penalty_is_linearised_as_in_equation_13(name):
    height, rise = HEIGHTS[name]

    def respond(x, span):
        curvature = HESSIAN[span, span].item() + 0.3
        concave_slope = np.sign(x[span]) * (rise(np.abs(x[span])) - rise(0))
        pull = gradient(x)[span] + LAM * concave_slope
        return soft(x[span] - pull / curvature, LAM * rise(0) / curvature)

    problem = LASSO | {"penalty": {"name": name, "theta": THETA}}
    result = run(problem, RACING, step=0.9, tau=0.3)
    x = algorithm_1(result, respond, 0.9)
    np.testing.assert_allclose(result.x, x, rtol=0, atol=1e-12)
    loss = 0.5 * np.mean((A @ x - B) ** 2)
    assert result.objective == pytest.approx(loss + LAM * height(np.abs(x)).sum())


@pytest.mark.parametrize(("name", "kind"), [("log", LogPenalty), ("exp", ExpPenalty)])
def test_the_smooth_part_of_a_concave_penalty_matches_finite_differences(name, kind):
    penalty, (height, rise) = kind(0.7, THETA), HEIGHTS[name]
    points = np.linspace(-1, 1, 20_001)
    rest = 0.7 * (height(np.abs(points)) - rise(0) * np.abs(points))
    slopes = [penalty.slope(point) for point in points]
    np.testing.assert_allclose(np.gradient(rest, points), slopes, atol=1e-4)
    assert np.abs(np.gradient(slopes, points)).max() == pytest.approx(penalty.curvature(), 1e-3)


def test_both_of_the_papers_measures_of_stationarity():
    residual = run(LASSO, RACING, 30)
    x = residual.x
    assert residual.stationarity == pytest.approx(np.linalg.norm(x - soft(x - gradient(x), LAM)))
    merit = run(LASSO | {"stationarity": "best-response"}, RACING, 30)
    responses = coordinate_response(x, slice(None), HESSIAN.diagonal())
    assert merit.stationarity == pytest.approx(np.abs(responses - x).max())


MIN_NORM = LASSO | {"kind": "min-norm", "radius": 0.5, "block_size": 3}


def constrained_prox(target, anchor, weight):
    """By SLSQP, on the positive and negative parts of u."""

    def cost(parts):
        return 0.5 * np.sum((parts[:3] - parts[3:] - target) ** 2) + weight * parts.sum()

    inside = optimize.LinearConstraint(np.r_[anchor, -anchor], (0.25 + anchor @ anchor) / 2)
    parts = optimize.minimize(
        cost, np.ones(6), method="SLSQP", bounds=[(0, None)] * 6, constraints=inside, tol=1e-15
    ).x
    return parts[:3] - parts[3:]


def test_a_nonconvex_constraint_is_replaced_by_its_inner_approximation():
    result = run(MIN_NORM, RACING, 30, step=0.8, tau=3.0, surrogate="linear")
    x, responses = run(MIN_NORM, RACING, 0).x.reshape(4, 3), {}
    for is_read, slot, b in reads_and_commits(result):
        if is_read:
            pull = gradient(x.ravel()).reshape(4, 3)[b]
            responses[slot] = constrained_prox(x[b] - pull / 3, x[b], LAM / 3)
        else:
            x[b] += 0.8 * (responses[slot] - x[b])
    np.testing.assert_allclose(result.x, x.ravel(), atol=1e-6)
    pulls = gradient(x.ravel()).reshape(4, 3)
    moves = [y - constrained_prox(y - pull, y, LAM) for y, pull in zip(x, pulls, strict=True)]
    assert result.stationarity == pytest.approx(np.linalg.norm(moves), abs=1e-6)


def full(*values):
    return pytest.param(*values, marks=pytest.mark.full)


@pytest.mark.parametrize(
    ("problem", "where"),
    [
        ({}, {"machine": RACING}),
        full({}, {"machine": RACING | {"reads": "inconsistent", "torn": True}}),
        ({}, {"delays": {"law": "uniform", "high": 20}, "set": {"solver.step": 1.0}}),
        full({"block_size": 1, "intercept": True}, {"machine": RACING}),
        ({"lower": -0.1, "upper": 0.3}, {"machine": RACING}),
        full({}, {"machine": {"cores": 2}, "engine": "native"}),
    ],
)
def test_every_iterate_is_feasible(problem, where):
    scenario = {"problem": MIN_NORM | problem, "solver": "asyflexa"}
    every = 20 if "engine" in where else 1
    result = asyncsim.run(scenario, stop={"updates": 400}, record={"every": every}, **where)
    assert result.history["least_norm"].min() >= 0.5 * (1 - 1e-12)
    assert result.objective < result.history["objective"][0]


def test_the_constrained_answer_is_a_kkt_point():
    result = run(MIN_NORM | {"lam": 0}, RACING, 20_000)
    assert result.stationarity < 1e-9
    x, pulls = result.x.reshape(4, 3), gradient(result.x).reshape(4, 3)
    multipliers = (x * pulls).sum(axis=1) / (x * x).sum(axis=1)
    np.testing.assert_allclose(pulls, multipliers[:, None] * x, atol=1e-8)
    assert multipliers.min() > -1e-8 and multipliers.max() > 0.1
    np.testing.assert_allclose(multipliers * (np.linalg.norm(x, axis=1) - 0.5), 0, atol=1e-8)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"solver.step": 1.5}, r"solver\.step = 1\.5.*feasible"),
        ({"selection.partition": False}, r"selection\.partition"),
        ({"solver.name": "arock"}, r"cannot take.*use asyflexa$"),
        ({"problem.lower": -0.1, "problem.upper": 0.1}, r"problem\.radius = 0\.5"),
        ({"solver.surrogate": "linear", "solver.tau": 0}, r"solver\.tau = 0"),
    ],
)
def test_what_cannot_work_is_refused(change, message):
    with pytest.raises(asyncsim.InputError, match=message):
        asyncsim.run(problem=MIN_NORM, solver="asyflexa", machine=RACING, set=change)
