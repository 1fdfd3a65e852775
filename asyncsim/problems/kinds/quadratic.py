"""A small quadratic given by its matrix: the problem for closed forms and for teaching."""

from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from asyncsim.foundations.arrays import Floats
from asyncsim.foundations.keys import Takes
from asyncsim.foundations.spec import NonNegative, Number, SettingError
from asyncsim.problems.base import ProblemSpec
from asyncsim.problems.forms.composite import Composite, diagonal_block_norms, gram_workload
from asyncsim.problems.keys.penalised import Penalised, overruled, part_source
from asyncsim.problems.views.blocks import Blocks
from asyncsim.problems.views.smooth import Gram, Smooth
from asyncsim.timing.workload import Workload

Vector = Annotated[tuple[Number, ...], Field(min_length=1)]


class QuadraticModel(Composite):
    def __init__(self, hessian: Floats, centre: Floats, start: Floats, blocks: Blocks) -> None:
        self.hessian, self.centre, self.blocks = hessian, centre, blocks
        self.start = self.feasible(start)

    def value_and_gradient(self, x: Floats) -> tuple[float, Floats]:
        gradient = self.hessian @ (x - self.centre)
        return 0.5 * float((x - self.centre) @ gradient), gradient

    def bound_hessian(self, v: Floats) -> Floats:
        return self.hessian @ v

    def _block_curvatures(self) -> Floats:
        return diagonal_block_norms(self.hessian, self.blocks)

    def _smooth(self) -> tuple[Smooth, Floats, Workload]:
        linear = self.hessian @ self.centre
        gram = Gram(self.hessian, linear, 0.5 * float(self.centre @ linear))
        return gram, self.start, gram_workload(self.size)


def _rows(value: object) -> object:
    return [[value]] if isinstance(value, int | float) else value


class Quadratic(Penalised, ProblemSpec):
    """½(x − centre)ᵀ hessian (x − centre), plus a penalty if `lam` is given.

    It is the problem for closed forms and for teaching, since its matrix is given outright.

    Examples
    --------
    >>> import asyncsim
    >>> problem = asyncsim.Quadratic(hessian=[[2, 1], [1, 2]], centre=[1, -1])
    >>> problem.hessian
    ((2.0, 1.0), (1.0, 2.0))
    """

    kind: Literal["quadratic"] = "quadratic"
    hessian: Annotated[
        tuple[Vector, ...],
        BeforeValidator(_rows),
        Field(min_length=1),
        Takes("float or list of rows"),
    ] = ((1.0,),)
    """The quadratic's matrix, which must be symmetric and positive semidefinite. A number stands
    for a matrix of one entry.
    """
    centre: Vector | None = None
    """The point at which the quadratic is least. By default it is all ones."""
    start: Vector | None = None
    """The first x. By default it is zero."""
    lam: NonNegative | None = None
    """The weight of the penalty. By default it is 0."""

    if TYPE_CHECKING:  # keys are given in looser types than they are kept in

        def __init__(self, **keys: Any) -> None: ...

    @model_validator(mode="after")
    def _well_formed(self) -> Self:
        size = len(self.hessian)
        if any(len(row) != size for row in self.hessian):
            raise SettingError("hessian", f"it has {size} rows; give each as many entries")
        hessian = np.array(self.hessian)
        least, largest = np.linalg.eigvalsh(hessian)[0], np.abs(hessian).max()
        symmetric = np.allclose(hessian, hessian.T, atol=1e-8 * min(largest, 1.0))
        if not symmetric or least < -1e-12 * largest:
            raise SettingError("hessian", "make it symmetric and positive semidefinite")
        for key in ("centre", "start"):
            if (vector := getattr(self, key)) and len(vector) != size:
                raise SettingError(key, f"it has {len(vector)} entries; give {size}")
        return self

    def identity(self, seed: int) -> str:
        return f"{self.model_dump_json()} {part_source(self.penalty)}"

    def build(self, seed: int) -> QuadraticModel:
        size = len(self.hessian)
        model = QuadraticModel(
            np.array(self.hessian),
            np.array(self.centre or np.ones(size)),
            np.zeros(size),
            self.make_blocks(size, self.lam or 0.0),
        )
        model.notes = tuple(overruled(self, model.blocks))
        # Without lam a built-in penalty is zero. A plug-in may have a weight of its own.
        vanishes = self.lam is None and len(self.penalty) == 1 and not part_source(self.penalty)
        if vanishes and (self.lower, self.upper) == (None, None):
            model.optimum = 0.0
        return model.starting_at(np.array(self.start)) if self.start else model
