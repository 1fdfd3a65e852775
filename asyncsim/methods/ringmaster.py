"""Ringmaster ASGD: Maranjyan, Tyurin and Richtárik, ICML 2025.

    x ← prox_{γg}( x − γ ∇f(x̂; ξ) )   if the gradient's delay δ < R

An older gradient is ignored, or its job is cancelled as soon as δ reaches R.
"""

from asyncsim.foundations.arrays import Floats
from asyncsim.foundations.spec import Limit, Positive
from asyncsim.methods import Job, Method


class Ringmaster(Method):
    """Asynchronous SGD that never steps along a gradient whose delay has reached a limit.

    Examples
    --------
    >>> import asyncsim
    >>> problem = asyncsim.Lasso(data="diabetes", lam=0.1)
    >>> solver = {"name": "ringmaster", "limit": 8, "cancel": True}
    >>> asyncsim.Scenario(problem=problem, solver=solver).solver.limit
    8
    """

    name = "ringmaster"
    step: Positive | None = None
    """The length of each step. By default it is 1/(L · min(`limit`, d + 1)), for the gradient's
    Lipschitz constant L and the expected delay d.
    """
    limit: Limit | None = None
    """The delay R from which a gradient is ignored. By default it is the expected delay plus 1, the
    least that lets equal workers keep every gradient.
    """
    cancel: bool = False
    """Whether a job is cancelled as soon as its delay reaches `limit`."""

    def setup(self, x: Floats, cores: int) -> None:
        self.limit = self.limit or round(self.expected_delay) + 1
        self.step = self.step or 1 / (self.lipschitz * min(self.limit, self.expected_delay + 1))
        self.lazy_compute = self.cancel

    def compute(self, x: Floats, job: Job) -> Floats:
        return job.gradient(x)

    def commit(self, x: Floats, gradient: Floats, job: Job) -> None:
        if job.delay < self.limit:
            x[:] = job.prox(x - self.step * gradient, self.step)
        if self.cancel:
            job.restart(job.delays >= self.limit)
