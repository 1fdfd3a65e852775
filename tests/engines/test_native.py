"""Real workers under each discipline. Most runs have more workers than a small computer's cores."""

import numpy as np
import pytest

import asyncsim
from asyncsim.engines.base import Horizon
from asyncsim.engines.launch import launch
from asyncsim.engines.native.loops import Rules, rules_of
from asyncsim.engines.setup import prepare
from tests.engines.rig import ENDLESS, lasso, probing


def native(*arguments, **keywords):
    return asyncsim.run(probing(*arguments, **keywords), engine="native")


def assert_stages_were_whole(result, length):
    stages = -(-result.updates // length)
    assert (result.metrics["stages"], result.metrics["ungathered"]) == (stages, 0)
    assert result.metrics["last_stage"] == (stages - 1) * length


def test_lock_free_workers_lose_no_atomic_add_and_meet_at_stages():
    result = native(50_001, {"cores": 5}, {"every": 7_001}, stage_length=1_000)
    assert result.updates == result.metrics["added"] == result.gradient_evaluations == 50_001
    assert_stages_were_whole(result, 1_000)
    assert (result.staleness, result.trace) == (None, None)
    assert 0 < result.time < result.wall_time


def test_one_worker_makes_the_simulators_iterates_and_stops_on_passes():
    scenario = probing(ENDLESS, stage_length=70) | {"stop": {"passes": 250}}
    real, simulated = (asyncsim.run(scenario, engine=engine) for engine in ("native", "sim"))
    assert real.updates == simulated.updates == 1_000
    np.testing.assert_allclose(real.x, simulated.x, rtol=1e-12)


def test_a_barrier_makes_the_simulators_iterates_though_pauses_and_stages_cut_rounds():
    machine = {"cores": 5, "sync": True, "compute": 1.0}
    scenario = probing(1_012, machine, {"every": 37, "trace": 2_000}, stage_length=23)
    real = asyncsim.run(scenario, engine="native")
    simulated = asyncsim.run(scenario)
    np.testing.assert_allclose(real.x, simulated.x, rtol=1e-9)
    np.testing.assert_array_equal(real.staleness.histogram, simulated.staleness.histogram)
    assert real.metrics["torn"] == 0


def test_a_global_lock_makes_updates_serial():
    result = native(20_000, {"cores": 4, "lock": "global", "max_lead": 50}, {"trace": 20_000})
    assert (result.metrics["counted"], result.metrics["torn"]) == (20_000, 0)
    assert result.staleness.histogram.tolist() == [20_000]
    updates = result.trace.updates
    assert (updates["start"][1:] >= updates["end"][:-1]).all()
    assert updates["queued"].sum() > 0


def test_block_locks_lose_no_update_of_a_block_even_with_a_barrier():
    result = native(5_001, {"cores": 3, "lock": "block", "sync": True}, {"trace": 5_001})
    assert result.metrics["counted"] == 5_001
    updates = result.trace.updates
    assert (np.sort(updates["core"].reshape(-1, 3)) == [0, 1, 2]).all()
    for block in range(4):
        own = updates[updates["block"] == block]
        assert (own["start"][1:] >= own["end"][:-1]).all()


def test_no_worker_starts_further_ahead_than_max_lead():
    record = {"trace": 6_000, "every": 701}
    result = native(6_000, {"cores": 4, "max_lead": 3}, record, stage_length=1_500)
    assert_stages_were_whole(result, 1_500)
    for stage in result.trace.updates.reshape(-1, 1_500):
        made = np.vstack([np.zeros(4), np.cumsum(np.eye(4)[stage["core"]], axis=0)])
        at_read = made[np.arange(1_500) - stage["staleness"]]
        leads = at_read[np.arange(1_500), stage["core"]] - at_read.min(axis=1)
        assert leads.max() == 3


def test_a_run_stops_on_time_and_says_what_it_ignored():
    machine = {"speeds": [1, 0.5], "compute": 1.0, "lock": "readers-writer"}
    result = asyncsim.run(probing(0, machine) | {"stop": {"time": 0.05}}, engine="native")
    assert result.status == "budget"
    assert 0.05 <= result.time <= result.wall_time
    assert result.metrics["torn"] == 0
    assert "A real run ignores machine.speeds, machine.compute." in result.notes


@pytest.mark.parametrize(
    ("machine", "recorded", "rules"),
    [
        ({"reads": "consistent"}, False, Rules()),
        ({"reads": "consistent"}, True, Rules(guards=1)),
        ({"reads": "inconsistent"}, True, Rules()),
        ({"reads": "consistent", "lock": "block"}, True, Rules(holds=9, guards=1)),
        ({"reads": "consistent", "lock": "global"}, True, Rules(holds=1)),
        ({"sync": True}, False, Rules(lockstep=True)),
    ],
)
def test_only_recording_turns_consistent_reads_into_a_lock(machine, recorded, rules):
    assert rules_of(asyncsim.Machine(cores=2, **machine), 9, recorded) == rules


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"machine": {"cores": 513}}, "at most 512"),
        ({"delays": {"law": "constant", "value": 2}}, r"\[delays\] cannot be imposed"),
    ],
)
@pytest.mark.parametrize("engine", ["native", "paced"])
def test_what_real_workers_cannot_do_is_refused(engine, tables, message):
    with pytest.raises(asyncsim.InputError, match=message):
        asyncsim.run(probing(10) | tables, engine=engine)


def test_a_restarted_run_repeats_itself():
    scenario = asyncsim.Scenario(problem=lasso(), solver="asyflexa")  # whose τ must go back too
    setup = prepare(scenario, scenario.problem.build(0))
    with launch("native", setup) as engine:
        engine.advance(Horizon(30))
        first = engine.state.tolist(), engine.tally.tolist()
        engine.restart()
        engine.advance(Horizon(30))
        assert (engine.state.tolist(), engine.tally.tolist()) == first
