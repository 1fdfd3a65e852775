"""FedAvg: McMahan, Moore, Ramage, Hampson and Agüera y Arcas, AISTATS 2017.

    on each of a cohort, from y = x, Q times:   y ← y − γ ∇f_i(y; ξ)
    on the server, from the first K to reply:   x ← x + (η/K) Σ_k (y_k − x)

Backup workers are those of Chen, Monga, Bengio and Józefowicz, 2016. A worker sends the sum of its
gradients, which is its change over −γ, so that both sides can take proximal steps.
"""

from collections.abc import Iterator

import numpy as np

from asyncsim.foundations.arrays import Floats, Ints
from asyncsim.foundations.spec import Count, Index, Positive
from asyncsim.methods import Job, Method


class FedAvg(Method):
    """Federated learning in rounds, each of which averages the local steps of a random cohort.

    Every worker's change has the same weight.

    Examples
    --------
    >>> import asyncsim
    >>> problem = asyncsim.Lasso(data="diabetes", lam=0.1)
    >>> solver = {"name": "fedavg", "cohort": 10, "local_steps": 5}
    >>> asyncsim.Scenario(problem=problem, solver=solver).solver.backups
    0
    """

    name = "fedavg"
    step: Positive | None = None
    """The length of each local step. By default it is 1/(LQη), and at most 1/(LQ), for the
    gradient's Lipschitz constant L, Q `local_steps` and the `server_step` η.
    """
    local_steps: Count = 1
    """The number of steps Q that a worker takes before it sends its change."""
    cohort: Count | None = None
    """The number of workers whose changes end a round. By default it is all the cores but the
    `backups`.
    """
    backups: Index = 0
    """The number of further workers in each round. The slowest are cancelled once `cohort` of them
    have replied.
    """
    server_step: Positive = 1.0
    """The factor η by which the server multiplies the workers' mean change."""

    def setup(self, x: Floats, cores: int) -> None:
        self.cores, self.cohort = cores, self.cohort or max(cores - self.backups, 1)
        self.step = self.step or 1 / (self.lipschitz * self.local_steps * max(1, self.server_step))
        self.total, self.received, self.rounds = np.zeros_like(x), 0, 0
        self.lottery = np.random.default_rng()  # which follows `seed`
        self.first_cores = self.draw(np.arange(cores))

    def compute(self, x: Floats, job: Job) -> Floats:
        total = gradient = job.gradient(x)
        for _ in range(self.local_steps - 1):
            x = job.prox(x - self.step * gradient, self.step)
            gradient = job.gradient(x)
            total = total + gradient
        job.spend(self.local_steps)
        return total

    def commit(self, x: Floats, total: Floats, job: Job) -> None:
        self.total += total
        self.received += 1
        self.dismiss(x, job)

    def on_lost(self, x: Floats, job: Job) -> None:
        self.dismiss(x, job)

    def dismiss(self, x: Floats, job: Job) -> None:
        """The round ends when enough have replied, or nobody else can."""
        job.park()
        self.awaited.discard(job.core)
        if self.received < self.cohort and any(job.online[core] for core in self.awaited):
            return
        if self.received:
            step = self.server_step * self.step
            x[:] = job.prox(x - step * self.total / self.received, step * self.local_steps)
            self.total[:], self.received, self.rounds = 0, 0, self.rounds + 1
        if self.awaited:
            job.restart(self.awaited)
            job.park(self.awaited)
        job.wake(self.draw(np.flatnonzero(job.online) if job.online.any() else None))

    def draw(self, online: Ints | None) -> Ints:
        """If all are down, all are called, and the first to rejoin begins the round."""
        chosen = np.arange(self.cores) if online is None else online
        if online is not None and len(online) > (wanted := self.cohort + self.backups):
            chosen = self.lottery.choice(online, wanted, replace=False)
        self.awaited = set(chosen.tolist())
        return chosen

    def caveats(self) -> Iterator[str]:
        if self.cohort + self.backups > self.cores:
            yield (
                f"solver.cohort and solver.backups ask for {self.cohort + self.backups:,} cores, "
                f"so each round took the {self.cores:,} that there are."
            )
        if not self.rounds:
            yield "The first round never ended; run on, or lower solver.cohort."
