"""BCGD: cyclic block coordinate gradient descent. An update is one sweep.

Tseng and Yun, Mathematical Programming 117, 2009, as Xu and Yin run it. It is BSG with all the
data in every batch:

    x_i ← prox_{r_i/L_i}( x_i − ∇_i F(x) / L_i )
"""

from dataclasses import replace
from typing import Literal

from asyncsim.foundations.spec import Positive
from asyncsim.problems import Problem
from asyncsim.problems.forms.sampled import Sampled, count_of
from asyncsim.solvers.bsg import BSG
from asyncsim.solvers.common import Context, Program, Solver
from asyncsim.solvers.common.bsg_rules import Stochastic


class BCGD(Solver):
    """Deterministic block coordinate gradient descent, in a fixed order (Tseng and Yun).

    Examples
    --------
    >>> import asyncsim
    >>> problem = asyncsim.Lasso(data="diabetes", lam=0.1)
    >>> solver = {"name": "bcgd"}
    >>> asyncsim.Scenario(problem=problem, solver=solver).solver.step
    1.0
    """

    name: Literal["bcgd"] = "bcgd"
    step: Positive = 1.0
    """The length of each step, in units of 1 over the block's Lipschitz constant at the current
    point.
    """

    takes = BSG.takes
    needs = BSG.needs
    serial = True

    def objection(self, problem: Problem) -> str | None:
        if isinstance(problem, Sampled) and problem.count is None:
            return "it needs exact gradients, and a stream gives only samples"
        return super().objection(problem)

    def program(self, problem: Stochastic, context: Context) -> Program:
        whole = BSG(
            step=self.step,
            step_rule="lipschitz",
            batch=count_of(problem),
            batch_growth=0,
            update="proximal",
            order="fixed",
        )
        return replace(whole.program(problem, context), settings={})
