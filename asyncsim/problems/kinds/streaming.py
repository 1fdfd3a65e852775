"""Least squares on an endless stream of Gaussian samples: Xu and Yin's (56)."""

from typing import Annotated, Literal

import numpy as np

from asyncsim.foundations import limits, seeds
from asyncsim.foundations.arrays import Floats
from asyncsim.foundations.spec import Count, NonNegative, one_of
from asyncsim.jit import Stream
from asyncsim.jit.vectors import dot
from asyncsim.problems.base import ProblemSpec
from asyncsim.problems.forms.sampled import Sampled
from asyncsim.problems.losses import Squared
from asyncsim.problems.penalties import ElasticNet
from asyncsim.problems.views.blocks import Blocks, cut
from asyncsim.problems.views.designs import Batch, Written

NORMAL_COST = 200.0  # of a Gaussian number, in dense multiply-adds


class GaussianStream(Written):
    truth: Floats
    noise: float

    def draw(self, batch: Batch, x: Floats, random: Stream) -> None:
        for row in range(len(batch.samples)):
            features = batch.room[row * self.length : (row + 1) * self.length]
            for i in range(self.length):
                features[i] = random.normal()
            batch.targets[row] = dot(features, self.truth) + self.noise * random.normal()
            batch.predictions[row] = dot(features, x)

    def costs(self) -> tuple[float, float, float]:
        return NORMAL_COST * self.length, self.length, 0.0


class StreamModel(Sampled):
    """The expectation is known, ½‖x − truth‖² + ½ noise², so no test samples are needed."""

    def __init__(self, truth: Floats, noise: float, start: Floats, block_size: int) -> None:
        self.truth, self.noise, self.start = truth, noise, start
        self.design, self.loss = GaussianStream(len(truth), truth, noise), Squared()
        self.blocks = Blocks(cut(len(truth), block_size), ElasticNet(0.0, 0.0), len(truth))
        self.count, self.optimum = None, 0.5 * noise**2

    def value_and_gradient(self, x: Floats) -> tuple[float, Floats]:
        error = x - self.truth
        return 0.5 * (float(error @ error) + self.noise**2), error


class StreamingLeastSquares(ProblemSpec):
    """E ½(aᵀx − b)², for standard Gaussian a and b = aᵀx̂ + noise. No sample is seen twice.

    Examples
    --------
    >>> import asyncsim
    >>> problem = {"kind": "streaming-least-squares", "features": 50}
    >>> asyncsim.Scenario(problem=problem).problem.noise
    0.1
    """

    kind: Literal["streaming-least-squares"] = "streaming-least-squares"
    features: Count = 200
    """The number of features in each sample."""
    noise: NonNegative = 0.1
    """The standard deviation of the noise in each target."""
    block_size: Count = 1
    """The number of coordinates in each block of x."""
    start: Annotated[str, one_of("zero", "gaussian")] = "zero"
    """Whether the first x is zero or standard Gaussian."""

    def build(self, seed: int) -> StreamModel:
        what = f"a stream of {self.features:,} features"
        limits.require_memory(64 * self.features, what, "use fewer")
        truth = seeds.generator(seed, "data").standard_normal(self.features)
        start = np.zeros(self.features)
        if self.start == "gaussian":
            start = seeds.generator(seed, "start").standard_normal(self.features)
        return StreamModel(truth, self.noise, start, self.block_size)
