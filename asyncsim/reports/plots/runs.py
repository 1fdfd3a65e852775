"""Plots of results. Each draws on the axes that it is given, or on new ones, and returns them."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from asyncsim.errors import InputError, suggest
from asyncsim.foundations.arrays import Floats, Records
from asyncsim.reports.plots import style
from asyncsim.reports.plots.series import Results, series
from asyncsim.result import Result
from asyncsim.studies.audit.measures import trace_of
from asyncsim.timing.trace import (
    ACTIVITIES,
    CANCELLED,
    DROPPED,
    GAP,
    PARKED,
    QUEUEING,
    SENDING,
    STAGING,
    UNFINISHED,
    UPDATING,
    WAITING,
    WRITING,
    spans_of,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.collections import PolyCollection


_MOST_ROWS = 64
_UPDATES_IN_A_ROW = 12
_LOOKS: dict[int, dict[str, Any]] = {
    WAITING: {"facecolor": style.ORANGE},
    WRITING: {"facecolor": style.BLACK},
    GAP: {"facecolor": style.GREY},
    STAGING: {"facecolor": style.GREEN},
    DROPPED: {"facecolor": style.RED},
    CANCELLED: {"facecolor": style.PURPLE},
    SENDING: {"facecolor": style.YELLOW},
    QUEUEING: {"facecolor": style.GREEN, "hatch": "////"},
    PARKED: {"facecolor": style.FAINT, "hatch": "\\\\\\\\"},
}

_TITLES = {
    "passes": "passes (full gradients)",
    "gap": "relative error of the objective",
    "stationarity": "stationarity (0 at a solution)",
}
_CLOCKS = {"s": "time on the machine", "ticks": "time (ticks)"}
_MOST_BINS = 200


def plot_convergence(
    results: Results,
    ax: "Axes | None" = None,
    *,
    x: str = "updates",
    y: str | None = None,
    **line: Any,
) -> "Axes":
    """Draw how some runs converged, as one column of their histories against another.

    Lines are labelled by the settings that differ, and runs that differ only in their seed share a
    colour. A cross marks where a run diverged.

    Parameters
    ----------
    results : Result, iterable of Result, or dict
        The runs to draw. To choose the lines yourself, give a mapping from labels to results.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default the plot goes in a new figure.
    x : str, default "updates"
        The column to put across, usually "updates", "time" or "passes".
    y : str, optional
        The column to put upward. By default it is "gap" if every run recorded that, and otherwise
        "stationarity".
    **line
        Further keywords go to matplotlib's `Axes.plot`, such as `color`.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import asyncsim
    >>> runs = [asyncsim.run("diabetes-lasso", set={"machine.cores": n}) for n in (1, 4)]
    >>> ax = asyncsim.plot_convergence(runs, x="time")
    >>> [line.get_label() for line in ax.lines]
    ['1 core', '4 cores']
    """
    lines = series(results)
    runs = [run for group in lines.values() for run in group]
    y = y or ("gap" if all("gap" in run.history for run in runs) else "stationarity")
    heights = np.concatenate([_column(run, "y", y) for run in runs])
    _column(runs[0], "x", x)
    ax = style.axes(ax)
    label_progress(ax, runs, x)
    first = sum(drawn.get_gid() == "series" for drawn in ax.lines)
    for index, (label, group) in enumerate(lines.items(), first):
        thin = {"linewidth": 1.0, "alpha": 0.8} if len(group) > 1 else {}
        look: dict[str, Any] = style.line(index) | thin | line
        look |= {"label": style.literal(line.get("label", label)), "gid": "series"}
        for run in group:
            across, up = _column(run, "x", x), _column(run, "y", y)
            (drawn,) = ax.plot(across, up, **look)
            look |= {"label": "", "gid": None}  # further seeds are part of the same series
            if run.status == "diverged" and (shown := np.flatnonzero(np.isfinite(up))).size:
                ax.plot(across[shown[-1]], up[shown[-1]], "X", color=drawn.get_color())
    if is_logarithmic(y, heights):
        ax.set_yscale("log", nonpositive="mask")
    ax.set_ylabel(title_of(y))
    style.legend(ax)
    return ax


def _column(result: Result, axis: str, name: str) -> Floats:
    if name not in result.history:
        remedy = "run with record.gap = true" if name == "gap" else suggest(name, result.history)
        raise InputError(f"{axis} = {name!r}: the history has no such column; {remedy}")
    return style.drawable(result.history[name])


def title_of(column: str) -> str:
    return style.literal(_TITLES.get(column, column.replace("_", " ")))


def is_logarithmic(column: str, values: Floats) -> bool:
    is_error = column in ("gap", "stationarity") and bool((values > 0).any())
    return is_error or style.spans_decades(values)


def label_progress(ax: "Axes", runs: list[Result], column: str) -> None:
    from matplotlib.ticker import EngFormatter

    units = {run.time_unit for run in runs}
    units |= {unit for unit, label in _CLOCKS.items() if label == ax.get_xlabel()}  # earlier lines
    if column == "time" and len(units) > 1:
        raise InputError("x = 'time': a delay model counts ticks, not seconds; use x = 'updates'")
    if column == "time" and units == {"s"}:
        # The data stay in seconds, so that runs drawn one after another share the axis.
        prefixed = EngFormatter(unit="s")  # but nobody counts in kiloseconds
        ax.xaxis.set_major_formatter(lambda t, _: prefixed(t) if t < 1e3 else f"{t:,.9g} s")
        ax.set_xlabel(_CLOCKS["s"])
    else:
        ax.xaxis.set_major_formatter(EngFormatter(sep="") if column == "updates" else "{x:g}")
        ax.set_xlabel(_CLOCKS["ticks"] if column == "time" else _TITLES.get(column, column))
    if ax.get_xscale() == "linear":
        ax.locator_params(axis="x", nbins=6)


def plot_staleness(results: Results, ax: "Axes | None" = None, **patch: Any) -> "Axes":
    """Draw the share of the updates that had each staleness, for some runs.

    An update's staleness is the number of commits by others between the start of its read and its
    own commit. Runs that differ only in their seed are pooled.

    Parameters
    ----------
    results : Result, iterable of Result, or dict
        The runs to draw. To choose the groups yourself, give a mapping from labels to results.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default the plot goes in a new figure.
    **patch
        Further keywords go to matplotlib's `Axes.stairs`, such as `color`.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Examples
    --------
    >>> import asyncsim
    >>> ax = asyncsim.plot_staleness({"eight cores": asyncsim.run("diabetes-lasso")})
    >>> ax.patches[0].get_label()
    'eight cores: mean 6.99'
    """
    pooled = {label: _pooled(group) for label, group in series(results).items()}
    ax = style.axes(ax)
    first = len(ax.patches)
    for index, (label, counts) in enumerate(pooled.items(), first):
        shares = counts / (counts.sum() or 1)
        mean = shares @ np.arange(len(shares))
        name = ": ".join(filter(None, [patch.get("label", label), f"mean {mean:.3g}"]))
        colour = patch.get("color", style.colour(index))
        look: dict[str, Any] = {"facecolor": (colour, 0.25), "edgecolor": colour, "linewidth": 1.3}
        look |= {"fill": True} | patch | {"label": style.literal(name)}
        look.pop("color", None)
        ax.stairs(*_binned(shares), **look)
    if len(ax.patches) == 1 and len(shares) < 4:
        ax.update_datalim([(3.5, 0)])
        ax.autoscale_view()
    label_staleness(ax, "staleness (others' commits during an update)")
    return ax


def label_staleness(ax: "Axes", xlabel: str) -> None:
    from matplotlib.ticker import MaxNLocator

    ax.xaxis.set_major_locator(MaxNLocator(8, integer=True))
    ax.yaxis.set_major_formatter(lambda share, _: f"{100 * share:g}%")
    ax.set(xlabel=xlabel, ylabel="share of updates")
    style.legend(ax)


def _pooled(runs: list[Result]) -> Floats:
    histograms = [run.staleness.histogram for run in runs if run.staleness]
    if len(histograms) < len(runs):
        raise InputError("this run's staleness was not recorded; set record.staleness = true")
    total = np.zeros(max(1, *map(len, histograms)))
    for histogram in histograms:
        total[: len(histogram)] += histogram
    return total


def _binned(shares: Floats) -> tuple[Floats, Floats]:
    """Heights and edges. A wide bin shows the mean share of its values."""
    width = -(-len(shares) // _MOST_BINS)
    heights = np.pad(shares, (0, -len(shares) % width)).reshape(-1, width).mean(axis=1)
    return heights, width * np.arange(len(heights) + 1, dtype=np.float64) - 0.5


def plot_timeline(
    result: Result, ax: "Axes | None" = None, *, start: float = 0.0, end: float | None = None
) -> "Axes":
    """From `start` to `end`, in the result's `time_unit`; by default a dozen updates a core.

    Updates are shaded by their staleness, and blanks are idle time. At most 64 cores are shown:
    the first, or if some are parked, the first to work.
    """
    from matplotlib.ticker import MaxNLocator

    trace = trace_of(result)
    spans = spans_of(trace)
    cores = max(trace.cores, int(spans["core"].max(initial=0)) + 1)
    later = trace.updates["end"][trace.updates["end"] > start]
    if not len(later) or (end is not None and not end > start):
        raise InputError(
            f"start = {start}: it must come before end, and before the trace's end at "
            f"{trace.updates['end'].max():.4g}; lower it, or raise record.trace"
        )
    asleep = 0 if trace.parked is None else np.count_nonzero(trace.parked["start"] == 0)
    end = end or float(later[: _UPDATES_IN_A_ROW * max(cores - asleep, 1)].max())
    spans, rows = spans[(spans["end"] > start) & (spans["start"] < end)], min(cores, _MOST_ROWS)
    shown = np.arange(rows)
    if cores > rows and trace.parked is not None:  # or else most rows would be of parked cores
        at_work = spans["core"][spans["activity"] != PARKED]  # in order of their start
        shown = np.sort(at_work[np.sort(np.unique(at_work, return_index=True)[1])[:rows]])
    spans, rows = spans[np.isin(spans["core"], shown)], max(len(shown), 1)
    spans["core"] = shown.searchsorted(spans["core"])
    if result.staleness and not result.staleness.max:  # others' commits left x as it was
        spans["staleness"] = 0
    factor, unit = style.time_unit(result, end)

    ax = style.axes(ax)
    updates = spans[spans["activity"] == UPDATING]
    shaded = _bars(ax, updates, factor, array=updates["staleness"], cmap=_shades())
    shaded.set_clim(0, updates["staleness"].max(initial=1))
    ax.figure.colorbar(
        shaded, ax=ax, label="staleness (commits)", ticks=MaxNLocator(integer=True), pad=0.02
    )
    _bars(ax, spans[spans["activity"] == UNFINISHED], factor, facecolor=style.FAINT)
    for kind, look in _LOOKS.items():
        if len(own := spans[spans["activity"] == kind]):
            _bars(ax, own, factor, label=ACTIVITIES[kind], **look)

    row = "updates in flight" if result.time_unit == "ticks" else "core"
    ax.set_ylabel(row if rows == cores else f"{row} (first {rows} of {cores:,})")
    legend_rows = -(-len(ax.get_legend_handles_labels()[0]) // 4)
    headroom = (0.04 + 0.1 * legend_rows) * rows if legend_rows else 0
    ticks = np.arange(0, len(shown), 1 + (rows - 1) // 10)
    ax.set_yticks(ticks, map(str, shown[ticks]))
    ax.set_ylim(rows - 0.5, -0.5 - headroom)
    ax.set(xlim=(start * factor, end * factor), xlabel=f"time ({unit})")
    ax.grid(False)
    style.legend(ax, loc="upper right", ncols=4, borderaxespad=0)
    return ax


def _shades() -> Any:
    from matplotlib.colors import LinearSegmentedColormap

    return LinearSegmentedColormap.from_list("staleness", ["#bfe0f5", style.BLUE, "#00304d"])


def _bars(ax: "Axes", spans: Records, factor: float, **look: Any) -> "PolyCollection":
    from matplotlib.collections import PolyCollection

    across = factor * np.column_stack([spans[side] for side in ("start", "end", "end", "start")])
    down = spans["core"][:, None] + np.array([-0.4, -0.4, 0.4, 0.4])
    bars = PolyCollection(list(np.dstack([across, down])), edgecolor="white", lw=0.4, **look)
    ax.add_collection(bars, autolim=False)
    return bars


def plot_overview(result: Result, axes: "Sequence[Axes] | None" = None) -> "list[Axes]":
    """Convergence, staleness and the timeline, as far as they were recorded."""
    plots: list[Any] = [plot_convergence]
    plots += [plot_staleness] if result.staleness else []
    plots += [plot_timeline] if result.trace and len(result.trace.updates) else []
    if axes is None:
        from matplotlib import pyplot

        rows = [["top", "top" if len(plots) == 1 else "beside"], ["below", "below"]]
        rows = rows[: 1 + (len(plots) == 3)]
        size = (5.6 if len(plots) == 1 else 10.0, 3.3 * len(rows))
        panels = pyplot.subplot_mosaic(rows, figsize=size, layout="constrained")[1]  # type: ignore[arg-type]
        axes = [style.tidy(ax) for ax in panels.values()]
    given = list(np.ravel(np.array(axes, object)))
    return [plot(result, ax) for plot, ax in zip(plots, given, strict=False)]
