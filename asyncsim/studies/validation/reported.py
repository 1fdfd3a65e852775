"""Predict speedups that were measured on another computer. Nothing runs on real workers."""

import math
from collections.abc import Iterable

import numpy as np

from asyncsim.data.measurements import Measurements
from asyncsim.engines.progress import stage_bar
from asyncsim.engines.runner import execute, problem_of, uninterrupted
from asyncsim.errors import InputError, suggest
from asyncsim.foundations.arrays import Floats
from asyncsim.result import Result
from asyncsim.scenario import Record, Scenario, Stop
from asyncsim.studies.advice.trials import Target, target_key, target_measure
from asyncsim.studies.audit.limits import limits_of
from asyncsim.studies.uncertainty import Interval
from asyncsim.studies.validation.comparison import (
    NAMES,
    Validation,
    estimate,
    predicted_row,
    with_ranges,
)
from asyncsim.studies.validation.trials import Progress
from asyncsim.timing.specs.machine import Machine

ROWS = 100  # of a history, on the way to the tolerance
PATIENCE = 20  # a run may make so many times the baseline's updates
LEAST_EACH = 200  # updates of a core, so that start and end hardly lower its throughput


def validate_against(
    measured: Measurements,
    scenario: Scenario,
    machine: Machine,
    further: Iterable[int],
    speedup_in: str | None,
    baseline: int | None,
    progress: bool,
) -> Validation:
    notes = [*measured.notes]
    speedup_in = _measure(speedup_in, measured, scenario.stop, notes)
    baseline = _baseline(baseline, measured, notes)
    speedups = _speedups(measured, baseline)
    counts = sorted({baseline, *speedups, *map(int, further)})
    scenario = scenario.replace(delays=None, replay=None, record=Record(trace=0))
    with stage_bar("validate", len(counts) + 1, shown=progress) as begin:
        begin("finding the length of a run")
        problem = problem_of(scenario)

        def simulate(cores: int, **keys: str) -> Result:
            resized = scenario.replace(machine=machine.resized(cores).replace(**keys))
            return uninterrupted(execute(resized, "sim", problem=problem))

        pilot, target = simulate(baseline), None
        if speedup_in == "time":
            target = _target(pilot, scenario.stop)
            stop = scenario.stop.replace(updates=scenario.stop.updates or PATIENCE * pilot.updates)
        else:
            stop = Stop(updates=max(pilot.updates, LEAST_EACH * counts[-1]))
        record = Record(every=max(pilot.updates // ROWS, 1) if target else None)
        scenario, results, packed = scenario.replace(stop=stop, record=record), {}, {}
        for cores in counts:
            begin("predicting")
            results[cores] = simulate(cores)
            if machine.placement_is_open:
                packed[cores] = Progress(simulate(cores, placement="packed").history, None)

    runs = {n: Progress(run.history, run.staleness, limits_of(run)) for n, run in results.items()}
    rows, name = [], NAMES[speedup_in]
    for cores in counts:
        row = predicted_row(cores, runs, packed, baseline, target)
        rows.append(row.beside(name, *speedups[cores]) if cores in speedups else row)
    notes += _notes_on(results, machine, bool(target))
    updates, level = results[baseline].updates, target.level if target else math.nan
    found = Validation(rows, machine, updates, level, notes, measured.name, speedup_in, baseline)
    return with_ranges(found, problem)


def _measure(given: str | None, measured: Measurements, stop: Stop, notes: list[str]) -> str:
    if given is None:
        given = "time" if target_key(stop) and measured.quantity != "throughput" else "throughput"
        if measured.quantity != "throughput":
            meaning = "time to the tolerance" if given == "time" else "throughput"
            notes.append(f"The measurements were taken to be of {meaning}; speedup_in says which.")
    if given not in NAMES:
        raise InputError(f"speedup_in = {given!r}: {suggest(given, NAMES)}")
    if given == "time" and not target_key(stop):
        raise InputError("speedup_in = 'time': the scenario has no tolerance; set stop.tol or gap")
    if given == "time" and measured.quantity == "throughput":
        raise InputError(f"speedup_in = 'time': {measured.name} holds throughputs; remove it")
    return given


def _baseline(given: int | None, measured: Measurements, notes: list[str]) -> int:
    """The fewest cores measured, unless they have a speedup of their own over one core."""
    fewest, values = next(iter(measured.repeats.items()))
    is_ratio = measured.quantity == "speedup"
    baseline = int(given or (1 if is_ratio and not np.isclose(values.mean(), 1) else fewest))
    if baseline not in measured.repeats and not is_ratio:
        choices = ", ".join(map(str, measured.repeats))
        raise InputError(
            f"baseline = {given}: {measured.name} has no such row; choose from {choices}"
        )
    if measured.repeats.keys() == {baseline}:
        raise InputError(f"{measured.name}: every row has cores = {baseline}; add another count")
    if is_ratio and not given and baseline > 1:
        notes.append(f"Speedups were taken to be over {baseline} cores; baseline says otherwise.")
    if is_ratio and abs((own := measured.repeats.get(baseline, np.ones(1)).mean()) - 1) > 0.005:
        notes.append(f"The measured speedups were divided by the baseline's own, {own:.3g}.")
    return baseline


def _speedups(
    measured: Measurements, baseline: int
) -> dict[int, tuple[float | None, Interval | None]]:
    """Geometric means. An interval takes repeats, of the baseline too unless these are ratios."""

    def speeds(values: Floats) -> Floats:
        return 1 / values if measured.quantity == "seconds" else values

    base = speeds(measured.repeats.get(baseline, np.ones(1)))
    exact = measured.quantity == "speedup" and len(base) == 1
    found = {
        n: estimate(speeds(values) / base[0]) if exact else estimate(speeds(values), base)
        for n, values in measured.repeats.items()
    }
    return found | {baseline: (1.0, None)}


def _target(pilot: Result, stop: Stop) -> Target:
    key, measure = str(target_key(stop)), target_measure(stop)
    level = getattr(stop, key) * (pilot.history[measure][0] if key == "rtol" else 1.0)
    if pilot.status != "converged" or not pilot.updates:
        outcome = f"ends at {pilot.history[measure][-1]:.3g}" if pilot.updates else "starts there"
        raise InputError(
            f"stop.{key} = {getattr(stop, key):g}: the baseline's {measure} {outcome} "
            f"({pilot.status}); change the tolerance, the budget or the step, or compare throughput"
        )
    return Target(measure, float(level), pilot.updates)


def _notes_on(results: dict[int, Result], machine: Machine, timed: bool) -> list[str]:
    expected, most = "converged" if timed else "budget", results[max(results)]
    notes = [
        f"The simulation with cores = {cores} ended as '{result.status}', after "
        f"{result.updates:,} updates."
        for cores, result in results.items()
        if result.status != expected
    ]
    if machine.resized(1).replace(sync=False, max_lead=None, lock="none") == Machine().resized(1):
        notes.append("These are ideal cores, whose memory costs nothing; name a machine's model.")
    return notes + (most.notes if most.status == expected else [])
