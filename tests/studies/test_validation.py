import numpy as np
import pytest
from scipy import stats

import asyncsim
from asyncsim.engines import launch
from asyncsim.engines.native import host
from asyncsim.engines.setup import prepare
from asyncsim.studies.calibration import microbenchmarks
from asyncsim.studies.calibration.latency import Probe, probing
from asyncsim.studies.calibration.microbenchmarks import Footprint, load_like
from asyncsim.studies.calibration.serial import writes_of
from asyncsim.studies.validation.comparison import Row, estimate
from tests.support.transcription import regression_data

SCENARIO = {
    "problem": {"kind": "lasso", "data": regression_data(), "lam": 0.01},
    "stop": {"updates": 20_000},
}
two_cores = pytest.mark.skipif(host.cores() < 2, reason="needs two real cores")


@pytest.fixture
def launches(monkeypatch):
    """(is real, cores) of each run, in order."""
    seen = []

    def watch(original, real):
        def spy(engine, setup):
            seen.append((real, setup.machine.cores))
            return original(engine, setup)

        monkeypatch.setattr(launch, original.__name__, spy)

    watch(launch._real, True)
    watch(launch._scheduler, False)
    return seen


@two_cores
def test_calibration_runs_only_one_worker_and_saves_a_usable_model(launches, tmp_path, monkeypatch):
    monkeypatch.setattr(microbenchmarks, "ROUNDS", 3)
    monkeypatch.setattr(Probe, "__call__", lambda *_: 2e-7)  # a real one gives up on busy cores
    scenario = SCENARIO | {"machine": {"cores": 2}}
    machine = asyncsim.calibrate(scenario, out=tmp_path / "here.toml")
    assert set(launches) == {(True, 1), (False, 1)}
    assert machine.resized(2).mean_latency == 2e-7
    assert np.mean(machine.work.jitter.values) == pytest.approx(1, abs=0.01)
    runs = [asyncsim.run(SCENARIO, machine=m) for m in (machine, str(tmp_path / "here.toml"))]
    assert runs[0].time == runs[1].time > 0
    with pytest.raises(asyncsim.InputError, match="overwrite"):
        asyncsim.calibrate(scenario, out=tmp_path / "here.toml")


@two_cores
def test_the_probe_measures_a_latency():
    with probing() as probe:
        tries = (probe(0, 1) for _ in range(400))  # it gives NaN whenever a core is busy
        assert 1e-9 < next(seconds for seconds in tries if seconds == seconds) < 1e-5


@two_cores
def test_validation_predicts_from_the_model_before_it_measures(launches, cli, tmp_path):
    # Each further core slows all by a quarter, so P cores give P / (1 + (P - 1) / 4).
    asyncsim.Machine(compute=1e-6, contention=0.25).save(tmp_path / "model.toml")
    beyond = host.cores() + 3
    options = "--machine", tmp_path / "model.toml", "--repeats", 2, "--out", tmp_path / "out"
    found = cli("validate", "diabetes-lasso", "--cores", f"2,{beyond}", *options, "--json").json()
    one, two, many = found["rows"]
    assert (one["predicted_speedup"], one["measured_speedup"]) == (1, 1)
    assert two["predicted_speedup"] == pytest.approx(1.6, rel=1e-3)
    assert many["predicted_speedup"] == pytest.approx(beyond / (1 + (beyond - 1) / 4), rel=1e-2)
    assert two["speedup_interval"][0] <= two["measured_speedup"] <= two["speedup_interval"][1]
    assert set(two["ks"]) == {"predicted", "constant", "uniform", "poisson", "geometric"}
    assert sum(two["measured_staleness"]["histogram"]) == found["updates"]
    assert (many["extrapolated"], many["measured_speedup"]) == (True, None)
    assert all(real for real, _ in launches[launches.index((True, 2)) :])
    assert (True, beyond) not in launches
    saved = {file.name for file in (tmp_path / "out").iterdir()}
    assert saved == {"validation.json", "validation.png", "machine.toml"}


@pytest.mark.parametrize("options", [("--cores", "0,2"), ("--cores", "two"), ("--repeats", 1)])
def test_bad_options_are_refused(cli, options):
    outcome = cli("validate", "diabetes-lasso", *options)
    assert outcome.status == 2
    assert options[0].strip("-") in outcome.err


def test_the_interval_is_students_on_the_logarithms():
    ratios = [1.8, 2.1, 1.7, 1.95]
    logs = np.log(ratios)
    middle, interval = estimate(ratios)
    assert middle == pytest.approx(stats.gmean(ratios))
    assert interval == pytest.approx(
        np.exp(stats.t.interval(0.95, 3, logs.mean(), stats.sem(logs)))
    )
    assert estimate([1.8, np.nan]) == (None, None)


@pytest.mark.parametrize(("ratios", "noisy"), [([1.8, 1.82, 1.79], False), ([1.2, 2, 1.7], True)])
def test_a_wide_interval_is_too_noisy_to_judge(ratios, noisy):
    assert Row(2, False, 2.0, None, None, *estimate(ratios)).noisy is noisy


@pytest.mark.parametrize(("lam", "share"), [(0.0, 1.0), (1e3, 0.0)])
def test_only_updates_that_change_x_count_as_writes(lam, share):
    problem = SCENARIO["problem"] | {"lam": lam}
    scenario = asyncsim.Scenario(problem=problem, solver={"name": "asyspcd", "step": 1e-3})
    assert writes_of(prepare(scenario, scenario.problem.build(0)), 1000) == (share, 1, 1)


def test_the_stand_in_has_the_kernels_footprint():
    dense = load_like(Footprint(1e-7, 200, 8 * 200**2, 1600, 25, 0.5, 1, 1))
    assert (dense.reads.values.shape, dense.cells) == ((200, 200), 200)
    assert set(np.diff(dense.writes.starts)) == {1}
    sparse = load_like(Footprint(1e-7, 5000, 240_000, 240, 20, 0.1, 50, 60))
    assert (len(sparse.reads.values), sparse.cells) == (20_000, 5000)
    assert set(np.diff(sparse.writes.starts)) == {60}


@two_cores
def test_the_prediction_is_for_the_latency_that_the_probe_met(monkeypatch):
    """Each update then pays a global lock's hand-over of two moves, and next to nothing else."""
    monkeypatch.setattr(Probe, "__call__", lambda _: 2e-6)
    machine = asyncsim.Machine(compute=1e-6, latency=1e-9, overlap={"loads": 1e9, "stores": 1e9})
    found = asyncsim.validate(
        SCENARIO | {"machine": {"lock": "global"}}, machine=machine, repeats=2
    )
    assert found.machine.resized(2).mean_latency == 2e-6
    assert found.rows[1].predicted_speedup == pytest.approx(1 / (1 + 2 * 2), rel=1e-3)
    assert next(iter(found.rows[1].limits)) == "lock"


def test_calibration_finds_groups_of_near_and_far_cores(monkeypatch):
    monkeypatch.setattr(Probe, "__call__", lambda _, a, b: 3e-8 if a % 3 == b % 3 else 1.2e-7)
    with probing() as probe:
        assert [(group.cores, group.seconds) for group in probe.groups(12)] == [
            (4, 3e-8),
            (12, 1.2e-7),
        ]


def test_an_open_placement_gives_the_range_from_spread_to_packed():
    def rows(**keys):
        machine = {"model": "xeon-e5-2630v4", "compute": 1e-6} | keys
        return asyncsim.validate(SCENARIO, measured={1: 1.0, 8: 4.0}, machine=machine).rows

    unknown, packed = rows()[1], rows(placement="packed")[1]
    assert unknown.predicted_speedup < unknown.packed_speedup == packed.predicted_speedup
    assert packed.packed_speedup is None
    assert unknown.limits["useful work"] == pytest.approx(unknown.predicted_speedup / 8, rel=0.02)
