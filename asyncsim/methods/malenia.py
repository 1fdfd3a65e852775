"""Malenia SGD: Tyurin and Richtárik, NeurIPS 2023.

    x ← prox_{γg}( x − (γ/n) Σ_i (1/B_i) Σ_b ∇f_i(x; ξ_ib) )

Worker i has made B_i gradients at the current x. The step is taken once every B_i ≥ 1, which is the
paper's rule for the smallest batch.
"""

from collections import Counter
from collections.abc import Iterator

from asyncsim.foundations.arrays import Floats
from asyncsim.foundations.spec import Positive
from asyncsim.methods import Job, Method


class Malenia(Method):
    """Mini-batch SGD in which every worker's data counts alike, however fast the worker is.

    Each step waits for a gradient from every core.

    Examples
    --------
    >>> import asyncsim
    >>> problem = asyncsim.Lasso(data="diabetes", lam=0.1)
    >>> solver = {"name": "malenia", "step": 0.1}
    >>> asyncsim.Scenario(problem=problem, solver=solver).solver.cancel
    True
    """

    name = "malenia"
    step: Positive | None = None
    """The length of each step. By default it is 1/L, for the gradient's Lipschitz constant L."""
    cancel: bool = True
    """Whether a step cancels the jobs under way, whose gradients would be ignored."""

    def setup(self, x: Floats, cores: int) -> None:
        self.step = self.step or 1 / self.lipschitz
        self.lazy_compute = self.cancel and cores > 1
        self.cores, self.last_step, self.commits = cores, 0, 0
        self.totals: dict[int, Floats] = {}
        self.counts = Counter[int]()

    def compute(self, x: Floats, job: Job) -> Floats:
        return job.gradient(x)

    def commit(self, x: Floats, gradient: Floats, job: Job) -> None:
        self.commits += 1
        if job.delay:
            return
        self.totals[job.core] = self.totals.get(job.core, 0) + gradient
        self.counts[job.core] += 1
        if len(self.counts) == self.cores:
            means = (total / self.counts[core] for core, total in self.totals.items())
            x[:] = job.prox(x - self.step * sum(means) / self.cores, self.step)
            self.totals, self.counts, self.last_step = {}, Counter(), self.commits
            if self.cancel and self.cores > 1:
                job.restart()

    def caveats(self) -> Iterator[str]:
        if self.last_step < self.commits / 2:
            awaited = min(set(range(self.cores)) - self.counts.keys())
            yield (
                f"Malenia needs every core, and has waited for core {awaited} for most of the run; "
                "run on, or use rennala, which waits for none."
            )
