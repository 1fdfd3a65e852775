import shutil
import sys
from contextlib import closing

import numpy as np
import pytest

import asyncsim
from asyncsim.solvers.asyspcd import AsySPCD
from asyncsim.studies.sweep import driver
from asyncsim.studies.sweep.grid import expand
from asyncsim.studies.sweep.packing import PackedProblem, make_problem

pytestmark = [pytest.mark.usefixtures("warm"), pytest.mark.filterwarnings("error::UserWarning")]

TABLES = {"problem": {"kind": "quadratic"}, "stop": {"updates": 2}}
PLUGIN = """
from asyncsim.solvers.asyspcd import AsySPCD
import near_module

class Mine(AsySPCD):
    name: str

    def program(self, problem, context):
        return AsySPCD(step=near_module.step()).program(problem, context)
"""


@pytest.fixture
def library(tmp_path, monkeypatch):
    """A user's module that imports another when it is called."""
    (folder := tmp_path / "library" / "far_folder").mkdir(parents=True)
    (folder / "away.py").write_text("STEP = 0.25\n")
    text = "SCALE = 1\ndef step():\n    from far_folder.away import STEP\n    return SCALE * STEP\n"
    (folder.parent / "near_module.py").write_text(text)
    (folder.parent / "mine.py").write_text(f"{PLUGIN}# {tmp_path}")
    monkeypatch.syspath_prepend(folder.parent)
    yield folder.parent
    for name in ("near_module", "far_folder", "far_folder.away"):
        sys.modules.pop(name, None)


def test_an_edit_to_what_a_plug_in_imports_reruns_its_points_alone(library, tmp_path):
    def sweep():
        grid = {"solver": [str(library / "mine.py"), "asyspcd"]}
        done = asyncsim.sweep(TABLES, grid, out=tmp_path / "out", jobs=1)
        return done.computed, done.results.step[0]

    assert [sweep(), sweep()] == [(2, 0.25), (0, 0.25)]
    (library / "far_folder/away.py").write_text("STEP = 0.75\n")
    assert sweep() == (1, 0.75)


@pytest.mark.full
def test_a_worker_needs_none_of_the_modules(library):
    (point,) = expand(TABLES, {}, "sim", sweep={"solver": [str(library / "mine.py")]}).points
    task, blobs = PackedProblem(make_problem([point])).task(point)
    shutil.rmtree(library)
    with closing(driver.LocalPool(1)) as pool:
        assert pool.submit(task, blobs).result().get("step") == 0.25


@pytest.mark.full
def test_a_module_goes_with_the_globals_that_a_script_has_set(library, tmp_path):
    import near_module

    class Local(AsySPCD):
        def program(self, problem, context):
            return AsySPCD(step=near_module.step()).program(problem, context)

    for near_module.SCALE in (2, 3):
        done = asyncsim.sweep(TABLES, {"seed": [0]}, solver=Local(), out=tmp_path / "out", jobs=1)
        assert done.results.step[0] == 0.25 * near_module.SCALE


@pytest.mark.full
def test_a_problem_in_a_file_follows_an_edit_to_what_it_imports(library, tmp_path):
    (file := library / "problem.py").write_text(
        "import asyncsim, near_module\n"
        "problem = asyncsim.Function(start=[near_module.step()], objective=sum, gradient=abs)\n"
        f"# {tmp_path}"
    )
    options = {"problem": str(file), "stop": {"updates": 0}, "out": tmp_path / "out", "jobs": 1}
    for step in (0.25, 0.75):
        (library / "far_folder/away.py").write_text(f"STEP = {step}\n")
        assert asyncsim.sweep(grid={"seed": [0]}, **options).results.objective[0] == step


SCRIPT = """
import numpy as np, asyncsim

scales = np.full(3000, 1.0)
problem = asyncsim.Function(
    start=np.ones(3000),
    objective=lambda x: (scales * x) @ x / 2,
    gradient=lambda x: scales * x,
    metrics={"error": lambda x: x[0]},
)

class Damped(asyncsim.Method):
    step: float = 0.1
    share: float = 1.0

    def compute(self, x, job):
        return job.gradient(x)

    def commit(self, x, gradient, job):
        x -= self.step * self.share * gradient

grid = {"solver": [Damped, Damped(share=0.5), "asgd"], "solver.step": [0.25, 0.5]}
done = asyncsim.sweep(problem=problem, grid=grid, stop={"updates": 3}, out=folder, jobs=1)
"""


def test_a_scripts_function_and_method_run_and_resume_until_they_are_edited(tmp_path):
    def run(*edit):
        scope = {"__name__": "__main__", "folder": tmp_path}
        exec(SCRIPT.replace(*edit or ("", "")), scope)
        return scope["done"]

    done = run()
    assert done.axes["solver"] == ["Damped", "Damped(share=0.5)", "asgd"]
    steps = np.array([0.25, 0.5, 0.125, 0.25, 0.25, 0.5])
    assert done.results["metric.error"].tolist() == pytest.approx((1 - steps) ** 3)
    assert done.results["error"].isna().all() and "error" in done.histories
    edits = (), ("-= self.step", "-= 0.5 * self.step"), ("3000, 1.0", "3000, 2.0")
    assert [run(*edit).computed for edit in edits] == [0, 4, 6]


def test_no_point_feels_another_and_an_error_shows_its_place(capsys):  # an unpicklable local
    calls = []

    class Counting(AsySPCD):
        def program(self, problem, context):
            calls.append(1 / (context.cores - 3))
            return AsySPCD(step=1 / len(calls)).program(problem, context)

    done = asyncsim.sweep(TABLES, {"machine.cores": [1, 2, 3]}, solver=Counting(), jobs=1)
    line = Counting.program.__code__.co_firstlineno + 1
    assert (done.results.step[:2].tolist(), calls) == ([1, 1], [])
    assert done.results.error[2].startswith(f"{__file__}, line {line}, in program: ZeroDivision")
