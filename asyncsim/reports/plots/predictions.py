"""Predictions beside measurements: the plots of a validation, a fit and the demo."""

from typing import TYPE_CHECKING, Any

import numpy as np

from asyncsim.foundations.arrays import Floats
from asyncsim.reports.plots import style
from asyncsim.reports.plots.runs import label_staleness, plot_convergence
from asyncsim.reports.plots.series import CORES, label_of
from asyncsim.studies.demo import SERVER, Demo
from asyncsim.studies.fit import textbook_fits

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from asyncsim.studies.fit import Fit
    from asyncsim.studies.validation.comparison import Row, Validation


LAWS = {"poisson": "Poisson", "geometric": "geometric"}  # what the literature assumes
MOST_TICKS = 10

BEST_SHOWN = 2  # of the fitted models, besides those laws
MOST_BARS = 80


def plot_validation(validation: "Validation") -> "Figure":
    from matplotlib import pyplot

    if validation.source:
        figure, ax = pyplot.subplots(figsize=style.SIZE, layout="constrained")
        draw_reported(style.tidy(ax), validation)
        return figure
    recorded = [row for row in validation.rows if row.ks]
    panels = 3 if recorded else 2
    figure, axes = pyplot.subplots(1, panels, figsize=(4.2 * panels, 3.6), layout="constrained")
    _draw_speedup(style.tidy(axes[0]), validation, "throughput")
    _draw_speedup(style.tidy(axes[1]), validation, "time")
    if recorded:
        _draw_staleness(style.tidy(axes[2]), recorded[-1])
    return figure


def draw_reported(ax: "Axes", validation: "Validation") -> None:
    """The predicted speedup beside one that was measured elsewhere."""
    _draw_speedup(ax, validation, validation.speedup_in)
    if np.isfinite(errors := np.array([validation.median_error, validation.worst_error])).all():
        ax.set_title(
            "Median error {:.0%}, worst {:.0%}".format(*errors), loc="left", fontsize="medium"
        )


def _draw_ranges(ax: "Axes", validation: "Validation", name: str) -> None:
    """The prediction's, and the forecast with its own, from the last measurement."""
    rows, amdahl = validation.rows, validation.amdahl()
    ends = np.array([row.predicted_interval for row in rows], float).T
    ax.fill_between([row.cores for row in rows], *ends, color=style.BLUE, alpha=0.15, lw=0)
    if len(amdahl) > 1 and all(row.forecast_speedup for row in rows[1 - len(amdahl) :]):
        last, *ahead = rows[-len(amdahl) :]
        start = getattr(last, f"measured_{name}") or 1.0
        ends = np.array([(start, start), *(row.forecast_interval for row in ahead)], float).T
        middle = np.array([start, *(row.forecast_speedup for row in ahead)], float)
        ax.fill_between([*amdahl], *ends, color=style.ORANGE, alpha=0.3, lw=0)
        ax.plot([*amdahl], middle, color=style.ORANGE, label="forecast, with 80% range")
        ax.plot([*amdahl], [*amdahl.values()], "-.", color=style.BLACK, lw=1, label="Amdahl's law")


def _draw_speedup(ax: "Axes", validation: "Validation", speedup_in: str) -> None:
    rows, over, in_time = validation.rows, validation.baseline, speedup_in == "time"
    has_ranges = speedup_in == validation.speedup_in
    name = "time_speedup" if in_time else "speedup"
    cores = np.array([row.cores for row in rows])
    predicted = np.array([getattr(row, f"predicted_{name}") for row in rows], float)
    real = max(k for k, row in enumerate(rows, 1) if not row.extrapolated)
    ax.plot(cores, cores / over, ":", color=style.GREY, label="ideal")
    ax.plot(
        cores[:real],
        predicted[:real],
        "o-",
        color=style.BLUE,
        label="simulated" + ", with 80% range" * has_ranges,
    )
    if rows[0].packed_speedup:
        packed = np.array([getattr(row, f"packed_{name}") for row in rows], float)
        ax.plot(cores, packed, color=style.SKY, label="simulated, if packed")
    if real < len(rows):
        look = {"color": style.BLUE, "markerfacecolor": "white", "markevery": slice(1, None)}
        ax.plot(cores[real - 1 :], predicted[real - 1 :], "o--", **look)  # type: ignore[arg-type]
    if has_ranges:
        _draw_ranges(ax, validation, name)
    if measured := [row for row in rows if getattr(row, f"measured_{name}")]:
        middle = np.array([getattr(row, f"measured_{name}") for row in measured])
        intervals = [getattr(row, f"{name}_interval") for row in measured]
        ends = np.array([interval or (np.nan, np.nan) for interval in intervals]).T
        ax.errorbar(
            [row.cores for row in measured],
            middle,
            np.abs(ends - middle) if any(intervals) else None,
            fmt="x",
            color=style.RED,
            capsize=4,
            zorder=3,
            label="measured" + ", with 95% interval" * any(intervals),
        )
    if cores[-1] > 8:
        style.in_doublings(ax)
    if len(cores) <= MOST_TICKS:
        ax.set_xticks(cores, [f"{count:,}" for count in cores])
    measure = "time to tolerance" if in_time else "updates a second"
    unit = "one core" if over == 1 else f"{over:,} cores"
    ax.set(xlabel="cores", ylabel=f"speedup in {measure} (× {unit})")
    style.legend(ax)


def _draw_staleness(ax: "Axes", row: "Row") -> None:
    assert row.measured_staleness and row.predicted_staleness
    counts = row.measured_staleness.histogram
    delays = np.arange(np.searchsorted(np.cumsum(counts), 0.995 * counts.sum()) + 4)

    def shares(histogram: np.ndarray) -> np.ndarray:
        return np.pad(histogram / histogram.sum(), (0, len(delays)))[: len(delays)]

    for side, histogram, colour, label in (
        (-0.2, row.predicted_staleness.histogram, style.BLUE, "simulated"),
        (0.2, counts, style.RED, "measured"),
    ):
        distance = f", KS {row.ks['predicted']:.2f}" if side < 0 else ""
        ax.bar(delays + side, shares(histogram), 0.4, color=colour, label=label + distance)
    laws = {law.name: law for law in textbook_fits(counts)}
    for dashes, (name, words) in zip(("--", ":"), LAWS.items(), strict=True):
        label = f"{words} law, KS {laws[name].ks:.2f}"
        ax.plot(delays, shares(laws[name].probabilities), dashes, color=style.BLACK, label=label)
    label_staleness(ax, f"staleness on {row.cores} cores (others' commits)")


def plot_fit(fit: "Fit", ax: "Axes | None" = None, *, cumulative: bool = False) -> "Axes":
    from matplotlib.ticker import MaxNLocator

    ax = style.axes(ax)
    shares = fit.measured.histogram / fit.measured.histogram.sum()
    end = int(1.3 * np.searchsorted(np.cumsum(shares), 0.995)) + 3
    width = -(-end // MOST_BARS)
    edges = np.arange(0, end + width, width)

    def heights(chances: Floats) -> Floats:
        below = np.concatenate([[0.0], np.cumsum(chances)])[np.minimum(edges, len(chances))]
        return below[1:] if cumulative else np.diff(below) / width

    ax.stairs(heights(shares), edges - 0.5, fill=True, color="#cfd4dc", label="measured")
    shown = [m for rank, m in enumerate(fit.models) if rank < BEST_SHOWN or m.name in LAWS]
    for rank, model in enumerate(shown):
        ax.plot(
            edges[:-1] + (width - 1) / 2,
            heights(model.probabilities),
            color=style.colour(rank),
            linestyle=style.DASHES[rank],
            marker="o" if rank == 0 else "",
            markersize=3,
            zorder=3 - rank / 10,
            label=f"{model.name}, KS {model.ks:.3f}",
        )
    ax.set(
        xlabel="delay (updates)",
        ylabel="share of updates with at most this delay" if cumulative else "share of updates",
        xlim=(-0.5, edges[-1] - 0.5),
    )
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    style.legend(ax)
    return ax


def plot_demo(demo: Demo) -> "Figure":
    figure, (convergence, staleness, speedup) = style.detached((12.5, 3.7), 3)
    for result in demo.simulated:
        label = f"{label_of({CORES: result.cores})}, step {result.step:.2g}"
        plot_convergence(result, convergence, x="time", label=label)
    if recorded := [row for row in demo.validation.rows if row.ks]:
        _draw_staleness(staleness, recorded[-1])
    else:
        staleness.set_axis_off()
        staleness.text(0.5, 0.5, "One real core has no staleness to measure.", ha="center")
    _draw_speedup(speedup, demo.validation, "throughput")
    server = demo.server_speedups
    look: dict[str, Any] = {"markersize": 4, "zorder": 1, "label": f"on {SERVER}"}
    speedup.plot(list(server), list(server.values()), "s--", color=style.GREEN, **look)
    style.legend(speedup, fontsize="x-small")
    convergence.set_title("Digits Lasso on virtual cores", loc="left")
    staleness.set_title("Generated Lasso: staleness", loc="left")
    speedup.set_title("Generated Lasso: speedup", loc="left")
    return figure
