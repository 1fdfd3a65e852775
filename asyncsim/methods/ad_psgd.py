"""AD-PSGD: Lian, Zhang, Zhang and Liu, ICML 2018. Node i picks a neighbour j at random.

x_i, x_j ← (x_i + x_j)/2
x_i ← prox_{γg}( x_i − γ ∇f_i(x̂_i; ξ) )
"""

from asyncsim.foundations.arrays import Floats
from asyncsim.foundations.spec import Positive
from asyncsim.methods import Job, Method


class ADPSGD(Method):
    """Decentralised SGD: each node has its own x, and averages it with a neighbour's.

    Examples
    --------
    >>> import asyncsim
    >>> problem = asyncsim.Lasso(data="diabetes", lam=0.1)
    >>> solver = {"name": "ad-psgd", "step": 0.1}
    >>> asyncsim.Scenario(problem=problem, solver=solver).solver.step
    0.1
    """

    name = "ad-psgd"
    gossips = True
    step: Positive | None = None
    """The length of each step. By default it is 1/(2L), for the gradient's Lipschitz constant L,
    since each node's gradient is a round old however many nodes there are.
    """

    def setup(self, x: Floats, cores: int) -> None:
        self.step = self.step or 1 / (2 * self.lipschitz)

    def compute(self, x: Floats, job: Job) -> Floats:
        return job.gradient(x)

    def commit(self, x: Floats, gradient: Floats, job: Job) -> None:
        x[:] = job.neighbour_x[:] = (x + job.neighbour_x) / 2
        x[:] = job.prox(x - self.step * gradient, self.step)
