"""A scenario on files, whose plug-in solver logs each point it starts, and fails to order."""

import time
from itertools import product

import numpy as np
import pandas as pd
import tomli_w

import asyncsim
from asyncsim.studies.sweep import store
from tests.support.transcription import regression_data

SOLVER = """
import os
import time
from pathlib import Path

from asyncsim.solvers.asyspcd import AsySPCD


class Marked(AsySPCD):
    name: str
    folder: str
    mark: int | str = 0

    def program(self, problem, context):
        with Path(self.folder, "started").open("a") as log:
            log.write(f"{self.mark} {os.getpid()} {os.getppid()}\\n")
        print("chatter on standard output")
        if self.mark == "raise":
            raise ZeroDivisionError("no good")
        if self.mark == "crash":
            os._exit(7)
        while Path(self.folder, f"hold-{self.mark}").exists():
            time.sleep(0.02)
        return super().program(problem, context)
"""


class Study:
    def __init__(self, folder):
        self.folder, self.out = folder, folder / "out"
        (folder / "marked.py").write_text(SOLVER)
        (folder / "started").touch()
        self.write_data("data.csv", seed=0)
        self.tables = {
            "problem": {"kind": "lasso", "data": "data.csv", "lam": 0.05},
            "solver": {"name": "marked.py", "folder": str(folder)},
            "machine": {"cores": 4, "compute": {"law": "exponential"}},
            "stop": {"updates": 300},
        }

    def write_data(self, name, seed):
        data = regression_data(samples=80, features=50, seed=seed)
        np.savetxt(self.folder / name, np.column_stack(data), delimiter=",")

    def file(self, grid):
        path = self.folder / "scenario.toml"
        path.write_text(tomli_w.dumps(self.tables | {"sweep": grid}))
        return path

    def sweep(self, grid, **options):
        workers = {} if "scheduler" in options else {"jobs": 1}
        return asyncsim.sweep(self.file(grid), **{"out": self.out} | workers | options)

    def starts(self):
        """(mark, process, its parent) for each point that has started."""
        lines = (self.folder / "started").read_text().splitlines()
        return [(mark, int(pid), int(parent)) for mark, pid, parent in map(str.split, lines)]

    def marks(self):
        return [mark for mark, *_ in self.starts()]

    def hold(self, mark):
        gate = self.folder / f"hold-{mark}"
        gate.touch()
        return gate

    def saved(self):
        return (
            len(asyncsim.Sweep.load(self.out).results) if (self.out / "sweep.json").exists() else 0
        )

    def csv(self, name="results.csv"):
        return pd.read_csv(self.out / name)


def made_up(axes, row_at):
    """A sweep with the row that `row_at` gives for each point's values; None is yet to run."""
    rows = {str(values): row_at(*values) for values in product(*axes.values())}
    return asyncsim.Sweep(axes, {}, list(rows), {key: row for key, row in rows.items() if row})


def decay(rate, status="budget", end=10, pace=1.0):
    """The row of a run whose objective is exp(-rate * updates)."""
    updates = np.arange(end + 1.0)
    columns = {"updates": updates, "time": pace * updates, "passes": updates}
    columns["objective"] = np.exp(-rate * updates)
    last = {name: column[-1] for name, column in columns.items()}
    return last | {"status": status, "cores": 1, "history": store.packed(columns)}


def tuning_sweep():
    """Longer steps are better, but at 4 one of the quick method's seeds diverges."""

    def row_at(solver, step, seed):
        is_quick = "quick" in solver
        status = "diverged" if is_quick and (step, seed) == (4, 1) else "budget"
        return decay(step * (0.3 if is_quick else 0.1) + seed / 100, status)

    solvers = ['{"name": "quick", "batch": 3}', "slow"]
    return made_up({"solver": solvers, "solver.step": [1, 2, 4], "seed": [0, 1]}, row_at)


def assert_same(first, second):
    """To the last bit, but for real seconds."""
    a, b = (frame.drop(columns="wall_time") for frame in (first, second))
    assert "failed" not in set(a.status)
    pd.testing.assert_frame_equal(a, b, check_exact=True)


def wait_for(condition, seconds=300):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.05)
