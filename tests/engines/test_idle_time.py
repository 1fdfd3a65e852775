"""A real worker that waits for the others is idle, and no two of its spans overlap."""

from dataclasses import replace

import numpy as np
import pytest

import asyncsim
from asyncsim.engines.native.engine import events_from
from asyncsim.engines.native.loops import ROW
from asyncsim.timing.trace import STAGING, UPDATING, spans_of
from tests.engines.rig import probing
from tests.support.schedules import simulate

FIELDS = ["core", "since", "start", "computed", "time", "end"]


def recorded(stamps, stage_length=0, stage_work=()):
    rows = np.zeros(len(stamps), ROW)
    rows[FIELDS] = stamps
    result = simulate(len(stamps), machine={"cores": 2})
    events = events_from(rows, stage_length, np.array(stage_work), 1.0)
    return replace(result, trace=replace(result.trace, events=events))


def test_waiting_for_the_others_to_read_is_idle():
    rounds = [
        (core, 2 * k, 10 * k, 10 * k + work, 10 * k + 9, 10 * k + 10)
        for k in range(5)
        for core, work in enumerate([9, 1])
    ]
    assert asyncsim.audit(recorded(rounds)).idle_share == pytest.approx(8 / 20)


def test_a_stage_begins_when_the_last_write_ends_and_counts_only_its_work():
    stamps = [(0, 0, 2, 0, 3, 9), (1, 0, 2, 0, 4, 5), (0, 2, 13, 0, 14, 15), (1, 2, 14, 0, 15, 16)]
    spans = spans_of(recorded(stamps, 2, [2, 3]).trace)
    stages = spans[(spans["activity"] == STAGING) & (spans["core"] == 0)]
    assert stages[["start", "end"]].tolist() == [(0, 2), (9, 12)]


def test_a_simulated_stages_barrier_is_idle_like_any_other():
    machine = {"cores": 2, "compute": 1, "barrier": 3}
    result = simulate(40, machine=machine, load={"stage_length": 2, "stage_work": 2, "work": [1]})
    assert asyncsim.audit(result).idle_share == pytest.approx(3 / 5)


def test_real_workers_stamp_their_barriers_and_stages():
    scenario = probing(600, {"cores": 2, "sync": True}, {"trace": 600}, stage_length=20)
    trace = asyncsim.run(scenario, engine="native").trace
    spans, updates = spans_of(trace), trace.updates
    computed = spans[spans["activity"] == UPDATING]["end"].reshape(-1, 2)
    assert (computed.max(axis=1) <= updates["time"][::2]).all()
    stages = spans[(spans["activity"] == STAGING) & (spans["core"] == 0)]
    assert len(stages) == 30
    assert (stages["start"][1:] >= updates["end"].reshape(30, 20).max(axis=1)[:-1]).all()
    assert (stages["end"] < updates["start"].reshape(30, 20).min(axis=1)).all()
