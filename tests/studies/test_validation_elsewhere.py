"""Speedups that were measured on another computer."""

import json
import math

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import asyncsim
from asyncsim import InputError
from asyncsim.data.measurements import read_speedups
from tests.support.schedules import Loaded, quadratic

# A lock is held for 1 of every 4 seconds, so throughput rises with the cores up to 4.
LOCKED = {
    "problem": quadratic(4),
    "solver": Loaded(step=0.01, load={}),
    "machine": {"compute": 1, "gap": 3, "lock": "global"},
    "stop": {"updates": 4000},
}


@pytest.fixture
def saved(tmp_path):
    def save(text):
        (tmp_path / "measured.csv").write_text(text, encoding="utf-8")
        return tmp_path / "measured.csv"

    return save


@pytest.mark.parametrize(
    ("source", "quantity"),
    [
        ("cores,seconds\n1,8\n2,5\n2,4.5\n", "seconds"),
        ("\ufeffLauf;Threads;Time (s)\r\n1;2;5\r\n1;1;8\r\n2;2;4,5\r\n", "seconds"),
        ("# threads time1 time2\n1 8 nan\n2 5 4.5\n", "seconds"),
        (",n_workers,time,time_std\n0,1,8,1\n1,2,5,1\n2,2,4.5,1\n", "seconds"),
        ("P\tseconds\tSpeed-up\n1\t3\t8x\n2\t2\t5x\n2\t1\t4.5×\n", "speedup"),
        ("cores,updates/s\n1,8\n2,5\n2,4.5\n", "throughput"),
        ({"cores": [1, 2, 2], "seconds": [8, 5, 4.5]}, "seconds"),
        (pd.DataFrame({"speedup": [8, 5, 4.5]}, pd.Index([1, 2, 2], name="cpus")), "speedup"),
    ],
)
def test_tables_are_read_as_people_save_them(saved, source, quantity):
    found = read_speedups(saved(source) if isinstance(source, str) else source)
    assert found.quantity == quantity
    assert {n: own.tolist() for n, own in found.repeats.items()} == {1: [8], 2: [5, 4.5]}


def test_two_curves_in_one_table_are_not_merged_in_silence(saved):
    table = saved("solver,cores,seconds\na,1,8\na,2,5\nb,1,9\nb,2,3\n")
    assert "whatever their 'solver'" in read_speedups(table).notes[0]


def test_errors_are_those_from_a_closed_form_and_no_real_worker_runs(monkeypatch):
    monkeypatch.setattr("asyncsim.engines.native.engine.Native.__init__", None)
    found = asyncsim.validate(LOCKED, [3], measured={2: 2.5, 4: 4, 16: 2})
    assert [row.cores for row in found.rows] == [1, 2, 3, 4, 16]
    assert [row.predicted_speedup for row in found.rows] == pytest.approx([1, 2, 3, 4, 4], rel=0.01)
    assert [row.cores for row in found.rows if row.extrapolated] == [3]
    assert (found.median_error, found.worst_error) == pytest.approx((0.2, 1), abs=0.01)


@pytest.mark.parametrize(
    ("measured", "baseline"),
    [
        ({"cores": [2, 8], "seconds": [9, 3]}, None),
        ({"cores": [1, 2, 8], "seconds": [20, 9, 3]}, 2),
        ({2: 1, 8: 3}, None),
        ({2: 2, 8: 6}, 2),
        ({8: 3}, 2),
    ],
)
def test_a_baseline_need_not_be_one_core(measured, baseline):
    found = asyncsim.validate(LOCKED, measured=measured, baseline=baseline)
    last = found.rows[-1]
    assert found.baseline == 2
    assert (last.predicted_speedup, last.measured_speedup) == pytest.approx((2, 3), rel=0.01)


def test_repeats_of_the_baseline_widen_the_interval():
    one, two = np.array([8, 9, 10.5]), np.array([4, 5, 5.5])
    measured = {"cores": [1, 1, 1, 2, 2, 2], "seconds": [*one, *two]}
    row = asyncsim.validate(LOCKED, measured=measured).rows[1]
    middle, error = stats.gmean(one / two), math.hypot(*map(stats.sem, np.log([one, two])))
    assert row.measured_speedup == pytest.approx(middle)
    assert np.log(row.speedup_interval) == pytest.approx(
        stats.t.interval(0.95, 2, math.log(middle), error)
    )


@pytest.mark.parametrize("stop", [{"tol": 1e-4}, {"rtol": 1e-4}, {"gap": 1e-6}])
def test_time_is_to_the_scenarios_own_tolerance(stop):
    scenario = LOCKED | {"solver": Loaded(step=0.2, load={}), "stop": stop}
    scenario |= {"machine": {"compute": 1}}
    exact = [
        asyncsim.run(scenario, record={"every": 1}, set={"machine.cores": n}).time for n in (1, 8)
    ]
    found = asyncsim.validate(scenario, measured={8: 4, 256: 9})
    assert found.rows[1].predicted_time_speedup == pytest.approx(exact[0] / exact[1], rel=0.05)
    assert (found.rows[2].predicted_time_speedup, found.worst_error) == (None, math.inf)
    assert any("cores = 256 ended as" in note for note in found.notes)


def test_the_command_prints_draws_and_reports(cli, saved, tmp_path):
    keys = "--set", "machine.compute=1", "--set", "stop.updates=2000", "--out", tmp_path / "out"
    file = saved("threads,seconds\n1,12\n2,6\n4,4\n")
    outcome = cli(
        "validate", "diabetes-lasso", "--measured", file, "--speedup-in", "throughput", *keys
    )
    summary = json.loads((tmp_path / "out" / "validation.json").read_text())
    assert summary["rows"][2]["measured_speedup"] == pytest.approx(3)
    assert f"worst error {summary['worst_error']:.0%}" in outcome.out
    assert "<td>3.00" in (tmp_path / "out" / "report.html").read_text()
    assert (tmp_path / "out" / "validation.png").exists()


@pytest.mark.parametrize(
    ("text", "options", "complaint"),
    [
        ("size,seconds\n1,8\n", {}, "named cores or threads"),
        ("cores,hogwild\n1,8\n", {}, "name one seconds, speedup or throughput"),
        ("cores,time a,time b\n1,8,9\n", {}, "could each be the seconds"),
        ("1,8\n2,5\n", {}, "is no speedup"),
        ("cores,seconds\n1,8\n2.5,5\n", {}, "line 3.*2.5 is not a number of cores"),
        ("cores,seconds\n1,8\n2,0\n", {}, "line 3.*give a positive number"),
        ("cores,seconds\n1,8\n2,\n3,4\n", {}, "line 3.*an empty cell"),
        ("cores,seconds\n2,8\n", {}, "add another count"),
        ("cores,seconds\n1,8\n2,5\n", {"baseline": 4}, "choose from 1, 2"),
        ("cores,seconds\n1,8\n2,5\n", {"speedup_in": "time"}, "has no tolerance"),
        ("cores,seconds\n1,8\n2,5\n", {"speedup_in": "tiem"}, "did you mean"),
        (
            "cores,seconds\n1,8\n2,5\n",
            {"stop": {"tol": 1e-9, "updates": 5}},
            "change the tolerance",
        ),
    ],
)
def test_bad_input_is_named(saved, text, options, complaint):
    with pytest.raises(InputError, match=complaint):
        asyncsim.validate(LOCKED, measured=saved(text), **options)
