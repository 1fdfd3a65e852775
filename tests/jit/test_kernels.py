import json
import os
import platform
import re
import subprocess
import sys

import numba
import numpy as np
import pytest

import asyncsim
from asyncsim.jit import Memory, entry
from asyncsim.jit.intrinsics import window
from asyncsim.jit.memory import memory_over
from asyncsim.jit.vectors import dot, soft_threshold
from asyncsim.problems.losses import LogisticLoss
from asyncsim.problems.views.matrices import Dense
from asyncsim.problems.views.smooth import Predictions
from tests.support.schedules import quadratic

on_x86 = pytest.mark.skipif(platform.machine() not in ("x86_64", "AMD64"), reason="reads assembly")


@on_x86
@pytest.mark.parametrize(
    "loop",
    [
        lambda memory, row: dot(row, memory.state),
        lambda memory, row: memory.add_dense(0, 1.5, row),
    ],
)
def test_the_dense_inner_loops_are_vectorised(loop):
    function = numba.njit(loop)
    function(memory_over(np.ones(64)), np.ones(64))
    assembly = function.inspect_asm(function.signatures[0])
    assert re.search(r"\bv?(mul|fmadd\d+)pd\b", assembly)  # "pd": several doubles at once


@on_x86
def test_logistic_slopes_are_vectorised():
    function = numba.njit(lambda smooth, state: smooth.partial(state, 0))
    function(Predictions(Dense(np.ones((1, 64))), 1, 1.0, LogisticLoss(), np.ones(64)), np.ones(65))
    assert re.search(r"\bv?divpd\b", function.inspect_asm(function.signatures[0]))


def test_a_users_kernel_keeps_negative_indices():
    def from_the_end(memory: Memory, index):
        return window(memory.state, 1, 2)[index] + memory.state[index]

    assert entry(from_the_end)(memory_over(np.array([1.0, 2.0, 30.0, 400.0])), -1) == 430


def test_python_can_call_a_compiled_function():
    assert (soft_threshold(3.0, 1.0), dot(np.ones(3), np.arange(3.0))) == (2, 3)


def test_a_module_edited_after_its_import_leaves_no_stale_code(tmp_path):
    source = "from asyncsim.jit import entry\n@entry\ndef answer(x):\n    return x + {}\n"
    (tmp_path / "mine.py").write_text(source.format(1))

    def answer(meanwhile):
        script = f"import mine, time; {meanwhile}; print(mine.answer(0))"
        return int(subprocess.check_output([sys.executable, "-B", "-c", script], cwd=tmp_path))

    edit = f"time.sleep(0.02); open('mine.py', 'w').write({source.format(2)!r})"
    assert (answer(edit), answer("pass")) == (1, 2)


def test_a_second_process_compiles_nothing(tmp_path):
    script = (
        "import numpy as np; from asyncsim.problems import losses;"
        "losses.total_and_slopes(losses.Squared(), np.ones(2), np.ones(2))"
    )

    def compiled_files():
        environment = os.environ | {"ASYNCSIM_CACHE": str(tmp_path)}
        subprocess.run([sys.executable, "-c", script], env=environment, check=True)
        return {file: file.stat().st_mtime_ns for file in tmp_path.rglob("*.nb?")}

    assert {} != compiled_files() == compiled_files()


WITHOUT_PRIVATE_NAMES = """
import json, numba, sys

numba.njit(lambda: 0)()  # which imports the rest of numba while it is whole
for module in [module for name, module in sys.modules.items() if name.startswith("numba.core")]:
    for name in ("register_rewrite", "CPUTargetOptions", "JITCodeLibrary"):
        vars(module).pop(name, None)
moved = sys.modules["numba.core.typing.templates"] = type(sys)("templates")
vars(moved).update(vars(numba.core.typing.templates))
del moved.AttributeTemplate

import asyncsim
from asyncsim.jit import shortcuts

assert not shortcuts.FOR_LINKING and not shortcuts.known(_nrt=False)
print(json.dumps(asyncsim.run(json.loads(sys.argv[1])).x.tolist()))
"""


@pytest.mark.full
def test_a_numba_without_its_private_names_gives_the_same_run(tmp_path):
    scenario = {"problem": quadratic(3), "machine": {"cores": 2}, "stop": {"updates": 50}}
    command = [sys.executable, "-c", WITHOUT_PRIVATE_NAMES, json.dumps(scenario)]
    printed = subprocess.check_output(command, env=os.environ | {"ASYNCSIM_CACHE": str(tmp_path)})
    assert json.loads(printed) == asyncsim.run(scenario).x.tolist()
