"""One run, from scenario to result."""

from collections import OrderedDict
from collections.abc import Mapping
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import cache
from itertools import count
from pathlib import Path
from time import perf_counter
from typing import Any, Unpack, cast

from asyncsim.engines.launch import ENGINES, launch
from asyncsim.engines.monitor import Callback, Monitor, Watcher
from asyncsim.engines.notes import notes_on
from asyncsim.engines.progress import has_breakpoint, progress_bar
from asyncsim.engines.setup import Setup, prepare
from asyncsim.errors import InputError, suggest
from asyncsim.methods.adapter import MethodSolver
from asyncsim.methods.server import ComputedTooLate, PlainKernel
from asyncsim.problems import Problem
from asyncsim.problems.forms.composite import Composite
from asyncsim.problems.optimum import Optimum, convex_model, search
from asyncsim.result import Result, Staleness, library_versions, refuse_existing
from asyncsim.scenario import (
    Changes,
    Record,
    Scenario,
    Source,
    Start,
    Stop,
    Tables,
    load,
    takes_tables,
)
from asyncsim.solvers.common.kernel import GRADIENTS, PROXES
from asyncsim.timing.plan.gaps import gaps_after
from asyncsim.timing.trace import Trace
from asyncsim.usercode import plugins

KEPT_PROBLEMS = 4
ROUGH_PASSES = 1000  # of coordinate descent, where Newton's method can then take exact steps
_problems: OrderedDict[str, Problem] = OrderedDict()


@takes_tables
def run(
    scenario: Source = None,
    *,
    engine: str = "sim",
    set: Changes = None,
    out: str | Path | None = None,
    overwrite: bool = False,
    progress: bool = False,
    callback: Callback | None = None,
    **tables: Unpack[Tables],
) -> Result:
    """Run one scenario, on virtual cores or on real ones, and return what happened.

    Give the scenario as a file, a built-in name or a dictionary, or give its keys as keywords:
    `problem`, `solver`, `machine`, `stop` and so on. A keyword replaces the scenario's whole table,
    whereas `set` changes single keys.

    Parameters
    ----------
    scenario : str, path, dict or Scenario, optional
        A TOML file, a built-in name from `asyncsim list scenarios`, or the tables themselves.
    engine : {"sim", "simpy", "native", "paced"}, default "sim"
        What carries out the updates.

        - "sim" simulates the machine's virtual cores in this process. The same seed gives the same
          result.
        - "simpy" simulates the same machine in SimPy, which is slower.
        - "native" runs a real worker process for each core, as fast as this computer allows.
        - "paced" runs real workers that wait out the durations which the machine states, so they
          can outnumber this computer's cores.
    set : dict, optional
        New values for dotted keys, as in `{"solver.step": 0.5}`. The value None removes a key.
    out : str or path, optional
        A folder in which to save the result, for `Result.load` to read.
    overwrite : bool, default False
        Whether to replace a result that `out` already holds.
    progress : bool, default False
        Whether to show a progress bar.
    callback : callable, optional
        A function `callback(row, x)`, which is given a copy of each row of the history and of x
        while the machine's clock stands still. If it returns true, the run ends as "stopped".
    **tables
        The scenario's keys, such as `problem`, `solver`, `machine`, `stop` and `seed`. Each
        replaces the scenario's own, and None removes it.

    Returns
    -------
    Result
        The final point, the history and the schedule. Its `status` says why the run ended, and its
        `notes` say what to beware of.

    Raises
    ------
    InputError
        If a key, a value or a file is wrong, or if `out` already holds a result.
    RunError
        If a real worker dies, or the result cannot be written.

    Examples
    --------
    >>> import asyncsim
    >>> result = asyncsim.run(
    ...     problem=asyncsim.Lasso(data="diabetes", standardize=True, lam=1.0),
    ...     solver={"step": 0.5},
    ...     machine={"cores": 4, "compute": 0.001},
    ...     stop={"updates": 2000},
    ... )
    >>> result.status, result.updates, round(result.time, 3)
    ('budget', 2000, 0.5)

    This runs a built-in scenario with one key changed.

    >>> asyncsim.run("diabetes-lasso", set={"machine.cores": 2}).status
    'converged'
    """
    if callback is not None and not callable(callback):
        raise InputError(f"callback = {callback!r}: give a function of (row, x)")
    resolved = load(scenario, set, **tables)
    if out is not None:
        refuse_existing(Path(out), overwrite)
    if progress and isinstance(solver := resolved.solver, MethodSolver):
        progress = not has_breakpoint(solver.method)  # the bar would erase the debugger's prompt
    with progress_bar(resolved.solver.name) if progress else nullcontext() as watcher:
        result = execute(resolved, engine, watcher=watcher, callback=callback)
    result.notes.extend(overridden(tables, set))
    if resolved.sweep:
        result.notes.append("This is one run, without the values in [sweep]; use sweep for those.")
    if out is not None:
        result.save(out, overwrite=overwrite)
    return result


def overridden(tables: Mapping[str, Any], changes: Changes) -> list[str]:
    """Notes on what was given both as a keyword and in `set`."""
    twice = tables.keys() & {key.lower() for key in changes or {}}
    return [
        f"{key} was given as a keyword and in set, which took its place." for key in sorted(twice)
    ]


@plugins.blame()
def problem_of(scenario: Scenario) -> Problem:
    """The last few problems are kept, with their Gram matrices, constants and optima."""
    identity = f"{len(plugins.edits)} {scenario.problem.identity(scenario.seed)}"
    if identity not in _problems:
        while len(_problems) >= KEPT_PROBLEMS:
            _problems.popitem(last=False)
        _problems[identity] = scenario.problem.build(scenario.seed)
    _problems.move_to_end(identity)
    return started(scenario, _problems[identity])


def started(scenario: Scenario, problem: Problem) -> Problem:
    """The problem from this scenario's start, whichever scenario's it was given before."""
    original, start = _origin(problem)
    if start is scenario.start:
        return problem
    if scenario.start is None:
        return original
    moved = original.starting_at(scenario.start.x)
    vars(moved)["_started"] = original, scenario.start
    return moved


def _origin(problem: Problem) -> tuple[Problem, Start | None]:
    """The problem as it was built, and the start that this copy of it was given."""
    return vars(problem).get("_started", (problem, None))


def optimum_of(scenario: Scenario, problem: Problem) -> Optimum:
    """As the problem states it, or else as it is found."""
    if problem.optimum is not None:
        return Optimum.stated(problem.optimum)
    if not isinstance(problem, Composite):
        key = "record.gap" if scenario.stop.gap is None else "stop.gap"
        remedy = "remove it" if scenario.stop.gap is None else "set stop.rtol in its place"
        if "optimum" in type(scenario.problem).model_fields:
            remedy = f"give problem.optimum, or {remedy}"
        kind = scenario.problem.kind
        raise InputError(f"{key}: the optimum of a {kind} problem is unknown; {remedy}")
    return minimum_of(scenario, problem)


def minimum_of(scenario: Scenario, problem: Problem) -> Optimum:
    """Found by serial coordinate descent and Newton's method, whatever the scenario's start."""
    original = _origin(problem)[0]
    if "_minimum" not in vars(original):
        model = convex_model(original)
        serial = Scenario(
            problem=scenario.problem,
            selection="shuffled",
            stop=Stop(rtol=1e-11, passes=ROUGH_PASSES if model and model.can_be_factored else None),
            record=Record(trace=0),
        )
        with one_blas_thread():
            rough = uninterrupted(execute(serial, "sim", problem=original))
            vars(original)["_minimum"] = search(original, original.from_user(rough.x))
    return vars(original)["_minimum"]


def uninterrupted(result: Result) -> Result:
    """For a run that is part of a larger job, all of which Ctrl-C should end."""
    if result.status == "interrupted":
        raise KeyboardInterrupt
    return result


def wants_gap(scenario: Scenario) -> bool:
    return scenario.record.gap or scenario.stop.gap is not None


@cache
def _blas() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def one_blas_thread(and_openmp: bool = True) -> AbstractContextManager[Any]:
    """Idle BLAS threads spin, and would take cores from native workers and from a sweep's jobs."""
    return _blas().limit(limits=1, user_api=None if and_openmp else "blas")


@plugins.blame()
def execute(
    scenario: Scenario,
    engine: str,
    *,
    problem: Problem | None = None,
    watcher: Watcher | None = None,
    callback: Callback | None = None,
) -> Result:
    if engine not in ENGINES:
        raise InputError(f"engine = {engine!r}: {suggest(engine, ENGINES)}")
    began = perf_counter()
    problem = started(scenario, problem) if problem else problem_of(scenario)
    optimum = optimum_of(scenario, problem) if wants_gap(scenario) else None
    with one_blas_thread():
        setup = prepare(scenario, problem)
    return perform(setup, engine, optimum, watcher, callback, setup_seconds=perf_counter() - began)


@plugins.blame()
def perform(
    setup: Setup,
    engine: str,
    optimum: Optimum | None = None,
    watcher: Watcher | None = None,
    callback: Callback | None = None,
    setup_seconds: float = 0.0,
) -> Result:
    """Real workers take a copy of the program, but a simulation uses it up."""
    problem, program, prepared = setup.problem, setup.program, perf_counter()
    monitor = Monitor(setup, optimum)
    # A simulation leaves the user's code its threads. A replay must round as its workers did.
    has_workers = engine not in ("sim", "simpy") or setup.scenario.replay is not None
    try:
        with one_blas_thread(and_openmp=has_workers), launch(engine, setup) as running:
            monitor.measure(running)
            launched = perf_counter()
            status = monitor.run(running, watcher, callback)
            wall_time = perf_counter() - launched
            recording = running.recording()
    except ComputedTooLate:
        cast(PlainKernel, program.kernel).may_compute_late = False
        callback = callback and _skipping(len(monitor.rows), callback)
        return perform(setup, engine, optimum, watcher, callback, setup_seconds)
    with one_blas_thread():
        notes = notes_on(setup, engine, running, recording, monitor, status)
    resolved = setup.scenario.table()
    resolved["solver"] |= program.settings
    resolved["selection"] = setup.selection.model_dump(mode="json", exclude_none=True)
    last = dict(monitor.rows[-1])
    return Result(
        status=status,
        objective=last.pop("objective"),
        stationarity=last.pop("stationarity"),
        updates=int(last.pop("updates")),
        time=last.pop("time"),
        passes=last.pop("passes"),
        metrics=last,
        wall_time=wall_time,
        staleness=None if recording.histogram is None else Staleness.of(recording.histogram),
        engine=engine,
        cores=setup.machine.cores,
        step=resolved["solver"].get("step"),
        gradient_evaluations=int(running.tally[GRADIENTS]),
        prox_evaluations=int(running.tally[PROXES]),
        lost_updates=recording.lost_updates,
        cancelled_updates=recording.cancelled_updates,
        stalls=dict(replay.stalls) if (replay := setup.scenario.replay) else recording.stalls,
        overheads={
            "setup": setup_seconds,
            "startup": launched - prepared,
            "monitoring": monitor.seconds,
        },
        notes=notes,
        scenario=resolved,
        versions=library_versions(),
        x=problem.to_user(monitor.x),
        history=monitor.history(),
        trace=recording.trace and _completed(recording.trace, setup, engine),
    )


def _skipping(rows: int, callback: Callback) -> Callback:
    """For a run that starts again, whose callback has seen so many."""
    seen = count()
    return lambda row, x: next(seen) >= rows and callback(row, x)


def _completed(trace: Trace, setup: Setup, engine: str) -> Trace:
    """With what its events do not tell, such as a core's gaps from its idle time."""
    if replay := setup.scenario.replay:
        own, commits = replay.trace, len(trace.updates)
        gaps, transit = (None if a is None else a[:commits] for a in (own.gaps, own.transit))
        return replace(trace, gaps=gaps, transit=transit, parked=own.parked)
    if setup.machine.gap and engine != "native":
        return replace(trace, gaps=gaps_after(trace.updates, setup.machine, setup.scenario.seed))
    return trace
