"""A sweep's means over seeds: against one swept key, or along the runs' histories."""

import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from asyncsim.errors import InputError, suggest
from asyncsim.foundations.arrays import Floats
from asyncsim.reports.plots import style
from asyncsim.reports.plots.runs import is_logarithmic, label_progress, title_of
from asyncsim.reports.plots.series import label_of, rows_by_label
from asyncsim.studies.sweep.labels import brief
from asyncsim.studies.sweep.store import PROGRESS, History, thinned
from asyncsim.studies.sweep.summaries import by_setting, spelt_out
from asyncsim.studies.sweep.table import (
    Sweep,
    free_keys,
    histories_of,
    lacking_histories,
    measure_named,
    setting_keys,
    time_units,
)

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.axes import Axes


Lines = Iterable[tuple[str, "pd.DataFrame"]]  # each a label, and some rows of a sweep's summary
_MEASURE_LABELS = {
    "time": "time ({clock})",
    "throughput": "throughput (updates/{clock})",
    "wall_time": "wall time (s)",
    "staleness_mean": "mean staleness (updates)",
    "staleness_max": "largest staleness (updates)",
}

_MOST_VERTICES = 300
_FEW_LINES = 5


def plot_intervals(sweep: Sweep, y: str, x: str | None, ax: "Axes | None") -> "Axes":
    keys = free_keys(sweep)
    if not keys:
        raise InputError("no swept key but the seed is left to plot against; give x = 'updates'")
    x = x or max(keys, key=lambda key: len(sweep.axes[key]))
    if x not in keys:
        raise InputError(f"x = {x!r}: {suggest(x, [*keys, *PROGRESS])}")
    y, others = measure_named(sweep, "y", y), [key for key in keys if key != x]
    lines = ((spelt_out(own), rows) for own, rows in by_setting(sweep.summary, sweep.axes, others))
    clock = ", or ".join(unit.replace("ticks", "tick") for unit in time_units(sweep))
    clock += " under a delay model" * (time_units(sweep) == ["s", "ticks"])
    ylabel = _MEASURE_LABELS[y].format(clock=clock) if y in _MEASURE_LABELS else y
    return draw_intervals(sweep, lines, x, y, ylabel, style.axes(ax))


def draw_intervals(sweep: Sweep, lines: Lines, x: str, y: str, ylabel: str, ax: "Axes") -> "Axes":
    values, heights = sweep.axes[x], []
    numeric = are_numbers(values)
    for index, (label, rows) in enumerate(lines, len(ax.containers)):
        rows = rows.sort_values(x) if numeric else rows
        given = (value if value == value else None for value in rows[x])  # pandas makes None NaN
        places = rows[x] if numeric else [values.index(value) for value in given]
        means = style.drawable(rows[y])
        look: dict[str, Any] = style.line(index) | ({} if numeric else {"linestyle": ""})
        half = np.nan_to_num(style.drawable(rows[f"{y}_high"]) - means).clip(0)
        ax.errorbar(places, means, half, marker="o", ms=4, label=style.literal(label), **look)
        heights += means[~np.isnan(means)].tolist()
    if _is_wide(heights) or style.spans_decades(np.array(heights)):
        ax.set_yscale("log")
        ax.set_ylim(min(filter(None, heights)) / 3, max(heights) * 3)
    if not numeric:
        texts = brief(values)
        labels = [style.literal(label_of({"": texts.get(value, value)})) for value in values]
        ax.set_xticks(range(len(values)), labels, rotation=20, ha="right")
    elif _is_wide(values):
        ax.set_xscale("log")
        if len(values) <= 10:
            ax.set_xticks(values, [f"{value:g}" for value in values])
            ax.set_xticks([], minor=True)
    elif all(isinstance(value, int) for value in values):
        ax.locator_params(axis="x", integer=True)
    ax.set(xlabel=style.literal(x), ylabel=style.literal(ylabel))
    style.legend(ax)
    return ax


def are_numbers(values: list[Any]) -> bool:
    return all(type(value) in (int, float) for value in values)


def _is_wide(values: list[float]) -> bool:
    """Whether a logarithmic axis suits them."""
    return bool(values) and min(values) > 0 and max(values) >= 16 * min(values)


@dataclass(frozen=True)
class Curves:
    """One setting's seeds."""

    rows: "pd.DataFrame"
    histories: list[History]


def plot_curves(sweep: Sweep, y: str, x: str, ax: "Axes | None") -> "Axes":
    lines = curves_of(sweep)
    if lack := lacking_histories(sweep):
        warnings.warn(lack, stacklevel=3)
    return draw_curves(lines, y, x, ax)


def curves_of(sweep: Sweep) -> dict[str, Curves]:
    found = histories_of(sweep)
    lines = rows_by_label(sweep, sweep.results.iloc[list(found)], setting_keys(sweep))
    return {label: Curves(own, [found[k] for k in own.index]) for label, own in lines.items()}


def draw_curves(lines: Mapping[str, Curves], y: str, x: str, ax: "Axes | None") -> "Axes":
    """A setting whose solver has no column `y` is left out."""
    known = dict.fromkeys(name for line in lines.values() for name in line.histories[0])
    if y not in known:
        remedy = "sweep with record.gap = true" if y == "gap" else suggest(y, known)
        raise InputError(f"y = {y!r}: the histories have no such column; {remedy}")
    lines = {label: line for label, line in lines.items() if y in line.histories[0]}
    beside = ax is None and len(lines) > _FEW_LINES  # a long legend would cover the curves
    ax = style.axes(ax, style.WIDE if beside else style.SIZE)
    label_progress(ax, [next(line.rows.itertuples()) for line in lines.values()], x)
    heights, sound = [], []
    first = sum(drawn.get_gid() == "series" for drawn in ax.lines)
    for index, (label, line) in enumerate(lines.items(), first):
        across, seeds = _aligned(line, y, x)
        diverged, mean = int((line.rows["status"] == "diverged").sum()), seeds.mean(axis=0)
        name = f"{label} ({diverged} of {len(seeds)} diverged)".strip() if diverged else label
        ax.plot(across, mean, label=style.literal(name), gid="series", **style.line(index))
        if len(seeds) > 1:
            look: dict[str, Any] = {"color": style.colour(index), "alpha": 0.2, "linewidth": 0}
            ax.fill_between(across, seeds.min(axis=0), seeds.max(axis=0), **look)
        if diverged:
            ax.plot(across[-1:], mean[-1:], "X", color=style.colour(index))
        heights.append(seeds.ravel())
        sound += [] if diverged else [seeds.ravel()]
    _scale(ax, y, np.concatenate(heights), np.concatenate(sound or heights))
    ax.set_ylabel(title_of(y))
    style.legend(ax, **({"loc": "upper left", "bbox_to_anchor": (1, 1)} if beside else {}))
    return ax


def _aligned(line: Curves, y: str, x: str) -> tuple[Floats, Floats]:
    """Common places, and each seed's heights there.

    They end with the first run to stop without converging. One that converged stays at its last
    value, since a mean over fewer and fewer seeds would jump.
    """
    runs = []
    for history in line.histories:
        shown = np.isfinite(style.drawable(history[y]))
        runs.append((history[x][shown], history[y][shown]))
    if not all(len(across) for across, _ in runs):
        return np.empty(0), np.empty((len(runs), 0))
    statuses = zip(runs, line.rows["status"], strict=True)
    end = min((run[0][-1] for run, status in statuses if status != "converged"), default=np.inf)
    places = np.unique(np.concatenate([across for across, _ in runs]))
    places = places[places <= end]
    places = places[thinned(len(places), _MOST_VERTICES)]
    return places, np.array([_between_rows(places, *run) for run in runs])


def _between_rows(places: Floats, across: Floats, up: Floats) -> Floats:
    """Along a linear rate where that can be, which is a straight line on a logarithmic axis."""
    if (up > 0).all():
        return np.exp(np.interp(places, across, np.log(up)))
    return np.interp(places, across, up)


def _scale(ax: "Axes", y: str, heights: Floats, sound: Floats) -> None:
    """To suit the runs that did not diverge, which the others would flatten."""
    if is_log := is_logarithmic(y, sound):
        ax.set_yscale("log", nonpositive="clip")
    shown = sound[sound > 0] if is_log else sound
    if len(sound) < len(heights) and shown.size and (low := shown.min()) < (high := shown.max()):
        margin = (high - low) / 10
        ax.set_ylim((low / 3, high * 10) if is_log else (low - margin, high + 2 * margin))
