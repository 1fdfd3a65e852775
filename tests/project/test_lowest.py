"""The lowest version that pyproject.toml allows of each dependency really works."""

import json
import os
import subprocess
import sys
import tomllib
import venv
from pathlib import Path

import pytest

from asyncsim.cli import COMMANDS

ROOT = Path(__file__).parents[2]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
FLOORS = [*PROJECT["dependencies"], *PROJECT["optional-dependencies"]["cluster"]]

SCENARIO = """
problem = { kind = "lasso", data = "data.csv", lam = 0.01 }
machine = { cores = 2, compute = { law = "exponential", mean = 1e-6 } }
stop = { updates = 2000 }
sweep = { "machine.cores" = [1, 2], seed = [0, 1] }
"""
RUNS = [
    "list",
    "run s.toml --out run",
    "run s.toml --engine simpy --set machine.topology={kind='ring',latency=1e-6}",
    "run s.toml --engine native",
    "run s.toml --engine paced --set stop.updates=50",
    "audit run --timeline cores.png --chrome trace.json",
    "fit run",
    "from-log jobs.csv --out logged.toml",
    "sweep s.toml --out sweep",
    "advise s.toml",
    "calibrate s.toml --out here.toml",
    "validate s.toml --cores 1,2 --repeats 2",
    "report run",
    "report sweep",
    "teach all --out lessons",
    "demo",
]
ON_A_CLUSTER = """
import asyncsim, distributed
with distributed.Client(n_workers=1, processes=False, dashboard_address=None) as client:
    print(asyncsim.sweep("s.toml", scheduler=client).results["status"].to_json(orient="values"))
"""


def test_every_dependency_has_a_floor_and_every_command_a_run():
    assert [line for line in FLOORS if ">=" not in line] == []
    assert {line.split()[0] for line in RUNS} == set(COMMANDS)


@pytest.mark.full
@pytest.mark.skipif(sys.version_info >= (3, 13), reason="the floors predate this Python")
def test_every_command_runs_on_the_lowest_versions(tmp_path):
    venv.create(tmp_path / "env", with_pip=True)
    outside = os.environ | {"PYTHONPATH": "", "ASYNCSIM_CACHE": str(tmp_path / "cache")}

    def python(*arguments):
        command = [tmp_path / "env" / "bin" / "python", *arguments]
        done = subprocess.run(command, cwd=tmp_path, env=outside, capture_output=True, text=True)
        assert done.returncode == 0, f"{arguments}\n{done.stdout}\n{done.stderr}"
        return done.stdout

    pins = [line.replace(">=", "==") for line in FLOORS]
    python("-m", "pip", "install", "--quiet", "--only-binary=:all:", *pins, ROOT)
    (tmp_path / "s.toml").write_text(SCENARIO)
    (tmp_path / "data.csv").write_text("a,b,y\n1,0,2\n0,1,1\n1,1,3\n2,1,5\n")
    (tmp_path / "jobs.csv").write_text("worker,start,end\na,0,1\nb,0,2\na,1.5,2\n")
    for name in COMMANDS:
        python("-m", "asyncsim", name, "--help")
    for line in RUNS:
        python("-m", "asyncsim", *line.split())
    saved = "import asyncsim; print(*asyncsim.Sweep.load('sweep').results['status'])"
    assert python("-c", saved).split() == json.loads(python("-c", ON_A_CLUSTER)) == ["budget"] * 4
