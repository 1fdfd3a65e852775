"""Compressed sensing: minimise a smooth penalty subject to Ax = b, for a wide matrix A."""

import math
from dataclasses import replace
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from asyncsim.foundations import limits
from asyncsim.foundations.arrays import Floats, Ints, Matrix
from asyncsim.foundations.keys import Takes
from asyncsim.foundations.spec import Positive, SettingError
from asyncsim.problems.base import Problem
from asyncsim.problems.forms.coupled import Coupling, PenalisedBlock
from asyncsim.problems.generators import Generated
from asyncsim.problems.keys.held_out import Sourced
from asyncsim.problems.keys.penalised import Penalised, overruled, part_source
from asyncsim.problems.penalties import PENALTIES
from asyncsim.problems.views.blocks import penalty_and_residual
from asyncsim.problems.views.matrices import to_dense

SINGULAR = 1e10  # a condition number


class SensingModel(Problem):
    """Measured in the form (3.1), where the last block's matrix is the identity.

    Its stationarity is the norm of all the optimality conditions' residuals: the constraint's,
    and x − prox(x − ∇f(x) − Aᵀλ) at the multiplier λ = −∇f_m(x_m).
    """

    def __init__(self, coupling: Coupling, truth: Floats | None) -> None:
        self.coupling, self.truth = coupling, truth
        self.start = coupling.start[coupling.places]
        self._order = np.argsort(coupling.places)
        self._transposed = coupling.matrix.T

    def _begin_at(self, x: Floats) -> None:
        """The last block follows from the others, by the constraint."""
        self.coupling = replace(self.coupling, origin=x[self._order][: self.coupling.size])
        self.start = self.coupling.start[self.coupling.places]

    def measure(self, x: Floats) -> dict[str, float]:
        coupling = self.coupling
        free, last = np.split(x[self._order], [coupling.size])
        last_value, last_gradient = coupling.last_value_and_gradient(last)
        value, dual = penalty_and_residual(coupling.blocks, free, self._transposed @ -last_gradient)
        primal = float(np.linalg.norm(coupling.matrix @ free + last - coupling.rhs))
        row = {
            "objective": value + last_value,
            "stationarity": math.hypot(dual, primal),
            "infeasibility": primal * primal,
        }
        if self.truth is not None:
            row["nmse"] = float(np.sum((x - self.truth) ** 2) / np.sum(self.truth**2))
        return row


class Sensing(Penalised, Sourced):
    """Compressed sensing: the least penalty, by default smoothed SCAD, subject to Ax = b.

    Examples
    --------
    >>> import asyncsim
    >>> problem = {"kind": "sensing", "generator": "lan-yang-sensing"}
    >>> asyncsim.Scenario(problem=problem).problem.penalty
    {'name': 'scad'}
    """

    kind: Literal["sensing"] = "sensing"
    lam: Positive = 1.0
    """The weight of the penalty."""
    penalty: Annotated[
        dict[str, Any], BeforeValidator(PENALTIES.table), Takes("str, dict or Penalty")
    ] = Field({"name": "scad"})
    """The penalty to minimise, which must be smooth. It is `scad`, a table with that `name` and its
    keys, or a `Penalty` of your own.
    """

    @model_validator(mode="after")
    def _well_posed(self) -> Self:
        self._require_one_source('a file, or generator = "lan-yang-sensing"')
        if not PENALTIES.member(name := self.penalty["name"]).smooth:
            raise SettingError("penalty", f"= {name!r}: it must be smooth; use 'scad'")
        return self

    def identity(self, seed: int) -> str:
        return f"{super().identity(seed)} {part_source(self.penalty)}"

    def build(self, seed: int) -> SensingModel:
        data = self._load(seed)
        rows, columns = data.matrix.shape
        if columns <= rows:
            raise SettingError(
                "problem.kind",
                f"= 'sensing': A is {rows:,} × {columns:,}, and needs more columns than rows; "
                "use 'lasso' for least squares",
            )
        limits.require_memory(24 * rows * columns, "inverting the last block", "use fewer rows")
        order = self._invertible_last(data.matrix)
        matrix, rhs = _normalised(data.matrix[:, order], data.targets)
        blocks = self.make_blocks(columns - rows, self.lam)
        last, origin = PenalisedBlock(blocks.penalty), np.zeros(columns - rows)
        coupling = Coupling(matrix, rhs, blocks, last, np.argsort(order), origin)
        model = SensingModel(coupling, data.truth)
        model.notes = (*data.notes, *overruled(self, blocks))
        if (self.lower, self.upper) != (None, None):
            model.notes += (f"The box does not hold the {rows:,} coordinates of the last block.",)
        return model

    def _load(self, seed: int) -> Generated:
        if self.generator:
            return self._generate(seed)
        data = self._read_unweighted(labels=False)
        return Generated(data.matrix, data.target, 1.0, self.lam, notes=data.notes)

    def _invertible_last(self, matrix: Matrix) -> Ints:
        """An order of the columns that ends in an invertible square: their own, if it does."""
        from scipy.linalg import qr

        rows, order = matrix.shape[0], np.arange(matrix.shape[1])
        if _invertible(matrix[:, order[-rows:]]):
            return order
        chosen = np.sort(qr(to_dense(matrix), mode="r", pivoting=True)[1][:rows])
        if not _invertible(matrix[:, chosen]):
            key = "problem.generator" if self.generator else "problem.data"
            raise SettingError(key, "the rows of A are linearly dependent; remove the spare ones")
        for key in ("lower", "upper", "groups"):
            if getattr(self, key) is not None:
                complaint = f"it needs the last {rows:,} columns of A to be invertible"
                raise SettingError(f"problem.{key}", f"{complaint}; reorder them, or remove it")
        return np.concatenate([np.setdiff1d(order, chosen), chosen])


def _invertible(square: Matrix) -> bool:
    return bool(np.linalg.cond(to_dense(square), 1) < SINGULAR)


def _normalised(matrix: Matrix, rhs: Floats) -> tuple[Matrix, Floats]:
    """A_m⁻¹[A_1 … A_{m−1}] and A_m⁻¹b. A sparse matrix stays so if A_m is diagonal."""
    free, last = matrix[:, : -len(rhs)], to_dense(matrix[:, -len(rhs) :])
    if not isinstance(free, np.ndarray) and np.count_nonzero(last) == len(rhs):
        from scipy.sparse import csr_array

        inverse = csr_array(np.linalg.inv(last))
        return (inverse @ free).tocsc(), inverse @ rhs
    return np.linalg.solve(last, to_dense(free)), np.linalg.solve(last, rhs).astype(np.float64)
