"""Problems of the form E f(x; ξ) + Σ r(x_b), and the view of them that mini-batch solvers take."""

import math

import numpy as np

from asyncsim.foundations.arrays import Floats, Ints
from asyncsim.jit import Stream, Struct
from asyncsim.jit.stream import keyed, unit
from asyncsim.jit.vectors import dot
from asyncsim.problems.base import Problem
from asyncsim.problems.forms.linear import LinearModel
from asyncsim.problems.losses import Loss
from asyncsim.problems.penalties import ElasticNet, GroupLasso
from asyncsim.problems.views.blocks import Blocks
from asyncsim.problems.views.designs import BATCH_VECTORS, Batch, DenseRows, Design, SparseRows
from asyncsim.problems.views.matrices import Dense
from asyncsim.problems.views.oracle import Sampling

POWER_TOLERANCE = 1e-4  # a step stays a descent step until its constant is out by half


class Sampler(Struct):
    """The compiled problem, a batch at a time: the mean of scale · loss(prediction, target)."""

    design: Design
    loss: Loss
    scale: float
    blocks: Blocks
    tolerance: float

    def draw(self, scratch: Floats, size: int, x: Floats, random: Stream) -> Batch:
        batch = Batch(
            scratch[:size],
            scratch[size : 2 * size],
            scratch[2 * size : 3 * size],
            scratch[3 * size : 4 * size],
            scratch[4 * size : 5 * size],
            scratch[5 * size : 6 * size],
            scratch[BATCH_VECTORS * size :],
        )
        self.design.draw(batch, x, random)
        self.refresh(batch)
        return batch

    def refresh(self, batch: Batch) -> None:
        for row in range(len(batch.samples)):
            batch.slopes[row] = self.loss.slope(batch.predictions[row], batch.targets[row])

    def block_gradient(self, batch: Batch, x: Floats, block: int, into: Floats) -> float:
        """Into the block's own places. Returns an upper bound on its Lipschitz constant."""
        if self.design.focus(batch, x, block):
            self.refresh(batch)
        first, width = self.blocks.span(block)
        weight, squares = self.scale / len(batch.samples), 0.0
        for i in range(first, first + width):
            total = 0.0
            for k in range(self.design.stored(batch, i)):
                row, value = self.design.entry(batch, i, k)
                total += value * batch.slopes[row]
                squares += value * value
            into[i] = weight * total + self.blocks.slope(i, x[i])
        return weight * self.loss.curvature() * squares

    def follow(self, batch: Batch, i: int, change: float) -> None:
        """Bring the predictions up to date, now that x_i has changed."""
        if change != 0.0:
            for k in range(self.design.stored(batch, i)):
                row, value = self.design.entry(batch, i, k)
                batch.predictions[row] += change * value
                batch.slopes[row] = self.loss.slope(batch.predictions[row], batch.targets[row])

    def lipschitz(self, batch: Batch, chosen: Floats, bound: float) -> float:
        """Of the loss's gradient in the chosen blocks together, given their bounds' sum."""
        one_column = len(chosen) == 1 and self.blocks.span(int(chosen[0]))[1] == 1
        if one_column or len(batch.samples) == 1:
            return bound
        weight = self.scale / len(batch.samples)
        return weight * self.loss.curvature() * self.squared_norm(batch, chosen)

    def squared_norm(self, batch: Batch, chosen: Floats) -> float:
        """The largest eigenvalue of JJᵀ, for the chosen columns J, by power iteration."""
        probe, image, estimate = batch.probe, batch.image, 0.0
        for row in range(len(image)):
            image[row] = unit(keyed(0, row)) - 0.25
        length = math.sqrt(dot(image, image))
        while True:
            for row in range(len(image)):
                probe[row], image[row] = image[row] / length, 0.0
            for block in chosen:
                first, width = self.blocks.span(int(block))
                for i in range(first, first + width):
                    self.add_projection(batch, i)
            length = math.sqrt(dot(image, image))
            if not length > estimate * (1.0 + self.tolerance):
                return length
            estimate = length

    def add_projection(self, batch: Batch, i: int) -> None:
        """image += column · (columnᵀ probe)"""
        total = 0.0
        for k in range(self.design.stored(batch, i)):
            row, value = self.design.entry(batch, i, k)
            total += value * batch.probe[row]
        for k in range(self.design.stored(batch, i)):
            row, value = self.design.entry(batch, i, k)
            batch.image[row] += total * value


class Sampled(Problem):
    """Known to solvers only through samples. Its stationarity is dist(0, ∂Φ(x))."""

    design: Design
    loss: Loss
    blocks: Blocks
    count: int | None
    """Of samples; None for an endless stream."""
    sampling = Sampling()

    def value_and_gradient(self, x: Floats) -> tuple[float, Floats]:
        """Of the expected loss."""
        return self.on_rows(x, slice(None))

    def on_rows(self, x: Floats, rows: Ints | slice) -> tuple[float, Floats]:
        """The mean loss of some of a finite number of samples, and its gradient."""
        raise NotImplementedError

    def measure(self, x: Floats) -> dict[str, float]:
        value, gradient = self.value_and_gradient(x)
        return {
            "objective": value + self.blocks.penalty.lam * float(np.abs(x).sum()),  # type: ignore[attr-defined]
            "stationarity": violation(self.blocks, x, gradient),
        }


def sampler_of(problem: Sampled | LinearModel) -> Sampler:
    if isinstance(problem, Sampled):
        return Sampler(problem.design, problem.loss, 1.0, problem.blocks, POWER_TOLERANCE)
    samples = problem.samples
    kind = DenseRows if isinstance(samples.rows, Dense) else SparseRows
    design = kind(samples.rows, samples.targets)  # type: ignore[arg-type]
    return Sampler(design, samples.loss, samples.scale, samples.blocks, POWER_TOLERANCE)


def count_of(problem: Sampled | LinearModel) -> int | None:
    return problem.count if isinstance(problem, Sampled) else len(problem.targets)


def knows_violation(blocks: Blocks) -> bool:
    return type(blocks.penalty) in (ElasticNet, GroupLasso)


def violation(blocks: Blocks, x: Floats, gradient: Floats) -> float:
    """dist(0, ∂Φ(x)), the measure of Xu and Yin's (50); without a penalty or a box, ‖∇f(x)‖."""
    penalty, end = blocks.penalty, blocks.penalised
    x, slope, free = x[:end], gradient[:end], gradient[end:]
    if isinstance(penalty, GroupLasso):
        lengths = blocks.norms(x)
        widths = np.diff(blocks.bounds)[: len(lengths)]
        directions = x / np.repeat(np.where(lengths > 0, lengths, 1.0), widths)
        gaps = blocks.norms(slope + penalty.lam * directions) - penalty.lam * (lengths == 0)
    else:
        assert isinstance(penalty, ElasticNet)
        centre, spread = slope + penalty.l2 * x + penalty.lam * np.sign(x), penalty.lam * (x == 0)
        least = np.where(x <= blocks.lower, -np.inf, centre - spread)
        most = np.where(x >= blocks.upper, np.inf, centre + spread)
        gaps = np.maximum(least, -most)
    return math.hypot(np.linalg.norm(np.maximum(gaps, 0.0)), np.linalg.norm(free))
