"""What one worker shows of a kernel: how long its updates take, and how much they write."""

from dataclasses import replace
from typing import cast

import numpy as np

from asyncsim.engines.base import Horizon
from asyncsim.engines.launch import launch
from asyncsim.engines.methods.real import RealLoop
from asyncsim.engines.runner import perform, uninterrupted
from asyncsim.engines.setup import Setup
from asyncsim.engines.simulation import Simulation
from asyncsim.errors import InputError
from asyncsim.result import Result
from asyncsim.scenario import Record, Stop
from asyncsim.timing.schedule import STAGE
from asyncsim.timing.specs.laws import Empirical
from asyncsim.timing.specs.machine import Work
from asyncsim.timing.workload import Workload

USUAL_SECONDS, MOST_SECONDS = 0.4, 2.0
TRACED_UPDATES = 200_000
JITTER_VALUES = 100


def run_serially(serial: Setup) -> tuple[int, float]:
    """The updates in a run of the scenario's length, or of a usual one, and the seconds of each."""
    given = serial.stop
    seconds = min(given.time or np.inf, MOST_SECONDS)
    if not (given.updates or given.passes or given.time):
        seconds = USUAL_SECONDS
    stop = Stop(updates=given.updates or None, passes=given.passes, time=seconds)
    result = _native(replace(serial, stop=stop))
    return result.updates, result.time / result.updates


def work_of(serial: Setup, updates: int, seconds: float) -> Work:
    """A trace shows how durations vary. Recording slows them, so their mean is set to `seconds`."""
    count, workload = min(updates, TRACED_UPDATES), serial.program.workload
    traced = replace(serial, stop=Stop(updates=count), record=Record(trace=count))
    trace = _native(traced).trace
    assert trace
    commits = trace.updates
    taken, work = commits["end"] - commits["start"], _work_done(workload, commits["block"])
    in_stages = np.count_nonzero(trace.events["kind"] == STAGE) * workload.stage_work / count
    unit = seconds / (work.mean() + in_stages)
    if np.ptp(work) > 0:
        usual = taken <= np.quantile(taken, 0.999)  # without the operating system's pauses
        slope = np.polyfit(work[usual], taken[usual], 1)[0] if np.ptp(work[usual]) else unit
        unit = float(np.clip(slope, 1e-3 * unit, unit))
    # The simulator takes a stage's work to be as slow as an update's, overhead included.
    overhead = max(seconds / (1 + in_stages / work.mean()) - unit * work.mean(), 0.0)
    expected = overhead + unit * work
    expected += max(float(np.median(taken - expected)), 0.0)  # the clock's own cost
    shares = np.array_split(np.sort(taken / expected), min(JITTER_VALUES, count))
    jitter = np.array([share.mean() for share in shares]) + 1e-3
    return Work(
        overhead=rounded(overhead),
        unit=rounded(unit),
        jitter=Empirical(values=[rounded(value) for value in jitter / jitter.mean()]),
    )


def writes_of(serial: Setup, updates: int) -> tuple[float, float, float]:
    """The share of commits that change something, and the lines and cells that each then writes."""
    with launch("sim", serial) as engine:
        engine.advance(Horizon(updates))
        commits, lines, cells = cast(Simulation, engine).player.writes()
    return commits / updates, max(lines / (commits or 1), 1.0), max(cells / (commits or 1), 1.0)


def server_share(serial: Setup, updates: int) -> float:
    """Of a method's update, the share that the server spends on it."""
    with launch("native", serial) as engine:
        engine.advance(Horizon(updates))
        return cast(RealLoop, engine).busy_seconds / engine.time


def rounded(value: float) -> float:
    return float(f"{value:.3g}")


def _work_done(workload: Workload, blocks: np.ndarray) -> np.ndarray:
    order = np.argsort(blocks, kind="stable")
    visits = np.empty_like(order)
    visits[order] = np.arange(len(blocks)) - np.searchsorted(blocks[order], blocks[order])
    return workload.work[blocks] * workload.batches[np.minimum(visits, len(workload.batches) - 1)]


def _native(serial: Setup) -> Result:
    result = uninterrupted(perform(serial, "native"))
    if result.status == "diverged":
        raise InputError(f"solver.step = {result.step}: one worker diverges; lower it")
    return result
