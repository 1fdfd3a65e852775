"""SG: the stochastic gradient method, Xu and Yin's (3). It is SBMD with every block selected.

x ← project( x − α_k (g(x; ξ_k) + ∇̃R(x)) )
"""

from typing import Literal

from asyncsim.solvers.common import Context, Program
from asyncsim.solvers.common.bsg_rules import Stochastic
from asyncsim.solvers.sbmd import Simultaneous


class SG(Simultaneous):
    """Stochastic gradient descent on mini-batches, with all of x stepping at once.

    Examples
    --------
    >>> import asyncsim
    >>> problem = asyncsim.Lasso(data="diabetes", lam=0.1)
    >>> solver = {"name": "sg", "step": 0.1, "batch": 32}
    >>> asyncsim.Scenario(problem=problem, solver=solver).solver.average
    False
    """

    name: Literal["sg"] = "sg"

    def usual_update(self, problem: Stochastic) -> str:
        return "subgradient"

    def program(self, problem: Stochastic, context: Context) -> Program:
        return self.stepping(len(problem.blocks.bounds) - 1, problem, context)
