"""A point gives what `run` gives, and is reused just while nothing that it depends on changes."""

import decimal
import json
import random
import subprocess
import sys
from importlib.util import find_spec
from pathlib import Path
from types import ModuleType

import numpy as np
import pytest

import asyncsim
from asyncsim.studies.sweep.grid import expand
from asyncsim.usercode import generators

pytestmark = [pytest.mark.usefixtures("warm"), pytest.mark.filterwarnings("error::UserWarning")]

HEAD, *_CASES = Path(__file__).with_name("idioms.txt").read_text().split("\n## ")
IDIOMS = {name: f"{HEAD}\n{text}" for name, text in (case.split("\n", 1) for case in _CASES)}
NEEDS = {name: lib for name in IDIOMS for lib in ("attrs", "torch") if lib in IDIOMS[name]}
EACH = [pytest.param(name, marks=[pytest.mark.full] * (name in NEEDS)) for name in IDIOMS]
UNSENDABLE = "property of one's own", "metaclass that reads the body"
STUDY = """
import asyncsim
class Mine(asyncsim.Method):
    step: float = 0.1
    def compute(self, x, job): return job.gradient(x) * scale()
    def commit(self, x, gradient, job): x -= self.step * gradient
problem = asyncsim.Function(start=[1.0], objective=lambda x: x @ x, gradient=lambda x: scale() * x)
tables = {"problem": problem, "solver": Mine(), "stop": {"updates": 3}}
"""
SEEDS = {"seed": [0, 1]}
RELEASED = {
    "property": "d899b1e1cd2c04bc0bed574358015f11",
    "slots": "acddb4e8555e3ff68f1bb500ac6b7049",
    "named tuple": "648669ae06076f924156bde230a538b9",
    "class within a function": "87b7a37562dbcd9068292c4288337f78",
    "registry of subclasses": "7aad5dc421c58e5dc8521e2300acedc0",
}


def tables_of(script):
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(sys.modules, "__main__", main := ModuleType("__main__"))
        exec(compile(script + STUDY, "script.py", "exec"), vars(main))
    return main.tables


def key_of(script):
    return expand(tables_of(script), {}, "sim", sweep=SEEDS).points[0].key


def swept(script):
    return asyncsim.sweep(tables_of(script), SEEDS, jobs=1).results.objective.tolist()


def run_afresh(script):
    return [asyncsim.run(tables_of(script), seed=seed).objective for seed in SEEDS["seed"]]


@pytest.mark.parametrize("name", EACH)
def test_an_edit_changes_the_key_and_a_comment_does_not(name):
    pytest.importorskip(NEEDS.get(name, "sys"))
    script = IDIOMS[name]
    assert key_of("#\n" * 300 + script) == key_of(script) != key_of(script.replace("0.25", "0.5"))


@pytest.mark.parametrize("name", EACH)
def test_a_point_gives_what_run_gives(name, recwarn):
    pytest.importorskip(NEEDS.get(name, "sys"))
    assert swept(IDIOMS[name]) == run_afresh(IDIOMS[name])
    assert any("cannot be sent" in str(w.message) for w in recwarn) == (name in UNSENDABLE)


@pytest.mark.full
def test_keys_are_the_same_in_another_process():
    names = [name for name in IDIOMS if find_spec(NEEDS.get(name, "sys"))]
    program = f"from {__name__} import *; print(json.dumps([key_of(IDIOMS[n]) for n in {names}]))"
    printed = subprocess.check_output(
        [sys.executable, "-c", program], cwd=Path(__file__).parents[3]
    )
    assert json.loads(printed) == [key_of(IDIOMS[name]) for name in names]


@pytest.mark.skipif(sys.version_info[:2] != (3, 11), reason="the keys are of Python 3.11's code")
def test_users_code_keeps_the_keys_under_which_the_first_release_saved_it():
    assert {name: key_of(IDIOMS[name]) for name in RELEASED} == RELEASED


@pytest.mark.parametrize("key", ["model", "description", "sweep"])
def test_any_key_of_a_method_counts_and_so_does_the_order_within_it(key):
    tables = tables_of("scale = lambda: 1")
    kind = type("Keyed", (type(tables["solver"]),), {"__annotations__": {key: dict}, key: {}})
    grid = {f"solver.{key}": [{"a": 1, "b": 2}, {"a": 2, "b": 2}, {"b": 2, "a": 1}]}
    assert len({p.key for p in expand(tables, {}, "sim", solver=kind(), sweep=grid).points}) == 3


def test_a_key_that_only_prints_like_its_default_counts():
    tables = tables_of("scale = lambda: 1")

    class Weighted(type(tables["solver"])):
        weights: np.ndarray = np.zeros(2000)

    grid = {"solver": [Weighted(), Weighted(weights=np.eye(2000)[1000])]}
    first, second = expand(tables, {}, "sim", sweep=grid).points
    assert first.key != second.key


GLOBAL_DRAWS = """
from random import gauss, random
from numpy.random import randn
import scipy.stats
law = scipy.stats.norm()
def scale(draw=random): return gauss(0, 1) + randn() + law.rvs() + draw()
"""


def test_names_for_the_global_generators_follow_the_seed():
    key = key_of(GLOBAL_DRAWS)
    first, second = swept(GLOBAL_DRAWS)
    assert [first, second] == run_afresh(GLOBAL_DRAWS) and first != second
    random.random()
    assert key_of(GLOBAL_DRAWS) == key


OWN = "import random, numpy as np\nown = {}\nscale = lambda: own.random()"
KINDS = ["np.random.default_rng({})", "np.random.RandomState({})", "random.Random({})"]


@pytest.mark.parametrize("kind", KINDS)
def test_an_unseeded_generator_follows_the_seed_and_its_points_are_reused(kind):
    script = OWN.format(kind.format(""))
    first, second = swept(script)
    assert [first, second] == run_afresh(script)
    assert first != second and key_of(script) == key_of(script)


@pytest.mark.parametrize("kind", KINDS)
def test_a_seeded_generator_gives_what_run_gives_with_a_note(kind):
    script = OWN.format(kind.format(1))
    with pytest.warns(UserWarning, match="seed does not reach"):
        assert swept(script) == run_afresh(script)
    assert key_of(script) != key_of(OWN.format(kind.format(2)))


def test_a_seed_is_not_taken_for_entropy():
    seeded = [
        np.random.default_rng(0x8C3C010CB4754C905776BDAC5EE7501).bit_generator,
        np.random.PCG64(0).jumped(),
        np.random.MT19937(0).jumped(),
        np.random.Philox(key=3),
        *map(random.Random, [0, 2**200 + 1, 0.5, "some words" * 20]),
    ]
    assert not any(map(generators.as_unseeded, seeded))


@pytest.fixture
def helper(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "a_helper.py").write_text(
        "import threading\nRATE, calls, UNSET = 1, [], object()\n"
        "def get(given=UNSET):\n    calls.append(0)\n"
        "    return RATE / len(calls) * (given is UNSET)\n"
    )
    yield
    sys.modules.pop("a_helper", None)


@pytest.mark.parametrize(
    "use",
    [
        "scale = lambda: getattr(a_helper, 'RATE')",
        "scale = lambda config=a_helper: config.RATE",
        "def scale():\n    import a_helper\n    return a_helper.get()",
        "a_helper.lock = a_helper.threading.Lock()\nscale = lambda: a_helper.get()",
    ],
)
def test_a_global_that_the_script_sets_in_a_module_counts_however_it_is_read(use, helper):
    script = f"import a_helper\na_helper.RATE, a_helper.calls = 2, []\n{use}"
    assert swept(script) == run_afresh(script)
    assert key_of(script) != key_of(script.replace("= 2", "= 3"))


def test_no_point_feels_another_through_a_module_that_it_imports(helper):
    script = "def scale():\n    import a_helper\n    return a_helper.get()"
    assert swept(script) == [asyncsim.run(tables_of(script)).objective] * 2


def test_no_point_feels_another_through_a_plug_in(tmp_path):
    (file := tmp_path / "drawn.py").write_text(OWN.format("random.Random(1)") + STUDY)
    tables = {"problem": str(file), "solver": str(file), "stop": {"updates": 3}}
    with pytest.warns(UserWarning, match="seed does not reach"):
        done = asyncsim.sweep(tables, SEEDS, jobs=1)
    assert done.results.objective.tolist() == [asyncsim.run(tables).objective] * 2


def test_the_process_settings_reach_children_and_workers_and_count_for_users_code():
    def built_in_key():
        return expand({"problem": "quadratic"}, {}, "sim", sweep=SEEDS).points[0].key

    script = "import decimal\nscale = lambda: float(decimal.Decimal(1) / 3)"
    key, built_in = key_of(script), built_in_key()
    with decimal.localcontext(prec=2):
        rough = run_afresh(script)
        assert swept(script) == rough
        real = asyncsim.run(tables_of(script), engine="native", machine={"cores": 1})
        assert real.objective == rough[0]
        assert key_of(script) != key and built_in_key() == built_in
    assert swept(script) == run_afresh(script) != rough
    with np.errstate(all="ignore"):
        assert key_of(script) == key


@pytest.mark.full
def test_torch_keeps_its_default_dtype_and_its_global_generator():
    torch = pytest.importorskip("torch")
    script = """
import torch
own = torch.default_generator
scale = lambda: torch.tensor(0.1).item() * (own is torch.default_generator)
"""
    key = key_of(script)
    torch.set_default_dtype(torch.float64)
    try:
        assert swept(script) == run_afresh(script)
        real = asyncsim.run(tables_of(script), engine="native", machine={"cores": 1})
        assert real.objective == run_afresh(script)[0] and key_of(script) != key
    finally:
        torch.set_default_dtype(torch.float32)
