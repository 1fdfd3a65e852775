"""What a report shows of each run: its timeline, audit and bounds, and where the cores' time went.

What was not stored, such as a sweep's traces, is simulated again.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from textwrap import fill
from typing import TYPE_CHECKING, Any

import numpy as np

from asyncsim.engines.runner import execute, uninterrupted
from asyncsim.errors import InputError
from asyncsim.reports import pages
from asyncsim.reports.document.sources import SIMULATED, Run, Subject, spread
from asyncsim.reports.plots import style
from asyncsim.reports.plots.runs import plot_timeline
from asyncsim.reports.plots.series import CORES, grouped, label_of, seed_of
from asyncsim.reports.plots.speedup import speedups
from asyncsim.result import Result
from asyncsim.scenario import load
from asyncsim.studies import theory
from asyncsim.studies.audit import audit
from asyncsim.studies.audit.limits import Limits, limits_of
from asyncsim.studies.sweep.labels import brief, value_of
from asyncsim.studies.sweep.table import Sweep, setting_keys
from asyncsim.studies.uncertainty import (
    Interval,
    blind_interval,
    is_vague,
    what_to_measure,
    with_range,
)
from asyncsim.timing.specs.machine import Machine
from asyncsim.usercode import plugins

if TYPE_CHECKING:
    from matplotlib.axes import Axes


MOST_POINTS, MOST_SECONDS = 4, 2.0  # for the details, and the longest that any run may have taken
_FAILED = "A sweep saves no code or arrays, and a point could not be run again from it ({})."

MOST_LINES, MOST_BARS = 4, 8  # for which the limits to a speedup are shown

Ranges = dict[int, tuple[float, ...]]


def _is_quick(run: Any) -> bool:
    """Whether a result, or a sweep's row, is a simulation that is short enough to repeat."""
    return getattr(run, "engine", None) in SIMULATED and run.wall_time <= MOST_SECONDS


def simulate(scenario: Mapping[str, Any], changes: Mapping[str, Any], engine: str) -> Result:
    with plugins.refused():
        return uninterrupted(execute(load(scenario, changes), engine))


def _agrees(result: Result, saved: Any) -> bool:
    alike = np.isclose(result.objective, saved.objective, rtol=1e-9, atol=1e-14, equal_nan=True)
    return bool(alike) and result.updates == saved.updates and math.isclose(result.time, saved.time)


class Replays:
    """A sweep's points in full. Each is simulated at most once, and checked against its row."""

    def __init__(self, sweep: Sweep) -> None:
        self._sweep = sweep
        self._runs: dict[int, Run | None] = {}
        self.failures: list[str] = []

    def some(self) -> list[Run]:
        """The first seed of a few settings."""
        rows, keys = self._sweep.results, setting_keys(self._sweep)
        rows = rows.loc[[row.Index for row in rows.itertuples() if _is_quick(row)]]
        rows = rows.drop_duplicates(keys) if keys else rows[:1]
        return list(filter(None, map(self.of, spread(list(rows.itertuples()), MOST_POINTS))))

    def of(self, row: Any) -> Run | None:
        if row.Index not in self._runs and _is_quick(row):
            try:
                self._runs[row.Index] = self._replay(row)
            except InputError as error:
                self._runs[row.Index] = None
                self.failures.append(_FAILED.format(error))
        return self._runs.get(row.Index)

    def _replay(self, row: Any) -> Run:
        axes, (cells,) = self._sweep.axes, self._sweep.results.loc[[row.Index]].to_dict("records")
        keys = sorted(axes.keys() - {"engine"}, key=lambda key: key.count("."))
        # A column of pandas makes 1 and 0.5 both floats; the axis has each value as it was given.
        given = {key: next((v for v in axes[key] if v == cells[key]), None) for key in keys}
        changes = {key: value_of(label) for key, label in given.items()}
        result = simulate(self._sweep.scenario, changes | {"record.trace": None}, row.engine)
        if not _agrees(result, row):
            raise InputError("it no longer gives the saved row; if its data changed, sweep again")
        names = {key: brief(values).get(cells[key], cells[key]) for key, values in axes.items()}
        return Run(label_of(names), result)


def details(result: Result, serial: Result | None) -> dict[str, Any]:
    """Each part is its `value`, or the `reason` why this run has none."""
    height = min(max(1.6 + 0.2 * result.cores, 2.6), 6.0)
    timeline = partial(pages.picture, partial(plot_timeline, result), (10.0, height))
    return {
        "is_real": result.engine not in SIMULATED,
        "timeline": _attempt(timeline),
        "audit": _attempt(partial(audit, result, serial=serial)),
        "bounds": _attempt(partial(_bounds, result)),
    }


def _attempt(make: Callable[[], Any]) -> dict[str, Any]:
    try:
        return {"value": make(), "reason": None}
    except InputError as error:
        return {"value": None, "reason": str(error)}


def _bounds(result: Result) -> list[tuple[theory.Bound, str | None]]:
    with plugins.refused():
        bounds = theory.bounds(result)
    return [(b, pages.picture(partial(_plot_bound, b)) if _has_curves(b) else None) for b in bounds]


def _has_curves(bound: theory.Bound) -> bool:
    return bound.updates is not None and (bound.bound is not None or bound.observed is not None)


def _plot_bound(bound: theory.Bound, ax: "Axes") -> None:
    from matplotlib.ticker import EngFormatter

    promise = "bound" if bound.applies else "bound, were its assumptions kept"
    curves = [(bound.observed, "this run", "-"), (bound.bound, promise, "--")]
    for index, (values, label, dashes) in enumerate(curves):
        if values is not None and bound.updates is not None:
            heights = style.drawable(values)
            marker = "o" if len(heights) < 4 else ""
            ax.plot(bound.updates, heights, dashes + marker, color=style.colour(index), label=label)
            if (heights > 0).any():
                ax.set_yscale("log", nonpositive="mask")
    ax.xaxis.set_major_formatter(EngFormatter(sep=""))
    ax.set(xlabel="updates", ylabel=fill(style.literal(bound.quantity), 38))
    style.legend(ax)


@dataclass(frozen=True)
class Scaling:
    """One line of the speedup plot, by the first seed at each number of cores."""

    label: str
    runs: list[Run]
    limits: dict[int, Limits]
    placements: Ranges
    """The speedup with cores spread over the sockets, and packed into them, if that is open."""

    @property
    def bars(self) -> dict[str, Limits]:
        return {label_of({CORES: cores}): own for cores, own in self.limits.items()}

    @property
    def is_real(self) -> bool:
        return self.runs[0].result.engine not in SIMULATED

    def interval(self, speedup: float, cores: int) -> Interval:
        """Of a real machine's speedup, where these runs simulate that one."""
        stored = self.runs[-1].result.scenario.get("machine", {})
        keys = stored.keys() & {"latency", "cache_line", "contention_cores", "topology", "sync"}
        machine = Machine(**{key: stored[key] for key in keys})  # the rest may name lost files
        return blind_interval(speedup, cores, self.runs[0].result.cores, machine)

    @property
    def expectation(self) -> str:
        """In words, for the most cores."""
        first, last = self.runs[0].result, self.runs[-1].result
        if first is last or self.is_real:
            return ""
        speedup = last.updates / last.time / (first.updates / first.time)
        interval, label = self.interval(speedup, last.cores), f" ({self.label})" * bool(self.label)
        return (
            f"On {last.cores:,} real cores{label}, expect {with_range(speedup, interval)} times "
            f"the updates a second of {label_of({CORES: first.cores})}. "
            "Such ranges hold 80% of measurements. "
        ) + what_to_measure(last.cores) * is_vague(interval)


def scalings(subject: Subject, points: Replays | None, is_placed: bool) -> list[Scaling]:
    """For some of the lines. One whose traces cannot be had is left out."""
    saved = {id(run.result): run for run in subject.runs}
    find = points.of if points else lambda result: saved[id(result)]
    found = []
    for label, runs in _lines(subject, find):
        if limits := dict(_limits(runs)):
            results = [run.result for run in runs]
            placements = {} if is_placed else _placements(results, checked=points is not None)
            found.append(Scaling(label, runs, limits, placements))
    return found


def serial_of(run: Run, line: list[Run]) -> Result | None:
    """The one-core run against which this one's further updates count as staleness."""
    first, own = line[0].result, run.result
    is_fair = first.status == own.status == "converged" and first.cores == 1
    return first if is_fair and first.scenario["seed"] == own.scenario["seed"] else None


def _lines(subject: Subject, find: Callable[[Any], Run | None]) -> Iterator[tuple[str, list[Run]]]:
    lines = grouped(compared := subject.compared(CORES), [CORES])
    for label, drawn in spread(list(speedups(compared).items()), MOST_LINES):
        by_seed = sorted(lines[label], key=seed_of)
        counts = spread(list(drawn), MOST_BARS)
        firsts = (next(run for run in by_seed if run.cores == cores) for cores in counts)
        yield label, list(filter(None, map(find, firsts)))


def _limits(runs: list[Run]) -> Iterator[tuple[int, Limits]]:
    for run in runs:
        result, serial = run.whole(), serial_of(run, runs)
        if result.trace and len(result.trace.updates):  # or else waiting would pass for work
            yield result.cores, limits_of(result, serial.updates if serial else None)


def _placements(results: list[Result], checked: bool) -> Ranges:
    """Unless it is `checked` already, a run must first be seen to repeat as it was saved."""

    def placed(result: Result, placement: str) -> Result:
        changes = {"machine.placement": placement, "record.trace": 0}
        return simulate(result.scenario, changes, result.engine)

    if all(_could_be_packed(result) and _is_quick(result) for result in results):
        with suppress(InputError):
            if checked or all(_agrees(placed(own, "spread"), own) for own in results):
                packed = [placed(result, "packed") for result in results]
                lines = speedups({"spread": results, "packed": packed}).values()
                counts = [result.cores for result in results[1:]]
                return {n: tuple(line[n].item() for line in lines) for n in counts}
    return {}


def _could_be_packed(result: Result) -> bool:
    machine = result.scenario.get("machine", {})
    has_sockets = len(machine.get("latency", ())) > 1 and machine.get("sockets") != 1
    return has_sockets and machine["placement"] == "spread"
