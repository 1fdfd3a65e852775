"""Why fast workers bias the answer."""

from typing import Any

import numpy as np

from asyncsim.engines.runner import run
from asyncsim.scenario import load

SCENARIO, SCRIPTS = "teach-fast-workers", ("axes.js", "pull.js")
METHODS = {"asgd": "Asynchronous SGD", "malenia": "Malenia", "piag": "PIAG"}
RATIOS = (1, 2, 3, 5, 9)  # of worker 0's speed to worker 1's
SETTLED = 20  # the last seconds, over which x is averaged


def contents() -> dict[str, Any]:
    scenario = load(SCENARIO).table()
    pull = {
        "methods": list(METHODS.values()),
        "ratios": RATIOS,
        "first": RATIOS.index(scenario["machine"]["speeds"][0]),
        "seconds": scenario["stop"]["time"],
        "runs": [[_run(name, ratio) for ratio in RATIOS] for name in METHODS],
    }
    return {"pull": pull, "settled": SETTLED}


def _run(name: str, ratio: int) -> dict[str, Any]:
    rows: list[tuple[float, float]] = []
    changes = {"solver.name": name, "machine.speeds": [ratio, 1], "record.every": 1}
    run(SCENARIO, set=changes, callback=lambda row, x: rows.append((row["time"], x.item())))
    times, path = np.transpose(rows)
    rest = round(float(path[times > times[-1] - SETTLED].mean()), 2) + 0.0  # never −0
    return {"path": np.round(rows, 3).tolist(), "rest": rest}
