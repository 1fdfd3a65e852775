"""Speedup against cores, from runs that differ in their number of cores."""

from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from asyncsim.errors import InputError, suggest
from asyncsim.foundations.arrays import Floats
from asyncsim.reports.plots import style
from asyncsim.reports.plots.series import CORES, Results, grouped
from asyncsim.studies.sweep.table import Sweep

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MEASURES = {"throughput": "speedup in updates a second", "solution": "speedup in time to converge"}

Speedups: TypeAlias = dict[str, dict[int, Floats]]
Bands: TypeAlias = Mapping[str, Callable[[float, int], tuple[float, float]]]
"""For some lines: from a speedup and its cores to its range on a real machine."""


def plot_speedup(
    results: Results | Sweep, ax: "Axes | None" = None, *, measure: str = "throughput", **line: Any
) -> "Axes":
    """Draw speedup against cores, from runs that differ in `machine.cores`.

    Runs whose other settings agree share a line, and its speedups are over its fewest cores. Each
    point is the mean over the seeds, and its bar is their range.

    Parameters
    ----------
    results : iterable of Result, dict or Sweep
        The runs to draw. To choose the lines yourself, give a mapping from labels to results.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default the plot goes in a new figure.
    measure : {"throughput", "solution"}, default "throughput"
        Whether to compare updates a second, or the time to converge. For the latter, a point is
        left out unless all its seeds converged.
    **line
        Further keywords go to matplotlib's `Axes.errorbar`, such as `color`.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import asyncsim
    >>> runs = [asyncsim.run("diabetes-lasso", set={"machine.cores": n}) for n in (1, 2, 4)]
    >>> asyncsim.plot_speedup(runs, measure="solution").get_ylabel()
    'speedup in time to converge'
    """
    lines = speedups(results, measure)
    if not lines:
        needed = "converged runs" if measure == "solution" else "runs"
        raise InputError(f"a speedup needs {needed} that differ only in machine.cores; add some")
    return draw_speedups(lines, measure, style.axes(ax), **line)


def draw_speedups(
    lines: Speedups, measure: str, ax: "Axes", ranges: Bands | None = None, **line: Any
) -> "Axes":
    first = len(ax.containers)
    for index, (label, points) in enumerate(lines.items(), first):
        means = np.array([seeds.mean() for seeds in points.values()])
        extremes = np.array([(seeds.min(), seeds.max()) for seeds in points.values()])
        look: dict[str, Any] = style.line(index) | {"marker": "o", "markersize": 4} | line
        look["label"] = style.literal(line.get("label", label or "these runs"))
        ax.errorbar(list(points), means, np.abs(extremes.T - means), **look)
        if ranges and label in ranges:
            ends = np.array([*map(ranges[label], means, points)]).T
            ax.fill_between(list(points), *ends, color=look["color"], alpha=0.12, linewidth=0)
    cores = np.unique([count for points in lines.values() for count in points])
    fewest = {min(points) for points in lines.values()}
    for base in sorted(fewest) if not first else ():
        ideal, name = cores[cores >= base], "ideal" if base == min(fewest) else ""
        ax.plot(ideal, ideal / base, color=style.GREY, linestyle=":", label=name, zorder=1)
    if cores[-1] >= 16 * cores[0]:
        style.in_doublings(ax)
    elif len(cores) <= 12 and not first:
        ax.set_xticks(cores)
    base_name = f"{min(fewest)} cores" if len(fewest) == 1 else "each line's fewest cores"
    over = "" if fewest == {1} else f"\nover {base_name}"
    ax.set(xlabel="cores", ylabel=MEASURES[measure] + over)
    style.legend(ax)
    return ax


def speedups(results: Results | Sweep, measure: str = "throughput") -> Speedups:
    """For each line with two points or more, each seed's speedup at each number of cores."""
    if measure not in MEASURES:
        raise InputError(f"measure = {measure!r}: {suggest(measure, MEASURES)}")
    lines = {}
    for label, runs in grouped(results, [CORES]).items():
        rates: dict[int, list[float | None]] = {}
        for run in sorted(runs, key=lambda run: run.cores):
            rates.setdefault(int(run.cores), []).append(_rate(run, measure))
        # To average only the seeds that converged would flatter a point, so it is left out.
        points = {cores: np.array(own) for cores, own in rates.items() if None not in own}
        if len(points) > 1:
            base = points[min(points)].mean()
            lines[label] = {cores: own / base for cores, own in points.items()}
    return lines


def _rate(run: Any, measure: str) -> float | None:
    if getattr(run, "time_unit", "s") == "ticks":  # a delay model has neither cores nor seconds
        return None
    if not (run.time and run.updates) or (measure == "solution" and run.status != "converged"):
        return None
    return (run.updates if measure == "throughput" else 1) / run.time
