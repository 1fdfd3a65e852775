import numpy as np
import pandas as pd
import pytest
from scipy import stats

import asyncsim
from asyncsim import InputError
from asyncsim.studies.fit import ks_distance, textbook_fits

full = pytest.mark.full
TINY = {"problem": {"kind": "quadratic", "centre": [0.0]}, "stop": {"updates": 40_000}}


def free_running(durations, gap=0.0):
    """Delays of cores that never wait, from a row of durations for each, without the simulator."""
    ends = (durations + gap).cumsum(axis=1)
    commits, reads = np.sort(ends.ravel()), ends[:, :-1] + gap
    delays = commits.searchsorted(ends[:, 1:]) - commits.searchsorted(reads, "right")
    return delays[ends[:, 1:] < ends[:, -1].min()]


def test_ks_is_scipys_between_two_samples():
    random = np.random.default_rng(0)
    for _ in range(20):
        a, b = (random.poisson(random.uniform(0, 9), random.integers(1, 99)) for _ in range(2))
        expected = stats.ks_2samp(a, b, method="asymp").statistic
        assert ks_distance(np.bincount(a), np.bincount(b)) == pytest.approx(expected)


def test_textbook_distances_are_to_scipys_laws():
    delays = np.random.default_rng(0).binomial(12, 0.4, 500)
    mean, support = delays.mean(), np.arange(200)
    measured = (delays[:, None] <= support).mean(axis=0)
    fits = {fit.name: fit.ks for fit in textbook_fits(np.bincount(delays))}
    laws = {"poisson": stats.poisson(mean), "geometric": stats.geom(1 / (1 + mean), loc=-1)}
    for name, law in laws.items():
        assert fits[name] == pytest.approx(np.abs(law.cdf(support) - measured).max())


@pytest.mark.parametrize(
    ("name", "parameters", "draw"),
    [
        ("poisson", {"mean": 7}, lambda random: random.poisson(7, 5000)),
        ("geometric", {"mean": 7}, lambda random: random.geometric(1 / 8, 5000) - 1),
        pytest.param(
            "uniform", {"low": 2, "high": 12}, lambda r: r.integers(2, 13, 5000), marks=full
        ),
        pytest.param("constant", {"value": 7}, lambda _: np.full(5000, 7), marks=full),
    ],
)
def test_a_textbook_law_is_recovered_and_can_be_used(tmp_path, name, parameters, draw):
    delays = draw(np.random.default_rng(0))
    best = asyncsim.fit(delays, 8, out=tmp_path / "law.toml").best
    assert (best.name, best.parameters) == (name, pytest.approx(parameters, rel=0.05))
    replayed = asyncsim.run(TINY, delays={"model": tmp_path / "law.toml"})
    assert ks_distance(replayed.staleness.histogram, np.bincount(delays)) < 0.03
    with pytest.raises(InputError, match=r"under \[delays\]"):
        asyncsim.run(TINY, machine={"model": tmp_path / "law.toml"})


def lognormal(random, cv):
    return random.lognormal(0, np.sqrt(np.log1p(cv**2)), (8, 4000))


@pytest.mark.parametrize(
    ("name", "parameters", "draw"),
    [
        ("lognormal-cores", {"cv": 0.5}, lambda random: lognormal(random, 0.5)),
        pytest.param(
            "pareto-cores", {"shape": 2.5}, lambda r: 1 + r.pareto(2.5, (8, 4000)), marks=full
        ),
        pytest.param(
            "uniform-cores", {"spread": 0.8}, lambda r: r.uniform(0.2, 1.8, (8, 4000)), marks=full
        ),
        pytest.param(
            "one-slow-core",
            {"cv": 0.2, "speed": 0.25},
            lambda random: lognormal(random, 0.2) / np.c_[[1] * 7 + [0.25]],
            marks=full,
        ),
        (
            "stragglers",
            {"cv": 0.15, "probability": 0.1, "slowdown": 5},
            lambda random: lognormal(random, 0.15) * np.where(random.random((8, 4000)) < 0.1, 5, 1),
        ),
    ],
)
def test_a_machine_is_recovered(name, parameters, draw):
    best = asyncsim.fit(free_running(draw(np.random.default_rng(0)))).best
    assert (best.name, best.parameters) == (name, pytest.approx(parameters | {"cores": 8}, rel=0.2))


@full
def test_a_gap_is_recovered():
    best = asyncsim.fit(free_running(lognormal(np.random.default_rng(0), 0.5), gap=0.25), 8).best
    mean_duration = np.sqrt(1 + 0.5**2)  # which is the fitted machine's unit of time
    expected = {"cores": 8, "cv": 0.5, "gap": 0.25 / mean_duration}
    assert (best.name, best.parameters) == ("lognormal-cores", pytest.approx(expected, rel=0.05))


@pytest.mark.parametrize(
    "threads", [pytest.param(8), *(pytest.param(n, marks=full) for n in (32, 128))]
)
def test_a_gap_explains_real_histograms(shared_data, tmp_path, threads):
    file = shared_data / "staleness" / f"threads-{threads}.csv"
    best = asyncsim.fit(file, threads, out=tmp_path / "machine.toml").best
    assert 0.05 < best.parameters["gap"] < 0.15
    machine, stop = {"model": tmp_path / "machine.toml"}, {"updates": 2_000_000}
    again = asyncsim.run(TINY, machine=machine, stop=stop, seed=7).staleness.histogram
    assert ks_distance(again, pd.read_csv(file)["count"]) <= 0.03


@pytest.mark.parametrize(
    "source",
    [
        "staleness,count\n0,1\n2,3\n3,1\n",
        "Count;lag\n3;2\n1;0\n1;3\n",
        "0 1\n1 0\n2 3\n3 1\n",
        "delay,count\n2,1\n0,2\n2,3\n3,4\n2,5\n",
        "step,worker 1,worker 2\n1,2,3\n2,0,2\n3,2,\n",
        {2: 3, 0: 1, 3: 1},
        pd.Series([2, 0, 2, 3, 2]).value_counts(),
        pd.DataFrame({"delay": [0, 2, 3], "count": [1, 3, 1]}),
        pd.DataFrame([[2, 3], [0, 2], [2, None]]),
        [[2, 3], [0, 2], [2, np.nan]],
    ],
)
def test_histograms_are_counted_and_workers_columns_pooled(tmp_path, source):
    if isinstance(source, str):
        (tmp_path / "delays.csv").write_text(source)
        source = tmp_path / "delays.csv"
    assert asyncsim.fit(source, 1).measured.histogram.tolist() == [1, 0, 3, 1]


@pytest.mark.parametrize(
    ("text", "complaint"),
    [
        ("worker,lag\n0,1\n1,1\n0,2\n", "set column to one of 'worker', 'lag'"),
        ("delay,seen\n0,5\n1,9\n2,4\n", "looks like a histogram"),
        ("delay,count\n0,5\n1,-9\n", "line 3, column 'count': -9 is not a count"),
    ],
)
def test_columns_are_not_guessed_at(tmp_path, text, complaint):
    (tmp_path / "delays.csv").write_text(text)
    with pytest.raises(InputError, match=complaint):
        asyncsim.fit(tmp_path / "delays.csv", 1)


@pytest.mark.parametrize("trace", ["BCD_sun_RCV1", "BCD_Davis_MNIST", "BCD_Adaptive1_CIFAR100"])
def test_real_delays_are_fitted_by_a_machine_that_a_scenario_can_use(
    shared_data, cli, tmp_path, trace
):
    file, model = shared_data / "delays" / f"{trace}.csv", tmp_path / "machine.toml"
    models = cli("fit", file, "--cores", 8, "--out", model, "--json").json()["models"]
    distances = {entry["name"]: entry["ks"] for entry in models}
    assert list(distances.values()) == sorted(distances.values())
    assert models[0]["ks"] <= 0.05 < min(distances["poisson"], distances["geometric"])
    simulated = asyncsim.run(TINY, machine={"model": model}).staleness.histogram
    assert ks_distance(simulated, np.bincount(np.loadtxt(file).astype(int))) <= 0.05


def test_a_saved_result_is_fitted_and_drawn(cli, tmp_path):
    asyncsim.run(TINY, machine={"cores": 1}, out=tmp_path / "run")
    outcome = cli("fit", tmp_path / "run", "--plot", tmp_path / "fit.svg", "--out", tmp_path / "m")
    assert outcome.status == 0
    assert "40,000 delays, mean 0" in outcome.out
    assert "Saved constant" in outcome.out
    assert "delay (updates)" in (tmp_path / "fit.svg").read_text()
    assert asyncsim.Delays(model=tmp_path / "m" / "model.toml").value == 0


def test_notes_say_when_not_to_trust_it():
    notes = " ".join(asyncsim.fit([5, 6, 7], cores=1).notes)
    assert "check the cores" in notes
    assert "Too few delays" in notes
    assert "No model fits well" in asyncsim.fit([0, 50] * 500, cores=1).notes[-1]


@pytest.mark.parametrize(
    ("delays", "cores", "complaint"),
    [
        ([], 8, "one column"),
        ([[1, 2, 0], [3, 1, 0]], 8, "column 1 only rises"),
        ([1, -2], 8, "row 2.*: -2 is not a delay"),
        ({3: 0.25, 4: 0.75}, 8, "0.25 is not a count"),
        ({3: 0}, 8, "holds no delay"),
        ([0.003], 8, "whole numbers of updates"),
        ([1, np.nan], 8, "row 2.*NaN"),
        ([10**12], 8, "to 1,000,000"),
        (["a"], 8, "give numbers"),
        ([1], 0, "cores = 0"),
        ("absent.csv", 8, "no such file"),
    ],
)
def test_bad_input_is_named(delays, cores, complaint):
    with pytest.raises(InputError, match=complaint):
        asyncsim.fit(delays, cores)
