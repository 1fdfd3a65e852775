"""Predict speedup and staleness from a model that never saw them, and measure them."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Unpack

import numpy as np

from asyncsim.data.measurements import read_speedups
from asyncsim.engines.native import host
from asyncsim.engines.progress import stage_bar
from asyncsim.engines.runner import problem_of
from asyncsim.engines.setup import machine_of, prepare
from asyncsim.errors import InputError
from asyncsim.foundations import limits
from asyncsim.scenario import Changes, Scenario, Source, TablesButMachine, load, takes_tables
from asyncsim.studies.calibration import (
    coordinated,
    coordination_of,
    measure_machine,
    on_real_cores,
)
from asyncsim.studies.calibration.microbenchmarks import MOST_THREADS
from asyncsim.studies.calibration.serial import rounded, run_serially
from asyncsim.studies.validation.comparison import Validation, compare
from asyncsim.studies.validation.reported import validate_against
from asyncsim.studies.validation.trials import Progress, Trials
from asyncsim.timing.specs.machine import Machine


@takes_tables
def validate(
    scenario: Source = None,
    cores: Sequence[int] | None = None,
    *,
    set: Changes = None,
    machine: Machine | str | Path | type | None = None,
    repeats: int = 12,
    measured: Any = None,
    speedup_in: str | None = None,
    baseline: int | None = None,
    progress: bool = False,
    **tables: Unpack[TablesButMachine],
) -> Validation:
    """Predict a solver's speedups by simulation, and set them beside measured ones.

    By default it calibrates this computer and then times real workers on it, so leave the computer
    alone meanwhile. If you give `measured`, nothing runs on real workers, and the machine's
    predictions are compared with your own timings.

    Parameters
    ----------
    scenario : str, path, dict or Scenario, optional
        A TOML file, a built-in name from `asyncsim list scenarios`, or the tables themselves.
    cores : sequence of int, optional
        The numbers of cores to predict for. By default they are 1 and 2, and only those that this
        computer has are measured. With `measured`, they are further numbers to forecast.
    set : dict, optional
        New values for dotted keys, as in `{"solver.step": 0.5}`. The value None removes a key.
    machine : Machine, str, path or subclass of Model, optional
        The model that predicts. By default it is this computer as calibrated, or with `measured`
        the scenario's machine. It keeps any barrier or lock that the scenario asks for.
    repeats : int, default 12
        How many times to measure each number of cores on this computer.
    measured : dict, DataFrame, str or path, optional
        Timings from any computer. Give a mapping from cores to speedups, or a table or a file with
        a column "cores" and one of "seconds", "speedup" and "throughput".
    speedup_in : {"time", "throughput"}, optional
        Whether `measured` is of the time to the scenario's tolerance, or of updates a second. By
        default it is of time, unless there is no tolerance or the table holds throughputs.
    baseline : int, optional
        The number of cores that the speedups in `measured` are relative to. By default it is the
        fewest that were measured, or 1 if those have a speedup of their own.
    progress : bool, default False
        Whether to show a progress bar.
    **tables
        The scenario's keys, such as `problem`, `solver`, `selection`, `stop` and `seed`. Each
        replaces the scenario's own, and None removes it.

    Returns
    -------
    Validation
        A row for each number of cores, and the errors of the predictions.

    Examples
    --------
    >>> import asyncsim
    >>> measured = {2: 1.9, 4: 3.2}
    >>> found = asyncsim.validate("diabetes-lasso", measured=measured, speedup_in="throughput")
    >>> [(row.cores, round(row.predicted_speedup), row.measured_speedup) for row in found.rows]
    [(1, 1, 1.0), (2, 2, 1.9), (4, 4, 3.2)]
    """
    if not all(map(_is_count, () if cores is None else cores)):
        raise InputError(f"cores = {cores}: list whole numbers from 1 to {limits.VIRTUAL_CORES:,}")
    if repeats < 2:
        raise InputError(f"repeats = {repeats}: a confidence interval needs at least 2")
    resolved = load(scenario, set, **tables)
    if measured is not None:
        if baseline is not None and not _is_count(baseline):
            raise InputError(f"baseline = {baseline!r}: give a number of cores, from 1")
        table, model = read_speedups(measured), _model(resolved, machine)
        further = () if cores is None else cores
        return validate_against(table, resolved, model, further, speedup_in, baseline, progress)
    for key, value in {"speedup_in": speedup_in, "baseline": baseline}.items():
        if value is not None:
            raise InputError(f"{key} = {value!r}: it describes `measured`; give that, or remove it")
    counts = (1, 2) if cores is None else sorted({1, *cores})
    return _validate_here(resolved, counts, machine, repeats, progress)


def _is_count(cores: Any) -> bool:
    return isinstance(cores, int | np.integer) and 1 <= int(cores) <= limits.VIRTUAL_CORES


def _model(scenario: Scenario, machine: Machine | str | Path | type | None) -> Machine:
    """Another machine keeps any barrier or lock that the scenario asks for."""
    if machine is None:
        return machine_of(scenario)
    usual, keys = Machine(), coordination_of(scenario).items()
    return _as_machine(machine).replace(**{k: v for k, v in keys if v != getattr(usual, k)})


def _as_machine(machine: Machine | str | Path | type) -> Machine:
    if isinstance(machine, Mapping):
        return Machine(**machine)
    return machine if isinstance(machine, Machine) else Machine(model=machine)


def _validate_here(
    resolved: Scenario,
    counts: Sequence[int],
    machine: Machine | str | Path | type | None,
    repeats: int,
    progress: bool,
) -> Validation:
    with stage_bar("validate", repeats + 3, shown=progress) as begin:
        begin("calibrating")
        problem = problem_of(resolved)
        if machine is None:
            machine, updates = measure_machine(resolved, problem)
        else:
            serial = prepare(on_real_cores(resolved, 1), problem)
            machine = coordinated(_as_machine(machine), resolved, serial)
            updates = run_serially(serial)[0]
        trials = Trials(resolved, problem, machine, resolved.stop.updates or updates)
        counts, measured = [*map(int, counts)], []
        real = [n for n in counts if n <= host.cores()]

        def predict(**keys: str) -> dict[int, Progress]:
            return {n: trials.simulate(n, **keys) for n in counts}

        begin("predicting")
        is_probed = machine.has_one_latency or machine.contention_cores
        predicted = {} if is_probed else predict()
        packed = predict(placement="packed") if machine.placement_is_open else {}
        for runs in trials.measure(real, repeats):
            begin("measuring")
            measured.append(runs)
        begin("recording staleness")
        recorded = {n: trials.record(n) for n in real if n > 1}
        trials.model = machine.replace(**_as_met([runs[1].host for runs in measured], real[-1]))
        predicted = predicted or predict()
    return compare(trials, predicted, packed, measured, recorded)


def _as_met(probed: list[dict[str, float]], cores: int) -> dict[str, float]:
    """A shared host's cores move, and its tenants come and go, so predict for what the runs met."""
    met = {}
    if latencies := [own["latency"] for own in probed if "latency" in own]:
        met["latency"] = rounded(float(np.mean(latencies)))
    if slowing := [np.log(own["alone"] / own["together"]) for own in probed if "alone" in own]:
        further = min(cores, MOST_THREADS) - 1
        met["contention"] = rounded(max(float(np.expm1(np.mean(slowing))), 0.0) / further)
    return met
