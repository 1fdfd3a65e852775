"""A user's own solver, loss and penalty."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import asyncsim
from asyncsim.usercode import plugins
from tests.support.transcription import chosen_blocks, regression_data, soft

EXAMPLES = Path(__file__).parents[1] / "scenarios" / "plugins"
A, B = regression_data()


def test_each_example_is_under_fifty_lines():
    lengths = [len(file.read_text().splitlines()) for file in EXAMPLES.glob("*.py")]
    assert len(lengths) == 4 and max(lengths) < 50


@pytest.mark.parametrize("engine", ["sim", "simpy", "native"])
def test_the_examples_together_match_numpy_in_every_engine(engine):
    changes = {"problem.data": (A, B), "problem.lam": 0.1, "problem.loss.delta": 0.5}
    changes |= {"problem.standardize": False, "problem.intercept": False, "record.trace": 200}
    result = asyncsim.run(
        "plug-ins", machine={"cores": 1}, stop={"updates": 200}, set=changes, engine=engine
    )
    x, previous = np.zeros(12), np.zeros(12)
    for i in chosen_blocks(result):
        step = 0.25 / (np.mean(A[:, i] ** 2) + 1 / 3)
        slope = A[:, i] @ np.clip(A @ x - B, -0.5, 0.5) / len(B) - np.clip(x[i] / 3, -0.1, 0.1)
        previous[i], x[i] = x[i], soft(x[i] - step * slope + 0.3 * (x[i] - previous[i]), step * 0.1)
    np.testing.assert_allclose(result.x, x, rtol=0, atol=1e-12)
    errors, sizes = np.abs(A @ x - B), np.minimum(np.abs(x), 0.3)
    huber = np.where(errors < 0.5, errors**2 / 2, errors / 2 - 1 / 8).mean()
    assert result.objective == pytest.approx(huber + np.sum(0.1 * sizes - sizes**2 / 6))


def test_a_worker_finds_the_code_that_its_parent_compiled():
    """It has imported less of the package, and that must not change the cache's key."""
    script = (
        "import pathlib, sys; from asyncsim.usercode import plugins;"
        "from asyncsim.jit.cache import _digest;"
        "__import__(sys.argv[2]); module = plugins.load(pathlib.Path(sys.argv[1]));"
        "print(_digest({module.__name__}, ''))"
    )
    keys = {
        subprocess.check_output([sys.executable, "-c", script, EXAMPLES / "huber.py", imported])
        for imported in ("asyncsim", "asyncsim.foundations.catalog")
    }
    assert len(keys) == 1 and keys.pop().strip()


def test_the_example_scenario_converges(cli):
    assert cli("run", "plug-ins", "--json").json()["status"] == "converged"


CONSTANT = """
import asyncsim

class Store(asyncsim.Kernel):
    def compute(self, state, job):
        job.proposal[0] = 1.0

    def commit(self, memory, job):
        memory.store(0, job.proposal[0])

class Constant(asyncsim.Solver):
    def program(self, problem, context):
        return asyncsim.Program(Store(), problem.state(), problem.workload, 1)
"""


def write_keeping_the_time(file, text):
    file.write_text(text)
    os.utime(file, (1e9, 1e9))


def answer(file, engine="sim"):
    scenario = {"problem": "quadratic", "solver": file, "stop": {"updates": 1}}
    return asyncsim.run(scenario, engine=engine).x[0]


@pytest.mark.parametrize("engine", ["sim", pytest.param("native", marks=pytest.mark.full)])
def test_an_edit_of_the_same_size_and_time_is_never_missed(tmp_path, engine):
    for value in (1.0, 2.0, 1.0):
        write_keeping_the_time(tmp_path / "own.py", CONSTANT.replace("1.0", str(value)))
        assert answer(tmp_path / "own.py", engine) == value


@pytest.mark.full
def test_a_new_process_sees_an_edit_to_a_module_that_the_plug_in_imports(tmp_path):
    (tmp_path / "own.py").write_text(
        "from mine import level\n" + CONSTANT.replace("1.0", "level()")
    )
    script = "from tests.test_plugins import answer; print(answer('own.py'))"
    path = os.pathsep.join([str(tmp_path), str(EXAMPLES.parents[1])])
    for value in (1.0, 2.0):
        helper = f"import numba\n@numba.njit\ndef level():\n    return {value}\n"
        write_keeping_the_time(tmp_path / "mine.py", helper)
        command, environment = (
            [sys.executable, "-B", "-c", script],
            os.environ | {"PYTHONPATH": path},
        )
        assert float(subprocess.check_output(command, cwd=tmp_path, env=environment)) == value


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("(self, state, job):", "(self, state, job)", "line 5: SyntaxError: expected ':'"),
        ("import asyncsim", "import asyncsimm", "line 2: ModuleNotFoundError"),
        ("import asyncsim", "raise SystemExit('bye')", "line 2: SystemExit: bye"),
        ("(asyncsim.Solver)", "", "defines 0 subclasses of Solver"),
        ("def commit", "def comit", "Store needs a method commit(self, memory, job)"),
        ("(self, problem, context)", "(self, problem)", "program(self, problem, context)"),
        ("problem.state()", "problem.stat()", "line 13: AttributeError"),
        ("return asyncsim.Program", "asyncsim.Program", "program must return"),
        ("= 1.0", "= undefined", "undefined"),
        ("= 1.0", "= open('file')", "line 6"),
        ("memory.store(0, ", "memory.store(", "line 9"),
    ],
)
def test_a_broken_solver_gets_one_line(cli, tmp_path, old, new, message):
    (tmp_path / "own.py").write_text(CONSTANT.replace(old, new))
    (tmp_path / "run.toml").write_text('problem = "quadratic"\nsolver = "own.py"')
    outcome = cli("run", tmp_path / "run.toml")
    assert (outcome.status, outcome.err.count("\n")) == (2, 1)
    assert "own.py" in outcome.err and message in outcome.err


@pytest.mark.parametrize(
    ("old", "new"), [("return min(max(", "min(max("), ("return 1.0", "pass"), ("1.0\n", "-1.0\n")]
)
def test_a_broken_loss_gets_one_line(tmp_path, old, new):
    (tmp_path / "own.py").write_text((EXAMPLES / "huber.py").read_text().replace(old, new))
    problem = {"kind": "regression", "data": (A, B), "lam": 0.1, "loss": tmp_path / "own.py"}
    with pytest.raises(asyncsim.InputError, match=r"\A.*own\.py.*\Z"):
        asyncsim.run(problem=problem)


def test_a_missing_file_and_an_unknown_key_are_named(tmp_path):
    with pytest.raises(asyncsim.InputError, match=r"absent\.py.*check the path"):
        answer(tmp_path / "absent.py")
    with pytest.raises(asyncsim.InputError, match=r"problem\.loss\.delt: .*'delta'"):
        asyncsim.run("plug-ins", set={"problem.loss.delt": 1})


RIDGE = """
import asyncsim

class Ridge(asyncsim.Penalty):
    def value(self, block):
        return 0.5 * block[0] ** 2

    def prox(self, block, step):
        block[0] /= 1 + step
"""


def test_a_penalty_without_lam_leaves_a_quadratics_optimum_unknown(tmp_path):
    (tmp_path / "ridge.py").write_text(RIDGE)
    assert asyncsim.Quadratic(penalty=tmp_path / "ridge.py").build(0).optimum is None
    assert asyncsim.Quadratic(penalty="log").build(0).optimum == 0


def test_a_plug_in_and_its_import_can_be_edited_together(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    for value in (1, 2):
        (tmp_path / "edited_helper.py").write_text(f"VALUE = {value}")
        (tmp_path / "edited.py").write_text(f"from edited_helper import VALUE\nOWN = {value}")
        module = plugins.load(tmp_path / "edited.py")
        assert (value, value) == (module.OWN, module.VALUE)
