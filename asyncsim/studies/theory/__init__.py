"""The papers' theorems as code, with constants from a run's problem and its audited trace."""

import math
from contextlib import nullcontext
from importlib import import_module
from pathlib import Path
from typing import Any

from asyncsim.engines.runner import problem_of
from asyncsim.errors import InputError
from asyncsim.problems import Problem
from asyncsim.result import Result
from asyncsim.scenario import Scenario, Source, load
from asyncsim.studies.theory.bound import Bound
from asyncsim.usercode import plugins

PAPERS = {  # solver to module, whose `bounds(result, scenario, problem)` gives its theorems
    "asyflexa": "cannelli",
    "asysbcdvr": "gu",
    "vr-block": "lei_shanbhag",
    "bsg": "xu_yin",
    "rapgrad": "lan_yang",
    "rapdual": "lan_yang",
}


def bounds(result: Result, scenario: Source = None) -> list[Bound]:
    """Evaluate the convergence theorems of a solver's paper for one run, and say if they apply.

    The constants come from the problem and from the run's trace. There are theorems for the solvers
    asyflexa, asysbcdvr, vr-block, bsg, rapgrad and rapdual.

    Parameters
    ----------
    result : Result
        The run to judge. Its problem is built again from its settings.
    scenario : str, path, dict or Scenario, optional
        The scenario that was run, of which only the problem and the start are read. Give it if the
        data was arrays or came through a plug-in, since a stored result never runs code.

    Returns
    -------
    list of Bound
        One for each theorem. The list is empty if the solver has none here.

    Examples
    --------
    >>> import asyncsim
    >>> result = asyncsim.run("diabetes-lasso", solver="asyflexa", stop={"updates": 1000})
    >>> [(bound.theorem, bound.applies) for bound in asyncsim.bounds(result)]
    [('Cannelli et al., Theorem 1', False)]
    """
    paper = PAPERS.get(result.scenario["solver"]["name"])
    if paper is None:
        return []
    machine = result.scenario.get("machine", {})
    machine = {key: value for key, value in machine.items() if key not in ("model", "process")}
    tables: dict[str, Any] = result.scenario | {"machine": machine or None}
    if scenario:
        given = load(scenario)
        tables["problem"] = given.problem
        if "start" in tables and given.start:
            tables["start"] = given.start
    else:
        _refuse_plugins(tables["problem"])
    if "replay" in tables and result.trace and not Path(tables["replay"]).exists():
        tables["replay"] = result  # which followed that schedule, and recorded it in turn
    with nullcontext() if scenario else plugins.refused():
        resolved = Scenario(**tables)
        problem = problem_of(resolved)
    if scenario and not _solved(result, problem):
        raise InputError("scenario: its problem is not this result's; pass the one that was run")
    if (files := resolved.problem.files()) and not _solved(result, problem):
        raise InputError(f"{files[0]} has changed since this run; restore it, or run again")
    return import_module(f"{__name__}.{paper}").bounds(result, resolved, problem)


def _solved(result: Result, problem: Problem) -> bool:
    """Whether the problem still gives the run's objective, as far as that can be told."""
    if result.x.shape != problem.to_user(problem.start).shape:
        return False
    if result.status == "diverged":
        return True
    objective = problem.objective(problem.from_user(result.x))
    return math.isclose(objective, result.objective, rel_tol=1e-9, abs_tol=1e-12)


def _refuse_plugins(table: dict[str, object]) -> None:
    for key, value in table.items():
        name = value.get("name") if isinstance(value, dict) else value
        if str(name).lower().endswith(".py"):
            raise InputError(f"problem.{key} is the plug-in {name}; pass the scenario to run it")
