"""The package as users get it: outside the checkout."""

import json
import os
import subprocess
import sys
import venv
import zipfile
from importlib import metadata
from pathlib import Path

import pytest

import asyncsim

ROOT = Path(__file__).parents[2]


def check_demo(found, folder):
    assert [run["engine"] for run in found["runs"]] == ["sim"] * 4 + ["native"]
    assert {run["status"] for run in found["runs"]} == {"converged"}
    objectives = [run["objective"] for run in found["runs"]]
    assert objectives == pytest.approx([objectives[0]] * 5, rel=1e-9)
    rows = found["validation"]["rows"]
    assert all(row["measured_speedup"] > 0 for row in rows if not row["extrapolated"])
    assert not rows[0]["extrapolated"] and rows[-1]["extrapolated"] and rows[-1]["cores"] >= 64
    assert rows[-1]["predicted_interval"][0] < rows[-1]["predicted_speedup"]
    assert 1 < found["server_speedups"]["40"] < 40
    assert (folder / found["figure"]).read_bytes().startswith(b"\x89PNG")


@pytest.mark.full
def test_the_demo_runs(cli, tmp_path):
    check_demo(cli("demo", "--json", "--out", tmp_path).json(), tmp_path)


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """A folder in which the wheel is installed."""
    folder = tmp_path_factory.mktemp("wheel")
    build = [sys.executable, "-m", "build", "--wheel", "--no-isolation", "--outdir", folder, ROOT]
    subprocess.run(build, check=True, capture_output=True)
    zipfile.ZipFile(next(folder.glob("*.whl"))).extractall(folder / "site")
    return folder / "site"


def test_a_wheel_has_every_file_and_finds_its_scenarios_and_models(site, tmp_path):
    ours = [path for path in (ROOT / "asyncsim").rglob("*.*") if path.suffix != ".pyc"]
    assert not [path for path in ours if not (site / path.relative_to(ROOT)).exists()]

    def python(*arguments):
        outside = os.environ | {"PYTHONPATH": str(site)}
        return subprocess.check_output([sys.executable, *arguments], cwd=tmp_path, env=outside)

    assert python("-c", "import asyncsim; print(asyncsim.__file__)").startswith(bytes(site))
    run = "run", "diabetes-lasso", "--set", "machine.model=laptop", "--json"
    assert json.loads(python("-m", "asyncsim", *run))["status"] == "converged"


USER = """
from typing import assert_type

import asyncsim

problem = asyncsim.Function(start=[1.0], objective=sum, gradient=lambda x: x)
machine = asyncsim.Machine(compute="exponential", speeds=[1, 2])
assert_type(asyncsim.run(problem=problem, machine=machine, stop={"tol": 1}).updates, int)
assert_type(asyncsim.sweep(problem=asyncsim.Lasso(data="diabetes")), asyncsim.Sweep)
assert_type(asyncsim.__version__, str)
asyncsim.run(solvr="asgd")  # type: ignore[call-arg]
asyncsim.run(seed="one")  # type: ignore[arg-type]
asyncsim.rnu  # type: ignore[attr-defined]
"""


@pytest.mark.full
def test_a_users_type_checker_sees_the_public_names_in_the_wheel(site, tmp_path):
    command = [sys.executable, "-m", "mypy", "--warn-unused-ignores", "-c", USER]
    outside = os.environ | {"PYTHONPATH": str(site)}
    checked = subprocess.run(command, cwd=tmp_path, env=outside, capture_output=True, text=True)
    assert checked.returncode == 0, checked.stdout


def test_the_version_is_the_installed_one(cli):
    assert asyncsim.__version__ == metadata.version("asyncsim")
    assert cli("--version").out == f"asyncsim {asyncsim.__version__}\n"


def test_importing_the_package_loads_nothing_heavy():
    script = "import sys, asyncsim; assert not {'numpy', 'pydantic'} & sys.modules.keys()"
    subprocess.run([sys.executable, "-c", script], check=True)


@pytest.mark.full
def test_the_demo_runs_from_a_git_url_in_a_new_environment(tmp_path):
    venv.create(tmp_path / "env", with_pip=True)
    programs = tmp_path / "env" / "bin"
    subprocess.run([programs / "pip", "install", "-q", f"git+{ROOT.as_uri()}"], check=True)
    demo, outside = [programs / "asyncsim", "demo", "--json"], os.environ | {"PYTHONPATH": ""}
    check_demo(json.loads(subprocess.check_output(demo, cwd=tmp_path, env=outside)), tmp_path)
