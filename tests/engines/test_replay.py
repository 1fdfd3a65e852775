from dataclasses import replace

import numpy as np
import pytest

import asyncsim
from asyncsim import InputError
from asyncsim.timing.schedule import COMMIT, READ, STAGE
from tests.engines.rig import lasso, probing
from tests.support import plain

RACY = {"cores": 6, "compute": {"law": "exponential"}, "reads": "inconsistent", "torn": True}


@pytest.fixture(scope="module")
def recorded():
    return asyncsim.run(probing(500, RACY | {"writes": "lossy"}))


def test_a_native_run_with_consistent_reads_replays_to_the_same_x(tmp_path, cli):
    file = tmp_path / "run.toml"
    file.write_text(
        '[problem]\nkind = "lasso"\ndata = "diabetes"\nlam = 0.01\n[solver]\nstep = 0.002\n'
        '[machine]\ncores = 3\nreads = "consistent"\nmax_lead = 20\n'
        "[stop]\nupdates = 20000\n[record]\ntrace = 20000\n"
    )
    real = asyncsim.run(file, engine="native", out=tmp_path / "real")
    outcome = cli("run", file, "--set", "replay=real", "--out", tmp_path / "again", "--json")
    again = asyncsim.Result.load(tmp_path / "again")
    np.testing.assert_allclose(again.x, real.x, rtol=1e-9, atol=1e-9)
    np.testing.assert_array_equal(again.staleness.histogram, real.staleness.histogram)
    assert (again.status, again.cores, again.updates) == ("budget", 3, 20_000)
    assert outcome.json()["scenario"]["replay"] == str(tmp_path / "real")
    assert np.abs(asyncsim.run(file).x - real.x).max() > 1e-3  # x does depend on the schedule


def test_stages_random_streams_and_a_barrier_replay_too():
    machine = {"cores": 3, "reads": "consistent", "sync": True}
    scenario = probing(1_000, machine, {"trace": 1_000, "every": 100}, stage_length=64)
    real = asyncsim.run(scenario, engine="native")
    again = asyncsim.run(scenario, replay=real)
    np.testing.assert_allclose(again.x, real.x, rtol=1e-9)
    assert again.metrics == real.metrics


def test_a_simulated_run_replays_with_its_missed_and_lost_writes(recorded):
    again = asyncsim.run(probing(10**6, record={"every": 33}), replay=recorded)
    assert len(recorded.trace.missed) and recorded.lost_updates
    np.testing.assert_array_equal(again.x, recorded.x)
    np.testing.assert_array_equal(again.trace.events, recorded.trace.events)
    assert (again.time, again.lost_updates) == (recorded.time, recorded.lost_updates)


@pytest.mark.parametrize("per_block", [False, True])
def test_a_delay_model_replays(per_block):
    delays = {"law": "uniform", "high": 6, "per_block": per_block}
    first = asyncsim.run(probing(300, stage_length=50), delays=delays)
    again = asyncsim.run(probing(300, stage_length=50), replay=first)
    np.testing.assert_array_equal(again.x, first.x)


def test_another_solver_faces_the_same_schedule(recorded):
    other = asyncsim.run(problem=lasso(), solver="asyspcd", replay=recorded)
    np.testing.assert_array_equal(other.trace.events, recorded.trace.events)
    assert other.step == asyncsim.run(problem=lasso(), machine=RACY, stop={"updates": 0}).step


def test_other_blocks_are_chosen_as_the_solver_would_have(recorded):
    again = asyncsim.run(problem=lasso(12), selection="cyclic", replay=recorded)
    events = again.trace.events
    reads = events[events["kind"] == READ]
    np.testing.assert_array_equal(reads["block"], np.arange(len(reads)) % 12)
    for name in ("kind", "core", "staleness", "time"):
        np.testing.assert_array_equal(events[name], recorded.trace.events[name])
    assert any("chose new blocks" in note for note in again.notes)


@pytest.mark.parametrize("length", [1, 7, 100])
def test_no_update_spans_a_stage_that_the_recording_lacked(length):
    first = asyncsim.run(probing(500, RACY, stage_length=45))
    again = asyncsim.run(probing(500, stage_length=length), replay=first)
    assert (again.metrics["stages"], again.metrics["ungathered"]) == (-(-500 // length), 0)
    read_in, stage = {}, -1
    for event in again.trace.events:
        stage += event["kind"] == STAGE
        if event["kind"] == READ:
            read_in[event["slot"]] = stage
        elif event["kind"] == COMMIT:
            assert read_in.pop(event["slot"]) == stage
    expected = np.minimum(first.trace.updates["staleness"], np.arange(500) % length)
    np.testing.assert_array_equal(again.trace.updates["staleness"], expected)


def test_a_short_recording_ends_the_replay_and_says_so():
    first = asyncsim.run(probing(300, RACY, {"trace": 100}))
    again = asyncsim.run(probing(300), replay=first)
    assert (again.status, again.updates) == ("budget", 100)
    assert any("first 100 of 300" in note for note in again.notes)


@pytest.mark.parametrize(
    ("field", "value"), [("block", 4), ("core", 6), ("slot", -1), ("missed", 99), ("kind", 9)]
)
def test_a_damaged_schedule_never_reaches_a_kernel(recorded, field, value):
    events = recorded.trace.events.copy()
    events[field][10] = value
    damaged = replace(recorded, trace=replace(recorded.trace, events=events))
    with pytest.raises(InputError, match=r"replay: the schedule .* is damaged"):
        asyncsim.run(probing(10), replay=damaged)


def test_what_cannot_be_replayed_is_named(recorded, tmp_path):
    for scenario, engine, message in [
        ({"replay": replace(recorded, trace=None)}, "sim", "again with record.trace = 500"),
        ({"replay": tmp_path}, "sim", "name a folder that a run saved"),
        ({"replay": 3}, "sim", "replay = 3: give a result"),
        ({"replay": recorded, "machine": {"cores": 2}}, "sim", r"in place of \[machine\]"),
        ({"replay": recorded}, "native", "makes its own schedule"),
    ]:
        with pytest.raises(InputError, match=message):
            asyncsim.run(probing(10) | scenario, engine=engine)


def test_a_replay_keeps_the_delays_of_reads_that_met_commits_and_missed_none():
    machine = {"compute": [1, 0.25], "reads": "inconsistent", "read_share": 0.75, "write_share": 0}
    problem = asyncsim.Function(start=[1.0], objective=lambda x: x @ x, gradient=lambda x: 2 * x)
    result = plain.run(method := plain.Watching(), problem=problem, machine=machine)
    jobs = method.jobs
    plain.run(method, problem=problem, replay=result)
    assert method.jobs == jobs
