"""Rennala SGD: Tyurin and Richtárik, NeurIPS 2023.

    x ← prox_{γg}( x − (γ/B) Σ_b ∇f(x; ξ_b) )

The B gradients are all made at the current x, by whichever workers are quickest.
"""

from collections.abc import Iterator

import numpy as np

from asyncsim.foundations.arrays import Floats
from asyncsim.foundations.spec import Count, Positive
from asyncsim.methods import Job, Method


class Rennala(Method):
    """Mini-batch SGD whose batch is collected from the quickest workers.

    Examples
    --------
    >>> import asyncsim
    >>> problem = asyncsim.Lasso(data="diabetes", lam=0.1)
    >>> solver = {"name": "rennala", "batch": 32}
    >>> asyncsim.Scenario(problem=problem, solver=solver).solver.batch
    32
    """

    name = "rennala"
    step: Positive | None = None
    """The length of each step. By default it is 1/L, for the gradient's Lipschitz constant L."""
    batch: Count | None = None
    """The number of gradients at the current x that make one step. By default it is the number of
    cores.
    """
    cancel: bool = False
    """Whether a step cancels the jobs under way, whose gradients would be ignored."""

    def setup(self, x: Floats, cores: int) -> None:
        self.step, self.batch = self.step or 1 / self.lipschitz, self.batch or cores
        self.lazy_compute = self.cancel
        self.total, self.collected = np.zeros_like(x), 0

    def compute(self, x: Floats, job: Job) -> Floats:
        return job.gradient(x)

    def commit(self, x: Floats, gradient: Floats, job: Job) -> None:
        if job.delay:
            return
        self.total += gradient
        self.collected += 1
        if self.collected % self.batch == 0:
            x[:] = job.prox(x - self.step * self.total / self.batch, self.step)
            self.total[:] = 0
            if self.cancel:
                job.restart()

    def caveats(self) -> Iterator[str]:
        if self.collected < self.batch:
            yield f"The first batch of {self.batch:,} never filled; run on, or lower solver.batch."
