import shutil
import threading
from contextlib import closing

import pytest

import asyncsim
from asyncsim.solvers.asyspcd import AsySPCD
from asyncsim.studies.sweep import driver
from asyncsim.studies.sweep.grid import expand
from asyncsim.studies.sweep.packing import PackedProblem, make_problem
from tests.studies.sweep.study import SOLVER, wait_for

pytestmark = pytest.mark.usefixtures("warm")


def test_a_point_that_fails_or_crashes_costs_no_other(study, cli):
    grid = {"solver.mark": [0, "raise", "crash", 1.5, 1]}
    outcome = cli("sweep", study.file(grid), "--out", study.out, "--jobs", 1, "--json")
    assert (outcome.status, outcome.json()["failed"]) == (1, 3)
    results = study.csv()
    assert results.status.tolist() == ["budget", "failed", "failed", "failed", "budget"]
    assert results.error[1].endswith("ZeroDivisionError: no good")
    assert "exit status 7" in results.error[2]
    assert "solver.mark" in results.error[3]
    assert study.sweep({"solver.mark": [0, "raise"]}).computed == 1  # a failure is tried again


def test_a_worker_needs_none_of_the_files(study):
    del study.tables["machine"]
    study.tables["delays"] = {"law": "trace", "file": "delays.csv"}
    (study.folder / "delays.csv").write_text("0\n1\n2\n3\n")
    (study.folder / "marked.py").write_text(f"{SOLVER}# new to the worker: {study.folder}")
    path = study.file({"seed": [0]})
    expected, (point,) = asyncsim.run(path), expand(path, {}, "sim").points
    task, blobs = PackedProblem(make_problem([point])).task(point)
    shutil.rmtree(study.folder)
    study.folder.mkdir()
    with closing(driver.LocalPool(1)) as pool:
        row = pool.submit(task, blobs).result()
    assert (row["staleness_max"], row["objective"]) == (3, pytest.approx(expected.objective))


def test_a_file_that_changes_midway_is_not_saved_under_its_old_key(study):
    points = expand(study.file({"seed": [0]}), {}, "sim").points
    study.write_data("data.csv", seed=5)
    rows = []
    driver.Dispatcher(driver.LocalPool(1), lambda _, row: rows.append(row)).run(points)
    assert "changed during the sweep" in rows[0]["error"]


def test_a_row_is_saved_while_the_next_problem_is_being_made(study, monkeypatch):
    made = []

    def slowly(points):
        wait_for(lambda: study.saved() == len(made))
        made.append(make_problem(points))
        return made[-1]

    monkeypatch.setattr(driver, "make_problem", slowly)
    assert study.sweep({"problem.lam": [0.1, 0.2]}).failed == 0


def test_native_points_run_last_and_alone(study, monkeypatch):
    events = []

    class Watched(driver.LocalPool):
        def submit(self, task, blobs):
            events.append(task.engine)
            future = super().submit(task, blobs)
            future.add_done_callback(lambda _: events.append("done"))
            return future

    monkeypatch.setattr(driver, "LocalPool", Watched)
    grid = {"engine": ["native", "sim"], "seed": [0, 1]}
    with pytest.warns(UserWarning, match="one at a time, whatever jobs says"):
        done = study.sweep(grid, jobs=2, set={"machine": {"cores": 1}})
    assert sorted(events[:4]) == ["done", "done", "sim", "sim"]
    assert events[4:] == ["native", "done", "native", "done"]
    native, simulated = done.results.objective.to_numpy().reshape(2, 2)
    assert native == pytest.approx(simulated)


def test_a_class_that_cannot_be_sent_runs_here():
    lock = threading.Lock()

    class Halved(AsySPCD):
        def program(self, problem, context):
            with lock:
                return AsySPCD(step=0.5).program(problem, context)

    tables = {"problem": {"kind": "quadratic"}, "stop": {"updates": 2}}
    with pytest.warns(UserWarning, match="cannot be sent .*lock"):
        done = asyncsim.sweep(tables, {"seed": [0]}, solver=Halved())
    assert done.results.objective[0] == 0.5 * 0.25**2
