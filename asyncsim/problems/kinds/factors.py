"""Xu and Yin's problems whose x is a product of factors, each of them a block."""

from dataclasses import replace
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import model_validator

from asyncsim.data import Dataset
from asyncsim.foundations import limits, seeds
from asyncsim.foundations.arrays import Floats, Ints
from asyncsim.foundations.spec import Count, NonNegative, SettingError, one_of
from asyncsim.jit import Stream, compiled
from asyncsim.jit.vectors import dot
from asyncsim.problems.base import ProblemSpec
from asyncsim.problems.forms.linear import Scores
from asyncsim.problems.forms.sampled import Sampled
from asyncsim.problems.keys.held_out import HeldOut
from asyncsim.problems.keys.sharded import Sharded
from asyncsim.problems.losses import LogisticLoss, Squared, total_and_slopes
from asyncsim.problems.penalties import ElasticNet
from asyncsim.problems.views.blocks import Blocks, cut
from asyncsim.problems.views.designs import Batch, Written
from asyncsim.problems.views.matrices import to_dense


@compiled
def _dot_rows(matrix: Floats, vector: Floats, into: Floats) -> None:
    """into = M vector, for a flattened matrix M."""
    for row in range(len(into)):
        into[row] = dot(vector, matrix[row * len(vector) :])


@compiled
def _combine_rows(weights: Floats, matrix: Floats, into: Floats) -> None:
    """into = weightsᵀ M, likewise."""
    for k in range(len(into)):
        into[k] = 0.0
    for row in range(len(weights)):
        weight, values = weights[row], matrix[row * len(into) :]
        for k in range(len(into)):
            into[k] += weight * values[k]


class Bilinear(Written):
    """Sample ℓ predicts tr(UᵀX_ℓV) + b."""

    matrices: Floats  # each X_ℓ, flattened
    targets: Floats
    height: int
    rank: int

    def draw(self, batch: Batch, x: Floats, random: Stream) -> None:
        batch.choose(self.targets, random)

    def focus(self, batch: Batch, x: Floats, block: int) -> bool:
        height, width = self.height, self.matrices.shape[1] // self.height
        split, last = self.rank * height, self.length - 1
        for row in range(len(batch.samples)):
            matrix = self.matrices[int(batch.samples[row])]
            entries = batch.room[row * self.length : (row + 1) * self.length]
            for r in range(self.rank):
                u, v = r * height, split + r * width
                if block == 0:
                    _dot_rows(matrix, x[v : v + width], entries[u : u + height])
                else:
                    _combine_rows(x[u : u + height], matrix, entries[v : v + width])
            entries[last] = 1.0
            first, end = (0, split) if block == 0 else (split, last)
            batch.predictions[row] = dot(entries[first:end], x[first:]) + x[last]
        return True

    def costs(self) -> tuple[float, float, float]:
        cells = self.matrices.shape[1]
        return 2 * self.rank * cells, self.length, 2 * 8 * cells


class BilinearModel(Sampled):
    """Bilinear logistic regression on samples that are matrices: (59).

    x is Uᵀ, Vᵀ and the intercept. U is one block, and V with the intercept is the other.
    """

    def __init__(
        self, training: Dataset, held_out: Dataset | None, height: int, rank: int, start: Floats
    ) -> None:
        self.training, self.held_out, self.start = training, held_out, start
        self.count, self._rank, self._split = len(training.target), rank, rank * height
        self.design = Bilinear(len(start), training.matrix, training.target, height, rank)
        self.loss = LogisticLoss()
        bounds = np.array([0, self._split, len(start)])
        self.blocks = Blocks(bounds, ElasticNet(0.0, 0.0), len(start))

    def factors(self, x: Floats) -> tuple[Floats, Floats]:
        """Uᵀ and Vᵀ"""
        return x[: self._split].reshape(self._rank, -1), x[self._split : -1].reshape(self._rank, -1)

    def coefficients(self, x: Floats) -> Floats:
        """UVᵀ, flattened as the samples are."""
        u, v = self.factors(x)
        return (u.T @ v).ravel()

    def on_rows(self, x: Floats, rows: Ints | slice) -> tuple[float, Floats]:
        (u, v), matrices = self.factors(x), self.training.matrix[rows]
        slopes = matrices @ self.coefficients(x) + x[-1]
        total = total_and_slopes(self.loss, slopes, self.training.target[rows])
        back = (slopes @ matrices).reshape(u.shape[1], v.shape[1])
        gradient = np.concatenate([(v @ back.T).ravel(), (u @ back).ravel(), [slopes.sum()]])
        return total / len(slopes), gradient / len(slopes)

    def measure(self, x: Floats) -> dict[str, float]:
        row = super().measure(x)
        if self.held_out:
            row |= Scores(self.held_out, self.loss).of(self.coefficients(x), x[-1])
        return row


class BilinearLogistic(HeldOut):
    """Logistic regression whose matrix of weights has low rank. A row of data is one matrix.

    Examples
    --------
    >>> import asyncsim
    >>> problem = {"kind": "bilinear-logistic", "generator": "eeg-stand-in"}
    >>> asyncsim.Scenario(problem=problem).problem.rank
    1
    """

    kind: Literal["bilinear-logistic"] = "bilinear-logistic"
    channels: Count | None = None
    """The number of rows in each sample's matrix, which is flattened a row at a time. It is needed
    unless the generator has `channels`.
    """
    rank: Count = 1
    """The rank of the matrix of weights."""
    start: Annotated[str, one_of("scaled", "gaussian")] = "scaled"
    """How the factors start, since zero is a saddle point. `gaussian` makes them standard Gaussian,
    and `scaled` scales those so that predictions are about 1 in size.
    """

    @model_validator(mode="after")
    def _one_source(self) -> Self:
        self._require_one_source('a file, or generator = "eeg-stand-in"')
        if self._height is None:
            raise SettingError("channels", "missing; give the rows of each sample's matrix")
        return self

    @property
    def _height(self) -> int:
        return self.channels or getattr(self.generator, "channels", None)  # type: ignore[return-value]

    def identity(self, seed: int) -> str:
        return f"{super().identity(seed)} {seed}"  # which also decides the start

    def build(self, seed: int) -> BilinearModel:
        data = self._load(seed)
        (count, cells), height = data.matrix.shape, self._height
        if cells % height:
            complaint = f"= {height}: give a number that divides the {cells:,} values of a sample"
            raise SettingError("problem.channels", complaint)
        size = self.rank * (height + cells // height) + 1
        what = f"holding {count:,} dense matrices and their factors"
        limits.require_memory(8 * count * (2 * cells + size), what, "lower rank, or use fewer")
        training, held_out = self._hold_out(data, seed, labels=True)
        training = replace(training, matrix=np.ascontiguousarray(to_dense(training.matrix)))
        start = np.append(seeds.generator(seed, "start").standard_normal(size - 1), 0.0)
        if self.start == "scaled":
            typical = np.linalg.norm(training.matrix) * (self.rank / len(training.target)) ** 0.5
            start /= (typical or 1.0) ** 0.5
        model = BilinearModel(training, held_out, height, self.rank, start)
        model.sampling = self._sampling(training.target, training.classes, training.owners)
        model.notes = training.notes
        if (made := getattr(self.generator, "channels", height)) != height:
            model.notes += (
                f"problem.channels = {height} cuts up samples that were generated with {made} "
                "channels; set generator.channels alone.",
            )
        return model

    def _load(self, seed: int) -> Dataset:
        if self.generator is None:
            return self._read_unweighted(labels=True, owners=self._owner_column)
        return self._generate(seed).dataset(labels=True)


class Trilinear(Written):
    """Sample ℓ predicts ⟨G_ℓ, Σ_r u_r ∘ v_r ∘ w_r⟩. The room ends with space for one plane."""

    sensors: Floats  # each G_ℓ, flattened
    targets: Floats
    size: int

    def draw(self, batch: Batch, x: Floats, random: Stream) -> None:
        batch.choose(self.targets, random)

    def focus(self, batch: Batch, x: Floats, block: int) -> bool:
        size, width = self.size, self.length // 3
        plane = batch.room[len(batch.room) - size * size :]
        for row in range(len(batch.samples)):
            sensor = self.sensors[int(batch.samples[row])]
            first = row * self.length + block * width
            entries = batch.room[first : first + width]
            for r in range(0, width, size):
                u, v = x[r : r + size], x[width + r : width + r + size]
                w, into = x[2 * width + r : 2 * width + r + size], entries[r : r + size]
                if block == 0:
                    for j in range(size):
                        _combine_rows(v[j : j + 1], w, plane[j * size : (j + 1) * size])
                    _dot_rows(sensor, plane, into)
                else:
                    _combine_rows(u, sensor, plane)
                    if block == 1:
                        _dot_rows(plane, w, into)
                    else:
                        _combine_rows(v, plane, into)
            batch.predictions[row] = dot(entries, x[block * width :])
        return True

    def room(self, size: int) -> int:
        return size * self.length + self.size**2

    def costs(self) -> tuple[float, float, float]:
        return self.length * self.size**2, self.length, 3 * 8 * self.size**3


class TensorModel(Sampled):
    """Low-rank tensor recovery from Gaussian measurements: (58).

    x is three factors, each a block, and each stored as `rank` rows of length `size`.
    """

    def __init__(self, truth: Floats, sensors: Floats, start: Floats, lam: float) -> None:
        self.truth, self.sensors, self.start = truth, sensors, start
        self.targets, self.count = sensors @ truth.ravel(), len(sensors)
        self.design = Trilinear(len(start), sensors, self.targets, len(truth))
        self.loss = Squared()
        self.blocks = Blocks(cut(len(start), len(start) // 3), ElasticNet(lam, 0.0), len(start))

    def factors(self, x: Floats) -> Floats:
        return x.reshape(3, -1, len(self.truth))

    def tensor(self, x: Floats) -> Floats:
        return np.einsum("ri,rj,rk->ijk", *self.factors(x))

    def on_rows(self, x: Floats, rows: Ints | slice) -> tuple[float, Floats]:
        sensors = self.sensors[rows]
        residual = sensors @ self.tensor(x).ravel() - self.targets[rows]
        back = (residual @ sensors / len(residual)).reshape(self.truth.shape)
        u, v, w = self.factors(x)
        gradient = (
            np.einsum("ijk,rj,rk->ri", back, v, w),
            np.einsum("ijk,ri,rk->rj", back, u, w),
            np.einsum("ijk,ri,rj->rk", back, u, v),
        )
        return 0.5 * float(np.mean(residual**2)), np.ravel(gradient)

    def measure(self, x: Floats) -> dict[str, float]:
        error = np.linalg.norm(self.tensor(x) - self.truth) / np.linalg.norm(self.truth)
        return super().measure(x) | {"relative_error": float(error)}


class TensorRecovery(Sharded, ProblemSpec):
    """Recover a cube that is 1 in its middle slices along each mode, and 0 elsewhere.

    Examples
    --------
    >>> import asyncsim
    >>> problem = {"kind": "tensor-recovery", "size": 10, "lam": 0.01}
    >>> asyncsim.Scenario(problem=problem).problem.rank
    3
    """

    kind: Literal["tensor-recovery"] = "tensor-recovery"
    size: Count = 12
    """The length of each side of the cube."""
    slices: Count | None = None
    """The number of middle slices, along each mode, that hold ones. By default it is a fifth of
    `size`.
    """
    samples: Count = 1000
    """The number of Gaussian measurements of the cube."""
    rank: Count = 3
    """The rank of the three factors that are fitted."""
    lam: NonNegative = 0.0
    """The weight of an l1 penalty on the factors."""

    @model_validator(mode="after")
    def _slices_fit(self) -> Self:
        if self.slices and self.slices > self.size:
            raise SettingError("slices", f"= {self.slices}: it must be at most size, {self.size}")
        return self

    def build(self, seed: int) -> TensorModel:
        size, slices = self.size, self.slices or max(round(self.size / 5), 1)
        limits.require_memory(
            8 * self.samples * size * (size**2 + 3 * self.rank),
            f"holding {self.samples:,} measurements of a {size} × {size} × {size} tensor",
            "lower size or samples",
        )
        truth = np.zeros((size, size, size))
        middle = slice((size - slices) // 2, (size + slices) // 2)
        truth[middle] = truth[:, middle] = truth[:, :, middle] = 1.0
        sensors = seeds.generator(seed, "data").standard_normal((self.samples, size**3))
        start = seeds.generator(seed, "start").standard_normal(3 * self.rank * size)
        model = TensorModel(truth, sensors, start, self.lam)
        owners, model.notes = self._listed_owners(self.samples)
        model.sampling = self._sampling(model.targets, None, owners)
        return model
