"""A core's own work between its commit and its next read."""

import numpy as np
import pytest

import asyncsim
from tests.support.schedules import commits, simulate

ENGINES = pytest.mark.parametrize("engine", ["sim", "simpy"])
UNEVEN = {"speeds": [1, 2], "compute": 3, "gap": 2}


@ENGINES
def test_a_gap_scales_with_speed_and_commits_within_it_make_nothing_stale(engine):
    assert commits(simulate(6, engine=engine, machine=UNEVEN)) == [
        (1, 0, 1.5, 0),
        (0, 0, 3, 1),
        (1, 2.5, 4, 1),
        (1, 5, 6.5, 0),
        (0, 5, 8, 1),
        (1, 7.5, 9, 1),
    ]


@ENGINES
def test_a_core_holds_no_lock_in_its_gap(engine):
    machine = {"cores": 2, "compute": 1, "gap": 3, "lock": "global"}
    result = simulate(4, engine=engine, machine=machine)
    assert commits(result) == [(0, 0, 1, 0), (1, 1, 2, 0), (0, 4, 5, 0), (1, 5, 6, 0)]


@ENGINES
def test_a_core_comes_to_a_barrier_after_its_gap(engine):
    result = simulate(4, engine=engine, machine=UNEVEN | {"sync": True})
    assert commits(result) == [(1, 0, 1.5, 0), (0, 0, 3, 1), (1, 5, 6.5, 0), (0, 5, 8, 1)]


def test_a_models_own_update_is_followed_by_the_gap(tmp_path):
    (tmp_path / "own.py").write_text(
        "import asyncsim\n"
        "class Own(asyncsim.Model):\n"
        "    def update(self, core, block):\n"
        "        self.read(core, block)\n"
        "        yield self.wait(core, 1)\n"
        "        yield from self.commit(core)\n"
    )
    result = simulate(2, machine={"model": tmp_path / "own.py", "gap": 2})
    assert commits(result) == [(0, 0, 1, 0), (0, 3, 4, 0)]
    assert not any("gap" in note for note in result.notes)


@pytest.mark.parametrize("law", ["exponential", "lognormal"])
def test_mean_staleness_is_the_others_commits_in_the_share_of_a_cycle_that_computes(law):
    machine = {"cores": 9, "compute": {"law": law, "mean": 3}, "gap": 1}
    result = simulate(80_000, machine=machine)
    assert result.staleness.mean == pytest.approx(8 * 3 / 4, rel=0.01)
    assert result.updates / result.time == pytest.approx(9 / 4, rel=0.01)


def test_a_default_step_expects_that_staleness():
    def step(**machine):
        return simulate(1, size=4, step=None, machine=machine | {"compute": 3}).step

    assert step(cores=9, gap=1) == step(cores=7) != step(cores=9)


def test_a_gap_is_not_idle_time_even_when_saved_or_replayed(tmp_path):
    result = simulate(200, machine=UNEVEN | {"changes": [{"core": 0, "at": 54, "speed": 0.5}]})
    result.save(tmp_path)
    replayed = simulate(200, replay=tmp_path)
    np.testing.assert_array_equal(replayed.x, result.x)
    for run in (result, asyncsim.Result.load(tmp_path), replayed):
        assert asyncsim.audit(run).idle_share == 0


@ENGINES
def test_a_list_of_gaps_is_dealt_to_the_cores_in_turn(engine):
    result = simulate(7, engine=engine, machine={"cores": 3, "compute": 1, "gap": [1.5, 0]})
    starts = [(0, 0), (1, 0), (2, 0), (1, 1), (1, 2), (0, 2.5), (2, 2.5)]
    assert [commit[:2] for commit in commits(result)] == starts


def test_drawn_gaps_follow_the_seed_and_the_trace_holds_those_that_were_drawn():
    machine = {"speeds": [1, 2], "compute": 1, "gap": [[0, 1, 5]]}
    result, other = (simulate(6000, machine=machine, seed=seed) for seed in (1, 2))
    assert result.time != other.time
    assert result.updates / result.time == pytest.approx((1 + 2) / (1 + 2), rel=0.03)
    for core in (0, 1):
        is_own = result.trace.updates["core"] == core
        own, gaps = result.trace.updates[is_own], result.trace.gaps[is_own]
        np.testing.assert_array_equal(own["start"][1:] - own["end"][:-1], gaps[:-1])


@pytest.mark.parametrize(
    ("gap", "message"),
    [(-1, "gap = -1"), ([1, -1], r"gap\.1 = -1"), ([[1, "x"]], r"gap\.0\.1 = 'x'"), ([], "gap = ")],
)
def test_a_bad_gap_is_named(gap, message):
    with pytest.raises(asyncsim.InputError, match=message):
        asyncsim.Machine(gap=gap)


def test_a_list_gives_the_number_of_cores_and_is_noted_if_it_has_more():
    assert asyncsim.Machine(gap=np.array([1.0, 2, 3])).cores == 3
    notes = simulate(2, machine={"cores": 2, "gap": [1, 2, 3]}).notes
    assert any("machine.gap has 3 entries" in note for note in notes)


def test_one_gap_for_all_is_still_saved_in_the_first_format(tmp_path):
    asyncsim.Machine(compute=[1, 2], gap=0.5).save(tmp_path / "machine.toml")
    assert "format = 1" in (tmp_path / "machine.toml").read_text()
