"""From the log of a paced run, predict its throughput, and that of a second run with a barrier.

python analysis/from_log.py [--seed 0]

Give it an idle computer. It exits with status 1 if a prediction is off by more than 5%.
"""

import argparse
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import asyncsim

TARGET = 0.05
PROBLEM = {"kind": "lasso", "data": "diabetes", "lam": 0.1}
ROUNDS = 300  # of the run with a barrier; the logged run lasts about as long
SIMULATED = 100_000  # updates


def lognormal(mean: float, cv: float) -> dict:
    return {"law": "lognormal", "mean": mean, "cv": cv}


CASES = {
    "unequal speeds": {"compute": lognormal(0.012, 0.3), "speeds": [1, 1, 0.5, 0.25]},
    "own laws and gaps": {
        "compute": [lognormal(0.012, 0.5), 0.02, lognormal(0.035, 0.3), lognormal(0.025, 0.2)],
        "gap": [0.001, [0, 0.01], 0, [0.01, 0.015, 0.03]],
    },
    "eight workers": {
        "compute": lognormal(0.015, 0.3),
        "speeds": [1, 0.9, 0.8, 0.7, 0.6, 0.5, 0.45, 0.4],
        "gap": 0.003,
    },
}


def run(machine: asyncsim.Machine, updates: int, **options) -> asyncsim.Result:
    stop, record = {"updates": updates}, {"trace": updates}
    return asyncsim.run(problem=PROBLEM, machine=machine, stop=stop, record=record, **options)


def write_log(result: asyncsim.Result, path: Path) -> None:
    """As a cluster would have it: with names and dates, and in no order."""
    jobs, began = result.trace.updates, pd.Timestamp("2024-03-01 23:59:55+01:00")
    log = pd.DataFrame({"worker": np.char.add("node", jobs["core"].astype(str))})
    for column in ("start", "end"):
        log[column] = began + pd.to_timedelta(jobs[column], unit="s")
    log.sample(frac=1, random_state=0).to_csv(path, index=False)


def errors(keys: dict, seed: int) -> list[float]:
    """Of the predicted throughput, without a barrier and with one."""
    real = asyncsim.Machine(**keys)
    updates, paced = ROUNDS * real.cores, {"engine": "paced", "stretch": 1}
    logged = run(real, 2 * updates, seed=seed, **paced)
    with_barrier = run(real.replace(sync=True), updates, seed=seed + 1, **paced)
    with tempfile.TemporaryDirectory() as folder:
        write_log(logged, path := Path(folder, "jobs.csv"))
        machine = asyncsim.Machine.from_log(path)
    predicted = (run(machine.replace(sync=sync), SIMULATED) for sync in (False, True))
    return [
        (ours.updates / ours.time) / (theirs.updates / theirs.time) - 1
        for ours, theirs in zip(predicted, (logged, with_barrier), strict=True)
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--seed", type=int, default=0)
    seed, worst = parser.parse_args().seed, 0.0
    print("error in throughput   logged run  with a barrier")
    for name, keys in CASES.items():
        free, barred = errors(keys, seed)
        worst = max(worst, abs(free), abs(barred))
        print(f"{name:<20} {free:>+11.1%} {barred:>+15.1%}", flush=True)
    sys.exit(worst > TARGET)


if __name__ == "__main__":
    main()
