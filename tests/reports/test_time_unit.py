"""A delay model's ticks are never called seconds, however many replays later."""

import json
from dataclasses import replace

import pytest
from matplotlib.figure import Figure

import asyncsim
from asyncsim.reports.document.facts import facts, headline
from asyncsim.reports.document.sources import gather
from tests.support.schedules import simulate


def delayed(delay):
    return simulate(30, delays={"law": "constant", "value": delay})


@pytest.mark.parametrize("delay", [0, 3])
def test_replays_of_replays_keep_the_unit_even_without_a_trace(delay, tmp_path):
    first = delayed(delay)
    second = simulate(30, replay=first)
    third = simulate(30, replay=second, record={"trace": 0})
    third.save(tmp_path)
    for result in (first, second, third, asyncsim.Result.load(tmp_path)):
        assert result.time_unit == result.summary()["time_unit"] == "ticks"
        assert facts(result)["time"] == "30 ticks"
        assert "core" not in headline(result)
    assert json.loads((tmp_path / "result.json").read_text())["time_unit"] == "ticks"


def test_a_machine_and_its_replay_count_seconds():
    result = simulate(30, machine={"compute": 1})
    assert (result.time_unit, simulate(30, replay=result).time_unit) == ("s", "s")


def test_a_replay_saved_without_the_note_is_known_by_its_trace(tmp_path):
    replace(simulate(30, replay=delayed(3)), notes=[]).save(tmp_path)
    assert gather(tmp_path).runs[0].result.time_unit == "ticks"


def test_pictures_of_a_replay_say_ticks(tmp_path):
    result = simulate(30, replay=delayed(0))
    curve, timeline = Figure().subplots(2)
    assert result.plot_convergence(curve, x="time").get_xlabel() == "time (ticks)"
    assert result.plot_timeline(timeline).get_xlabel() == "time (ticks)"
    with pytest.raises(asyncsim.InputError, match="ticks, not seconds"):
        simulate(30).plot_convergence(curve, x="time")
    asyncsim.save_chrome_trace(result, tmp_path / "trace.json")
    title = json.loads((tmp_path / "trace.json").read_text())["traceEvents"][0]["args"]["name"]
    assert "ticks" in title
    assert asyncsim.audit(result).idle_share is None
