"""Compiled solvers, one a file. A solver is written once, and never knows which engine runs it."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from asyncsim.errors import InputError
from asyncsim.foundations.spec import ClassName, Family
from asyncsim.problems import Problem
from asyncsim.solvers.common import Context, Program, Solver
from asyncsim.usercode import plugins


class _Solvers(Family[Solver]):
    """A method in plain Python, as a class or an instance, stands wherever a solver does.

    Methods are fitted to what this package defines, so they are imported only once it is whole.
    """

    def member(self, name: str) -> type[Solver]:
        from asyncsim.methods.adapter import Method, Recipe, solver_class

        if isinstance(name, ClassName):
            return name.kind
        if name.endswith(".py") and plugins.defines(Path(name), Method):
            return solver_class(Recipe(plugins.load_class(Path(name), Method)))
        kind: Any = super().member(name)
        return solver_class(Recipe(kind)) if issubclass(kind, Method) else kind

    def parse(self, value: Any) -> Solver:
        from asyncsim.methods.adapter import as_solver, is_method

        if isinstance(value, Mapping) and is_method(value.get("name")):
            return as_solver(value["name"], **{k: v for k, v in value.items() if k != "name"})
        return as_solver(value) if is_method(value) else super().parse(value)


SOLVERS = _Solvers(
    Solver,
    "name",
    {
        "asgd": "asyncsim.methods.asgd:ASGD",
        "ringmaster": "asyncsim.methods.ringmaster:Ringmaster",
        "rennala": "asyncsim.methods.rennala:Rennala",
        "malenia": "asyncsim.methods.malenia:Malenia",
        "fedavg": "asyncsim.methods.fedavg:FedAvg",
        "fedbuff": "asyncsim.methods.fedbuff:FedBuff",
        "piag": "asyncsim.methods.piag:PIAG",
        "ad-psgd": "asyncsim.methods.ad_psgd:ADPSGD",
        "asyflexa": "asyncsim.solvers.asyflexa:AsyFLEXA",
        "asyspcd": "asyncsim.solvers.asyspcd:AsySPCD",
        "arock": "asyncsim.solvers.arock:ARock",
        "hogwild": "asyncsim.solvers.hogwild:Hogwild",
        "asaga": "asyncsim.solvers.asaga:ASAGA",
        "asysbcdvr": "asyncsim.solvers.asysbcdvr:AsySBCDVR",
        "vr-block": "asyncsim.solvers.vr_block:VRBlock",
        "bsg": "asyncsim.solvers.bsg:BSG",
        "sg": "asyncsim.solvers.sg:SG",
        "sbmd": "asyncsim.solvers.sbmd:SBMD",
        "bcgd": "asyncsim.solvers.bcgd:BCGD",
        "rapgrad": "asyncsim.solvers.rapgrad:RapGrad",
        "rapdual": "asyncsim.solvers.rapdual:RapDual",
        "svrg": "asyncsim.solvers.svrg:SVRG",
        "ag": "asyncsim.solvers.ag:AG",
        "admm": "asyncsim.solvers.admm:ADMM",
    },
)


def require_match(solver: Solver, problem: Problem, kind: str) -> None:
    """Refuse a problem that the solver cannot take, and name the solvers that can."""
    if objection := solver.objection(problem):
        able = [name for name in SOLVERS.members if not SOLVERS.member(name)().objection(problem)]
        remedy = f"use {', '.join(able)}" if able else "no built-in solver can"
        raise InputError(
            f"solver.name = {solver.name!r} cannot take this {kind} problem: {objection}; {remedy}"
        )


__all__ = ["SOLVERS", "Context", "Program", "Solver", "require_match"]
