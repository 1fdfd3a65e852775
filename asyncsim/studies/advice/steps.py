"""The largest stable step and the fastest step on one machine, found by simulated trials."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache
from itertools import count, takewhile
from statistics import fmean
from typing import Any, NamedTuple

from asyncsim.errors import InputError
from asyncsim.foundations.sections import lists_attributes
from asyncsim.result import Result
from asyncsim.scenario import Record, Scenario, Stop
from asyncsim.studies.advice.trials import Row, Settling, Target, Trials
from asyncsim.studies.audit.limits import Limits, limits_of
from asyncsim.studies.theory import PAPERS, bounds

PRECISION = 1.02  # of the largest stable step
DOUBLINGS = 40  # the farthest that it is sought from the default
UPDATES_PER_DELAY = 2000  # enough for a step 1% too long to show
SHRINK = 0.75  # from one candidate for the fastest step to the next
LONGEST = 16  # times the usual length: a step that needs more has missed the target
ROWS = 30  # of a timed trial's history, up to where it is expected to meet the target
PATIENCE = 3  # candidates that may be slower than the best before the search turns or ends
SAMPLED_ROUNDS = 20  # updates by each core, at least, to see where their time goes
HOPELESS = 2  # times the best: a step that takes so long on one schedule gets no more


@lists_attributes
@dataclass(frozen=True)
class Steps:
    """What `advise` found on one number of cores. A time is infinite if the target was missed."""

    cores: int
    """The number of virtual cores."""
    largest_stable: float
    """The longest step that keeps the objective under its first value.

    It is 0 if no step is stable, and infinite if none that was tried is unstable.
    """
    fastest: float | None
    """The step that reaches the target soonest, or None if none does."""
    time: float
    """The time to the target with the fastest step, on the machine's clock."""
    default: float
    """The step that the scenario runs with as it stands."""
    default_time: float
    """The time to the target with the default step, on the machine's clock."""
    theorem: float | None
    """The largest step that the paper's theorem allows, if there is a theorem that sets one."""
    theory: str | None = field(repr=False)
    """Whether the paper's theorem covers the fastest step, in words."""
    solver: dict[str, Any] = field(repr=False)
    """The whole solver table to use, since what `step` means can depend on the other keys."""
    limits: Limits = field(default_factory=dict)
    """The shares of the cores' time by cause with the fastest step, as in `Audit.limits`."""


class Timing(NamedTuple):
    """To the target."""

    time: float
    updates: float


MISSED = Timing(math.inf, math.inf)


class StepSearch:
    def __init__(self, scenario: Scenario, trials: Trials, target: Target, repeats: int) -> None:
        self._trials, self._target, self._repeats = trials, target, repeats
        probe = trials.run(scenario.replace(stop=Stop(updates=0), record=Record()))
        # Giving a step changes some solvers' other defaults, so those are pinned as they are now.
        table = probe.scenario["solver"]
        if table.get("step") is None:
            raise InputError("solver.step: this solver states no default; give one to start from")
        given = scenario.solver.model_dump(mode="json", exclude_none=True)
        chosen = {key: value for key, value in table.items() if key not in given}
        self._scenario = scenario.replace(solver=scenario.solver.replace(**chosen))
        self._table, self._default, self._cores = table, float(table["step"]), probe.cores
        delay = scenario.delays.expected if scenario.delays else probe.cores - 1
        self._least = int(UPDATES_PER_DELAY * (1 + delay))
        self._budget = max(4 * target.updates, self._least)
        self._timings: dict[float, Timing] = {}
        self._sample: Result | None = None

    @property
    def best(self) -> Timing:
        return min(self._timings.values(), default=MISSED)

    @property
    def _best_step(self) -> float:
        return min(self._timings, key=self._timings.__getitem__)

    def run(self) -> Steps:
        edge, promising = self._survey()
        self.time(promising)  # which bounds the trials to come
        largest = self._largest_stable(edge)
        fastest = self._fastest(largest, promising)
        theorem, theory = self._theory(fastest or self._default)
        if fastest:
            stop = Stop(updates=max(int(self.best.updates), SAMPLED_ROUNDS * self._cores))
            record = Record(trace=0) if self._scenario.delays else Record()  # which shows waiting
            self._sample = self._with(fastest, stop, record)
        return Steps(
            cores=self._cores,
            largest_stable=largest,
            fastest=fastest,
            time=self.best.time,
            default=self._default,
            default_time=self._timings[self._default].time,
            theorem=theorem,
            theory=theory,
            solver=self._table | {"step": fastest or self._default},
        )

    def limits(self, serial_updates: float | None) -> Limits:
        """After `run`, given the updates that one core needs with its own fastest step."""
        if self._sample is None:
            return {}
        needed = serial_updates and serial_updates / self.best.updates * self._sample.updates
        return limits_of(self._sample, needed)

    def time(self, step: float, *, to_the_end: bool = False) -> float:
        """A mean over seeds. A hopeless step is given up, or else timed on the one seed."""
        if step not in self._timings:
            limit, timings = HOPELESS * self.best.time, list[Timing]()
            for repeat in range(self._repeats):
                timings.append(self._time_once(step, repeat, math.inf if to_the_end else limit))
                if timings[-1] is MISSED or timings[0].time > limit:
                    break
            self._timings[step] = Timing(*map(fmean, zip(*timings, strict=True)))
        return self._timings[step].time

    def _with(
        self,
        step: float,
        stop: Stop,
        record: Record,
        repeat: int = 0,
        enough: Callable[[Row], bool] | None = None,
    ) -> Result:
        solver, seed = self._scenario.solver.replace(step=step), self._scenario.seed + repeat
        changed = self._scenario.replace(solver=solver, stop=stop, record=record, seed=seed)
        return self._trials.run(changed, enough)

    def _residual(self, step: float, updates: int) -> float:
        """The most stationarity in a run's last quarter; infinite if the step is unstable.

        It is stable if the objective stays under its first value all that while.
        """
        record = Record(every=updates // 40 | 1, trace=0)  # odd, to see a flip-flop
        try:
            result = self._with(step, Stop(updates=updates), record)
        except InputError:  # the solver allows no such step
            return math.inf
        objectives = result.history["objective"]
        stable = result.status != "diverged" and objectives[-10:].max() < objectives[0]
        return float(result.history["stationarity"][-10:].max()) if stable else math.inf

    def _survey(self) -> tuple[float, float]:
        """From short trials: a step near the edge of stability, and the one that got furthest."""
        residuals: dict[float, float] = {}

        @cache
        def is_stable(step: float) -> bool:
            residuals[step] = self._residual(step, self._budget // 16)
            return residuals[step] < math.inf

        edge, _ = _bracket(is_stable, self._default)
        promising = min(residuals, key=residuals.__getitem__)
        return edge if 0 < edge < math.inf else self._default, promising

    def _largest_stable(self, near: float) -> float:
        updates = int(min(max(4 * self.best.updates, self._least), self._budget))
        is_stable = cache(lambda step: self._residual(step, updates) < math.inf)
        low, high = _bracket(is_stable, near)
        while high > PRECISION * low:
            middle = math.sqrt(low * high)
            low, high = (middle, high) if is_stable(middle) else (low, middle)
        return low

    def _time_once(self, step: float, repeat: int, limit: float) -> Timing:
        """Run until the target is seen to hold. A run far longer than expected starts again."""
        settling, expected = Settling(self._target), self._expected_updates(step)

        def enough(row: Row) -> bool:
            settling.see(row)
            return settling.holds or min(row["time"], settling.time) > limit

        while True:
            updates = min(8 * expected, LONGEST * self._budget)
            record = Record(every=expected // ROWS + 1, trace=0, gap=self._target.measure == "gap")
            result = self._with(step, Stop(updates=updates), record, repeat, enough)
            if settling.holds:
                return Timing(settling.time, settling.updates)
            if result.status != "budget" or updates == LONGEST * self._budget:
                return MISSED
            expected *= 8

    def _expected_updates(self, step: float) -> int:
        """As many as the best step so far took, and more in proportion for a shorter one."""
        if self.best.time == math.inf:
            return self._target.updates
        return min(math.ceil(self.best.updates * max(self._best_step / step, 1)), self._budget)

    def _fastest(self, largest: float, promising: float) -> float | None:
        """Down from a promising step and then up, so that slow ones are soon known to be so."""
        if promising > largest:
            del self._timings[promising]
        top = min(largest, self._default * 2**10)
        shortest = min(largest, self._default) / 100
        steps = [*takewhile(lambda step: step > shortest, (top * SHRINK**k for k in count()))]
        longer = sum(step > promising for step in steps)
        for direction in (steps[longer:], reversed(steps[:longer])):
            slower = 0
            for step in direction:
                # Steps near the edge may all miss the target, and say nothing of shorter ones.
                slower = slower + 1 if self.time(step) > self.best.time else 0
                if slower == PATIENCE:
                    break
        if self._default != promising:
            self._timings.pop(self._default, None)  # it may have been given up
        self.time(self._default, to_the_end=True)
        if self.best.time == math.inf:
            return None
        coarse = self._best_step
        for power in (1 / 3, -1 / 3):
            if coarse * SHRINK**power <= largest:
                self.time(coarse * SHRINK**power)
        return self._best_step

    def _theory(self, step: float) -> tuple[float | None, str | None]:
        if self._scenario.solver.name not in PAPERS:
            return None, None
        result = self._with(step, Stop(updates=self._budget), Record())
        if result.updates:
            for bound in bounds(result, self._scenario):
                if bound.largest_step is not None:
                    return bound.largest_step, str(bound)
        return None, None


def _bracket(is_stable: Callable[[float], bool], step: float) -> tuple[float, float]:
    """A stable step and its unstable double. Both are 0 or infinite if there is no such pair."""
    factor = 2.0 if is_stable(step) else 0.5
    for _ in range(DOUBLINGS):
        if is_stable(step * factor) != is_stable(step):
            return min(step, step * factor), max(step, step * factor)
        step *= factor
    return (math.inf, math.inf) if factor > 1 else (0.0, 0.0)
