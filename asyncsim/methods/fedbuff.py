"""FedBuff: Nguyen, Malik, Zhan, Yousefpour, Rabbat, Malek and Huba, AISTATS 2022.

    on a worker, from y = x̂, Q times:   y ← y − γ ∇f_i(y; ξ)
    on the server, every K changes:     x ← x + (η/K) Σ_k (1 + δ_k)^−a (y_k − x̂_k)

Each local step is a job, so that it takes one gradient's time, but only the first of a round
fetches and only the last sends. A worker sends the sum of its gradients, which is its change over
−γ, so that both sides can take proximal steps.
"""

from collections.abc import Iterator

import numpy as np

from asyncsim.foundations.arrays import Floats
from asyncsim.foundations.spec import Count, NonNegative, Positive
from asyncsim.methods import Job, Method


class FedBuff(Method):
    """Federated learning in which the server applies the workers' changes a buffer at a time.

    Examples
    --------
    >>> import asyncsim
    >>> problem = asyncsim.Lasso(data="diabetes", lam=0.1)
    >>> solver = {"name": "fedbuff", "buffer": 4, "local_steps": 5}
    >>> asyncsim.Scenario(problem=problem, solver=solver).solver.exponent
    0.5
    """

    name = "fedbuff"
    step: Positive | None = None
    """The length of each local step. By default it is 1/(LQη(1 + d/K)), and at most 1/(LQ), for the
    gradient's Lipschitz constant L, Q `local_steps`, the `server_step` η, the expected delay d and
    the `buffer` K.
    """
    buffer: Count | None = None
    """The number of changes K that the server collects for each of its steps. By default it is 10,
    or the number of cores if that is less.
    """
    local_steps: Count = 1
    """The number of steps Q that a worker takes before it sends its change."""
    server_step: Positive = 1.0
    """The factor η by which the server multiplies the workers' mean change."""
    exponent: NonNegative = 0.5
    """The exponent a in a change's weight, 1/(1 + delay)ᵃ. With 0, a stale change counts in full.
    """

    def setup(self, x: Floats, cores: int) -> None:
        self.buffer = self.buffer or min(10, cores)
        caution = max(1, self.server_step * (1 + self.expected_delay / self.buffer))
        self.step = self.step or 1 / (self.lipschitz * self.local_steps * caution)
        self.total, self.weight, self.received = np.zeros_like(x), 0.0, 0
        self.began: dict[int, int] = {}  # the server's steps when each core's round began

    def compute(self, x: Floats, job: Job) -> Floats | None:
        y, total, taken = job.local.pop("round", (x, 0, 0))
        gradient = job.gradient(y)
        if taken + 1 == self.local_steps:
            return total + gradient
        y = job.prox(y - self.step * gradient, self.step)
        job.local["round"] = y, total + gradient, taken + 1
        job.send(0)
        return None

    def commit(self, x: Floats, total: Floats | None, job: Job) -> None:
        steps = self.received // self.buffer
        self.began.setdefault(job.core, steps - job.delay)
        if total is None:
            job.reply(0)
            return
        weight = (1 + steps - self.began.pop(job.core)) ** -self.exponent
        self.total += weight * total
        self.weight += weight * self.local_steps
        self.received += 1
        if self.received % self.buffer == 0:
            step = self.server_step * self.step / self.buffer
            x[:] = job.prox(x - step * self.total, step * self.weight)
            self.total[:] = self.weight = 0.0

    def caveats(self) -> Iterator[str]:
        if self.received < self.buffer:
            yield "The buffer never filled; run on, or lower solver.buffer or solver.local_steps."
