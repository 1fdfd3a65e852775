"""A log of jobs, as people write one."""

from datetime import datetime, timedelta, timezone

import numpy as np
import pandas as pd
import pytest

from asyncsim import InputError
from asyncsim.data.job_log import read_jobs

# Worker, start and end, in no order. Midnight and a month's end pass at 2 seconds.
JOBS = [(10, 3.5, 6), (2, 1.25, 2), (10, 0.5, 3), (2, 0, 1), (2, 2, 4.75)]
BEGAN = datetime(2024, 3, 31, 23, 59, 58)


def at(seconds):
    return BEGAN + timedelta(seconds=seconds)


def spelt(layout):
    return lambda seconds: at(seconds).strftime(layout)


def log(tmp_path, text):
    (path := tmp_path / "jobs.csv").write_text(text, encoding="utf-8")
    return path


def assert_whole(jobs):
    assert jobs.worker.tolist() == [0, 0, 0, 1, 1]
    assert jobs.duration.tolist() == [1, 0.75, 2.75, 2.5, 2.5]
    np.testing.assert_array_equal(jobs.gap, [np.nan, 0.25, 0, np.nan, 0.5])


SPELLINGS = [
    str,
    lambda t: f"{t:.2f}".replace(".", ","),
    lambda t: f"{1_711_929_598 + t:.2f}",
    lambda t: f"{t - 100:e}",
    lambda t: at(t).isoformat(),
    lambda t: at(t).isoformat() + "Z",
    lambda t: at(t).replace(tzinfo=timezone.max).astimezone(timezone(timedelta(hours=int(t) - 3))),
    lambda t: pd.Timedelta(days=1, seconds=t - 2),
    lambda t: f"00:{t:05.2f}",
    spelt("%Y-%m-%d %H:%M:%S,%f"),
    spelt("%Y/%m/%d %H:%M:%S.%f CEST"),
    spelt("%Y%m%dT%H%M%S.%fZ"),
    spelt("%d.%m.%Y %H:%M:%S,%f"),
    spelt("%d/%m/%y %H:%M:%S.%f"),
    spelt("%m/%d/%Y %I:%M:%S.%f %p"),
    spelt("%a %b %d %H:%M:%S.%f UTC %Y"),
    spelt("%A, %B %d, %Y %H:%M:%S.%f"),
    spelt("%d/%b/%Y:%H:%M:%S.%f -0700"),
]


@pytest.mark.parametrize("spell", SPELLINGS, ids=lambda spell: str(spell(0.5)))
@pytest.mark.parametrize("name", ["", "gpu"])
def test_each_spelling_of_the_times_gives_the_same_jobs(tmp_path, spell, name):
    rows = [f"{name}{worker};{spell(start)};{spell(end)}" for worker, start, end in JOBS]
    jobs = read_jobs(log(tmp_path, "\n".join(["Worker ID;startTime;finished_at", *rows])))
    assert (jobs.workers, jobs.notes) == ([f"{name}2", f"{name}10"], [])
    assert_whole(jobs)
    assert_whole(read_jobs(log(tmp_path, "\n".join(rows)), 1, 2, 3))


@pytest.mark.parametrize(
    "convert",
    [
        lambda t: t,
        lambda t: t.astype("Float64"),
        lambda t: t.map(lambda seconds: f"{seconds:.2f}".replace(".", ",")),
        lambda t: t.map(at),
        lambda t: t.map(at).dt.tz_localize("Europe/Berlin"),
        lambda t: pd.to_timedelta(t, unit="s"),
    ],
)
def test_a_frame_may_hold_numbers_dates_or_spans(convert):
    frame = pd.DataFrame(JOBS, columns=["who", "a", "b"]).set_index("who").apply(convert)
    assert_whole(read_jobs(frame, "who", "a", "b"))


@pytest.mark.parametrize("suffix", ["xlsx", "parquet"])
def test_dates_are_read_from_workbooks_and_parquet(tmp_path, suffix):
    frame = pd.DataFrame([(w, at(a), at(b)) for w, a, b in JOBS], columns=["rank", "begin", "end"])
    (frame.to_excel if suffix == "xlsx" else frame.to_parquet)(path := tmp_path / f"log.{suffix}")
    assert_whole(read_jobs(path))


@pytest.mark.parametrize(
    ("heading", "time", "unit", "is_noted"),
    [
        ("start,end", "1711929598.00000000{}", None, False),
        ("start,end", "2024-03-31T23:59:58.00000000{}Z", None, False),
        ("start_ns,end_ns", "171192959800000000{}", None, False),
        ("start (µs),end (µs)", "1711929598000000.00{}", None, False),
        ("start,end", "1711929598000.00000{}", "ms", False),
        ("start,end", "171192959800000000{}", None, True),
    ],
)
def test_a_nanosecond_is_kept_in_a_time_since_1970(tmp_path, heading, time, unit, is_noted):
    rows = [f"0,{time.format(start)},{time.format(end)}" for start, end in ((1, 4), (6, 7))]
    path = log(tmp_path, "\n".join([f"worker,{heading}", *rows]))
    frame = pd.read_csv(path, dtype=str if "." in time else None)
    for jobs in (read_jobs(path, unit=unit), read_jobs(frame, unit=unit)):
        assert (jobs.duration.tolist(), jobs.gap[1]) == ([3e-9, 1e-9], 2e-9)
        assert bool(jobs.notes) == is_noted


def test_the_order_of_day_and_month_does_not_matter_within_a_day(tmp_path):
    path = log(tmp_path, "worker,start,end\na,03/04/2024 10:00,03/04/2024 10:02")
    assert read_jobs(path).duration.tolist() == [120]


def test_a_worker_is_the_same_in_any_letter_case():
    jobs = read_jobs({"worker": ["Gpu", "GPU "], "start": [0, 2], "end": [1, 3]})
    assert (jobs.workers, jobs.gap[1]) == (["Gpu"], 1)


def test_what_may_be_a_spreadsheets_days_gets_a_note():
    table = {"worker": [0], "start": [45_365.25], "end": [45_365.5]}
    assert "set unit to d" in read_jobs(table).notes[0]
    assert read_jobs(table, unit="d").duration.tolist() == [6 * 3600]


def test_an_overlap_within_rounding_is_none():
    jobs = read_jobs({"worker": [0, 0], "start": [0, 0.3], "end": [0.1 + 0.2, 1]})
    assert jobs.gap[1] == 0


@pytest.mark.parametrize(
    ("rows", "message"),
    [
        ("a,0,1\n\nb,5,4", r"jobs.csv, line 4: the job ends at '4', before it starts at '5'"),
        ("a,2,4\nb,0,9\na,0,3", r"line 2: worker 'a' starts at '2', .* of line 4, ending at '3'"),
        ("a,0,1\na,0,1", r"line 3: .* overlaps its job of line 2"),
        ("a,0,1\na,2,", r"line 3, column 'end': the time is missing"),
        ("a,0,1\n,2,3", r"line 3, column 'worker': the worker is missing"),
        ("a,0,1\na,2,3\na,4,inf", r"line 4, column 'end': 'inf' is not finite"),
        ("a,0,1\na,2,3\na,4,soon", r"line 4, column 'end': 'soon' is not a number"),
        ("a,0,1\nb,2,2", r"line 3: every job of worker 'b' ends as it starts"),
        ("a,0,1\na,2,3\nTotal,2,4", r"line 4, .* 'Total' is no worker"),
        ("a,5e13,6e13", r"line 2, .* too large for seconds; set unit"),
        ('a,"1,000","2,500"', r"line 2: '1,000' could have decimals or thousands.*set decimal"),
        ("a,2024-03-01 10:00,5", r"line 2, column 'end': '5' is not the same kind of time"),
        ("a,2024-03-01 10:00,2024-02-30 11:00", r"line 2, column 'end': .* is no date"),
        ("a,2024-03-01 10:00,2024-03-01 10:61", r"line 2, column 'end': .* is not a date or"),
        ("a,2024-03-01 10:00Z,2024-03-01 11:00", r"line 2, column 'end': .* give each an offset"),
        ("a,2024-10-27 01:00 CEST,2024-10-27 04:00 CET", r"line 2, .* give each an offset"),
        ("a,2024-03-01 10:00:00,11:00:00", r"line 2, column 'end': .* give each its date"),
        ("a,03/04/2024 23:00,04/04/2024 01:00", r"line 2, .* may have its day or its month first"),
        ("a,23:59:59,00:00:01", r"line 2: .* If midnight passed"),
        ("a,10:00,10:05", r"line 2, column 'start': '10:00' is not a date or a time"),
    ],
)
def test_a_bad_row_is_named(tmp_path, rows, message):
    with pytest.raises(InputError, match=message):
        read_jobs(log(tmp_path, f"worker,start,end\n{rows}\n"))


@pytest.mark.parametrize(
    ("changes", "keys", "message"),
    [
        ({"end": [1, 1]}, {}, r"the log, row 2 \(index 1\): the job ends at '1'"),
        ({"end": [1, None]}, {}, r"column 'end', row 2 \(index 1\): the time is missing"),
        ({"worker": ["a", None]}, {}, r"column 'worker', row 2 .* is missing"),
        ({"end": [at(0), pd.NaT]}, {}, r"row 2 .* the time is missing"),
        ({"begin": [0, 0]}, {}, r"several columns .* set start to one of 'start', 'begin'"),
        ({}, {"end": "ennd"}, r"end = 'ennd': no such column; did you mean 'end'"),
        ({}, {"end": "start"}, r"columns 1, 2, 2; choose three"),
        ({}, {"unit": "msec"}, r"unit = 'msec': did you mean 'ms'"),
    ],
)
def test_a_bad_frame_or_argument_is_named(changes, keys, message):
    frame = pd.DataFrame({"worker": [0, 0], "start": [0, 2], "end": [1, 3]} | changes)
    with pytest.raises(InputError, match=message):
        read_jobs(frame, **keys)


def test_the_decimal_mark_settles_a_doubt(tmp_path):
    path = log(tmp_path, "worker;start;end\na;1,000;2,500\n")
    assert [read_jobs(path, decimal=mark).duration[0] for mark in ",."] == [1.5, 1500]
