"""The look that all plots share. Nothing here changes matplotlib's global settings."""

from typing import TYPE_CHECKING, Any

import numpy as np

from asyncsim.foundations.arrays import Floats

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from asyncsim.result import Result

# Okabe and Ito's colours, which every common kind of colour blindness tells apart.
BLUE, ORANGE, GREEN, RED = "#0072b2", "#e69f00", "#009e73", "#d55e00"
PURPLE, SKY, YELLOW, BLACK = "#cc79a7", "#56b4e9", "#f0e442", "#1a1a1a"
GREY, FAINT = "#6b7280", "#e5e7eb"
PALETTE = (BLUE, ORANGE, GREEN, RED, PURPLE, SKY, BLACK)
DASHES = ("-", "--", ":", "-.")
SIZE, WIDE = (5.6, 3.5), (8.0, 3.5)  # inches
_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def colour(index: int) -> str:
    return PALETTE[index % len(PALETTE)]


def line(index: int) -> dict[str, Any]:
    """Keywords for the `index`-th line: dashes take over when the colours run out."""
    return {"color": colour(index), "linestyle": DASHES[index // len(PALETTE) % len(DASHES)]}


def axes(ax: "Axes | None" = None, size: tuple[float, float] = SIZE) -> "Axes":
    """The caller's axes as they are, or else those of a new figure."""
    if ax is not None:
        return ax
    from matplotlib import pyplot

    return tidy(pyplot.subplots(figsize=size, layout="constrained")[1])


def detached(size: tuple[float, float], count: int = 1) -> "tuple[Figure, list[Axes]]":
    """A row of axes on a new figure that bypasses pyplot and its windows."""
    from matplotlib.figure import Figure

    figure = Figure(size, layout="constrained")
    return figure, [tidy(ax) for ax in figure.subplots(1, count, squeeze=False)[0]]


def tidy(ax: "Axes") -> "Axes":
    ax.spines[["top", "right"]].set_visible(False)
    ax.spines[["left", "bottom"]].set_color(GREY)
    ax.tick_params(which="both", color=GREY)
    ax.grid(color=FAINT, linewidth=0.7)
    ax.set_axisbelow(True)
    return ax


def plain_decades(ax: "Axes") -> None:
    """Write a wide logarithmic axis's powers as text, since typesetting them as maths is slow."""
    from matplotlib.ticker import LogFormatterSciNotation, NullLocator

    low, high = ax.get_ylim()
    is_maths = isinstance(ax.yaxis.get_major_formatter(), LogFormatterSciNotation)
    if is_maths and ax.get_yscale() == "log" and high > 100 * low:
        ax.yaxis.set_major_formatter(lambda y, _: "10" + f"{round(np.log10(y))}".translate(_RAISED))
        ax.yaxis.set_minor_locator(NullLocator())


def in_doublings(ax: "Axes") -> None:
    """Make both axes logarithmic, as suits a speedup over many cores."""
    ax.set_xscale("log", base=2)
    ax.set_yscale("log", base=2)
    ax.xaxis.set_major_formatter("{x:g}")
    ax.yaxis.set_major_formatter("{x:g}")


def legend(ax: "Axes", **options: Any) -> None:
    if ax.get_legend_handles_labels()[0]:
        ax.legend(**{"fontsize": "small", "edgecolor": "none", "framealpha": 0.85} | options)


def drawable(values: Any) -> Floats:
    """With gaps for the huge values of a diverged run, on which a logarithmic axis overflows."""
    numbers = np.asarray(values, float)
    return np.where(np.abs(numbers) <= 1e100, numbers, np.nan)


def spans_decades(values: Floats) -> bool:
    """Whether they suit a logarithmic axis."""
    positive = values[values > 0]
    return bool(positive.size and positive.max() > 30 * positive.min() and not (values < 0).any())


def literal(text: object) -> str:
    """A user's text for a label: matplotlib reads $...$ as maths, and hides what starts with _."""
    shown = "".join(c if c.isprintable() else " " for c in str(text)).replace("$", r"\$")
    return f" {shown}" if shown.startswith("_") else shown


def time_unit(result: "Result", longest: float | None = None) -> tuple[float, str]:
    """The factor and the name of a unit that suits times up to `longest`, by default the run's."""
    if result.time_unit == "ticks":
        return 1.0, "ticks"
    longest = result.time if longest is None else longest
    for factor, name in ((1.0, "s"), (1e3, "ms"), (1e6, "µs")):
        if longest * factor >= 1 or not longest:
            return factor, name
    return 1e9, "ns"
