"""Why a barrier waits for the slowest."""

from typing import TYPE_CHECKING, Any

from asyncsim.engines.runner import run
from asyncsim.reports import pages
from asyncsim.reports.lessons import replay
from asyncsim.reports.plots import style
from asyncsim.reports.plots.speedup import plot_speedup, speedups
from asyncsim.result import Result

if TYPE_CHECKING:
    from matplotlib.axes import Axes

SCENARIO, SCRIPTS = "teach-barrier", replay.SCRIPTS
_SLOW = {"machine.speeds": [1, 1, 1, 0.25]}
MACHINES: dict[str, dict[str, Any]] = {
    "Barrier": {},
    "No barrier": {"machine.sync": False},
    "Barrier, one slow": _SLOW,
    "No barrier, one slow": _SLOW | {"machine.sync": False},
}
STEPS = (0.15, 0.3, 0.6)
CORES = (1, 2, 4, 8, 16, 32, 64)
UPDATES = 100_000


def contents() -> dict[str, Any]:
    runs = {
        label: [_timed(cores, sync) for cores in CORES]
        for label, sync in (("no barrier", False), ("barrier", True))
    }
    measured = speedups(runs)
    rows = [
        {
            "cores": cores,
            "free": measured["no barrier"][cores].item(),
            "held": measured["barrier"][cores].item(),
            "predicted": cores / _harmonic(cores),
        }
        for cores in CORES[1:]
    ]
    return {
        "player": replay.player(SCENARIO, MACHINES, STEPS),
        "rows": rows,
        "updates": UPDATES,
        "speedup": pages.picture(lambda ax: _plot(runs, ax)),
    }


def _timed(cores: int, sync: bool) -> Result:
    machine = {"cores": cores, "sync": sync, "compute": {"law": "exponential", "mean": 1e-6}}
    changes = {"solver.step": 0.001, "stop.updates": UPDATES, "record.trace": 0}
    return run(SCENARIO, machine=machine, set=changes)


def _harmonic(count: int) -> float:
    return sum(1 / k for k in range(1, count + 1))


def _plot(runs: dict[str, list[Result]], ax: "Axes") -> None:
    plot_speedup(runs, ax)
    predicted = [cores / _harmonic(cores) for cores in CORES]
    ax.plot(CORES, predicted, "+", color=style.BLACK, markersize=10, label="$P\\,/\\,H_P$")
    style.legend(ax)
