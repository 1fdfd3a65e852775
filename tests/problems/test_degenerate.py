"""Data that is legal but awkward, with default settings on eight cores."""

import numpy as np
import pytest
from scipy import sparse

import asyncsim
from asyncsim.foundations import limits
from tests.support.transcription import regression_data, soft

A, B = regression_data()
ONES = np.ones((len(B), 1))
ZEROING_LAM = np.abs(A.T @ B).max() / len(B)

CASES = {
    "empty columns": (np.hstack([0 * ONES, A, 0 * ONES]), B, 0.05),
    "constant columns": (np.hstack([ONES, A, 7 * ONES]), B, 0.05),
    "duplicate columns": (np.hstack([A[:, :2]] * 10), B, 0.05),
    "empty rows": (A * (np.arange(len(B)) % 3 > 0)[:, None], B, 0.05),
    "nothing but zeros": (0 * A, B, 0.05),
    "zero targets": (A, 0 * B, 0.05),
    "one sample": (A[:1], B[:1], 0.05),
    "one feature": (A[:, :1], B, 0.05),
    "one number": (A[:1, :1], B[:1], 0.01),
    "lam = 0": (A, B, 0.0),
    "lam = 0 with too few samples": (A[:5], B[:5], 0.0),
    "lam above the value that zeroes x": (A, B, 1.01 * ZEROING_LAM),
    "huge features": (1e8 * A, B, 1e8 * 0.05),
    "tiny features": (1e-8 * A, B, 1e-8 * 0.05),
}
UNEVEN = (A * np.logspace(-6, 6, 12), B, 1e-8)


def least_objective(matrix, targets, lam):
    """By cyclic coordinate descent in NumPy."""
    x, residual, squares = np.zeros(matrix.shape[1]), targets.copy(), (matrix**2).sum(axis=0)
    for i in np.tile(np.flatnonzero(squares), 300):
        column = matrix[:, i]
        new = soft(x[i] + column @ residual / squares[i], lam * len(targets) / squares[i])
        residual -= (new - x[i]) * column
        x[i] = new
    return 0.5 * np.mean(residual**2) + lam * np.abs(x).sum()


def solve(matrix, targets, lam, solver, **keys):
    problem = {"kind": "lasso", "data": (matrix, targets), "lam": lam} | keys
    stop = {} if solver == "hogwild" else {"updates": 100_000}  # it needs all its usual budget
    return asyncsim.run(problem=problem, solver=solver, machine={"cores": 8}, stop=stop)


@pytest.mark.parametrize("case", CASES)
def test_every_solver_reaches_the_optimum(case):
    matrix, targets, lam = CASES[case]
    least, first = least_objective(matrix, targets, lam), 0.5 * np.mean(targets**2)
    for solver in ("asyflexa", "asyspcd", "arock", "hogwild"):
        accuracy = 1e-2 if solver == "hogwild" else 1e-9
        result = solve(sparse.csr_array(matrix), targets, lam, solver, form="gram")
        assert result.objective == pytest.approx(least, abs=accuracy * first), solver
    result = solve(sparse.csr_array(matrix), targets, lam, "asyspcd", form="residual")
    assert result.objective == pytest.approx(least, abs=1e-9 * first)


@pytest.mark.parametrize("solver", ["asyflexa", "asyspcd", "arock"])
def test_features_on_scales_twelve_orders_apart(solver):
    assert solve(*UNEVEN, solver).objective == pytest.approx(least_objective(*UNEVEN), rel=1e-6)


@pytest.mark.parametrize("solver", ["asyflexa", "asyspcd", "arock"])
def test_x_is_exactly_zero_where_nothing_pulls_on_it(solver):
    assert not solve(*CASES["lam above the value that zeroes x"], solver).x.any()
    assert solve(A, B, 0.99 * ZEROING_LAM, solver).x.any()
    assert not solve(*CASES["empty columns"], solver).x[[0, -1]].any()


@pytest.mark.parametrize("container", [np.array, sparse.csr_array])
@pytest.mark.parametrize("case", ["empty columns", "constant columns", "one sample"])
def test_standardizing_divides_by_no_zero(case, container):
    matrix, targets, lam = CASES[case]
    result = solve(container(matrix), targets, lam, "asyspcd", standardize=True, intercept=True)
    assert result.stationarity < 1e-9


@pytest.mark.parametrize(
    "case", ["empty columns", "duplicate columns", "empty rows", "one feature"]
)
def test_logistic_regression_converges_too(case):
    matrix, targets, lam = CASES[case]
    result = solve(sparse.csr_array(matrix), targets > 1, lam, "asyflexa", kind="logistic")
    assert result.stationarity < 1e-7


def test_values_too_large_to_compute_with_are_refused():
    with pytest.raises(asyncsim.InputError, match=r"problem\.data: a feature .*e\+200; rescale"):
        solve(1e200 * A, B, 0.05, "asyspcd")


def test_a_gram_matrix_that_cannot_fit_is_refused_and_never_chosen(monkeypatch):
    monkeypatch.setattr(limits, "memory", lambda: 2**30)
    wide = sparse.eye_array(3, 50_000, format="csr")
    with pytest.raises(asyncsim.InputError, match=r'50,000 features needs 18\.6 GiB.*"residual"'):
        solve(wide, np.ones(3), 0.05, "asyspcd", form="gram")
    assert solve(wide, np.ones(3), 0.05, "asyspcd").status == "budget"
    generated = {"kind": "lasso", "generator": {"name": "sparse", "features": 50_000}}
    with pytest.raises(asyncsim.InputError, match="Gram matrix"):
        asyncsim.run(problem=generated | {"form": "gram"})
