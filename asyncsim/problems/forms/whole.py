"""The built-in problems, for methods that take whole gradients."""

from typing import cast

import numpy as np

from asyncsim.errors import InputError
from asyncsim.foundations.arrays import Floats, Ints
from asyncsim.jit import entry
from asyncsim.problems.base import Problem
from asyncsim.problems.forms.composite import Composite
from asyncsim.problems.forms.linear import LinearModel, squared_spectral_norm
from asyncsim.problems.forms.sampled import Sampled, count_of
from asyncsim.problems.losses import Loss
from asyncsim.problems.views.blocks import Blocks, prox_all
from asyncsim.problems.views.matrices import Vectors
from asyncsim.problems.views.oracle import Caller, FiniteSum, Oracle

WITH_GRADIENTS = Oracle, Composite, Sampled


def oracle_of(problem: Problem, cores: int, random: np.random.Generator) -> Oracle:
    assert isinstance(problem, WITH_GRADIENTS)
    oracle: Oracle
    if isinstance(problem, Oracle):
        oracle = problem
    elif isinstance(problem, LinearModel | Sampled) and problem.sampling.is_partial:
        oracle = LinearSum(problem) if isinstance(problem, LinearModel) else BuiltInSum(problem)
    else:
        oracle = BuiltInOracle(problem)
    return oracle.for_cores(cores, random.spawn(1)[0])  # which leaves `random` where it was


class BuiltInOracle(Oracle):
    def __init__(self, problem: Composite | Sampled) -> None:
        self._problem, self._blocks = problem, problem.blocks
        self.start, self.shape = problem.start, problem.start.shape
        self._has_slope = self._blocks.penalty.curvature() > 0
        probes = (np.full(self.shape, value) for value in (-1e100, 1e-3))  # for a box, a penalty
        self.has_prox = any((self.prox(x, 1.0) != x).any() for x in probes)
        self.has_prox |= self._blocks.upper < np.inf

    @property
    def block_bounds(self) -> Ints:
        return self._blocks.bounds

    @property
    def gradient_work(self) -> float:
        if isinstance(self._problem, Composite):
            return float(self._problem.workload.work.sum())
        return (self._problem.count or 1) * sum(self._problem.design.costs()[:2])

    @property
    def block_work(self) -> Floats:
        is_exact = isinstance(self._problem, Composite) and not isinstance(self, FiniteSum)
        return cast(Composite, self._problem).workload.work if is_exact else super().block_work

    def block_smoothness(self) -> tuple[Floats, bool]:
        if isinstance(self._problem, Composite):
            return self._problem.block_lipschitz, True
        return super().block_smoothness()

    def gradient(self, x: Floats) -> Floats:
        x = self._checked(x, "gradient")
        return self._with_penalty(x, self._problem.value_and_gradient(x)[1])

    def prox(self, x: Floats, step: float) -> Floats:
        x = self._checked(x, "prox")
        _prox(self._blocks, x, float(step))
        return x

    def smoothness(self) -> tuple[float, bool]:
        if isinstance(self._problem, Composite):
            return self._problem.lipschitz, True
        return super().smoothness()

    def _with_penalty(self, x: Floats, gradient: Floats) -> Floats:
        if self._has_slope:
            _add_slopes(self._blocks, x, gradient)
        return gradient

    def _checked(self, x: Floats, name: str) -> Floats:
        """A copy. Compiled code checks no index."""
        x = np.array(x, float)
        if x.shape != self.shape:
            raise InputError(f"job.{name} was given shape {x.shape}; give that of x, {self.shape}")
        return x


class BuiltInSum(FiniteSum, BuiltInOracle):
    """Every core has all of the penalty."""

    def __init__(self, problem: LinearModel | Sampled) -> None:
        super().__init__(problem)
        self.count, self.sampling = count_of(problem) or 1, problem.sampling

    @property
    def sample_work(self) -> float:
        return cast(Sampled, self._problem).design.costs()[0] + 2.0 * len(self.start)

    def batch_gradient(self, x: Floats, rows: Ints, caller: Caller) -> Floats:
        return cast(Sampled, self._problem).on_rows(x, rows)[1]

    def sample_gradient(self, x: Floats, caller: Caller) -> Floats:
        x = self._checked(x, "gradient")
        return self._with_penalty(x, super().sample_gradient(x, caller))


class LinearSum(BuiltInSum):
    _problem: LinearModel

    @property
    def sample_work(self) -> float:
        return 2 * float(self._problem.samples.rows.costs()[0].mean())

    @property
    def gradient_work(self) -> float:
        return super().gradient_work + len(self.start)

    def batch_gradient(self, x: Floats, rows: Ints, caller: Caller) -> Floats:
        samples, gradient = self._problem.samples, np.zeros(len(x))
        scale = samples.scale / len(rows)
        _add_gradients(samples.rows, samples.targets, samples.loss, rows, scale, x, gradient)
        return gradient

    def smoothness(self) -> tuple[float, bool]:
        worst = max(self._weight(shard) * self._expected_smoothness(shard) for shard in self.shards)
        return worst + self._blocks.penalty.curvature() or 1.0, True

    def _expected_smoothness(self, shard: Ints) -> float:
        """Of b independent draws it is (1 − 1/b) L + L_max / b, where L_max is one sample's."""
        problem, size = self._problem, self._batch_size(shard)
        rows = problem.matrix if len(shard) == self.count else problem.matrix[shard]
        norm = squared_spectral_norm(rows.T if len(shard) < problem.size else rows)
        whole = problem.samples.scale * problem.loss.curvature() * norm / len(shard)
        if size == len(shard):
            return whole
        return whole + (float(problem.sample_lipschitz[shard].max()) - whole) / size


@entry
def _add_gradients(
    matrix: Vectors, targets: Floats, loss: Loss, rows: Ints, scale: float, x: Floats, into: Floats
) -> None:
    for row in rows:
        matrix.add_part(into, 0, row, scale * loss.slope(matrix.dot(row, x), targets[row]))


@entry
def _prox(blocks: Blocks, x: Floats, step: float) -> None:
    prox_all(blocks, x, step)


@entry
def _add_slopes(blocks: Blocks, x: Floats, gradient: Floats) -> None:
    for i in range(len(x)):
        gradient[i] += blocks.slope(i, x[i])
