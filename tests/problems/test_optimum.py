"""Reference optima and their certificates, against independent answers."""

import numpy as np
import pytest
from scipy import optimize, sparse
from sklearn.linear_model import ElasticNet, LogisticRegression

import asyncsim
import asyncsim.problems.optimum
from asyncsim.problems.optimum import convex_model, search


def data(seed=0, shape=(40, 6)):
    random = np.random.default_rng(seed)
    matrix = random.standard_normal(shape)
    return matrix, matrix @ random.standard_normal(shape[1]) + random.standard_normal(shape[0])


def solved(spec):
    problem = spec.build(0)
    return search(problem, problem.start)


@pytest.mark.parametrize("factored", [True, False])
@pytest.mark.parametrize("l2", [0.0, 0.3])
def test_the_elastic_net_with_an_intercept_is_scikit_learns(l2, factored, monkeypatch):
    monkeypatch.setattr(asyncsim.problems.optimum, "FACTORED_WORK", np.inf if factored else 0)
    A, b = data()
    fit = ElasticNet(alpha=0.2 + l2, l1_ratio=0.2 / (0.2 + l2), tol=1e-14).fit(A, b)
    w = fit.coef_
    right = np.mean((fit.predict(A) - b) ** 2) / 2 + 0.2 * abs(w).sum() + l2 / 2 * w @ w
    penalty = {"name": "elastic-net", "l2": l2}
    found = solved(asyncsim.Lasso(data=(A, b), lam=0.2, penalty=penalty, intercept=True))
    assert found.value == pytest.approx(right, rel=1e-12)
    assert found.doubt < 1e-12


def test_logistic_regression_without_a_penalty_is_scikit_learns():
    A, b = data(shape=(200, 3))
    fit = LogisticRegression(C=1e20, solver="newton-cholesky", tol=1e-12).fit(A, b > 0)
    right = np.logaddexp(0, -np.sign(b) * fit.decision_function(A)).mean()
    found = solved(asyncsim.Logistic(data=(A, np.sign(b)), lam=0, intercept=True))
    assert found.value == pytest.approx(right, rel=1e-12)
    assert found.doubt < 1e-12


@pytest.mark.parametrize("kind", [asyncsim.Lasso, asyncsim.Logistic])
def test_whole_weights_are_repeated_rows(kind):
    (A, b), counts = data(), np.arange(40) % 4
    b = np.sign(b) if kind is asyncsim.Logistic else b
    keys = {"lam": 0.02, "intercept": True}
    repeated = solved(kind(data=(A.repeat(counts, axis=0), b.repeat(counts)), **keys))
    weighted = solved(kind(data=(A, b), weights=counts, **keys))
    assert weighted.value == pytest.approx(repeated.value, rel=1e-12)
    assert weighted.doubt < 1e-12


@pytest.mark.parametrize(("lower", "upper"), [(0, None), (-0.3, 0.2), (None, -0.1)])
def test_a_box_gives_scipys_bounded_least_squares(lower, upper):
    A, b = data()
    box = (-np.inf if lower is None else lower, upper or np.inf)
    right = optimize.lsq_linear(A, b, box, method="bvls").cost / len(b)
    found = solved(asyncsim.Lasso(data=(sparse.csr_array(A), b), lam=0, lower=lower, upper=upper))
    assert found.value == pytest.approx(right, rel=1e-12)
    assert found.doubt < 1e-12


def test_a_group_lasso_on_the_identity_shrinks_each_group():
    spec = asyncsim.Quadratic(
        hessian=np.eye(4).tolist(),
        centre=[3, 4, 0.3, 0.4],
        lam=1,
        penalty="group-lasso",
        block_size=2,
    )
    found = solved(spec)
    assert found.x == pytest.approx([2.4, 3.2, 0, 0], abs=1e-9)
    assert found.lower <= 0.5 + 4 + 0.125 <= found.lower + 1e-12


def test_powers_of_the_year_do_not_mislead_it():
    years, b = np.linspace(1990, 2020, 40), data()[1]
    right = np.linalg.lstsq(np.vander(years - 2005, 3), b)[1][0] / 80
    found = solved(asyncsim.Lasso(data=(np.vander(years, 3), b), lam=0, form="residual"))
    assert found.value == pytest.approx(right, rel=1e-9)
    assert found.certain


@pytest.mark.parametrize("seed", range(12))
def test_no_dual_bound_is_above_any_objective(seed):
    random = np.random.default_rng(seed)
    A, b = data(seed, (12, int(random.choice([3, 20]))))
    A *= 10.0 ** random.integers(-3, 4, A.shape[1])
    keys = [{}, {"lower": 0.1}, {"lower": -1, "upper": 2}, {"intercept": True}][seed % 4]
    kind, b = (asyncsim.Logistic, np.sign(b)) if seed % 3 else (asyncsim.Lasso, b)
    problem = kind(data=(A, b), lam=0.05, **keys).build(0)
    found, model = search(problem, problem.start), convex_model(problem)
    assert found.certain
    assert found.value == pytest.approx(problem.objective(found.x), rel=1e-9)
    for size in (1e-9, 1e-5, 1e-2, 1):
        x = problem.feasible(found.x + size * random.standard_normal(len(found.x)))
        assert model.dual_bound(x, problem.matrix @ x) <= found.value * (1 + 1e-12)
        assert found.lower <= model.objective(x)
