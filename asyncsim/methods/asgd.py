"""Asynchronous SGD: step along each gradient as it comes, however stale.

    x ← prox_{γg}( x − γ ∇f(x̂; ξ) )

The adaptive rule is that of Mishchenko, Bach, Even and Woodworth, NeurIPS 2022: with n workers, a
gradient of delay δ takes γ · n / max(n, δ).
"""

import math
from typing import Annotated, Any

from asyncsim.foundations.arrays import Floats
from asyncsim.foundations.spec import Index, Positive, SettingError, one_of
from asyncsim.methods import Job, Method


class ASGD(Method):
    """Asynchronous stochastic gradient descent on whole gradients, in plain Python.

    Examples
    --------
    >>> import asyncsim
    >>> problem = asyncsim.Lasso(data="diabetes", lam=0.1)
    >>> solver = {"name": "asgd", "delay_rule": "adaptive"}
    >>> asyncsim.Scenario(problem=problem, solver=solver).solver.delay_rule
    'adaptive'
    """

    name = "asgd"
    _only_descends = True  # and keeps no x, which a subclass might
    step: Positive | None = None
    """The length of each step. By default it is 1/(L(1 + d)), for the gradient's Lipschitz constant
    L and the expected delay d, which counts at most `delay_limit`.
    """
    delay_rule: Annotated[str, one_of("none", "scale", "drop", "adaptive")] = "none"
    """What happens to a gradient whose delay is over `delay_limit`. `scale` multiplies its step by
    (1 + limit)/(1 + delay), `adaptive` multiplies it by limit/delay, and `drop` takes no step.
    """
    delay_limit: Index | None = None
    """The longest delay that `delay_rule` leaves alone. By default it is 0 for `scale`, the
    expected delay plus 1 for `adaptive`, and twice the expected delay for `drop`.
    """

    def setup(self, x: Floats, cores: int) -> None:
        delay = self.expected_delay
        usual = {"scale": 0, "drop": math.ceil(2 * delay), "adaptive": round(delay) + 1}
        if self.delay_limit is None:
            self.delay_limit = usual.get(self.delay_rule)
        elif self.delay_rule == "none":
            raise SettingError("solver.delay_limit", 'it needs a delay_rule; add "scale" or "drop"')
        self.limit = math.inf if self.delay_limit is None else self.delay_limit
        self.step = self.step or 1 / (self.lipschitz * (1 + min(delay, self.limit)))

    def compute(self, x: Floats, job: Job) -> Any:
        return job._own_gradient(x)

    def commit(self, x: Floats, gradient: Any, job: Job) -> None:
        step = self.step
        if job.delay > self.limit:
            if self.delay_rule == "drop":
                return
            offset = self.delay_rule == "scale"
            step *= (offset + self.limit) / (offset + job.delay)
        job._descend(x, step, gradient)
