"""The simulated runs of a search for steps, and the accuracy to which they are timed."""

import math
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import suppress
from dataclasses import dataclass
from time import monotonic
from typing import Self

import numpy as np

from asyncsim.engines.native import host
from asyncsim.engines.runner import execute, one_blas_thread, optimum_of, problem_of, uninterrupted
from asyncsim.engines.setup import machine_of, prepare
from asyncsim.errors import InputError
from asyncsim.foundations.arrays import Floats
from asyncsim.jit.struct import holds_users_struct
from asyncsim.methods.adapter import is_method
from asyncsim.result import Result
from asyncsim.scenario import Record, Scenario, Stop
from asyncsim.timing.specs.laws import Drawn

Row = dict[str, float]

USUAL_FALL = 1e-5  # of the stationarity, when the scenario sets no target
PILOT_PASSES = 2000
HELD = 0.25  # the share of a run, at its end, for which a target must hold
HELD_ROWS = 8  # and the measurements, since an oscillation may happen to pass by at a few


class OutOfTime(Exception):
    pass


class Trials:
    def __init__(self, scenario: Scenario, seconds: float) -> None:
        self._scenario, self._deadline = scenario, monotonic() + seconds
        self.problem = problem_of(scenario)

    def run(self, scenario: Scenario, enough: Callable[[Row], bool] | None = None) -> Result:
        """The clock only ever abandons a trial, so it decides nothing about one that finishes."""

        def watch(row: Row, _: Floats) -> bool:
            if monotonic() > self._deadline:
                raise OutOfTime
            return bool(enough and enough(row))

        return uninterrupted(execute(scenario, "sim", problem=self.problem, callback=watch))

    def share_out(self, searches: Sequence[Callable[[], None]]) -> None:
        """Make them in threads, since compiled code releases the GIL, for as long as time lasts."""
        with suppress(OutOfTime), one_blas_thread():
            if self._runs_users_code() or len(searches) == 1:
                for search in searches:
                    search()
                return
            with ThreadPoolExecutor(host.cores()) as threads:
                try:
                    for future in as_completed(map(threads.submit, searches)):
                        future.result()
                except BaseException:
                    self._deadline = -math.inf  # which ends the others
                    raise

    def _runs_users_code(self) -> bool:
        """Or any method in plain Python. Those may keep state, or draw from `np.random`."""
        scenario, machine = self._scenario, machine_of(self._scenario)
        if is_method(scenario.solver) or machine.process or isinstance(machine.compute, Drawn):
            return True
        own = type(self.problem).__module__.startswith("asyncsim.")
        return not own or holds_users_struct(prepare(scenario, self.problem).program.kernel)


@dataclass(frozen=True)
class Target:
    """A level of the `stationarity` or the `gap`, and about how many updates reach it."""

    measure: str
    level: float
    updates: int

    @classmethod
    def of(cls, scenario: Scenario, trials: Trials) -> Self:
        """The scenario's own, or else one that the default step reaches without delay."""
        problem, key = trials.problem, target_key(scenario.stop)
        given = key and getattr(scenario.stop, key)
        measure, first = target_measure(scenario.stop), problem.stationarity(problem.start)
        if measure == "gap":
            first = optimum_of(scenario, problem).gap(problem.objective(problem.start))
        level = given * (first if key == "rtol" else 1.0) if given else USUAL_FALL * first
        if first <= level:
            remedy = f"lower stop.{key}" if first > 0 else "give another start, or lower any lam"
            raise InputError(
                f"the start already meets the target, with a {measure} of {first:.3g}; {remedy}"
            )
        solver = scenario.solver.replace(step=type(scenario.solver)().step)  # type: ignore[attr-defined]
        until = Stop(gap=level) if key == "gap" else Stop(tol=level)
        until = until if given else until.replace(passes=PILOT_PASSES)
        serial = scenario.replace(solver=solver, machine=None, delays=None, stop=until)
        pilot = trials.run(serial.replace(record=Record(trace=0)))
        if pilot.status != "converged" and not given:
            level = 2 * float(np.nanmin(pilot.history[measure]))
        reached = np.flatnonzero(pilot.history[measure] <= level)
        if not len(reached) or reached[0] == 0:
            raise InputError(
                f"on one core the default step does not bring the {measure} to {level:.3g} in "
                f"{pilot.updates:,} updates; set a looser stop.{key or 'rtol'}"
            )
        return cls(measure, level, int(pilot.history["updates"][reached[0]]))

    def settling_time(self, history: dict[str, Floats]) -> float:
        settling = Settling(self)
        for values in zip(*history.values(), strict=True):
            settling.see(dict(zip(history, map(float, values), strict=True)))
        return settling.time


class Settling:
    """Watches a run fall to the target for good; an oscillation that passes by does not count."""

    def __init__(self, target: Target) -> None:
        self._measure, self._level = target.measure, target.level
        self._above: Row = {}
        self._rows_below = 0
        self.time = self.updates = math.inf
        """Of the latest fall, if the run has stayed below since."""
        self.holds = False

    def see(self, row: Row) -> None:
        value, level = row[self._measure], self._level
        if not value <= level:
            self._above, self._rows_below, self.time = row, 0, math.inf
        else:
            self._rows_below += 1
        if not self._above:
            self.time = self.updates = 0.0
        elif self._rows_below == 1:
            last, below = self._above, max(value, 1e-3 * level)
            share = math.log(last[self._measure] / level) / math.log(last[self._measure] / below)
            self.time, self.updates = (
                last[key] + share * (row[key] - last[key]) for key in ("time", "updates")
            )
        self.holds = self._rows_below >= HELD_ROWS and self.time <= (1 - HELD) * row["time"]


def target_key(stop: Stop) -> str | None:
    """Which key of [stop] sets the target. Nothing falls to zero for good, so that sets none."""
    return next((key for key in ("gap", "tol", "rtol") if getattr(stop, key)), None)


def target_measure(stop: Stop) -> str:
    return "gap" if target_key(stop) == "gap" else "stationarity"
