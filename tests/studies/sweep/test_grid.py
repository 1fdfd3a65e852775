import shutil

import numpy as np
import pytest

from asyncsim import InputError, Machine
from asyncsim.methods.asgd import ASGD
from asyncsim.solvers.asyspcd import AsySPCD
from asyncsim.studies.sweep.grid import expand
from tests.support.transcription import regression_data

BASE = {"problem": {"kind": "quadratic"}}


def points(grid, base=BASE, **changes):
    return expand(base | {"sweep": grid}, changes, "sim").points


def keys(path):
    return [point.key for point in expand(path, {}, "sim").points]


def test_the_last_key_varies_fastest():
    found = points({"machine.cores": [1, 2], "seed": range(3)})
    pairs = [(p.scenario.machine.cores, p.scenario.seed) for p in found]
    assert pairs == [(1, 0), (1, 1), (1, 2), (2, 0), (2, 1), (2, 2)]
    assert len({p.key for p in found}) == 6


def test_a_dotted_key_needs_no_quotes():
    assert points({"machine": {"cores": np.array([2, 4])}}) == points({"machine.cores": [2, 4]})


def test_a_key_applies_within_a_swept_table():
    grid = {"machine.cores": [2, 3], "machine": [{"sync": True}, Machine(lock="global")]}
    machines = [p.scenario.machine for p in points(grid)]
    assert [(m.cores, m.sync, m.lock) for m in machines] == [
        (2, True, "none"),
        (2, False, "global"),
        (3, True, "none"),
        (3, False, "global"),
    ]


def test_setting_a_swept_key_holds_it_fixed():
    found = points({"machine.cores": [1, 2], "seed": [0, 1]}, **{"machine.cores": 8})
    assert [(p.scenario.machine.cores, p.scenario.seed) for p in found] == [(8, 0), (8, 1)]


def test_a_key_that_is_set_holds_within_swept_tables():
    grid = expand(BASE, {"solver.step": 0.25}, "sim", sweep={"solver": ["asyspcd", "arock"]})
    assert [p.scenario.solver.step for p in grid.points] == [0.25, 0.25]
    assert grid.notes == []


STEPS = {"solver.step": [0.1, 0.2]}


@pytest.mark.parametrize(
    ("grid", "changes", "tables", "note"),
    [
        (STEPS, {"Solver.Step": 1}, {}, "solver.step is set and also swept"),
        (STEPS, {"solver": {"step": 1}}, {}, "solver.step is set and also swept"),
        ({"seed": [0]}, {}, {"seed": 1}, "seed is set and also swept"),
        ({"solver": [{"step": 1}]} | STEPS, {}, {}, "solver.step overrides the step within"),
        ({"solver": [{"step": 1}]}, {"solver.step": 2}, {}, "solver.step overrides the step"),
        ({"stop": [{"tol": 1}]}, {}, {}, "and with it the scenario's updates"),
        ({"stop": [{"updates": 1}]}, {}, {}, ""),
        ({"stop.updates": [1]} | STEPS, {}, {"solver": {"step": 1}}, ""),
    ],
)
def test_a_setting_that_is_not_used_is_noted(grid, changes, tables, note):
    notes = expand(BASE | {"stop": {"updates": 5}}, changes, "sim", sweep=grid, **tables).notes
    assert [note in text for text in notes] == [True] * bool(note)


def test_objects_are_labelled_by_class_and_changed_fields():
    class Bold(AsySPCD):
        rule: object = None

    solvers = [Bold(), Bold(rule=abs, step=2), Bold(rule=lambda: 1), Bold(rule=lambda: 2)]
    grid = expand(BASE, {}, "sim", sweep={"solver": solvers})
    assert grid.labels["solver"] == [
        "Bold #1",
        "Bold(step=2.0, rule=abs)",
        "Bold #2",
        "Bold #3",
    ]
    assert len({point.key for point in grid.points}) == 4


def test_an_upper_case_key_is_swept_within_objects_and_keeps_its_case():
    class Tuned(ASGD):
        L: float = 1.0

    grid = expand(BASE, {}, "sim", sweep={"solver": [Tuned(step=1)], "Solver.l": [2, 3]})
    assert grid.labels == {"solver": ["Tuned(step=1.0)"], "solver.L": [2, 3]}
    assert [(p.scenario.solver.step, p.scenario.solver.L) for p in grid.points] == [(1, 2), (1, 3)]


def test_points_share_one_copy_of_the_users_arrays():
    base = {"problem": {"kind": "lasso", "data": regression_data()}}
    first, second = points({"problem.lam": [0.1, 0.2]}, base)
    assert first.scenario.problem.data is second.scenario.problem.data


def test_one_invalid_combination_leaves_the_rest():
    bad, good = points({"machine.cores": [0, 1]})
    assert "machine.cores = 0" in str(bad)
    assert good.scenario.machine.cores == 1


@pytest.mark.parametrize(
    ("grid", "complaint"),
    [
        ({}, "sweep: missing"),
        ({"seed": 3}, "sweep.seed = 3: give a list"),
        ({"seed": []}, "at least one value"),
        ({"seed": [1], "Seed": [2]}, "given twice"),
        ({"seed": [1, 2, 1]}, "1 is listed twice"),
        ({"machine.coers": [1, 2]}, "did you mean 'cores'"),
        ({"engine": ["nativ"]}, "did you mean 'native'"),
        ({"seed": range(10**6), "machine.cores": range(1, 10**6)}, "the limit is 1,000,000"),
    ],
)
def test_a_bad_grid_is_refused(grid, complaint):
    with pytest.raises(InputError, match=complaint):
        points(grid)


@pytest.mark.parametrize(
    ("table", "settings", "file", "before", "after"),
    [
        ("delays", {"law": "trace", "file": "d.csv"}, "d.csv", "1\n2\n", "1\n3\n"),
        ("machine", {"model": "m.toml"}, "m.toml", "cores = 2", "cores = 3"),
        ("machine", {"model": "m.py"}, "m.py", "a = 1", "a = 2"),
        ("machine", {"compute": {"law": "empirical", "file": "t.csv"}}, "t.csv", "1\n", "2\n"),
    ],
)
def test_keys_follow_a_files_contents_and_not_its_place(
    study, tmp_path_factory, table, settings, file, before, after
):
    del study.tables["machine"]
    study.tables[table] = settings
    (study.folder / file).write_text(before)
    original = keys(study.file({"seed": [0]}))
    moved = shutil.copytree(study.folder, tmp_path_factory.mktemp("moved") / "study")
    assert keys(moved / "scenario.toml") == original
    (moved / file).write_text(after)
    assert keys(moved / "scenario.toml") != original
