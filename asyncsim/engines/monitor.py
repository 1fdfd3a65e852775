"""Run an engine in strides, measure between them, and decide when to stop."""

import math
import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from time import perf_counter

import numpy as np

from asyncsim.engines.base import Engine, Horizon
from asyncsim.engines.setup import Setup
from asyncsim.foundations.arrays import Floats
from asyncsim.foundations.statistics import with_statistics
from asyncsim.methods.server import PlainKernel
from asyncsim.problems.optimum import Optimum
from asyncsim.scenario import Stop
from asyncsim.solvers import Program
from asyncsim.solvers.common.kernel import GRADIENTS

Watcher = Callable[[float, dict[str, float]], None]
"""Told the share of the budget that is spent, and the latest row of the history."""
Callback = Callable[[dict[str, float], Floats], object]
"""Given each row of the history and x. If it returns true, the run stops."""

BLOW_UP = 1e10  # times the objective at the start
NEAR_ZERO = 1e-10  # a first objective below this says nothing of the problem's scale
STRIDE_PASSES = 16  # measuring costs about a pass
STRIDE_WORK = 1e7  # and Python's own time, worth a few hundred thousand multiply-adds


class Monitor:
    def __init__(self, setup: Setup, optimum: Optimum | None = None) -> None:
        problem, program, stop = setup.problem, setup.program, setup.stop
        self._problem, self._program, self._stop = problem, program, stop
        self._every, self.optimum = setup.record.every, optimum
        self._per_pass = program.gradients_per_pass or program.workload.blocks
        self._gradients = math.ceil(stop.passes * self._per_pass) if stop.passes else math.inf
        self._usual_budget, self._warm = _usual_budget(stop, program), bool(setup.scenario.start)
        self._work = float(program.workload.work.mean()) + 200
        self.may_sample = bool(problem.sample_note) and not (self._every or stop.has_target)
        """Whether the rows between the first and the last are the problem's estimates."""
        self.sampled_rows = 0
        self.rows: list[dict[str, float]] = []
        self.x = problem.start
        self.seconds = 0.0
        self.least = math.inf
        """Of the objectives so far."""

    @property
    def counts_no_passes(self) -> bool:
        """Whether updates have been made, and their kernel has charged for none of them."""
        return self.rows[-1]["updates"] > 0 and self.rows[-1]["passes"] == 0

    @property
    def on_default_budget(self) -> bool:
        stop = self._stop
        by_passes = stop.passes and not self.counts_no_passes
        return stop.updates is None and not stop.time and not by_passes

    @property
    def _budget(self) -> int:
        if self.on_default_budget:
            return self._usual_budget
        return 2**62 if self._stop.updates is None else self._stop.updates

    def run(
        self, engine: Engine, watcher: Watcher | None = None, callback: Callback | None = None
    ) -> str:
        """Go on from the first measurement, and return the status."""
        is_sampled = False
        with _deferred_interrupt() as interrupted:
            while not (status := self._status(engine, callback)):
                if interrupted():
                    status = "interrupted"
                    break
                end = min(engine.updates + self._stride(engine), self._budget)
                gradients = math.inf if self.counts_no_passes else self._gradients
                engine.advance(Horizon(end, self._stop.time or math.inf, gradients, interrupted))
                is_sampled = self.may_sample and self._spent(engine) < 1 and not engine.stalled
                self.measure(engine, is_sampled)
                if watcher:
                    watcher(self._spent(engine), self.rows[-1])
        if is_sampled:
            self.rows.pop()
            self.sampled_rows -= 1
            self.measure(engine)
            return "diverged" if self._has_diverged() else status
        return status

    def measure(self, engine: Engine, is_sampled: bool = False) -> None:
        began, program = perf_counter(), self._program
        with np.errstate(all="ignore"):
            x = self._problem.feasible(self._solution(engine))
            self.x = with_statistics(x, getattr(engine, "statistics", None))
            row = {"updates": engine.updates, "time": engine.time}
            row["passes"] = float(engine.tally[GRADIENTS] / self._per_pass)
            row |= (self._problem.estimate if is_sampled else self._problem.measure)(self.x)
            if program.metrics:
                row |= program.metrics(engine.kernel, engine.state)
        if self.optimum:
            row["gap"] = self.optimum.gap(row["objective"])
        self.least = min(self.least, row["objective"])
        if self.rows:  # the first may have compiled
            self.seconds += perf_counter() - began
        self.rows.append(row)
        self.sampled_rows += is_sampled

    def history(self) -> dict[str, Floats]:
        return {name: np.array([row[name] for row in self.rows]) for name in self.rows[0]}

    def met(self) -> str | None:
        """The key of [stop] whose target the latest row is known to meet."""
        first, row, stop, optimum = self.rows[0], self.rows[-1], self._stop, self.optimum
        if stop.gap is not None and optimum and row["gap"] <= stop.gap - self._doubt(optimum):
            return "gap"
        if stop.rtol is not None and row["stationarity"] <= stop.rtol * first["stationarity"]:
            return "rtol" if math.isfinite(row["stationarity"]) else None
        return "tol" if stop.tol is not None and row["stationarity"] <= stop.tol else None

    def _doubt(self, optimum: Optimum) -> float:
        """A stated optimum is taken as given, but one that was found falls to a better point."""
        disproved = optimum.was_found and optimum.is_undercut(self.least)
        return math.inf if disproved else optimum.doubt

    def _gap_is_uncertain(self) -> bool:
        """Whether the gap is met as far as can be measured, with little hope of proving it."""
        gap, optimum = self._stop.gap, self.optimum
        if gap is None or optimum is None:
            return False
        unresolved = optimum.doubt if optimum.certain else 0.0
        return self.rows[-1]["gap"] <= max(gap, unresolved) and self._doubt(optimum) > gap / 2

    def _solution(self, engine: Engine) -> Floats:
        if self._program.solution:
            return np.array(self._program.solution(engine.kernel, engine.state))
        return engine.state[: len(self._problem.start)].copy()

    def _status(self, engine: Engine, callback: Callback | None) -> str:
        enough = callback and callback(dict(self.rows[-1]), self._problem.to_user(self.x).copy())
        if self._has_diverged():
            return "diverged"
        if self.met():
            return "converged"
        if self._gap_is_uncertain():
            return "uncertified"
        if enough:
            return "stopped"
        if self._spent(engine) >= 1:
            return "budget"
        return "stalled" if engine.stalled else ""

    def _has_diverged(self) -> bool:
        first, last = self.rows[0], self.rows[-1]
        objective, stationarity = last["objective"], last["stationarity"]
        if math.isnan(objective) or math.isnan(stationarity) or not np.isfinite(self.x).all():
            return True
        if last is first:  # an infinite objective may only mean a start outside the domain
            return False
        scale = abs(first["objective"])
        if self._warm or scale < NEAR_ZERO:
            scale = max(scale, 1.0)
        if objective < 0:  # a long way down may be the way to the optimum
            sinking = objective < -BLOW_UP * scale and stationarity >= first["stationarity"]
            return sinking or objective == -math.inf
        return objective > BLOW_UP * scale or objective == math.inf

    def _spent(self, engine: Engine) -> float:
        return max(
            engine.updates / self._budget if self._budget else 1.0,
            engine.time / (self._stop.time or math.inf),
            float(engine.tally[GRADIENTS] / self._gradients),
        )

    def _stride(self, engine: Engine) -> int:
        """Strides depend on no real clock, so a simulated run's history is reproducible."""
        if self._every:
            return self._every
        workload, work, done = self._program.workload, self._work, engine.updates
        if self._problem.sample_note:  # a large data set, on which measuring costs a pass
            if self.may_sample:
                return int(max(done / 5, self._per_pass / 2, 1))
            return int(max(done / 10, min(max(done, self._per_pass / 2), 2 * self._per_pass), 1))
        if isinstance(self._program.kernel, PlainKernel):  # measuring costs only a few updates
            return int(max(done / (20 if self._stop.has_target else 10), self._per_pass / 8, 1))
        recent = self.rows[-2:]
        passes = recent[-1]["passes"] - recent[0]["passes"]
        one_pass = (done - recent[0]["updates"]) / passes if passes else workload.blocks
        cheap = max(STRIDE_PASSES * one_pass, STRIDE_WORK / work)
        if one_pass * work < STRIDE_WORK / STRIDE_PASSES:
            # A small problem can afford early detail, and more of it to time a tolerance closely.
            cheap = min(cheap, max(done / 10 if self._stop.has_target else done, one_pass))
        if len(workload.batches) > 1:  # the next passes will take fewer updates than the last
            cheap = min(cheap, max(done / 2, workload.blocks))
        return int(max(cheap, done / 20, engine.least_stride))


def _usual_budget(stop: Stop, program: Program) -> int:
    usual = program.budget or max(1_000_000, 1000 * program.workload.blocks)
    return 20 * usual if stop.has_target else usual


@contextmanager
def _deferred_interrupt() -> Iterator[Callable[[], bool]]:
    """The first Ctrl-C only sets a flag, so that the run ends in a state that can be reported."""
    presses: list[int] = []

    def note(*_: object) -> None:
        presses.append(1)
        if len(presses) > 1:
            raise KeyboardInterrupt

    in_main = threading.current_thread() is threading.main_thread()
    ours = in_main and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if ours:
        signal.signal(signal.SIGINT, note)
    try:
        yield partial(bool, presses)
    finally:
        if ours:
            signal.signal(signal.SIGINT, signal.default_int_handler)
