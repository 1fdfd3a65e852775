"""A linear model: weight · Σ loss(a_kᵀx, b_k), plus a penalty on each block of x."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Self

import numpy as np

from asyncsim.data import Dataset
from asyncsim.foundations import limits
from asyncsim.foundations.arrays import Floats, Matrix, aligned
from asyncsim.jit import Struct, entry
from asyncsim.problems.forms.composite import (
    Composite,
    diagonal_block_norms,
    gram_workload,
    largest_eigenvalue,
)
from asyncsim.problems.losses import Loss, Squared, total_and_slopes
from asyncsim.problems.scaling import Offsets, Scaling
from asyncsim.problems.views.blocks import Blocks, fused
from asyncsim.problems.views.matrices import Vectors, rows_of, squared_norms, to_dense
from asyncsim.problems.views.oracle import Sampling
from asyncsim.problems.views.smooth import Gram, Predictions, Residual, Smooth
from asyncsim.timing.workload import Workload

GRAM_FEATURES = 1000  # beyond this, forming AᵀA usually takes longer than solving
CANCELLED = 1e-8  # from a Gram matrix, a loss below this share of f(0) has lost half its digits
SLOPE_COST = 30.0  # of a loss's slope, in dense multiply-adds
COLUMN_SLOPE_COST = 0.8  # for each byte of a column, along which slopes are vectorised
PENALTY_SLOPE_COST = 10.0  # in dense multiply-adds


@dataclass(frozen=True, eq=False)
class Scores:
    """How well x predicts samples that were held out of training."""

    data: Dataset
    loss: Loss
    scaling: Scaling | None = None
    """The training set's."""

    def of(self, coefficients: Floats, intercept: float) -> dict[str, float]:
        """Columns of the history: the mean loss and, for two classes, the share that is right."""
        data, scaling = self.data, self.scaling
        z = scaling.predict(data.matrix, coefficients) if scaling else data.matrix @ coefficients
        z += intercept
        right = data.target * z > 0
        _losses(self.loss, z, data.target)
        row = {"held_out_loss": z} | ({"accuracy": right} if self.loss.labels else {})
        return {name: float(np.average(each, weights=data.weights)) for name, each in row.items()}


@entry
def _losses(loss: Loss, predictions: Floats, targets: Floats) -> None:
    """Each prediction is overwritten with its loss."""
    for k in range(len(predictions)):
        predictions[k] = loss.value(predictions[k], targets[k])


class Samples(Struct):
    """A `LinearModel` as a kernel sees it, one sample at a time.

    Take it from `problem.samples`, and keep it in a field of your `Kernel`. The objective's smooth
    part is the mean over the samples k of f_k(x) = scale · loss(a_kᵀx, b_k). Give the `Workload` an
    entry for each sample, so that `job.block` is a sample's number.

    Attributes
    ----------
    rows : object
        The rows a_k, whether dense or sparse. Row k has `rows.stored(k)` entries, and entry j is
        `rows.entry(k, j)` at the coordinate `rows.place(k, j)`.
        `rows.add_to(memory, first, k, scale)` adds a multiple of the row to the state from the cell
        `first` on, and `rows.add_part(array, 0, k, scale)` adds it to an array of your own.
    targets : numpy.ndarray
        The targets b_k.
    loss : Loss
        The loss of one prediction.
    scale : float
        The factor on each sample's loss.
    blocks : object
        The blocks of x with their penalty, as in `Coordinates`.

    Examples
    --------
    This is stochastic gradient descent, which here finds the line through two points.

    >>> import numpy as np
    >>> import asyncsim
    >>> class Steps(asyncsim.Kernel):
    ...     samples: asyncsim.Samples
    ...
    ...     def compute(self, state, job):
    ...         job.proposal[0] = self.samples.slope(state, job.block)
    ...
    ...     def commit(self, memory, job):
    ...         self.samples.rows.add_to(memory, 0, job.block, -0.25 * job.proposal[0])
    >>> class SGD(asyncsim.Solver):
    ...     def program(self, problem, context):
    ...         workload = asyncsim.Workload(work=np.ones(len(problem.targets)))
    ...         return asyncsim.Program(Steps(problem.samples), problem.start.copy(), workload, 1)
    >>> line = asyncsim.Lasso(data=(np.array([[1.0], [2.0]]), np.array([3.0, 6.0])), lam=0)
    >>> with asyncsim.uncompiled():
    ...     asyncsim.run(problem=line, solver=SGD(), stop={"updates": 20}).x
    array([3.])
    """

    rows: Vectors
    targets: Floats
    loss: Loss
    scale: float
    blocks: Blocks

    def slope(self, x: Floats, sample: int) -> float:
        """Evaluate one sample's gradient, which is a multiple of its row.

        Parameters
        ----------
        x : numpy.ndarray
            The point, or a state that begins with it.
        sample : int
            The sample's number k.

        Returns
        -------
        float
            The number by which to multiply row k to get ∇f_k(x).
        """
        return self.scale * self.loss.slope(self.rows.dot(sample, x), self.targets[sample])


class LinearModel(Composite):
    """A loaded problem that is a sum of losses over samples, as a compiled solver is given it.

    The objective is weight · Σ loss(a_kᵀx, b_k) plus a penalty on each block of x, with any sample
    weights folded in. It has all that a `Composite` has, and can also be taken one sample at a
    time. You do not make one: a `Solver` that sets `takes = LinearModel` receives one in its
    `program`.

    Attributes
    ----------
    targets : numpy.ndarray
        The target b_k of each sample.

    Examples
    --------
    >>> import asyncsim
    >>> class Idle(asyncsim.Kernel):
    ...     def compute(self, state, job): ...
    ...     def commit(self, memory, job): ...
    >>> class Curious(asyncsim.Solver):
    ...     takes = asyncsim.LinearModel
    ...
    ...     def program(self, problem, context):
    ...         print(len(problem.sample_lipschitz), "samples of", problem.size, "coordinates")
    ...         return asyncsim.Program(Idle(), problem.state(), problem.workload, 1)
    >>> with asyncsim.uncompiled():
    ...     result = asyncsim.run("diabetes-lasso", solver=Curious(), stop={"updates": 1})
    442 samples of 11 coordinates
    """

    offsets: Offsets | None = None
    held_out: Scores | None = None
    sampling = Sampling()

    def __init__(
        self,
        matrix: Matrix,
        targets: Floats,
        loss: Loss,
        blocks: Blocks,
        *,
        weight: float,
        form: str = "auto",
        truth: Floats | None = None,
    ) -> None:
        self.matrix, self.targets, self.loss, self.blocks = matrix, targets, loss, blocks
        self.weight, self.truth = weight, truth
        self.start = self.feasible(np.zeros(matrix.shape[1]))
        self.uses_gram = type(loss) is Squared and (
            form == "gram" or (form == "auto" and self._gram_pays)
        )

    def share_matrices(self, other: "LinearModel") -> None:
        """Take what a model of the same data has made from it already."""
        made = vars(other)
        vars(self).update({name: made[name] for name in ("gram", "columns") if name in made})

    def to_user(self, x: Floats) -> Floats:
        return self.offsets.to_user(x) if self.offsets else x

    def from_user(self, x: Floats) -> Floats:
        return self.offsets.from_user(x) if self.offsets else x

    def starting_at(self, x: Floats) -> Self:
        if self.uses_gram:
            _ = self.gram  # made before the copy, so that every start shares it
        return super().starting_at(x)

    @property
    def _gram_pays(self) -> bool:
        """Whether AᵀA is small, and its rows are not much longer than A's columns."""
        stored = self.matrix.size  # of a sparse matrix, the nonzeros
        return self.size <= GRAM_FEATURES and self.size**2 <= 8 * stored

    @cached_property
    def gram(self) -> Gram:
        require_gram_memory(self.size)
        hessian = aligned(self.size, self.size)
        if isinstance(self.matrix, np.ndarray):
            np.matmul(self.matrix.T, self.matrix, out=hessian)
        else:
            (self.matrix.T @ self.matrix).toarray(out=hessian)
        hessian *= self.weight
        constant = 0.5 * self.weight * float(self.targets @ self.targets)
        return Gram(hessian, self.weight * (self.matrix.T @ self.targets), constant)

    @cached_property
    def columns(self) -> Vectors:
        return rows_of(self.matrix.T)

    @cached_property
    def samples(self) -> Samples:
        """The problem in compiled form, as `Samples`, for a kernel that takes single samples."""
        scale = self.weight * len(self.targets)
        return Samples(rows_of(self.matrix), self.targets, self.loss, scale, self.blocks)

    @cached_property
    def sample_lipschitz(self) -> Floats:
        """The Lipschitz constant of each sample's gradient, without the penalty."""
        return (
            self.weight * len(self.targets) * self.loss.curvature() * squared_norms(self.matrix, 1)
        )

    def value_and_gradient(self, x: Floats) -> tuple[float, Floats]:
        if self.uses_gram:
            gram = self.gram
            gradient = gram.hessian @ x - gram.linear
            value = gram.constant + 0.5 * float(x @ (gradient - gram.linear))
            if value < CANCELLED * gram.constant:
                residual = self.matrix @ x - self.targets
                value = 0.5 * self.weight * float(residual @ residual)
            return value, gradient
        slopes = self.matrix @ x
        total = total_and_slopes(self.loss, slopes, self.targets)
        return self.weight * total, self.matrix.T @ (self.weight * slopes)

    def measure(self, x: Floats) -> dict[str, float]:
        return super().measure(x) | self.errors(x)

    def errors(self, x: Floats) -> dict[str, float]:
        """Against the signal and the held-out samples, where there are any."""
        row = {}
        if self.truth is not None:
            error = x[: len(self.truth)] - self.truth
            row["nmse"] = float(error @ error) / (float(self.truth @ self.truth) or 1.0)
        if self.held_out:
            coefficients, intercept = np.split(self.to_user(x), [self.blocks.penalised])
            row |= self.held_out.of(coefficients, intercept.sum())
        return row

    def bound_hessian(self, v: Floats) -> Floats:
        if self.uses_gram:
            return self.gram.hessian @ v
        return self.weight * self.loss.curvature() * (self.matrix.T @ (self.matrix @ v))

    def _block_curvatures(self) -> Floats:
        if self.uses_gram:
            return diagonal_block_norms(self.gram.hessian, self.blocks)
        return self.weight * self.loss.curvature() * squared_block_norms(self.matrix, self.blocks)

    def diagonal_blocks(self) -> Iterator[Floats]:
        scale = self.weight * self.loss.curvature()
        parts = _column_blocks(self.matrix, self.blocks)
        return (scale * to_dense(part.T @ part) for part in parts)

    def _smooth(self) -> tuple[Smooth, Floats, Workload]:
        if self.uses_gram:
            return self.gram, self.start, gram_workload(self.size)
        work, traffic, lines = self.columns.costs()
        maintained = self.matrix @ self.start if self.start.any() else np.zeros(len(self.targets))
        smooth: Smooth
        if type(self.loss) is Squared:
            smooth = Residual(self.columns, self.size, self.weight)
            maintained -= self.targets
        else:
            smooth = Predictions(self.columns, self.size, self.weight, self.loss, self.targets)
            work = work + COLUMN_SLOPE_COST * traffic
        state = np.concatenate([self.start, maintained])
        pattern = self.columns.pattern()
        return smooth, state, Workload(work + 1, traffic, lines + 1, lines + 1, pattern=pattern)


def require_gram_memory(size: int) -> None:
    what = f"a Gram matrix of {size:,} features"
    limits.require_memory(8 * size**2, what, 'set form = "residual"')


def squared_spectral_norm(matrix: Matrix) -> float:
    if matrix.shape[1] <= 200:
        return float(np.linalg.eigvalsh(to_dense(matrix.T @ matrix))[-1])
    return largest_eigenvalue(lambda v: matrix.T @ (matrix @ v), matrix.shape[1])


def squared_block_norms(matrix: Matrix, blocks: Blocks) -> Floats:
    """‖A_b‖², the spectral norm of each block's columns."""
    if len(blocks.bounds) == matrix.shape[1] + 1:
        return squared_norms(matrix, 0)
    return np.array([squared_spectral_norm(part) for part in _column_blocks(matrix, blocks)])


def _column_blocks(matrix: Matrix, blocks: Blocks) -> Iterator[Matrix]:
    matrix = matrix if isinstance(matrix, np.ndarray) else matrix.tocsc()
    return (matrix[:, a:b] for a, b in pairwise(blocks.bounds))


class Terms(Struct):
    """The model as a mean of terms f_i, each of which carries the penalty's smooth part."""

    samples: Samples
    width: int  # samples in a term: one, or all

    def gradient(self, term: int, x: Floats, out: Floats) -> None:
        self.penalty_gradient(x, out)
        for sample in range(term * self.width, (term + 1) * self.width):
            slope = self.samples.slope(x, sample)
            self.samples.rows.add_part(out, 0, sample, slope / self.width)

    def penalty_gradient(self, x: Floats, out: Floats) -> None:
        blocks = self.samples.blocks
        for j in range(blocks.penalised):
            out[j] = blocks.penalty.slope(x[j])
        for j in range(blocks.penalised, len(out)):
            out[j] = 0.0


def terms_of(problem: LinearModel, width: int = 1) -> Terms:
    return Terms(problem.samples.replace(blocks=fused(problem.blocks)), width)


def term_lipschitz(problem: LinearModel) -> float:
    """A Lipschitz constant of every single sample's ∇f_i."""
    return float(problem.sample_lipschitz.max()) + problem.blocks.penalty.curvature() or 1.0


def penalty_work(problem: LinearModel) -> float:
    """Of `penalty_gradient`."""
    return problem.size * (PENALTY_SLOPE_COST if problem.blocks.penalty.curvature() else 1.0)
