"""What a stale read is."""

from typing import Any

from asyncsim.engines.runner import run
from asyncsim.reports import pages
from asyncsim.reports.lessons import replay
from asyncsim.reports.plots.runs import plot_staleness

SCENARIO, SCRIPTS = "teach-stale-read", replay.SCRIPTS
MACHINES: dict[str, dict[str, Any]] = {
    "1 core": {"machine.cores": 1},
    "2 cores": {},
    "4 cores": {"machine.cores": 4},
    "4 cores, one slow": {"machine.cores": 4, "machine.speeds": [1, 1, 1, 0.25]},
}
STEPS = (0.15, 0.3, 0.6, 1.0)
UPDATES = 20_000


def contents() -> dict[str, Any]:
    long = {"stop.updates": UPDATES, "solver.step": 0.01}
    runs = {name: run(SCENARIO, set=changes | long) for name, changes in MACHINES.items()}
    runs["8 cores"] = run(SCENARIO, set={"machine.cores": 8} | long)
    drawn = {name: runs[name] for name in ("2 cores", "4 cores", "8 cores")}
    return {
        "player": replay.player(SCENARIO, MACHINES, STEPS),
        "runs": runs,
        "updates": UPDATES,
        "staleness": pages.picture(lambda ax: plot_staleness(drawn, ax)),
    }
