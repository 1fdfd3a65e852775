import io
import subprocess
import sys

import pytest

import asyncsim
from asyncsim.cli import COMMANDS, main
from asyncsim.cli.listing import TOPICS

SCENARIO = """
[problem]
kind = "lasso"
data = "data.csv"
lam = 0.01

[solver]
name = "asyspcd"
step = 0.5

[machine]
cores = 4
compute = { law = "constant", value = 1 }

[stop]
updates = 400
"""


@pytest.fixture
def scenario(tmp_path):
    (tmp_path / "data.csv").write_text("a,b,y\n1,0,2\n0,1,1\n1,1,3\n2,1,5\n")
    (tmp_path / "mine.toml").write_text(SCENARIO)
    return tmp_path / "mine.toml"


def test_a_run_prints_one_json_object_and_saves(cli, scenario, tmp_path):
    outcome = cli("run", scenario, "--set", "solver.step=0.1", "--json", "--out", tmp_path / "run")
    found = outcome.json()
    assert outcome.status == 0
    assert (found["status"], found["updates"], found["time"]) == ("budget", 400, 100)
    assert found["staleness"] == {"mean": 2.985, "max": 3, "histogram": [1, 1, 1, 397]}
    assert found["step"] == found["scenario"]["solver"]["step"] == 0.1
    assert {"asyncsim", "numpy", "numba", "simpy"} <= set(found["versions"])
    assert asyncsim.Result.load(tmp_path / "run").summary() == found


def test_a_diverging_run_stops_early_and_is_a_result(cli, scenario):
    outcome = cli("run", scenario, "--set=solver.step=50", "--set=stop.updates=100000000", "--json")
    assert (outcome.status, outcome.json()["status"]) == (0, "diverged")
    assert outcome.json()["updates"] < 10_000


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["--set", "solver.stpe=1"], ["solver.stpe", "did you mean 'step'"]),
        (["--set", "solver.lr=1"], ["solver.lr", "did you mean 'step'"]),
        (["--set", "stop.max_iter=1"], ["stop.max_iter", "did you mean 'updates'"]),
        (["--set", "workers=2"], ["workers", "did you mean 'machine.cores'"]),
        (["--set", "machin.cores=1"], ["machin", "did you mean 'machine'"]),
        (["--set", "solver.step=-1"], ["solver.step", "-1", "greater than 0"]),
        (["--set", "solver.name=asyspdc"], ["solver.name", "did you mean 'asyspcd'"]),
        (["--set", "problem.data=gone.csv"], ["gone.csv"]),
        (["--set", "machine.cores=1000000000"], ["machine.cores", "1000000"]),
        (["--set", "problem.generator.features=1"], ["problem.generator"]),
        (["--set", "solver.step"], ["KEY=VALUE"]),
        (["--engine", "natve"], ["did you mean 'native'"]),
    ],
)
def test_bad_input_gets_one_line_and_status_2(cli, scenario, arguments, words):
    outcome = cli("run", scenario, *arguments)
    assert (outcome.status, outcome.out, outcome.err.count("\n")) == (2, "", 1)
    assert all(word in outcome.err for word in words), outcome.err


def test_a_missing_or_broken_scenario_is_named(cli, scenario):
    assert "did you mean 'diabetes-lasso'" in cli("run", "diabetes-laso").err
    scenario.write_text(SCENARIO.replace("cores = 4", "cores = = 4"))
    outcome = cli("run", scenario)
    assert outcome.status == 2
    assert "mine.toml" in outcome.err
    assert "line 12" in outcome.err


@pytest.mark.parametrize(
    "saved",
    [
        SCENARIO.encode("utf-8-sig"),
        SCENARIO.encode("utf-16"),
        SCENARIO.replace("\n", "\r\n").encode(),
        SCENARIO.replace("[solver]", "[Solver]")
        .replace('name = "asyspcd"', 'NAME = "AsySPCD"')
        .encode(),
    ],
)
def test_a_scenario_reads_the_same_however_it_was_saved(scenario, saved):
    clean = asyncsim.run(scenario)
    scenario.write_bytes(saved)
    assert asyncsim.run(scenario).x.tolist() == clean.x.tolist()


def test_the_list_describes_every_name(cli):
    sections = cli("list", "--json").json()
    assert {"solvers", "problems", "laws", "models", "scenarios"} <= set(sections)
    assert {"asyflexa", "hogwild", "vr-block", "rapdual"} <= set(sections["solvers"])
    assert [name for names in sections.values() for name, about in names.items() if not about] == []


def test_the_list_fits_a_screen_and_names_every_topic(cli):
    lines = cli("list").out.splitlines()
    assert len(lines) < 24  # which leaves a line for the prompt
    assert max(map(len, lines)) < 80
    assert [line.split()[0] for line in lines[:-1] if line[:1].strip()] == list(TOPICS)


@pytest.mark.parametrize("topic", [*TOPICS, "Models"])
def test_a_topic_lists_all_of_its_names_and_no_others(cli, topic):
    key = "models" if topic in ("machines", "Models") else topic
    entries = cli("list", "--json").json()[key]
    assert cli("list", topic, "--json").json() == {key: entries}
    rows = cli("list", topic).out.splitlines()[:-1]
    assert [row.split()[0] for row in rows if row[:1].strip()] == list(entries)


@pytest.mark.parametrize(
    ("word", "remedy"), [("machine", "did you mean 'machines'?"), ("xyz", "choose from data, ")]
)
def test_an_unknown_topic_gets_a_suggestion(cli, word, remedy):
    outcome = cli("list", word)
    assert (outcome.status, outcome.out) == (2, "")
    assert f"topic = '{word}': unknown; {remedy}" in outcome.err


def test_help_imports_nothing_heavy():
    script = (
        "import sys; from asyncsim.cli import application; application();"
        "print(*{'numpy', 'numba', 'pydantic', 'matplotlib'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True).split() == []


@pytest.mark.parametrize("encoding", ["cp1252", "ascii"])
def test_what_the_output_cannot_encode_is_spelt_out(monkeypatch, encoding):
    out, err = (io.TextIOWrapper(io.BytesIO(), encoding, write_through=True) for _ in range(2))
    monkeypatch.setattr(sys, "stdout", out)
    monkeypatch.setattr(sys, "stderr", err)
    commands = [
        ["list", "solvers"],
        ["list", "penalties"],
        *([name, "--help"] for name in COMMANDS),
    ]
    for arguments, status in [*((own, 0) for own in commands), (["run", "τ≤雨.toml"], 2)]:
        with pytest.raises(SystemExit) as exit:
            main(arguments)
        assert exit.value.code == status
    assert b"asyspcd" in out.buffer.getvalue()
    assert rb"tau<=\u96e8.toml" in err.buffer.getvalue()
