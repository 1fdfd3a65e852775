"""What has been released keeps working. Never edit a stored file or drop a pinned line."""

import shutil
from pathlib import Path

import numpy as np
import pytest

import asyncsim
from asyncsim.foundations.statistics import statistics_of
from tests.stability.point_keys import point_key
from tests.stability.surface import surface

HERE = Path(__file__).parent
STORED = HERE / "format-1"


def test_the_public_surface_changes_only_on_purpose():
    pinned, present = set((HERE / "surface.txt").read_text().splitlines()), set(surface())
    assert pinned - present == set(), "users' programs rely on these"
    assert present - pinned == set(), "pin these, if they are to be public for good"


def test_a_stored_result_opens_whole():
    result = asyncsim.Result.load(STORED / "result")
    assert (result.status, result.updates, result.time, result.step) == ("budget", 6, 4.0, 0.5)
    assert result.staleness.histogram.tolist() == [3, 1, 2]
    assert result.history["updates"].tolist() == [0, 3, 6]
    assert result.history["objective"][-1] == result.objective
    assert asyncsim.run(result.scenario).x == pytest.approx(result.x, abs=1e-15)


def test_a_stored_trace_opens_whole_and_replays():
    result = asyncsim.Result.load(STORED / "result")
    assert result.trace.updates["time"].tolist() == [1, 2, 2, 3, 4, 4]
    assert result.trace.updates["core"].tolist() == [0, 0, 1, 0, 0, 1]
    assert len(result.trace.missed) == result.trace.events["missed"].sum() > 0
    replayed = asyncsim.run(result.scenario, replay=STORED / "result")
    assert replayed.x == pytest.approx(result.x, abs=1e-15)


def test_a_result_of_format_2_opens_whole():
    """Core 0 halves x every second. Core 1 needs 2.5 s, and is cancelled at every other commit."""
    result = asyncsim.Result.load(HERE / "format-2" / "result")
    assert (result.status, result.updates, result.time, result.time_unit) == ("budget", 4, 4, "s")
    assert (result.cancelled_updates, result.step, result.x.tolist()) == (1, 0.5, [0.5, 1])
    assert (result.history["first"].tolist(), result.metrics) == ([8, 2, 0.5], {"first": 0.5})
    assert (result.scenario["start"], result.scenario["solver"]["name"]) == ([8, 16], "Impatient")
    assert result.trace.updates["core"].tolist() == [0, 0, 0, 0]
    assert asyncsim.audit(result).cancelled_updates == 1


def test_a_result_of_format_3_opens_whole():
    """In each of two rounds, two cores fetch together, and the quicker is parked for a second."""
    result = asyncsim.Result.load(HERE / "format-3" / "result")
    assert (result.updates, result.time, result.x.tolist()) == (4, 7.5, [2, 4])
    assert result.trace.transit.tolist() == [[1, 0.5, 0.25]] * 4
    assert result.trace.parked[["core", "start", "end"]][0].tolist() == (0, 2.75, 3.75)
    assert asyncsim.audit(result).limits["parked"] == pytest.approx(2 / 15)


def test_a_stored_network_keeps_its_running_statistics():
    """One batch of the inputs 1 and 3 has been through a normalisation of momentum 0.5."""
    x = asyncsim.Result.load(HERE / "format-3" / "network").x
    assert x.dtype == np.float32 and x.shape == (2,)
    assert {name: own.tolist() for name, own in statistics_of(x).items()} == {
        "module.running_mean": [1],
        "module.running_var": [1.5],
        "module.num_batches_tracked": 1,
    }


def test_a_stored_machine_keeps_a_law_for_each_core():
    machine = asyncsim.Machine(model=str(STORED / "machine-with-a-law-for-each-core.toml"))
    given = asyncsim.Machine(compute=[1, {"law": "exponential", "mean": 2.5}])
    assert (machine.cores, machine.compute) == (2, given.compute)


def test_a_stored_machine_keeps_its_costs_of_sharing():
    machine = asyncsim.Machine(model=str(STORED / "machine-with-costs-of-sharing.toml"))
    assert [(group.cores, group.seconds) for group in machine.latency] == [(2, 4e-8), (4, 1e-7)]
    assert dict(machine.overlap) == {"loads": 8, "stores": 4, "atomics": 2}
    assert (machine.sockets, machine.placement, machine.gap) == (2, "packed", 1e-6)
    assert (machine.socket_bandwidth, machine.cache) == (5e10, 2**20)


def test_a_machine_of_format_2_keeps_each_cores_gaps_and_repeats_its_laws():
    machine = asyncsim.Machine(model=str(HERE / "format-2" / "machine.toml"), cores=5)
    assert machine.gap == ((0, 0.5), 0.25)
    assert [law.typical() for law in machine.compute.laws] == [2, 3]


def test_stored_models_open_whole():
    machine = asyncsim.Machine(model=str(STORED / "machine.toml"))
    assert (machine.cores, machine.speeds, machine.cache_line) == (2, (1, 0.5), 4e-8)
    assert (machine.work.jitter.values, machine.stragglers.slowdown) == ((0.5, 1.5), 10)
    delays = asyncsim.Delays(model=str(STORED / "delays.toml"))
    assert (delays.law, delays.mean, delays.max) == ("poisson", 3, 20)


def test_a_stored_sweep_opens_whole(tmp_path):
    table = asyncsim.Sweep.load(shutil.copytree(STORED / "sweep", tmp_path / "sweep")).results
    assert table["solver.step"].tolist() == [0.25, 0.5]
    assert np.isfinite(table["objective"]).all()


def test_a_sweep_of_format_1_resumes_and_says_which_points_have_no_history(tmp_path):
    folder = shutil.copytree(STORED / "sweep", tmp_path / "sweep")
    old = asyncsim.Sweep.load(folder)
    assert old.results["time_unit"].tolist() == ["s", "s"]
    with pytest.raises(asyncsim.InputError, match="2 of 2 points were saved with no history"):
        old.plot("objective", "time")
    done = asyncsim.sweep(old.scenario, {"solver.step": [0.25, 0.5, 0.75]}, out=folder, jobs=1)
    assert done.computed == 1
    assert done.results["wall_time"][:2].tolist() == old.results["wall_time"].tolist()
    with pytest.warns(UserWarning, match="2 of 3 points were saved with no history"):
        assert set(asyncsim.Sweep.load(folder).histories["solver.step"]) == {0.75}


def test_a_sweep_of_format_2_opens_whole():
    done = asyncsim.Sweep.load(HERE / "format-2" / "sweep")
    assert done.results["status"].tolist() == ["budget", "diverged"]
    assert done.notes == ["solver.step is set and also swept; the sweep's values are used."]
    assert done.histories.loc[0, "updates"].tolist() == [0, 3, 6]
    assert done.histories.loc[0, "objective"].iloc[-1] == done.results["objective"][0]
    assert not np.isfinite(done.histories.loc[1, "objective"].iloc[-1])


def test_points_keep_the_hashes_under_which_they_were_saved():
    pinned = [line.split() for line in (STORED / "point-keys.txt").read_text().splitlines()]
    changed = {name for kind, name, key in pinned if point_key(kind, name) != key}
    # These models now have a latency, so a sweep must not reuse their old points.
    assert changed == {"big-little", "laptop", "two-socket"}


def test_a_later_format_is_refused_with_the_remedy(tmp_path):
    text = (STORED / "machine.toml").read_text().replace("format = 1", "format = 99")
    (tmp_path / "later.toml").write_text(text)
    with pytest.raises(asyncsim.InputError, match=r"later\.toml.*99"):
        asyncsim.Machine(model=str(tmp_path / "later.toml"))
