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


RATES = "ops_s, updates_sec, Samples-Sec, ops/ms, updates per min, opsPerSec, QPS, GFLOPS, it s⁻¹"
TIMES = "train_s, 100 epochs (s), time_100_epochs_s, s/update, ns_per_op, loss_s, epochs in s, ms"


@pytest.mark.parametrize(
    ("names", "values", "quantity"),
    [
        (RATES, [2, 7], "throughput"),
        (TIMES, [7, 2], "seconds"),
        ("times faster", [1, 3], "speedup"),
    ],
)
def test_a_columns_name_tells_a_rate_from_a_time(names, values, quantity):
    read = {n: read_speedups({"Thread(s)": [1, 4], n: values}).quantity for n in names.split(", ")}
    assert read == dict.fromkeys(read, quantity)


def test_a_rate_gives_its_speedup_and_a_doubtful_name_gets_a_note():
    found = asyncsim.validate(LOCKED, measured={"threads": [1, 2, 4], "ops_s": [100, 190, 350]})
    assert found.rows[-1].measured_speedup == pytest.approx(3.5)
    assert "'ops_s' was read as throughput" in found.notes[0]
    for plain in ("time_s", "wall_s", "solve_ms", "train seconds"):
        assert read_speedups({"cores": [1, 2], plain: [1, 2], "qps": [1, 1]}).notes == []


@pytest.mark.parametrize(
    "foot",
    [
        ",7,6.4",
        ",2.33,2.13",
        ",7,2.1333333",
        ",,6.4",
        ",7,",
        ",Total,6.4",
        "Sum,7,6.5",
        ",7,6.4\n,2.3,2.1",
        ",Mean:,2.1\n,median,1.9",
    ],
)
def test_totals_and_means_at_the_foot_are_left_out(saved, foot):
    found = read_speedups(saved(f"host,cores,speedup\na,1,1\na,2,1.9\na,4,3.5\n{foot}\n"))
    assert list(found.repeats) == [1, 2, 4]
    assert ["line 5: totals or means" in note for note in found.notes] == [True]


def test_a_frames_total_is_left_out():
    frame = pd.DataFrame({"cores": [1, 2, 4], "time 1": [8, 5, 3], "time 2": [9, None, 3]})
    frame.loc["Total"] = frame.sum()
    assert list(read_speedups(frame).repeats) == [1, 2, 4]


@pytest.mark.parametrize(
    ("speedups", "is_noted"),
    [
        ({1: 1, 2: 1.9, 3: 2.9}, True),
        ({2: 2, 4: 4, 6: 6, 12: 12}, True),
        ({1: 1, 2: 1.9, 4: 3.5, 7: 6.45}, True),
        ({1: 1, 2: 1.9, 8: 4.6, 4: 2.5}, True),
        ({1: 1, 2: 1.9, 4: 3.5, 7: 6}, False),
        ({1: 1, 2: 1.9, 3: 2.8}, False),
    ],
)
def test_a_last_row_that_may_be_a_measurement_is_kept(speedups, is_noted):
    found = read_speedups({"cores": list(speedups), "speedup": list(speedups.values())})
    assert (list(found.repeats), bool(found.notes)) == (sorted(speedups), is_noted)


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
        ("cores,img_sec\n1,5\n2,8\n", {}, "'img_sec' makes 2 cores slower than 1; name it"),
        ("cores,epochs_s\n1,8\n2,5\n", {}, "read as throughput"),
        ("cores,CPU time\n1,8\n2,9\n", {}, "the time on the wall"),
        ("cores,ops/s/core\n1,8\n2,7\n", {}, "all the cores together"),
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
