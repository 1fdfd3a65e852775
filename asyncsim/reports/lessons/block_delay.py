"""Why the block and its delay are dependent."""

from typing import TYPE_CHECKING, Any

import numpy as np

from asyncsim.engines.runner import run
from asyncsim.foundations.arrays import Floats, Records
from asyncsim.reports import pages
from asyncsim.reports.lessons import replay
from asyncsim.reports.plots import style
from asyncsim.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

SCENARIO, SCRIPTS = "teach-block-delay", replay.SCRIPTS
MACHINES: dict[str, dict[str, Any]] = {
    "Each core owns a cell": {},
    "Any core, any cell": {"selection.partition": False},
}
STEPS = (0.15, 0.3, 0.6)
WIDTHS = (2, 4, 8, 16, 32)  # of the blocks
CORES, UPDATES = 8, 50_000


def contents() -> dict[str, Any]:
    owned = {
        name: _by_block(_updates(run(SCENARIO, set=changes | _long(0.1))))
        for name, changes in MACHINES.items()
    }
    problem = {"kind": "quadratic", "hessian": np.eye(sum(WIDTHS)).tolist(), "groups": WIDTHS}
    uneven = {"problem": problem, "solver": "asyspcd", "set": _long(0.01)}
    machine = _updates(run(machine={"cores": CORES, "work": {"overhead": 0}}, **uneven))  # type: ignore[arg-type]
    delays = {"law": "empirical", "values": machine["staleness"].tolist()}
    model = _updates(run(delays=delays, **uneven))  # type: ignore[arg-type]
    both = {f"{CORES} simulated cores": machine, "the same delays, drawn independently": model}
    return {
        "player": replay.player(SCENARIO, MACHINES, STEPS),
        "owned": owned,
        "cores": CORES,
        "widths": WIDTHS,
        "updates": UPDATES,
        "means": _by_block(machine)["staleness"],
        "by_block": pages.picture(lambda ax: _plot_means(both, ax)),
        "by_delay": pages.picture(lambda ax: _plot_blocks(machine, ax)),
    }


def _long(step: float) -> dict[str, Any]:
    return {"solver.step": step, "stop.updates": UPDATES, "record.trace": UPDATES}


def _updates(result: Result) -> Records:
    assert result.trace is not None
    return result.trace.updates


def _by_block(updates: Records) -> dict[str, Floats]:
    counts = np.bincount(updates["block"])
    staleness = np.bincount(updates["block"], updates["staleness"]) / counts
    return {"share": counts / counts.sum(), "staleness": staleness}


def _plot_means(runs: dict[str, Records], ax: "Axes") -> None:
    places = np.arange(len(WIDTHS))
    for index, (label, updates) in enumerate(runs.items()):
        means = _by_block(updates)["staleness"]
        ax.bar(places + 0.38 * index - 0.19, means, 0.36, color=style.colour(index), label=label)
    ax.set_xticks(places, map(str, WIDTHS))
    ax.set(xlabel="block, by its number of coordinates", ylabel="mean staleness (updates)")
    ax.grid(False, axis="x")
    style.legend(ax, loc="upper left")


def _plot_blocks(updates: Records, ax: "Axes") -> None:
    from matplotlib import colormaps
    from matplotlib.ticker import MaxNLocator, PercentFormatter

    last = int(np.quantile(updates["staleness"], 0.97))  # later ones are too rare to show shares
    counts = np.zeros((len(WIDTHS), last + 1))
    np.add.at(counts, (updates["block"], np.minimum(updates["staleness"], last)), 1)
    shares = counts / np.maximum(counts.sum(axis=0), 1)
    colours = colormaps["viridis"](np.linspace(0.95, 0.1, len(WIDTHS)))
    for width, own, top, colour in zip(WIDTHS, shares, shares.cumsum(0), colours, strict=True):
        ax.bar(range(last + 1), own, 0.92, top - own, color=colour, label=str(width))
    ax.set(xlabel=f"staleness (the last bar is {last} or more)", ylabel="share of these updates")
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    ax.grid(False)
    style.legend(ax, title="block", loc="center left", bbox_to_anchor=(1, 0.5), reverse=True)
