"""The proximal incremental aggregated gradient method: Aytekin, Feyzmahdavian and Johansson, 2016.

    x ← prox_{γg}( x − (γ/n) Σ_i ∇f_i(x̂_i) )

The server keeps each worker's latest gradient. Once it has one from each, every arrival is a step.
"""

from collections.abc import Iterator

import numpy as np

from asyncsim.foundations.arrays import Floats
from asyncsim.foundations.spec import Positive
from asyncsim.methods import Job, Method


class PIAG(Method):
    """Proximal steps along the mean of every worker's latest gradient.

    Examples
    --------
    >>> import asyncsim
    >>> problem = asyncsim.Lasso(data="diabetes", lam=0.1)
    >>> solver = {"name": "piag", "step": 0.1, "adaptive": True}
    >>> asyncsim.Scenario(problem=problem, solver=solver).solver.adaptive
    True
    """

    name = "piag"
    step: Positive | None = None
    """The length of each step. By default it is 1/L, for the gradient's Lipschitz constant L."""
    adaptive: bool | None = None
    """Whether each step is divided by 1 plus the mean age of the gradients. By default it is,
    unless `step` is given.
    """

    def setup(self, x: Floats, cores: int) -> None:
        if self.adaptive is None:  # the slow workers set the ages, which no one knows beforehand
            self.adaptive = self.step is None
        self.step = self.step or 1 / self.lipschitz
        self.latest: dict[int, Floats] = {}
        self.total, self.steps, self.read_at = np.zeros_like(x), 0, np.zeros(cores)

    def compute(self, x: Floats, job: Job) -> Floats:
        return job.gradient(x)

    def commit(self, x: Floats, gradient: Floats, job: Job) -> None:
        self.total += gradient - self.latest.get(job.core, 0)
        self.latest[job.core], self.read_at[job.core] = gradient, self.steps - job.delay
        if len(self.latest) == len(self.read_at):
            age = self.steps - self.read_at.mean() if self.adaptive else 0
            step = self.step / (1 + age)
            x[:] = job.prox(x - step * self.total / len(self.latest), step)
            self.steps += 1

    def caveats(self) -> Iterator[str]:
        silent = set(range(len(self.read_at))) - self.latest.keys()
        if behind := silent or set(np.flatnonzero(self.read_at < self.steps // 2)):
            yield (
                f"PIAG needs every core, and core {min(behind)} has sent no gradient from the "
                "second half of the run; run on, or use asgd, which needs none in particular."
            )
