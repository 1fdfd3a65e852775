"""A problem that starts elsewhere, and the solvers that then begin there."""

from functools import partial

import numpy as np
import pytest
from sklearn.linear_model import Lasso

import asyncsim
from asyncsim.problems import PROBLEMS
from asyncsim.solvers import SOLVERS, Context
from asyncsim.timing.specs.selection import Selection
from asyncsim.timing.specs.topology import Topology
from tests.support.transcription import regression_data

A, B = regression_data()
LASSO = {"kind": "lasso", "data": (A, B), "lam": 0.05}
LOGISTIC = {"kind": "logistic", "data": (A, B > 0), "lam": 0.05}
MIN_NORM = LASSO | {"kind": "min-norm", "block_size": 3, "form": "residual"}
SENSING = {"kind": "sensing", "data": (A.T, B[:12])}
POINT = np.linspace(1, 2, 12)
NOISY = {"hogwild", "sg", "sbmd", "bsg", "vr-block"}  # a sample's gradient is not 0 at the optimum


def built(table):
    return PROBLEMS.parse(table).build(0)


def first_x(name, problem):
    links = partial(Topology(kind="ring").links, 1)
    context = Context(1, 0.0, Selection(), np.random.default_rng(0), links)
    program = SOLVERS.parse(name).program(problem, context)
    if program.solution:
        return program.solution(program.kernel, program.state)
    return program.state[: len(problem.start)]


@pytest.mark.parametrize("name", SOLVERS.members)
def test_every_solver_begins_at_the_start_and_leaves_the_original_alone(name):
    problem = built(LASSO | {"form": "residual"})
    assert not first_x(name, problem).any()
    np.testing.assert_array_equal(first_x(name, problem.starting_at(POINT)), POINT)
    assert not first_x(name, problem).any()


@pytest.mark.full
@pytest.mark.parametrize("name", sorted(SOLVERS.members.keys() - {"asgd"}))
def test_a_warm_start_at_the_optimum_stays_there(name):
    table = LASSO | {"form": "residual"}
    if name in NOISY:  # but it is if the fit is exact
        table, best = table | {"data": (A, A @ POINT), "lam": 0}, POINT
    else:
        best = Lasso(0.05, fit_intercept=False, tol=1e-15).fit(A, B).coef_
    result = asyncsim.run(problem=table, solver=name, start=best, stop={"updates": 100})
    np.testing.assert_allclose(result.x, best, rtol=0, atol=1e-10)
    assert result.updates == 100 and result.history["stationarity"].max() < 1e-10


@pytest.mark.parametrize(
    ("table", "maintained"),
    [(LASSO | {"form": "residual"}, A @ POINT - B), (LOGISTIC, A @ POINT)],
)
def test_what_is_maintained_is_in_step(table, maintained):
    problem = built(table)
    problem.state()
    np.testing.assert_allclose(problem.starting_at(POINT).state(), [*POINT, *maintained])


def test_starts_share_one_gram_matrix():
    problem = built(LASSO)
    assert problem.starting_at(POINT).gram is problem.starting_at(-POINT).gram


def test_a_start_outside_the_box_is_projected_with_a_note():
    problem = built(LASSO | {"upper": 1.5})
    moved = problem.starting_at(POINT)
    np.testing.assert_array_equal(moved.start, np.minimum(POINT, 1.5))
    assert "start breaks" in moved.notes[0]
    assert not problem.notes and not problem.starting_at(moved.start).notes


@pytest.mark.parametrize("box", [{}, {"lower": -0.1, "upper": 0.7}])
def test_min_norm_starts_feasibly(box):
    problem = built(MIN_NORM | box)
    given = np.array([0.6, 0.6, 0.6, 0.1, 0.1, 0.1, 0, 0, 0, 0.1, 0, 0])
    moved = problem.starting_at(given)
    np.testing.assert_allclose(moved.start[:6], [0.6] * 3 + [3**-0.5] * 3)
    assert moved.region.blocks.norms(moved.start).min() >= 1
    assert moved.start.max() <= box.get("upper", 2)
    np.testing.assert_allclose(moved.relaxed.state(), [*moved.start, *(A @ moved.start - B)])
    assert moved.notes and not problem.starting_at(moved.start).notes


@pytest.mark.parametrize("name", ["admm", "rapdual"])
def test_sensing_starts_on_its_constraint(name):
    problem, given = built(SENSING), np.linspace(-1, 1, len(A))
    moved = problem.starting_at(given)
    x = first_x(name, moved)
    np.testing.assert_array_equal(x[:-12], given[:-12])
    np.testing.assert_allclose(A.T @ x, B[:12], atol=1e-10)
    assert moved.notes and not problem.starting_at(x).notes


@pytest.mark.parametrize(
    ("start", "message"),
    [
        (POINT, r"start: it has shape \(12,\); give \(13,\), any intercept last"),
        (np.ones((13, 1)), r"start: it has shape \(13, 1\)"),
        ([*POINT, np.nan], "start: entry 13 is nan"),
    ],
)
def test_a_bad_start_is_refused(start, message):
    with pytest.raises(asyncsim.InputError, match=message):
        built(LASSO | {"intercept": True}).starting_at(start)
