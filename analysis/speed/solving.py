"""Time to a relative error of 1e-6, from arrays in memory, beside scikit-learn and skglm.

Each contender is first tuned to the least effort that reaches the error, and then timed.
"""

import warnings
from collections.abc import Callable
from functools import partial
from importlib.util import find_spec
from itertools import count
from pathlib import Path
from time import perf_counter
from typing import Any

import numpy as np
from measuring import Options, Row, Rows, interleave, ratio_row, seconds_of
from sklearn.datasets import load_svmlight_file
from sklearn.linear_model import Lasso

import asyncsim

ERROR = 1e-6


class Contest:
    def __init__(self, matrix: Any, targets: np.ndarray, lam: float) -> None:
        self.matrix, self.targets, self.lam = matrix, targets, lam
        self.optimum = self.objective(self.fit(Lasso, 1e-8))
        self.startups: list[float] = []

    def objective(self, x: np.ndarray) -> float:
        return 0.5 * np.mean((self.matrix @ x - self.targets) ** 2) + self.lam * np.abs(x).sum()

    def fit(self, estimator: Any, tol: float) -> np.ndarray:
        model = estimator(self.lam, fit_intercept=False, tol=tol, max_iter=100_000)
        return model.fit(self.matrix, self.targets).coef_

    def library(self, estimator: Any) -> Callable[[], float]:
        tolerances = (10 ** (-k / 2) for k in count(2))
        tol = next(t for t in tolerances if self.reached(self.objective(self.fit(estimator, t))))
        return partial(seconds_of, partial(self.fit, estimator, tol))

    def reached(self, objective: Any) -> Any:
        return objective / self.optimum - 1 <= ERROR

    def solve(self, cores: int, passes: int, every: int) -> tuple[asyncsim.Result, float]:
        began = perf_counter()
        # A lam that differs in its last bits, so that no earlier run's set-up is reused.
        lam = self.lam * (1 + 1e-15 * len(self.startups))
        problem = asyncsim.Lasso(data=(self.matrix, self.targets), lam=lam)
        taking_in, size = perf_counter() - began, self.matrix.shape[1]
        result = asyncsim.run(
            problem=problem,
            engine="native",
            machine={"cores": cores},
            selection="cyclic",
            stop={"updates": passes * size},
            record={"every": every * size},
        )
        self.startups.append(result.overheads["startup"])
        return result, taking_in + result.overheads["setup"]

    def ours(self, cores: int, passes: int) -> float:
        """Races differ, so each run is timed to its own first measurement under the error."""
        result, setup = self.solve(cores, passes, every=max(passes // 50, 1))
        good = self.reached(result.history["objective"])
        return setup + result.history["time"][good.argmax()] if good.any() else np.inf

    def rows(self, name: str, passes: int, repeats: int) -> Rows:
        contenders = {
            "scikit-learn": self.library(Lasso),
            "one worker": partial(self.ours, 1, passes),
            "two workers": partial(self.ours, 2, passes),
        }
        if find_spec("skglm"):
            import skglm

            contenders["skglm"] = self.library(skglm.Lasso)
        times = interleave(repeats, **contenders)
        theirs = times.pop("scikit-learn")
        for who, seconds in times.items():
            detail = f"{np.median(seconds):.3g} s against {np.median(theirs):.3g} s"
            if who != "skglm":
                detail += f"; start-up {np.median(self.startups):.2g} s more"
            measure = f"Solve time against scikit-learn, {name}, {who}"
            most = 1.0 if who == "one worker" else None
            yield ratio_row(measure, seconds / theirs, detail, most=most)


def dense_contest() -> Contest:
    random = np.random.default_rng(0)
    matrix = np.asfortranarray(random.standard_normal((2000, 4000)))  # as all three prefer
    targets = matrix[:, :100] @ random.standard_normal(100) + 0.1 * random.standard_normal(2000)
    return Contest(matrix, targets, 0.01 * np.abs(matrix.T @ targets).max() / len(targets))


def sparse_contest(news20: Path) -> Contest:
    matrix, classes = load_svmlight_file(news20)
    matrix = matrix.tocsc()
    matrix.indices, matrix.indptr = matrix.indices.astype("i4"), matrix.indptr.astype("i4")
    return Contest(matrix, np.where(classes <= 10, 1.0, -1.0), 0.001)


def solve_dense(options: Options) -> Rows:
    yield from dense_contest().rows("dense", 12, options.repeats)


def solve_sparse(options: Options) -> Rows:
    if options.news20 is None:
        yield Row("Solve time on news20", "≤ 1", "not measured", None, "give --news20")
        return
    with warnings.catch_warnings(action="ignore"):
        yield from sparse_contest(options.news20).rows("news20", 1000, min(options.repeats, 3))
