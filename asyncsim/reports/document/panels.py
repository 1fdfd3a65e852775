"""A report's figures that compare runs, and a sweep's table.

A panel has several views, of which one shows.
"""

import math
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

from asyncsim.errors import InputError
from asyncsim.reports import pages
from asyncsim.reports.document.sources import Run, Subject, spread
from asyncsim.reports.pages import shown
from asyncsim.reports.plots import style
from asyncsim.reports.plots.runs import label_progress, plot_convergence, plot_staleness
from asyncsim.reports.plots.series import CORES, grouped, rows_by_label, series
from asyncsim.reports.plots.speedup import Bands, draw_speedups, speedups
from asyncsim.reports.plots.sweeps import are_numbers, curves_of, draw_curves, draw_intervals
from asyncsim.result import Result
from asyncsim.studies.sweep.store import PROGRESS, History
from asyncsim.studies.sweep.table import (
    STEP,
    Sweep,
    brief_summary,
    free_keys,
    setting_keys,
    time_units,
    tuned,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes


MEASURES = {
    "stationarity": "final stationarity",
    "objective": "final objective",
    "updates": "updates",
    "time": "time",
    "staleness_mean": "mean staleness",
    "staleness_max": "largest staleness",
}

MOST_LINES, MOST_SEEDS = 12, 10
_LEGEND_INSIDE = 4  # entries
_COARSE = " A run stops at a row of its history; for exact times set a small record.every."

Draw = Callable[["Axes"], object]


@dataclass(frozen=True)
class Panel:
    views: dict[str, str]
    """A button's label to its picture."""
    caption: str = ""


def convergence(subject: Subject) -> list[Panel]:
    """Curves first, and then a sweep's final measures against one of its keys."""
    measures = ["stationarity", "objective", "time", "updates"]
    if subject.sweep and (subject.sweep.results["status"] == "converged").all():
        measures = measures[2:] + measures[:2]  # they all ended alike, and differ in how soon
    finals, progress = _measures(subject, measures), _progress(subject)
    panels = _swept_curves(subject.sweep, progress) if subject.sweep else []
    if runs := [run for run in subject.runs if run.folder or not any(panels)]:
        lines, caption = _lines(subject, runs)
        _, others = _columns([run.history for group in lines.values() for run in group])
        against = {f"by {x}": partial(plot_convergence, lines, x=x) for x in progress}
        own = {y.replace("_", " "): partial(_early_detail, lines, y, progress[0]) for y in others}
        panels += [_panel(against, caption)] + ([] if finals else [_panel(own, caption)])
    return list(filter(None, [*panels, finals]))


def _progress(subject: Subject) -> list[str]:
    """The x axes, with time first if it is in seconds and can tell the settings apart."""
    firsts = [runs[0] for runs in grouped(subject.compared()).values()]
    in_seconds = all(run.time_unit == "s" for run in firsts)
    differ = len({(run.time, run.updates) for run in firsts}) > 1
    return sorted(PROGRESS, key=lambda x: x != ("time" if in_seconds and differ else "updates"))


def _swept_curves(sweep: Sweep, progress: list[str]) -> list[Panel | None]:
    """The histories at the best step if several were tried, and then those of every setting."""
    every = _curves(sweep, progress, "A line is the mean over seeds, and its band spans them.")
    if not every or STEP not in free_keys(sweep) or len(sweep.axes[STEP]) < 2:
        return [every]
    best, notes = tuned(sweep)
    rule = "the soonest to converge on every seed, or else the lowest final objective"
    caption = " ".join([f"Each at its best step: {rule}.", *notes[:MOST_LINES]])
    return [_curves(best, progress, caption), every]


def _curves(sweep: Sweep, progress: list[str], caption: str) -> Panel | None:
    """The main measure against each kind of progress, and then the other measures."""
    try:
        lines, left_out = _some(curves_of(sweep))
    except InputError:  # there is no history, as the page says at its top
        return None
    first, others = _columns([history for line in lines.values() for history in line.histories])
    views: dict[str, Draw] = {f"by {x}": partial(draw_curves, lines, first, x) for x in progress}
    views |= {y.replace("_", " "): partial(draw_curves, lines, y, progress[0]) for y in others}
    return _panel(views, f"{caption} {left_out}")


def _columns(histories: list[History]) -> tuple[str, list[str]]:
    """Of the measures that all the histories have: the main one, and the others."""
    columns = [name for name in histories[0] if all(name in own for own in histories)]
    first = next(name for name in ("gap", "stationarity", "objective") if name in columns)
    return first, [name for name in columns if name not in (*PROGRESS, first)]


def _early_detail(lines: dict[str, list[Result]], y: str, x: str, ax: "Axes") -> None:
    """An objective does most of its falling at the very start."""
    plot_convergence(lines, ax, x=x, y=y)
    if moved := [run for group in lines.values() for run in group if run.updates and run.time]:
        early = 10 * min(run.history[x][-1] / run.updates for run in moved)  # ten updates
        ax.set_xscale("symlog", linthresh=10 ** math.ceil(math.log10(early)), linscale=0.5)
        ax.set_xlim(left=0)
        label_progress(ax, moved, x)


def speedup(subject: Subject, ranges: Bands) -> list[Panel]:
    panels = []
    for measure in ("throughput", "solution"):
        if lines := speedups(subject.compared(CORES), measure):
            some, caption = _some(lines)
            caption += _COARSE * (measure == "solution")
            panels.append(
                _panel({measure: partial(draw_speedups, some, measure, ranges=ranges)}, caption)
            )
    return list(filter(None, panels))


def staleness(subject: Subject) -> list[Panel]:
    panels = [_measures(subject, ["staleness_mean", "staleness_max"])]
    recorded = [run for run in subject.runs if run.result.staleness]
    if any(run.result.staleness and run.result.staleness.max for run in recorded):
        lines, caption = _lines(subject, recorded)

        def tail(ax: "Axes") -> None:
            plot_staleness(lines, ax, fill=False).set_yscale("log")

        views = {"histogram": partial(plot_staleness, lines), "its tail": tail}
        beside = [views] if panels[0] else [{label: view} for label, view in views.items()]
        panels += [_panel(own, caption) for own in beside]  # type: ignore[arg-type]
    return list(filter(None, panels))


def _measures(subject: Subject, names: Iterable[str]) -> Panel | None:
    """A sweep's final measures against one key, with a line for each setting of the others."""
    sweep = subject.sweep
    if sweep is None or not (keys := free_keys(sweep)):
        return None
    if not (names := [name for name in names if _measured(sweep, name)]):
        return None
    along = max(keys, key=lambda k: (are_numbers(sweep.axes[k]), len(sweep.axes[k]), k == CORES))
    lines, left_out = _some(rows_by_label(sweep, sweep.summary, [k for k in keys if k != along]))
    draw = partial(draw_intervals, sweep, lines.items(), along)
    views = {n.replace("staleness_", ""): partial(draw, n, _title(sweep, n)) for n in names}
    caption = "Means over seeds, with 95% intervals where there are several seeds."
    return _panel(views, f"{caption} {left_out}")


def _lines(subject: Subject, runs: list[Run]) -> tuple[dict[str, list[Result]], str]:
    named = {run.name: run.result for run in runs}  # a sweep's few runs are named by its keys
    lines, caption = _some(series(named) if subject.sweep else subject.lines(runs))
    if any(len(runs) > MOST_SEEDS for runs in lines.values()):
        caption += f" Each has its first {MOST_SEEDS} seeds at most."
    return {label: runs[:MOST_SEEDS] for label, runs in lines.items()}, caption


def _some(lines: Mapping[str, Any]) -> tuple[dict[str, Any], str]:
    some = dict(spread(list(lines.items()), MOST_LINES))
    return some, f"{len(some)} of {len(lines):,} lines are drawn." * (len(some) < len(lines))


def _panel(views: Mapping[str, Draw], caption: str) -> Panel | None:
    pictures = {}
    for label, draw in views.items():
        with suppress(InputError):  # such as seconds and ticks on one axis
            pictures[label] = pages.picture(partial(_with_legend_clear, draw))
    return Panel(pictures, caption) if pictures else None


def _with_legend_clear(draw: Draw, ax: "Axes") -> None:
    """A long legend would cover the lines, so it goes below them."""
    draw(ax)
    labels, figure = ax.get_legend_handles_labels()[1], ax.figure
    longest = max(map(len, labels), default=0)
    if (legend := ax.get_legend()) and (len(labels) > _LEGEND_INSIDE or longest > 40):
        legend.remove()
        columns = max(1, min(3, 78 // (longest + 8)))
        figure.legend(loc="outside lower left", ncols=columns, fontsize="small", frameon=False)
        rows = -(-len(labels) // columns)
        figure.set_figheight(style.SIZE[1] + 0.18 * rows)  # type: ignore[union-attr]


def sweep_table(sweep: Sweep) -> tuple[list[str], list[list[str]]]:
    """A row for each setting, with each mean and half the width of its interval."""
    keys, names = setting_keys(sweep), [name for name in MEASURES if _measured(sweep, name)]
    rows = []
    is_mixed = len(time_units(sweep)) > 1
    for row in brief_summary(sweep).to_dict("records"):
        cells = [shown(row[key]) for key in keys]
        cells += [shown(row[count]) for count in ("runs", "converged", "diverged")]
        for name in names:
            mean, half = row[name], row[f"{name}_high"] - row[name]
            reach = f" ± {shown(half, 2)}" if half > 1e-9 * abs(mean) else ""  # not mere rounding
            unit = f" {row['time_unit']}" if name == "time" and is_mixed and row["runs"] else ""
            cells.append(shown(mean, 7 if name == "objective" else 3) + reach + unit)
        rows.append(cells)
    return [*keys, "runs", "converged", "diverged", *(_title(sweep, n) for n in names)], rows


def _measured(sweep: Sweep, name: str) -> bool:
    return name in sweep.results and bool(sweep.results[name].notna().any())


def _title(sweep: Sweep, name: str) -> str:
    return f"time ({' or '.join(time_units(sweep))})" if name == "time" else MEASURES[name]
