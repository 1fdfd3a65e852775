"""The same run on several numbers of cores, simulated or real."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from typing import cast

import numpy as np

from asyncsim.engines.base import Engine, Horizon
from asyncsim.engines.launch import launch
from asyncsim.engines.monitor import Monitor
from asyncsim.engines.native.engine import Native
from asyncsim.engines.runner import one_blas_thread
from asyncsim.engines.setup import Setup, prepare
from asyncsim.foundations.arrays import Floats
from asyncsim.problems import Problem
from asyncsim.result import Staleness
from asyncsim.scenario import Record, Scenario, Stop
from asyncsim.studies.advice.trials import USUAL_FALL, Target
from asyncsim.studies.audit.limits import Limits, limits_in
from asyncsim.studies.calibration import on_real_cores
from asyncsim.studies.calibration.latency import probing
from asyncsim.studies.calibration.microbenchmarks import Probes, watching_pace
from asyncsim.timing.specs.machine import Machine

SLICES = 12

Runs = list[tuple[Engine, Setup]]


@dataclass(frozen=True)
class Progress:
    history: dict[str, Floats]
    staleness: Staleness | None
    limits: Limits = field(default_factory=dict)
    host: dict[str, float] = field(default_factory=dict)
    """What the probes saw, on average over the run's updates."""

    @property
    def rate(self) -> float:
        return float(self.history["updates"][-1] / self.history["time"][-1])


class Trials:
    def __init__(self, scenario: Scenario, problem: Problem, model: Machine, updates: int) -> None:
        self._scenario, self.problem = scenario.replace(stop=Stop(updates=updates)), problem
        self.model, self.updates = model, updates
        self._pauses = np.append(0, np.geomspace(1, updates, 6 * SLICES))  # to find the target
        self._serial = self.simulate(1)
        self.target = _target(self._serial, scenario.stop.tol)
        near_target = np.linspace(0, min(2 * self.target.updates, updates), SLICES + 1)
        self._pauses = np.union1d(np.linspace(0, updates, SLICES + 1), near_target)

    def simulate(self, cores: int, **keys: str) -> Progress:
        machine = self.model.resized(cores).replace(**keys)
        scenario = on_real_cores(self._scenario, cores).replace(machine=machine, record=Record())
        with self._launched("sim", [scenario]) as runs:
            return self._follow(runs)[0]

    def measure(self, counts: list[int], repeats: int) -> Iterator[dict[int, Progress]]:
        scenarios = [on_real_cores(self._scenario, n) for n in counts]
        with self._launched("native", scenarios) as runs, self._probes(runs) as probes:
            for _ in range(repeats):
                yield dict(zip(counts, self._follow(runs, probes), strict=True))
                for engine, _ in runs:
                    cast(Native, engine).restart()

    def record(self, cores: int) -> Progress:
        """Apart from the timed runs, since counting staleness slows the workers."""
        scenario = on_real_cores(self._scenario, cores).replace(record=Record(staleness=True))
        with self._launched("native", [scenario]) as runs:
            return self._follow(runs)[0]

    @contextmanager
    def _launched(self, engine: str, scenarios: list[Scenario]) -> Iterator[Runs]:
        with ExitStack() as stack, one_blas_thread():
            setups = [prepare(scenario, self.problem) for scenario in scenarios]
            yield [(stack.enter_context(launch(engine, setup)), setup) for setup in setups]

    @contextmanager
    def _probes(self, runs: Runs) -> Iterator[Probes]:
        """Of what a shared host changes from one moment to the next. They never run the solver."""
        (_, serial), cores = runs[0], runs[-1][1].machine.cores
        with ExitStack() as stack:
            probes: Probes = {}
            if cores > 1 and self.model.has_one_latency:
                probes["latency"] = stack.enter_context(probing())
            if cores > 1 and self.model.contention_cores:
                watch = watching_pace(serial.program, 1 / self._serial.rate, cores)
                probes |= stack.enter_context(watch)
            yield probes

    def _follow(self, runs: Runs, probes: Probes | None = None) -> list[Progress]:
        """The runs take turns in slices, so that they all meet the same noise."""
        monitors, probes, seen = [Monitor(setup) for _, setup in runs], probes or {}, []
        pauses = np.unique(np.rint(self._pauses))
        for pause in pauses:
            for (engine, _), monitor in zip(runs, monitors, strict=True):
                engine.advance(Horizon(int(pause)))
                monitor.measure(engine)
            seen.append([probe() for probe in probes.values()])
        host = {
            key: float(np.ma.average(probed, weights=np.diff(pauses)))
            for key, probed in zip(probes, np.ma.masked_invalid(seen[1:]).T, strict=True)
            if probed.count()
        }

        def progress(engine: Engine, setup: Setup, monitor: Monitor) -> Progress:
            kept = engine.recording()
            staleness = None if kept.histogram is None else Staleness.of(kept.histogram)
            limits = limits_in(kept.trace, kept.stalls, dict(setup.machine))
            return Progress(monitor.history(), staleness, limits, host)

        return [progress(*run, monitor) for run, monitor in zip(runs, monitors, strict=True)]


def _target(serial: Progress, tol: float | None) -> Target:
    """The scenario's tolerance if one core reaches it in half the run, or else one it does."""
    updates, levels = serial.history["updates"], serial.history["stationarity"]
    best = float(levels[updates <= updates[-1] / 2].min())
    level = tol if tol and best <= tol < levels[0] else max(best, USUAL_FALL * levels[0])
    return Target("stationarity", level, int(updates[np.argmax(levels <= level)]))
