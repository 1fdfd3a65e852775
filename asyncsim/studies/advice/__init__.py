"""How many cores are worth using, and with what step."""

import math
import sys
from collections.abc import Callable, Iterator, Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial
from numbers import Integral, Real
from typing import Any, Unpack

import numpy as np

from asyncsim.engines.notes.verdict import doubts_about
from asyncsim.engines.progress import announcing_compilation
from asyncsim.engines.runner import optimum_of, overridden, problem_of
from asyncsim.engines.setup import machine_of
from asyncsim.errors import InputError
from asyncsim.foundations.sections import lists_attributes
from asyncsim.result import plain
from asyncsim.scenario import Changes, Scenario, Source, Tables, load, takes_tables
from asyncsim.studies.advice.steps import Steps, StepSearch
from asyncsim.studies.advice.trials import OutOfTime, Target, Trials, target_key, target_measure
from asyncsim.studies.audit.limits import in_words
from asyncsim.studies.uncertainty import (
    Interval,
    blind_interval,
    is_vague,
    what_to_measure,
    with_range,
)
from asyncsim.timing.specs.machine import Machine

FORMAT = 1
NEAR = 1.2  # more cores are not worth it once the time is within this factor of the best
USUAL_CORES = 64  # the most that are tried when the scenario has no machine
USUAL_BUDGET = 300.0  # seconds


@lists_attributes
@dataclass(frozen=True)
class Advice:
    """The step and the number of cores that `advise` recommends, with the trials behind them.

    Print it to read the advice in sentences.

    Examples
    --------
    >>> import asyncsim
    >>> advice = asyncsim.advise(problem="quadratic", delays={"law": "constant", "value": 5})
    >>> print(advice)
    A step of 0.074 is the fastest to a stationarity of 1e-05.
    >>> round(advice.rows[0].largest_stable, 2)
    0.28
    """

    cores: int | None
    """The fewest cores that come within 20% of the best time, or None if no run met the target."""
    step: float | None
    """The fastest step on the advised cores, or None if no run met the target."""
    solver: dict[str, Any] | None
    """The whole solver table to use. Copy all of it, since a step can change other defaults."""
    measure: str
    """The measure in which the target is stated: "stationarity" or "gap"."""
    level: float
    """The value of `measure` that a trial had to reach."""
    rows: tuple[Steps, ...]
    """What was found on each number of `cores`, from the fewest.

    A row has the `largest_stable` step, the `fastest` step and its `time`, the `default` step and
    its `default_time`, the largest step that the paper's `theorem` allows, and the `limits` on
    which the cores' time went.
    """
    notes: tuple[str, ...] = ()
    """Sentences about the search, such as which settings it did not use."""
    packed_time: float | None = None
    """The time to the target if the advised cores fill one socket before the next.

    The rows spread them over the sockets. This is None unless the machine leaves that choice open.
    """
    unsearched: tuple[int, ...] = ()
    """The numbers of cores that have no row, because the search ran out of time."""
    speedup_interval: Interval | None = None
    """The range that should hold a real machine's speedup four times in five.

    The speedup is that of the advised cores over the fewest tried. If those are the same, this is
    None.
    """

    def summary(self) -> dict[str, Any]:
        """Return the advice as strict JSON values.

        Returns
        -------
        dict
            Each attribute by name. A number that is not finite becomes None.
        """
        return plain({"format": FORMAT} | asdict(self))

    def __str__(self) -> str:
        return " ".join([self._in_words(), *self.notes])

    def _in_words(self) -> str:
        goal = f"a {self.measure} of {self.level:.3g}"
        if not self.rows:
            return "There is no advice."
        if self.cores is None:
            return f"No step that was tried reaches {goal}; use less delay, or a looser target."
        first, row = self.rows[0], next(row for row in self.rows if row.cores == self.cores)
        if len(self.rows) == 1:
            on = f" on {_cores(row.cores)}" if self.unsearched else ""
            return f"A step of {self.step:.3g} is the fastest to {goal}{on}.{self._placement(row)}"
        text = f"Use {_cores(row.cores)} with a step of {self.step:.3g}"
        if row is not first and first.time < math.inf:
            speedup = with_range(first.time / row.time, self.speedup_interval)
            text += f": that should reach {goal} about {speedup} times as fast as "
            text += _cores(first.cores)
        if row.cores > 1 and (limits := in_words(row.limits)) != "nothing":
            text += f". The cores lose time to {limits}"
        if row is self.rows[-1]:
            text += ". More cores than were tried may be faster still."
        elif self.unsearched:
            text += "."
        else:
            text += f". More cores are at most {NEAR - 1:.0%} faster."
        if self.speedup_interval and is_vague(self.speedup_interval):
            text += (
                f" The range is that of real machines, and is wide. {what_to_measure(row.cores)}"
            )
        return text + self._placement(row)

    def _placement(self, row: Steps) -> str:
        if self.packed_time is None:
            return ""
        packed = f"{self.packed_time:.3g} s" if self.packed_time < math.inf else "for ever"
        return (
            f" It takes {row.time:.3g} s with the cores spread over the sockets, and {packed} "
            "with them packed; set machine.placement to say which."
        )


def _cores(*counts: int) -> str:
    return f"{', '.join(map(str, counts))} core{'s' * (counts != (1,))}"


@takes_tables
def advise(
    scenario: Source = None,
    *,
    cores: Sequence[int] | None = None,
    set: Changes = None,
    repeats: int = 3,
    budget: float = USUAL_BUDGET,
    progress: bool = False,
    **tables: Unpack[Tables],
) -> Advice:
    """Find by simulation how many cores are worth using, and with what step.

    For each number of virtual cores, this searches for the largest stable step and for the step
    that reaches the target soonest. The target is the scenario's `stop.gap`, `stop.tol` or
    `stop.rtol`. Without one, it is 1e-5 of the first stationarity, or a level that one core can
    reach. The solver must have a key named `step`.

    Parameters
    ----------
    scenario : str, path, dict or Scenario, optional
        A TOML file, a built-in name from `asyncsim list scenarios`, or the tables themselves.
    cores : sequence of int, optional
        The numbers of cores to try. By default they are the machine's own number, or 64 if there is
        no machine, and the powers of two below it.
    set : dict, optional
        New values for dotted keys, as in `{"solver.step": 0.5}`. The value None removes a key.
    repeats : int, default 3
        The number of schedules over which each time is averaged.
    budget : float, default 300
        The real seconds after which the search ends, and advises from the rows that it has.
    progress : bool, default False
        Whether to print a line as each number of cores is finished.
    **tables
        The scenario's keys, such as `problem`, `solver`, `machine`, `stop` and `seed`. Each
        replaces the scenario's own, and None removes it.

    Returns
    -------
    Advice
        The cores and the step to use, and a row for each number of cores.

    Examples
    --------
    >>> import asyncsim
    >>> advice = asyncsim.advise("diabetes-lasso", cores=[1, 4], repeats=1)
    >>> advice.cores, [round(row.largest_stable, 1) for row in advice.rows]
    (4, [2.0, 1.4])
    """
    resolved = load(scenario, set, **tables)
    if "step" not in type(resolved.solver).model_fields:
        raise InputError(f"solver.name = {resolved.solver.name!r} has no step; choose another")
    if not isinstance(repeats, Integral) or repeats < 1:
        raise InputError(f"repeats = {repeats!r}: it must be at least 1, and whole")
    if not isinstance(budget, Real) or not budget > 0:
        raise InputError(f"budget = {budget!r}: give the seconds that the search may take")
    if resolved.replay:
        raise InputError(
            "replay: a recording is one run on one number of cores; remove it, "
            "and give the [machine] or [delays] that fit makes of it"
        )
    machines = _on_each(resolved, cores)
    with announcing_compilation(progress):
        advice = _search(resolved, machines, repeats, budget, _say if progress else lambda _: None)
    return replace(advice, notes=(*advice.notes, *overridden(tables, set)))


def _search(
    scenario: Scenario,
    machines: list[Scenario],
    repeats: int,
    budget: float,
    say: Callable[[str], None],
) -> Advice:
    trials, counts = Trials(scenario, budget), [machine_of(each).cores for each in machines]
    try:
        target = Target.of(scenario, trials)
    except OutOfTime:
        note = _out_of_time(budget, "one core had reached the target with the default step")
        measure = target_measure(scenario.stop)
        return Advice(None, None, None, measure, math.nan, (), (note,), None, tuple(counts))
    say(f"Searching for steps to a {target.measure} of {target.level:.3g}, for up to {budget:g} s.")
    rows = _rows(machines, trials, target, repeats, say)
    notes = tuple(_notes(scenario, target))
    advice = Advice(None, None, None, target.measure, target.level, rows, notes)
    if unsearched := tuple(n for n in counts if n not in {row.cores for row in rows}):
        what = "[delays]" if scenario.delays else _cores(*unsearched)
        note = _out_of_time(budget, f"the search on {what} was done")
        advice = replace(advice, unsearched=unsearched, notes=(note, *advice.notes))
    best = min((row.time for row in rows), default=math.inf)
    if best == math.inf:
        return advice
    row = next(row for row in rows if row.time <= NEAR * best)
    advice = replace(advice, cores=row.cores, step=row.fastest, solver=row.solver)
    machine = machine_of(machines[counts.index(row.cores)])
    if row is not (first := rows[0]) and first.time < math.inf:
        where = row.cores, first.cores, machine, problem_of(scenario)
        advice = replace(advice, speedup_interval=blind_interval(first.time / row.time, *where))
    if row.fastest and _placement_is_open(machine):
        packed = scenario.replace(machine=machine.replace(placement="packed"))
        try:
            search = StepSearch(packed, trials, target, repeats)
            return replace(advice, packed_time=search.time(row.fastest))
        except OutOfTime:
            note = "Times are for cores spread over the sockets; none was left to try them packed."
            return replace(advice, notes=(*advice.notes, note))
    return advice


def _rows(
    machines: list[Scenario],
    trials: Trials,
    target: Target,
    repeats: int,
    say: Callable[[str], None],
) -> tuple[Steps, ...]:
    """Those that there is time for. Staleness is judged by one core, so that is always searched."""
    first = machines[0]
    lacks_serial = bool(first.delays) or machine_of(first).cores > 1
    scenarios = [first.replace(machine=None, delays=None)] * lacks_serial + machines
    found: dict[int, tuple[StepSearch, Steps]] = {}

    def search_on(index: int) -> None:
        search = StepSearch(scenarios[index], trials, target, repeats)
        found[index] = search, (row := search.run())
        where = "[delays]" if scenarios[index].delays else _cores(row.cores)
        say(f"Searched {where} ({len(found)} of {len(scenarios)}).")

    # The most cores take longest, so they should not be left to the end.
    trials.share_out([partial(search_on, k) for k in (0, *range(len(scenarios) - 1, 0, -1))])
    serial = found[0][0].best.updates if 0 in found else None
    return tuple(
        replace(row, limits=search.limits(serial))
        for index, (search, row) in sorted(found.items())
        if index >= lacks_serial
    )


def _placement_is_open(machine: Machine) -> bool:
    """And whether it matters: one core has no neighbours, and a full machine no choice."""
    if len(machine.latency) < 2 or "placement" in machine.model_fields_set or machine.cores == 1:
        return False
    return {*machine.seats[0]} != {*machine.replace(placement="packed").seats[0]}


def _say(text: str) -> None:
    sys.stderr.write(f"{text}\n")  # in one piece, whichever threads are at it


def _out_of_time(budget: float, before: str) -> str:
    return (
        f"The budget of {budget:g} s ran out before {before}; "
        "raise budget, list fewer cores, or set a looser stop.rtol."
    )


def _notes(scenario: Scenario, target: Target) -> Iterator[str]:
    problem, stop = problem_of(scenario), scenario.stop
    if (
        target.measure == "gap"
        and (optimum := optimum_of(scenario, problem)).doubt > target.level / 2
    ):
        yield doubts_about(problem, optimum)
    unused = [
        f"stop.{key}" for key in stop.model_dump(exclude_none=True) if key != target_key(stop)
    ]
    unused += [f"record.{key}" for key in scenario.record.model_dump(exclude_defaults=True)]
    unused += [key for key in ("stretch", "sweep") if getattr(scenario, key)]
    if unused:
        yield f"The search runs its own trials to that one target, without {', '.join(unused)}."


def _on_each(scenario: Scenario, cores: Sequence[int] | None) -> list[Scenario]:
    if scenario.delays:
        if cores is not None:
            raise InputError("cores: a delay model has none; leave them out, or use [machine]")
        return [scenario]
    machine = machine_of(scenario)
    if cores is None:
        most = machine.cores if scenario.machine or scenario.solver.serial else USUAL_CORES
        cores = [most, *(2**k for k in range(most.bit_length()))]
    counts = np.asarray(cores)
    if counts.ndim != 1 or counts.dtype.kind not in "iuf" or min(counts, default=0) < 1:
        raise InputError(f"cores = {cores!r}: list whole numbers from 1, as in [1, 2, 4]")
    return [scenario.replace(machine=machine.resized(count)) for count in sorted({*cores})]
