"""Random data for linear models. A paper's generator keeps that paper's scaling.

A stand-in takes the place of a real data set that cannot be shipped.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from asyncsim.data import Dataset
from asyncsim.foundations import limits
from asyncsim.foundations.arrays import Floats, Matrix
from asyncsim.foundations.spec import (
    Count,
    Family,
    Index,
    NonNegative,
    Number,
    Positive,
    SettingError,
    Share,
    Spec,
    one_of,
)
from asyncsim.problems.views.matrices import squared_norms
from asyncsim.timing.specs.selection import spread

RHO = 0.01  # in Lan and Yang's Section 4

# Gondzio
ANGLE = 2 * math.pi / 3  # of the Givens rotations
INACTIVE = 0.9  # the largest |subgradient| off the support

# Gisette
FACTORS = 20  # hidden causes that the informative features share, as pixels share strokes
SEPARATION = 2.0  # of each class from the boundary, in standard deviations: 2.3% overlap
THRESHOLD = 1.126  # a standard normal number exceeds this 13% of the time
NOT_GISETTE = (
    "The data is a synthetic stand-in for Gisette; its figures are not those of the real set."
)

# EEG
CUTS = 10  # samples that are cut from each trial
TRIAL_LENGTH = 3.5  # in samples' lengths
SOURCES = 10  # of background activity


@dataclass(frozen=True)
class Generated:
    matrix: Matrix
    targets: Floats
    weight: float
    """What the sum of the losses is multiplied by."""
    lam: float
    """Used unless the scenario gives its own."""
    truth: Floats | None = None
    """The signal behind the targets."""
    optimum: float | None = None
    """Of the Lasso with this lam, where the construction gives it."""
    notes: tuple[str, ...] = ()
    """For the result of every run on this data."""

    def dataset(self, *, labels: bool) -> Dataset:
        """With `labels`, the targets' signs are the classes."""
        targets = np.where(self.targets > 0, 1.0, -1.0) if labels else self.targets
        return Dataset(self.matrix, targets, notes=self.notes)


class Generator(Spec):
    name: str
    """The name of the generator."""
    samples: Count = 1000
    """The number of samples to generate."""
    features: Count = 2000
    """The number of features in each sample."""
    seed: Index | None = None
    """A seed for the data alone, which keeps it the same while the scenario's seed varies."""

    def generate(self, random: np.random.Generator) -> Generated:
        raise NotImplementedError

    def ceilings(self) -> dict[str, int]:
        """The most that the data has room for, of each key that is cut down to fit."""
        return {"nonzeros": self.features}

    def cuts(self) -> Iterator[str]:
        """A note for each of those keys that was given, and is too large."""
        fields = type(self).model_fields
        for key, most in self.ceilings().items():
            value = getattr(self, key, None)
            if value is not None and value != fields[key].default and value > most:
                yield f"problem.generator.{key} = {value:g} does not fit, and was cut to {most:,}."

    def require_dense_memory(self) -> None:
        what = f"a dense {self.samples:,} × {self.features:,} matrix"
        limits.require_memory(16 * self.samples * self.features, what, "generate a smaller one")

    def sparse_signal(self, random: np.random.Generator, nonzeros: int) -> Floats:
        signal = np.zeros(self.features)
        support = random.choice(self.features, min(nonzeros, self.features), replace=False)
        signal[support] = random.standard_normal(len(support))
        return signal


GENERATORS = Family(
    Generator,
    "name",
    {
        "liu-wright": f"{__name__}:LiuWright",
        "sparse": f"{__name__}:SparseGaussian",
        "sparse-learning": f"{__name__}:SparseLearning",
        "nesterov": f"{__name__}:Nesterov",
        "gondzio": f"{__name__}:Gondzio",
        "lan-yang": f"{__name__}:LanYang",
        "lan-yang-sensing": f"{__name__}:LanYangSensing",
        "gisette-stand-in": f"{__name__}:GisetteStandIn",
        "lei-shanbhag": f"{__name__}:LeiShanbhag",
        "gaussian": f"{__name__}:GaussianLeastSquares",
        "two-clouds": f"{__name__}:TwoClouds",
        "eeg-stand-in": f"{__name__}:EEGStandIn",
    },
)


class LiuWright(Generator):
    """Gaussian A and a sparse signal, for ½‖Ax − b‖² + λ‖x‖₁ with λ = 20σ√(m log n).

    Examples
    --------
    >>> import asyncsim
    >>> problem = asyncsim.Lasso(generator={"name": "liu-wright", "nonzeros": 20})
    >>> problem.generator.samples, problem.generator.features
    (1000, 2000)
    """

    name: Literal["liu-wright"] = "liu-wright"
    nonzeros: Count = 10
    """The number of nonzeros in the true signal."""
    noise: NonNegative = 0.01
    """The standard deviation σ of the noise in each target."""

    def generate(self, random: np.random.Generator) -> Generated:
        self.require_dense_memory()
        matrix = random.standard_normal((self.features, self.samples)).T  # columns are contiguous
        truth = self.sparse_signal(random, self.nonzeros)
        targets = matrix @ truth + self.noise * random.standard_normal(self.samples)
        lam = 20 * self.noise * math.sqrt(self.samples * math.log(self.features))
        return Generated(matrix, targets, 1.0, lam, truth)


class SparseLearning(Generator):
    """Gaussian rows of norm 1 and a sparse signal, for ‖Ax − b‖² + λH(x) (Cannelli et al.).

    By default `lam` is 0.1.

    Examples
    --------
    >>> import asyncsim
    >>> problem = asyncsim.Lasso(generator={"name": "sparse-learning", "noise": 0})
    >>> problem.generator.samples, problem.generator.features
    (1000, 2000)
    """

    name: Literal["sparse-learning"] = "sparse-learning"
    nonzeros: Count | None = None
    """The number of nonzeros in the true signal. By default it is 5% of the features."""
    noise: NonNegative = 0.1
    """The standard deviation of the noise in each target."""

    def generate(self, random: np.random.Generator) -> Generated:
        self.require_dense_memory()
        matrix = random.standard_normal((self.features, self.samples)).T
        matrix /= np.sqrt(squared_norms(matrix, 1))[:, None]
        truth = self.sparse_signal(random, self.nonzeros or math.ceil(self.features / 20))
        targets = matrix @ truth + self.noise * random.standard_normal(self.samples)
        return Generated(matrix, targets, 2.0, 0.1, truth)


class SparseGaussian(Generator):
    """Sparse Gaussian A and a sparse signal, for the mean loss.

    By default `lam` is 1% of the least value that makes x zero.

    Examples
    --------
    >>> import asyncsim
    >>> problem = asyncsim.Lasso(generator={"name": "sparse", "skew": 1})
    >>> problem.generator.samples, problem.generator.features
    (1000, 2000)
    """

    name: Literal["sparse"] = "sparse"
    per_column: Positive = 10.0
    """The mean number of entries in a column of A."""
    skew: NonNegative = 0.0
    """How unequal the columns are. Column j's entries fall off as j to the minus this power, as
    word counts do.
    """
    nonzeros: Count = 100
    """The number of nonzeros in the true signal."""
    noise: NonNegative = 0.01
    """The standard deviation of the noise in each target."""

    def ceilings(self) -> dict[str, int]:
        return super().ceilings() | {"per_column": self.samples}

    def generate(self, random: np.random.Generator) -> Generated:
        from scipy.sparse import csc_array

        size = self.features * (self.per_column + 1) + self.samples
        limits.require_memory(64 * size, "this sparse matrix", "generate a smaller one")
        shares = np.arange(1.0, self.features + 1) ** -self.skew
        counts = np.clip(np.rint(self.per_column * shares / shares.mean()), 1, self.samples)
        starts = np.concatenate([[0], np.cumsum(counts, dtype=np.int64)])
        entries = random.standard_normal(starts[-1]), random.integers(self.samples, size=starts[-1])
        matrix = csc_array((*entries, starts), (self.samples, self.features))
        matrix.sum_duplicates()
        truth = self.sparse_signal(random, self.nonzeros)
        targets = matrix @ truth + self.noise * random.standard_normal(self.samples)
        lam = 0.01 * float(np.abs(matrix.T @ targets).max()) / self.samples
        return Generated(matrix, targets, 1 / self.samples, lam, truth)


class GaussianLeastSquares(Generator):
    """A finite sample of Xu and Yin's (56): Gaussian A, a dense Gaussian signal, and no penalty.

    Examples
    --------
    >>> import asyncsim
    >>> problem = asyncsim.Lasso(generator={"name": "gaussian", "noise": 1})
    >>> problem.generator.samples, problem.generator.features
    (4000, 200)
    """

    name: Literal["gaussian"] = "gaussian"
    samples: Count = 4000
    features: Count = 200
    noise: NonNegative = 0.1
    """The standard deviation of the noise in each target."""

    def generate(self, random: np.random.Generator) -> Generated:
        self.require_dense_memory()
        truth = random.standard_normal(self.features)
        matrix = random.standard_normal((self.samples, self.features))
        targets = matrix @ truth + self.noise * random.standard_normal(self.samples)
        return Generated(matrix, targets, 1 / self.samples, 0.0, truth)


class LanYang(Generator):
    """Gaussian A and b = Ax̂ without noise, for the mean squared loss with the penalty `scad`.

    By default `lam` is 0.005, which is the ρ/2 of Lan and Yang.

    Examples
    --------
    >>> import asyncsim
    >>> problem = asyncsim.Lasso(generator={"name": "lan-yang", "seed": 1}, penalty="scad")
    >>> problem.generator.samples, problem.generator.features
    (1000, 100)
    """

    name: Literal["lan-yang"] = "lan-yang"
    features: Count = 100
    nonzeros: Count = 20
    """The number of nonzeros in the true signal."""

    def generate(self, random: np.random.Generator) -> Generated:
        self.require_dense_memory()
        matrix = random.standard_normal((self.samples, self.features))
        truth = self.sparse_signal(random, self.nonzeros)
        return Generated(matrix, matrix @ truth, 1 / self.samples, RHO / 2, truth)


class LeiShanbhag(Generator):
    """Gaussian A and a sparse signal, for the mean squared loss with λ = 0.1.

    Examples
    --------
    >>> import asyncsim
    >>> problem = asyncsim.Lasso(generator={"name": "lei-shanbhag", "variances": [1, 4]})
    >>> problem.generator.samples, problem.generator.features
    (1000, 400)
    """

    name: Literal["lei-shanbhag"] = "lei-shanbhag"
    features: Count = 400
    density: Share = 0.1
    """The share of the true signal that is nonzero."""
    noise: NonNegative = 0.01
    """The standard deviation of the noise in each target."""
    variances: Annotated[tuple[Positive, ...], Field(min_length=1)] = (1.0,)
    """The variances of A's entries, spread over equal runs of columns, so that the blocks'
    constants differ.
    """

    @model_validator(mode="after")
    def _a_column_for_each_variance(self) -> Self:
        if len(self.variances) > self.features:
            complaint = f"has {len(self.variances)} entries for {self.features} features"
            raise SettingError("variances", f"{complaint}; shorten it")
        return self

    def generate(self, random: np.random.Generator) -> Generated:
        self.require_dense_memory()
        truth = self.sparse_signal(random, round(self.density * self.features))
        matrix = random.standard_normal((self.samples, self.features))
        matrix *= np.sqrt(spread(self.variances, self.features, "variances"))
        targets = matrix @ truth + self.noise * random.standard_normal(self.samples)
        return Generated(matrix, targets, 1 / self.samples, 0.1, truth)


def _planted(
    matrix: Matrix, solution: Floats, residual: Floats, random: np.random.Generator
) -> Generated:
    """A Lasso that is built around its solution x*, with λ = 1, so that the optimum is known.

    The residual e = b − Ax* must be such that Aᵀe is a subgradient of ‖·‖₁ at x*.
    """
    order = random.permutation(len(solution))  # or one core of a partition would own the support
    optimum = 0.5 * float(residual @ residual) + float(np.abs(solution).sum())
    targets = matrix @ solution + residual
    return Generated(matrix[:, order], targets, 1.0, 1.0, solution[order], optimum)


class Nesterov(Generator):
    """Dense columns of very unequal norms, with a known optimum (Nesterov, 2013).

    The objective is ½‖Ax − b‖² + λ‖x‖₁, with λ = 1.

    Examples
    --------
    >>> import asyncsim
    >>> problem = asyncsim.Lasso(generator={"name": "nesterov", "nonzeros": 40})
    >>> problem.generator.samples, problem.generator.features
    (1000, 2000)
    """

    name: Literal["nesterov"] = "nesterov"
    nonzeros: Count | None = None
    """The number of nonzeros in the solution. By default it is 1% of the features."""
    scale: Positive = 1.0
    """The size ρ of the solution, whose nonzeros are uniform up to ρ/√nonzeros."""

    def generate(self, random: np.random.Generator) -> Generated:
        self.require_dense_memory()
        nonzeros = min(self.nonzeros or math.ceil(self.features / 100), self.features)
        matrix = random.uniform(-1, 1, (self.features, self.samples)).T
        residual = random.uniform(0, 1, self.samples)
        residual /= np.linalg.norm(residual)
        products = matrix.T @ residual
        sizes = np.abs(products)
        support = np.argsort(-sizes)[:nonzeros]
        scales = np.where(sizes > 0.1, random.uniform(0, 1, self.features) / sizes, 1.0)
        scales[support] = 1 / sizes[support]
        matrix *= scales
        solution = np.zeros(self.features)
        solution[support] = random.uniform(0, self.scale / math.sqrt(nonzeros), nonzeros)
        return _planted(matrix, np.sign(products) * solution, residual, random)


class Gondzio(Generator):
    """Sparse A of a chosen condition number, with a known optimum (Fountoulakis and Gondzio).

    The objective is ½‖Ax − b‖² + λ‖x‖₁, with λ = 1.

    Examples
    --------
    >>> import asyncsim
    >>> problem = asyncsim.Lasso(generator={"name": "gondzio", "condition": 100})
    >>> problem.generator.samples, problem.generator.features
    (1000, 1000)
    """

    name: Literal["gondzio"] = "gondzio"
    features: Count = 1000
    condition: Annotated[Number, Field(ge=1, le=1e16)] = 1e4
    """The condition number of AᵀA. With more features than samples, it is that of a square part of
    A.
    """
    rotations: Annotated[Count, Field(le=32)] = 1
    """The rounds of Givens rotations on each side of A. Each makes it up to four times denser."""
    nonzeros: Count | None = None
    """The number of nonzeros in the solution. By default it is 0.1% of the features."""
    scale: Positive = 10.0
    """The size of the solution, whose nonzeros are uniform between −`scale` and `scale`."""

    def ceilings(self) -> dict[str, int]:
        return {"nonzeros": min(self.samples, self.features)}

    def generate(self, random: np.random.Generator) -> Generated:
        from scipy import sparse

        rank = min(self.samples, self.features)
        entries = self.features * min(4**self.rotations, self.samples) + self.samples
        limits.require_memory(64 * entries, "this sparse matrix", "generate a smaller one")
        left, right = self._orthogonal(self.samples, random), self._orthogonal(rank, random)
        singular = random.uniform(0, 1, rank)
        singular = 0.1 + 0.1 * (math.sqrt(self.condition) - 1) * (
            (singular - singular.min()) / (np.ptp(singular) or 1.0)
        )
        matrix = left[:, :rank] @ sparse.diags_array(singular) @ right.T

        nonzeros = min(self.nonzeros or math.ceil(self.features / 1000), rank)
        support = random.choice(rank, nonzeros, replace=False)
        solution = np.zeros(self.features)
        solution[support] = random.uniform(-self.scale, self.scale, nonzeros)
        subgradient = random.uniform(-INACTIVE, INACTIVE, rank)
        subgradient[support] = np.sign(solution[support])
        residual = left[:, :rank] @ (right.T @ subgradient / singular)  # A(AᵀA)⁻¹g

        if extra := self.features - rank:
            others = self._orthogonal(self.samples, random)[:, np.arange(extra) % self.samples]
            scales = random.uniform(0, INACTIVE, extra) / np.abs(others.T @ residual)
            matrix = sparse.hstack([matrix, others @ sparse.diags_array(scales)])
        return _planted(sparse.csr_array(matrix), solution, residual, random)

    def _orthogonal(self, size: int, random: np.random.Generator) -> Matrix:
        """In each round the coordinates are paired at random, and each pair is rotated."""
        from scipy import sparse

        cos, sin = math.cos(ANGLE), math.sin(ANGLE)
        pairs = sparse.kron(sparse.eye_array(size // 2), [[cos, -sin], [sin, cos]])
        rotation = sparse.block_diag([pairs, sparse.eye_array(size % 2)], format="csc")
        product = sparse.eye_array(size, format="csc")
        for _ in range(self.rotations):
            product = product[:, random.permutation(size)] @ rotation
        return product


class LanYangSensing(Generator):
    """Sparse Gaussian columns and then a square block, with b = Ax̂, for compressed sensing.

    It follows Lan and Yang's Section 4, and by default `lam` is 1.

    Examples
    --------
    >>> import asyncsim
    >>> generator = {"name": "lan-yang-sensing", "last": "gaussian"}
    >>> scenario = asyncsim.Scenario(problem={"kind": "sensing", "generator": generator})
    >>> scenario.problem.generator.features
    1100
    """

    name: Literal["lan-yang-sensing"] = "lan-yang-sensing"
    samples: Count = 100
    features: Count = 1100
    """The number of columns of A, with those of the square block."""
    density: Share = 0.1
    """The share of A's entries that are nonzero, outside the square block."""
    nonzeros: Count = 200
    """The number of nonzeros in the true signal."""
    last: Annotated[str, one_of("identity", "gaussian")] = "identity"
    """The kind of square block that ends A."""

    @model_validator(mode="after")
    def _wide(self) -> Self:
        if self.features <= self.samples:
            raise SettingError(
                "features", f"= {self.features}: make it more than samples, {self.samples}"
            )
        return self

    def generate(self, random: np.random.Generator) -> Generated:
        from scipy.sparse import csc_array

        self.require_dense_memory()
        shape, square = (self.samples, self.features - self.samples), (self.samples, self.samples)
        free = random.standard_normal(shape) * (random.random(shape) < self.density)
        last = np.eye(self.samples) if self.last == "identity" else random.standard_normal(square)
        matrix = csc_array(np.hstack([free, last]))
        truth = self.sparse_signal(random, self.nonzeros)
        return Generated(matrix, matrix @ truth, 1.0, 1.0, truth)


class TwoClouds(Generator):
    """Two equal classes, whose features are N(mean, 1) and N(−mean, 1), and no penalty.

    Examples
    --------
    >>> import asyncsim
    >>> problem = asyncsim.Logistic(generator={"name": "two-clouds", "mean": 0.5})
    >>> problem.generator.samples, problem.generator.features
    (2000, 200)
    """

    name: Literal["two-clouds"] = "two-clouds"
    samples: Count = 2000
    features: Count = 200
    mean: Number = 5.0
    """The mean of every feature in one class. The other class has its negative."""

    def generate(self, random: np.random.Generator) -> Generated:
        self.require_dense_memory()
        labels = np.resize([1.0, -1.0], self.samples)
        matrix = random.standard_normal((self.samples, self.features))
        matrix += self.mean * labels[:, None]
        return Generated(matrix, labels, 1 / self.samples, 0.0)


class GisetteStandIn(Generator):
    """Two classes, with 13% of the entries in (0, 1] and the rest 0. Half the features are noise.

    It is a synthetic stand-in for the Gisette data, for the mean loss with no penalty.

    Examples
    --------
    >>> import asyncsim
    >>> problem = asyncsim.Logistic(generator={"name": "gisette-stand-in", "seed": 1})
    >>> problem.generator.samples, problem.generator.features
    (6000, 5000)
    """

    name: Literal["gisette-stand-in"] = "gisette-stand-in"
    samples: Count = 6000
    features: Count = 5000

    def generate(self, random: np.random.Generator) -> Generated:
        self.require_dense_memory()
        labels = random.choice([-1.0, 1.0], self.samples)
        factors = random.standard_normal((self.samples, FACTORS))
        factors[:, 0] += SEPARATION * labels
        loadings = random.standard_normal((FACTORS, self.features))
        loadings[:, random.permutation(self.features)[: self.features // 2]] = 0.0
        loadings /= np.sqrt(FACTORS)

        matrix = factors @ loadings
        matrix += random.standard_normal(matrix.shape)
        matrix /= np.sqrt(1 + (loadings**2).sum(axis=0) + (SEPARATION * loadings[0]) ** 2)
        matrix -= THRESHOLD
        np.clip(matrix, 0.0, 1.0, out=matrix)
        return Generated(matrix, labels, 1 / self.samples, 0.0, notes=(NOT_GISETTE,))


class EEGStandIn(Generator):
    """Made-up recordings, shaped and cut as Xu and Yin's from BCI competition III. Not real EEG.

    A trial is a slow wave on one pattern of channels, with its class's sign, under background
    rhythms and sensor noise. A sample is a random set of its trial's time slices, in order. Ten
    samples share each trial, even if some are held out. By default `lam` is 0.

    Examples
    --------
    >>> import asyncsim
    >>> problem = asyncsim.Logistic(generator={"name": "eeg-stand-in", "signal": 0.2})
    >>> problem.generator.samples, problem.generator.features
    (2100, 11800)
    """

    name: Literal["eeg-stand-in"] = "eeg-stand-in"
    samples: Count = 2100
    features: Count = 11_800
    """The number of values in each sample, which is the channels times the time slices."""
    channels: Count = 118
    """The number of channels in each recording."""
    signal: NonNegative = 0.1
    """The height of the wave on a typical channel, where that of the noise is 1."""

    @model_validator(mode="after")
    def _whole_slices(self) -> Self:
        if self.features % self.channels:
            complaint = f"= {self.features}: make it a multiple of channels, {self.channels}"
            raise SettingError("features", complaint)
        return self

    def generate(self, random: np.random.Generator) -> Generated:
        self.require_dense_memory()
        slices = self.features // self.channels
        clock = np.linspace(0, 1, int(TRIAL_LENGTH * slices) + 2)[1:-1]
        wave = self.signal * np.outer(random.standard_normal(self.channels), np.sin(np.pi * clock))
        mixing = random.standard_normal((self.channels, SOURCES)) / SOURCES**0.5
        labels = np.where(np.arange(self.samples) // CUTS % 2, -1.0, 1.0)
        matrix = np.empty((self.samples, self.features))
        for first in range(0, self.samples, CUTS):
            cycles, phases = random.uniform(0, (40, 1), (SOURCES, 2)).T[..., None]
            rhythms = np.sin(2 * np.pi * (cycles * clock + phases))
            trial = labels[first] * wave + mixing @ rhythms + random.standard_normal(wave.shape)
            for sample in matrix[first : first + CUTS]:
                kept = np.sort(random.choice(len(clock), slices, replace=False))
                sample[:] = trial[:, kept].ravel()
        note = "The data is a synthetic stand-in for EEG recordings, not real EEG."
        return Generated(matrix, labels, 1 / self.samples, 0.0, notes=(note,))
