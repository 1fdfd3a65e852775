"""Turn a run on a small quadratic into the frames that a student steps through."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from asyncsim.engines.runner import execute
from asyncsim.engines.setup import machine_of
from asyncsim.foundations.arrays import Floats
from asyncsim.problems.kinds.quadratic import QuadraticModel
from asyncsim.result import Result, plain
from asyncsim.scenario import Scenario, load
from asyncsim.timing.schedule import COMMIT, READ

SCRIPTS = ("replay.js", "contour.js", "lanes.js", "player.js")
MICROSECOND = 1e-6
SHOWN = 12  # microseconds of each run


class _Watched(QuadraticModel):
    def measure(self, x: Floats) -> dict[str, float]:
        return super().measure(x) | {f"x{i}": float(value) for i, value in enumerate(x)}


def watch(scenario: Scenario) -> tuple[Result, Floats]:
    """Run a quadratic scenario. Row k of the path is x after k commits."""
    scenario = scenario.replace(record=scenario.record.replace(every=1))
    model = scenario.problem.build(scenario.seed)
    assert isinstance(model, QuadraticModel)
    watched = _Watched(model.hessian, model.centre, model.start, model.blocks)
    result = execute(scenario, "sim", problem=watched)
    path = np.column_stack([result.history[f"x{i}"] for i in range(model.size)])
    # A run that stops on time measures once more without another commit.
    return result, path[: result.updates + 1]


@dataclass
class Update:
    """One update, with its times in microseconds."""

    core: int
    block: int
    start: float
    since: int
    """The version of x, counted in commits, when the read began."""
    view: list[float]
    """The x that it read."""
    phantom: bool
    """No version of x so far equals the view."""
    copied: list[float] = field(default_factory=list)
    """When each cell was read."""
    end: float | None = None
    version: int | None = None
    """The version that its commit made."""
    staleness: int | None = None


@dataclass(frozen=True)
class Frame:
    kind: str
    """read (all cells at once), copy (one cell) or commit."""
    update: int
    time: float
    cell: int | None = None


@dataclass(frozen=True)
class Replay:
    cores: int
    path: Floats
    updates: list[Update]
    frames: list[Frame]


def replay(scenario: Scenario) -> Replay:
    # Running on for a while completes the updates that are in flight at the end of what is shown.
    result, path = watch(scenario.replace(stop={"time": 1.5 * SHOWN * MICROSECOND}))
    assert result.trace is not None
    sweeps = machine_of(scenario).sweeps
    missed = iter(result.trace.missed["commit"].tolist())
    updates: list[Update] = []
    frames: list[Frame] = []
    in_flight: dict[int, int] = {}
    version = 0
    for event in result.trace.events:
        time, unseen = event["time"] / MICROSECOND, [next(missed) for _ in range(event["missed"])]
        if event["kind"] == READ:
            in_flight[event["slot"]] = index = len(updates)
            updates.append(_read(event, path[: version + 1], unseen))
            copies = [Frame("copy", index, at, i) for i, at in enumerate(updates[index].copied)]
            frames += copies if sweeps else [Frame("read", index, time)]
        elif event["kind"] == COMMIT:
            version += 1
            index = in_flight[event["slot"]]
            update = updates[index]
            update.end, update.version, update.staleness = time, version, int(event["staleness"])
            frames.append(Frame("commit", index, time))
    frames = sorted((f for f in frames if f.time <= SHOWN), key=lambda frame: frame.time)
    return Replay(result.cores, path, updates, frames)


def _read(event: Any, versions: Floats, unseen: list[int]) -> Update:
    view = versions[-1].copy()
    for commit in unseen:  # newest first, so each cell ends as it was before the oldest
        written = versions[commit + 1] != versions[commit]
        view[written] = versions[commit][written]
    start, end = event["start"] / MICROSECOND, event["time"] / MICROSECOND
    places = (np.arange(len(view)) + 0.5) / len(view)  # a read sweeps the cells at a steady pace
    return Update(
        core=int(event["core"]),
        block=int(event["block"]),
        start=start,
        since=len(versions) - 1 - int(event["staleness"]),
        view=view.tolist(),
        phantom=not (versions == view).all(axis=1).any(),
        copied=(start + (end - start) * places).tolist(),
    )


def player(
    source: str, machines: Mapping[str, Mapping[str, Any]], steps: Sequence[float]
) -> dict[str, Any]:
    """The player's data: a replay for each step on each machine, given as changes to `source`."""
    scenario = load(source)
    problem = scenario.table()["problem"]
    curvatures, directions = np.linalg.eigh(problem["hessian"])
    runs = [
        [_table(replay(load(source, {**changes, "solver.step": step}))) for step in steps]
        for changes in machines.values()
    ]
    return {
        "machines": list(machines),
        "steps": list(steps),
        "first": [
            list(machines.values()).index({}),
            steps.index(scenario.table()["solver"]["step"]),
        ],
        "duration": SHOWN,
        "hessian": problem["hessian"],
        "curvatures": curvatures.tolist(),
        "valley": float(np.degrees(np.arctan2(directions[1, 0], directions[0, 0]))),
        "runs": runs,
    }


def _table(run: Replay) -> dict[str, Any]:
    """As JSON values, with six digits to keep the page small."""
    text = json.dumps(plain(asdict(run)))
    return json.loads(text, parse_float=lambda digits: float(f"{float(digits):.6g}"))
