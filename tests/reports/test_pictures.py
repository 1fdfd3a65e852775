"""Timelines, Chrome traces and the command that makes them."""

import json
from itertools import pairwise

import pytest
from matplotlib.figure import Figure

import asyncsim
from asyncsim.reports.plots.runs import plot_timeline
from tests.support.schedules import simulate

LOCKED = {"cores": 2, "compute": 2e-6, "lock": "global"}


def bars(collection):
    extents = [path.get_extents() for path in collection.get_paths()]
    return [(round(box.intervaly.mean()), round(box.x0, 6), round(box.x1, 6)) for box in extents]


def slices(result, folder):
    asyncsim.save_chrome_trace(result, folder / "trace.json")
    events = json.loads((folder / "trace.json").read_text())["traceEvents"]
    names = {e["tid"]: e["args"]["name"] for e in events if e["name"] == "thread_name"}
    return [(names[e["tid"]], e["name"], e["ts"], e["dur"]) for e in events if e["ph"] == "X"]


def test_a_timeline_has_a_bar_for_each_update_and_wait():
    ax = plot_timeline(simulate(3, machine=LOCKED), Figure().subplots())
    assert bars(ax.collections[0]) == [(0, 0, 2), (1, 2, 4), (0, 4, 6)]
    (waits,), labels = ax.get_legend_handles_labels()
    assert (bars(waits), labels) == ([(1, 0, 2), (0, 2, 4)], ["lock wait"])
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("time (µs)", "core")


def test_a_timeline_shows_the_window_that_is_asked_for():
    result = simulate(100, machine={"compute": 1})
    ax = plot_timeline(result, Figure().subplots(), start=50, end=52)
    assert bars(ax.collections[0]) == [(0, 50, 51), (0, 51, 52)]
    with pytest.raises(asyncsim.InputError, match="start = 100"):
        plot_timeline(result, start=100)


def test_a_chrome_trace_has_a_track_for_each_core_in_microseconds(tmp_path):
    assert sorted(slices(simulate(2, machine=LOCKED), tmp_path)) == [
        ("core 0", "update", 0, 2),
        ("core 1", "lock wait", 0, 2),
        ("core 1", "update", 2, 2),
    ]


@pytest.mark.parametrize(
    "tables",
    [
        {"machine": {"model": "laptop", "lock": "readers-writer"}},
        {"machine": {"cores": 3, "failures": [{"core": 0, "at": 1e-7, "rejoin": 1.5e-7}]}},
        {"machine": {"cores": 3}, "load": {"stage_length": 20, "stage_work": 100}},
        {"delays": {"law": "poisson", "mean": 4}},
    ],
)
def test_slices_on_a_track_never_overlap(tables, tmp_path):
    ordered = sorted(
        (t, start, length) for t, _, start, length in slices(simulate(500, **tables), tmp_path)
    )
    assert len(ordered) >= 500
    for (track, start, length), (next_track, following, _) in pairwise(ordered):
        if track == next_track:
            assert start + length <= following
            assert int(1e3 * start) + int(1e3 * length) <= int(1e3 * following)


def test_the_command_audits_a_saved_run_as_it_does_the_scenario(cli, tmp_path):
    scenario = ["unequal-owners", "--set", "seed=1"]
    scenario += ["--set", "machine.speeds=[1, 1, 1, 1, 1, 1, 1, 0.25]"]
    cli("run", *scenario, "--out", tmp_path / "run")
    saved = cli("audit", tmp_path / "run", "--json").json()
    assert saved == cli("audit", *scenario, "--json").json()
    assert (saved["uniform"], saved["independent"]) == (False, False)
    assert len({finding["paper"] for finding in saved["findings"]}) == 5
    assert cli("audit", tmp_path / "run", "--set", "seed=1").status == 2


def test_the_command_writes_files_and_keeps_those_that_exist(cli, tmp_path):
    files = ["--chrome", tmp_path / "t.json", "--timeline", tmp_path / "t.png"]
    outcome = cli("audit", "diabetes-lasso", "--set", "record.trace=0", *files)
    assert outcome.status == 0
    assert "there is no delay" in outcome.out
    assert (tmp_path / "t.png").read_bytes().startswith(b"\x89PNG")
    assert json.loads((tmp_path / "t.json").read_text())["traceEvents"]
    assert "--overwrite" in cli("audit", "diabetes-lasso", *files).err
    assert cli("audit", "diabetes-lasso", "--timeline", tmp_path / "t.doc").status == 2
    assert cli("audit", tmp_path).status == 2
