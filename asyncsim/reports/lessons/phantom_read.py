"""A read that never existed."""

from typing import TYPE_CHECKING, Any

from asyncsim.engines.runner import run
from asyncsim.reports import pages
from asyncsim.reports.lessons import replay
from asyncsim.reports.plots import style
from asyncsim.scenario import load
from asyncsim.studies.audit import audit

if TYPE_CHECKING:
    from matplotlib.axes import Axes

SCENARIO, SCRIPTS = "teach-phantom-read", replay.SCRIPTS
MACHINES: dict[str, dict[str, Any]] = {
    "Cell by cell": {},
    "Snapshots": {"machine.reads": "consistent"},
    "Cell by cell, with a lock": {"machine.lock": "global"},
}
STEPS = (0.15, 0.3, 0.6)
CORES, READ_SHARES = (1, 2, 3, 4, 6, 8, 12, 16), (0.9, 0.5, 0.1)


def contents() -> dict[str, Any]:
    shares = {share: [_phantoms(cores, share) for cores in CORES] for share in READ_SHARES}
    return {
        "player": replay.player(SCENARIO, MACHINES, STEPS),
        "example": _first_phantom(replay.replay(load(SCENARIO))),
        "shares": pages.picture(lambda ax: _plot_shares(shares, ax)),
        "most": {"cores": CORES[-1], "share": shares[READ_SHARES[0]][-1]},
    }


def _phantoms(cores: int, read_share: float) -> float:
    changes = {"machine.cores": cores, "machine.read_share": read_share}
    result = run(SCENARIO, set=changes | {"solver.step": 0.01, "stop.updates": 5000})
    return audit(result).inconsistent_share


def _first_phantom(shown: replay.Replay) -> dict[str, Any] | None:
    """The versions of x that came and went during the read, and where each cell came from."""
    phantoms = [update for update in shown.updates if update.phantom]
    if not phantoms:
        return None
    read = min(phantoms, key=lambda update: update.copied[-1])
    commits = [update.end for update in shown.updates if update.end is not None]
    sources = [sum(end < at for end in commits) for at in read.copied]
    versions = {k: shown.path[k] for k in range(sources[0], sources[-1] + 1)}
    return {"read": read, "sources": sources, "versions": versions}


def _plot_shares(shares: dict[float, list[float]], ax: "Axes") -> None:
    from matplotlib.ticker import PercentFormatter

    for index, (share, values) in enumerate(shares.items()):
        label = f"reading is {share:.0%} of an update"
        ax.plot(CORES, values, marker="o", label=label, **style.line(index))
    ax.set(xlabel="cores", ylabel="reads that never existed", xticks=CORES)
    ax.yaxis.set_major_formatter(PercentFormatter(1))
    style.legend(ax)
