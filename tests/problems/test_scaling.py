"""Columns and targets in everyday units, and `standardize`, against scikit-learn."""

import numpy as np
import pytest
from scipy import sparse
from sklearn.linear_model import Lasso, LogisticRegression
from sklearn.preprocessing import StandardScaler

import asyncsim
from asyncsim.foundations.spec import BUILT_IN
from asyncsim.problems import PROBLEMS
from tests.support.transcription import regression_data

A, B = regression_data()
OFFSETS = np.array([2020, 101_325, -273, 1.7e9, *[0] * 8])
UNITS = np.array([2, 500, 5, 1000, *[1] * 8])
RAW = A * UNITS + OFFSETS
CONTAINERS = pytest.mark.parametrize("container", [np.array, sparse.csr_array])


def table(matrix, targets, **keys):
    return {"kind": "lasso", "data": (matrix, targets), "lam": 0.05, "intercept": True} | keys


def built(*data, **keys):
    return PROBLEMS.parse(table(*data, **keys)).build(0)


def solve(*data, **keys):
    return asyncsim.run(problem=table(*data, **keys), stop={"updates": 20_000})


def lasso(matrix, targets, **keys):
    fitted = Lasso(0.05, tol=1e-14, max_iter=10**5, **keys).fit(matrix, targets)
    return np.append(fitted.coef_, fitted.intercept_)


@CONTAINERS
@pytest.mark.parametrize("level", [0, 1e9])
def test_years_and_pascals_reach_scikit_learns_answer(container, level):
    result, theirs = solve(container(RAW), B + level), lasso(RAW, B + level)
    np.testing.assert_allclose(result.x, theirs, rtol=1e-6)
    residual = (RAW - RAW.mean(axis=0)) @ theirs[:-1] - (B - B.mean())
    least = 0.5 * np.mean(residual**2) + 0.05 * np.abs(theirs[:-1]).sum()
    assert result.objective == pytest.approx(least, rel=1e-6)
    assert result.stationarity < 1e-9 and not result.notes


def test_logistic_regression_on_years_and_pascals():
    ridge = {"kind": "logistic", "lam": 0, "penalty": {"name": "elastic-net", "l2": 0.1}}
    x = solve(sparse.csr_array(RAW), np.median(B) < B, **ridge).x
    theirs = LogisticRegression(C=1 / (0.1 * len(B)), tol=1e-12, solver="newton-cholesky")
    theirs.fit(RAW - OFFSETS, np.median(B) < B)
    np.testing.assert_allclose(x[:-1], theirs.coef_[0], rtol=1e-6)
    np.testing.assert_allclose(RAW @ x[:-1] + x[-1], theirs.decision_function(RAW - OFFSETS), 1e-5)


@pytest.mark.parametrize("seed", range(5))
def test_centring_is_an_exact_change_of_variables(seed):
    random = np.random.default_rng(seed)
    matrix = A + random.choice([0, 50, -3000], 12)
    targets, x = B + random.choice([0, 1e4]), random.standard_normal(13)
    problem = built(sparse.csr_array(matrix) if seed % 2 else matrix, targets).starting_at(x)
    plain = 0.5 * np.mean((matrix @ x[:-1] + x[-1] - targets) ** 2) + 0.05 * np.abs(x[:-1]).sum()
    assert problem.offsets and problem.objective(problem.start) == pytest.approx(plain, rel=1e-10)
    np.testing.assert_allclose(problem.to_user(problem.start), x, atol=1e-10)


def test_only_harmful_offsets_are_removed_and_sparse_columns_stay_sparse():
    assert built(A + 1, B + 5).offsets is None and built(RAW, B, intercept=False).offsets is None
    holes = sparse.csr_array(np.column_stack([RAW[:, 0], A * (A > 1)]))
    assert built(holes, B).matrix.nnz == holes.nnz + len(B)


@pytest.mark.full
def test_a_robust_loss_on_targets_far_from_zero():
    huber = str(BUILT_IN / "scenarios" / "plugins" / "huber.py")
    near, far = (solve(RAW, B + level, loss=huber).x for level in (0, 1e6))
    rounding = np.spacing(1e6)  # of the far targets themselves
    np.testing.assert_allclose(far, [*near[:-1], near[-1] + 1e6], rtol=1e-6, atol=rounding)


def test_a_close_fit_keeps_its_objective_in_gram_form():
    signal = 1e8 * np.arange(1, 13)
    problem = built(A, A @ signal + B, lam=0, intercept=False, form="gram")
    assert problem.objective(signal) == pytest.approx(0.5 * np.mean(B**2), rel=1e-5)


@CONTAINERS
def test_scale_never_centres(container):
    result = solve(container(A + 5), B, standardize="scale", intercept=False)
    theirs = lasso((A + 5) / np.sqrt(np.mean((A + 5) ** 2, axis=0)), B, fit_intercept=False)
    np.testing.assert_allclose(result.x, theirs[:-1], atol=1e-8)
    assert not result.notes


def test_a_note_says_when_dense_and_sparse_data_would_differ():
    def notes(matrix, **keys):
        return " ".join(built(matrix, B, standardize=True, **keys).notes)

    assert "centred the features of this dense" in notes(A + 5, intercept=False)
    assert "without the centring" in notes(sparse.csr_array(A + 5))
    assert not notes(A + 5) and not notes(A - A.mean(axis=0), intercept=False)
    assert not notes(sparse.csr_array(A * (A > 1)), intercept=False)


@CONTAINERS
@pytest.mark.parametrize("standardize", [True, "scale", False])
@pytest.mark.parametrize("size", [1e-9, 1, 1e9])
def test_a_column_that_is_constant_up_to_rounding_gets_nothing(container, standardize, size):
    total = size * np.where(np.median(B) < B, 1, 1 - 2**-52)
    x = solve(container(np.column_stack([A, total])), B, standardize=standardize, lam=0).x
    assert x[-2] == 0


def test_a_column_that_varies_little_is_standardized_as_by_scikit_learn():
    matrix = A * 1e-9 + 1
    theirs = lasso(StandardScaler().fit_transform(matrix), B)
    np.testing.assert_allclose(solve(matrix, B, standardize=True).x, theirs, atol=1e-6)


def test_nmse_compares_in_the_standardized_units():
    generator = {"name": "lei-shanbhag", "samples": 50, "features": 10, "variances": [100]}
    problem = {"kind": "lasso", "generator": generator, "lam": 0, "standardize": "scale"}
    assert asyncsim.run(problem=problem, stop={"updates": 5000}).metrics["nmse"] < 1e-6
