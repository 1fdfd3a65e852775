"""A machine made from a log of jobs, and what can be asked of it."""

import runpy
import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import asyncsim
from asyncsim import Machine
from tests.support.schedules import quadratic, simulate

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def jobs_of(worker, durations, gaps, begins=0.0):
    ends = begins + np.cumsum(np.add(durations, gaps)) - gaps
    return pd.DataFrame({"worker": worker, "start": ends - durations, "end": ends})


def throughput(machine, **tables):
    result = simulate(60_000, machine=machine, record={"trace": 0}, **tables)
    return result.updates / result.time


@pytest.fixture(scope="module")
def log():
    """A cycle takes 1 or 3 on one worker, and 2.5 or 4.5 on the other, whose gap varies."""
    quick = jobs_of("quick", [1, 3] * 350, 0)
    slow = jobs_of("slow", [2.5] * 401, np.resize([0, 2], 401))
    return pd.concat([slow, quick]).sample(frac=1, random_state=0)


FREE, WITH_BARRIER = 1 / 2 + 1 / 3.5, 2 / np.mean([2.5, 3, 4.5, 4.5])


def test_each_core_draws_its_workers_own_durations_and_gaps(log):
    jobs = simulate(400, machine=Machine.from_log(log)).trace.updates
    for core, durations, gaps in ((0, {1, 3}, {0}), (1, {2.5}, {0, 2})):
        own = jobs[jobs["core"] == core]
        assert set(own["end"] - own["start"]) == durations
        assert set(own["start"][1:] - own["end"][:-1]) == gaps


def test_it_says_what_a_barrier_or_more_workers_would_do(log):
    machine = Machine.from_log(log)
    assert throughput(machine) == pytest.approx(FREE, rel=0.01)
    assert throughput(machine.replace(sync=True)) == pytest.approx(WITH_BARRIER, rel=0.01)
    for larger in (machine.resized(1).resized(5), machine.replace(cores=5)):
        assert throughput(larger) == pytest.approx(2 * FREE + 1 / 2, rel=0.01)


def test_the_command_saves_the_same_machine_which_takes_other_keys(log, cli, tmp_path):
    log.set_axis(["who", "a", "b"], axis=1).to_csv(path := tmp_path / "log.csv")
    columns = "--worker", "who", "--start", "a", "--end", 4
    outcome = cli("from-log", path, *columns, "--out", model := tmp_path / "m.toml", "--json")
    slow = {"core": 1, "worker": "slow", "jobs": 401, "mean_duration": 2.5, "mean_gap": 1}
    assert outcome.json()["workers"][1] == slow
    assert tomllib.loads(model.read_text())["format"] == 2
    saved, made = Machine(model=model), Machine.from_log(log)
    assert (saved.cores, saved.compute, saved.gap) == (2, made.compute, made.gap)
    more = throughput(str(model), set={"machine.cores": 64})
    assert more == pytest.approx(32 * FREE, rel=0.01)
    assert "slow" in cli("from-log", path, *columns).out
    assert "set worker to one of" in cli("from-log", path).err


def test_cores_and_a_barrier_can_be_swept(log):
    scenario = {"problem": quadratic(), "solver": {"step": 0.01}, "stop": {"updates": 40_000}}
    grid = {"machine.cores": [2, 6], "machine.sync": [False, True]}
    table = asyncsim.sweep(scenario, grid, machine=Machine.from_log(log), jobs=1).results
    longest_of_six = 4.5 * 7 / 8 + (3 * 7 / 8 + 2.5 / 8) / 8
    expected = [FREE, WITH_BARRIER, 3 * FREE, 6 / longest_of_six]
    assert (table["updates"] / table["time"]).tolist() == pytest.approx(expected, rel=0.01)


def test_a_long_log_is_condensed_and_keeps_its_mean_and_its_spread():
    durations = np.random.default_rng(0).exponential(size=12_345)
    (law,) = Machine.from_log(jobs_of(0, durations, 0.125)).compute.laws
    assert len(law.values) == 1000
    assert np.mean(law.values) == pytest.approx(durations.mean(), rel=1e-9)
    assert np.std(law.values) == pytest.approx(durations.std(), rel=0.01)


def log_of(result):
    return pd.DataFrame(result.trace.updates[["core", "start", "end"]])


@pytest.mark.parametrize("speeds", [[1, 1, 1], [1, 0.5, 0.25]])
def test_waiting_at_a_barrier_is_not_taken_for_a_gap(speeds):
    real = Machine(speeds=speeds, compute={"law": "lognormal", "cv": 0.3}, sync=True)
    with pytest.warns(UserWarning, match="go in rounds"):
        machine = Machine.from_log(log_of(simulate(9000, machine=real)))
    assert throughput(machine) == pytest.approx(throughput(real), rel=0.02)
    assert throughput(machine.replace(sync=False)) == pytest.approx(sum(speeds), rel=0.02)


@pytest.mark.parametrize("compute", [1, {"law": "lognormal", "cv": 0.001}])
def test_steady_workers_that_stay_in_step_have_no_barrier(compute):
    real = Machine(cores=3, compute=compute, gap=0.3)
    assert not Machine.from_log(log_of(simulate(300, machine=real))).sync


@pytest.mark.parametrize(
    ("other", "note"),
    [
        (jobs_of("b", [1.5] * 200, 0, begins=300), "such as 'b', are in only a part"),
        (jobs_of("b", [600], 0), "row 601 .* the only job of worker 'b'"),
        (jobs_of("b", [0.5] * 400, 1), "33% of their time between jobs"),
        (jobs_of("b", [1] * 400, np.eye(400)[9] * 200), r"row 611 .* took 201 s, where 1 s"),
        (jobs_of("b", [0, 3] * 200, 0), "200 jobs end as they start"),
    ],
)
def test_a_doubtful_likeness_gets_a_warning(other, note):
    with pytest.warns(UserWarning, match=note):
        machine = Machine.from_log(pd.concat([jobs_of("a", [1] * 600, 0), other]))
    assert simulate(50, machine=machine).updates == 50


@pytest.mark.full
def test_the_log_of_a_paced_run_predicts_it_and_a_run_with_a_barrier():
    check = runpy.run_path(str(Path(__file__).parents[2] / "analysis" / "from_log.py"))
    errors = check["errors"](check["CASES"]["own laws and gaps"], seed=0)
    assert errors == pytest.approx([0, 0], abs=0.05)
