"""Centring and scaling of columns: the user's `standardize`, and the offsets hidden from solvers.

Every mean is weighted by the samples' weights, which here are positive and average 1.
"""

from dataclasses import dataclass

import numpy as np

from asyncsim.foundations.arrays import Floats, Ints, Matrix
from asyncsim.problems.views.matrices import scaled, squared_norms, to_dense

EPSILON = float(np.finfo(float).eps)
ROUNDING = 100 * EPSILON  # a column that varies by a smaller share of its mean is constant
HARMFUL = 100.0  # the factor by which offsets may worsen the condition number, and be left alone
FAR = 4.0  # targets are offset if their median is this many times their spread


@dataclass(frozen=True, eq=False)
class Scaling:
    """A feature a becomes (a − centre) · scale."""

    centres: Floats
    scales: Floats

    def predict(self, matrix: Matrix, coefficients: Floats) -> Floats:
        """For rows that have not been scaled, which can thus stay sparse."""
        unscaled = coefficients * self.scales
        return matrix @ unscaled - self.centres @ unscaled


@dataclass(frozen=True, eq=False)
class Offsets:
    """What was subtracted from the columns and the targets. Only the intercept feels it."""

    means: Floats
    level: float

    def to_user(self, x: Floats) -> Floats:
        return np.append(x[:-1], x[-1] + (self.level - self.means @ x[:-1]))

    def from_user(self, x: Floats) -> Floats:
        return np.append(x[:-1], x[-1] - (self.level - self.means @ x[:-1]))


def standardized(matrix: Matrix, weights: Floats | None, *, centre: bool) -> tuple[Matrix, Scaling]:
    """With a mean square of 1 in each column. One that centring leaves constant becomes zero."""
    centres = np.zeros(matrix.shape[1])
    if centre:  # constant as scikit-learn's StandardScaler judges
        matrix, centres = _centred(matrix, weights, tolerance=matrix.shape[0] * EPSILON)
    norms = np.sqrt(_mean_squares(matrix, weights))
    scales = np.divide(1.0, norms, out=np.zeros_like(norms), where=norms > 0)
    return scaled(matrix, scales), Scaling(centres, scales)


def offset_columns(matrix: Matrix, weights: Floats | None) -> Ints:
    """Those whose mean exceeds their deviation. Most of such a column is nonzero."""
    return np.flatnonzero(2 * _means(matrix, weights) ** 2 > _mean_squares(matrix, weights))


def without_offsets(matrix: Matrix, weights: Floats | None) -> tuple[Matrix, Floats]:
    """The matrix with its offset columns centred, if they do harm, and the means taken from it.

    Beside an intercept they multiply the condition number by about Σ (mean / deviation)².
    """
    chosen, means = offset_columns(matrix, weights), np.zeros(matrix.shape[1])
    columns, taken = _centred(to_dense(matrix[:, chosen]), weights, tolerance=ROUNDING)
    with np.errstate(divide="ignore"):
        if np.sum(taken**2 / _mean_squares(columns, weights)) <= HARMFUL:
            return matrix, means
    means[chosen] = taken
    return _with_columns(matrix, chosen, columns), means


def level_of(targets: Floats) -> float:
    """The median, if the targets lie far from zero, and otherwise 0. Outliers do not hide it."""
    low, median, high = np.quantile(targets, [0.1, 0.5, 0.9])
    return float(median) if abs(median) > FAR * (high - low) else 0.0


def _means(matrix: Matrix, weights: Floats | None) -> Floats:
    return (np.ones(matrix.shape[0]) if weights is None else weights) @ matrix / matrix.shape[0]


def _mean_squares(matrix: Matrix, weights: Floats | None) -> Floats:
    rows = matrix if weights is None else scaled(matrix, np.sqrt(weights)[:, None])
    return squared_norms(rows, 0) / matrix.shape[0]


def _centred(columns: Floats, weights: Floats | None, tolerance: float) -> tuple[Floats, Floats]:
    means = columns.mean(axis=0) if weights is None else _means(columns, weights)
    centred = columns - means
    # In a column that barely varies, the mean's own rounding would pass for variation.
    missed = _means(centred, weights)
    missed[missed**2 <= EPSILON * _mean_squares(centred, weights)] = 0.0
    centred -= missed
    centred[:, np.sqrt(_mean_squares(centred, weights)) <= tolerance * np.abs(means)] = 0.0
    return centred, means + missed


def _with_columns(matrix: Matrix, chosen: Ints, columns: Floats) -> Matrix:
    if isinstance(matrix, np.ndarray):
        matrix = matrix.copy("K")
        matrix[:, chosen] = columns
        return matrix
    from scipy import sparse

    others = np.setdiff1d(np.arange(matrix.shape[1]), chosen)
    joined = sparse.hstack([matrix[:, others], sparse.csr_array(columns)], format="csc")
    return joined[:, np.argsort(np.concatenate([others, chosen]))].tocsr()
