from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy.io import savemat

from asyncsim.data import read_delays, read_durations
from asyncsim.errors import InputError
from asyncsim.timing.specs.delays import Delays
from asyncsim.timing.specs.laws import Empirical


@pytest.mark.parametrize(
    "text",
    [
        "0\n3\n12\n",
        "0.0e+00\r\n3.0e+00\r\n\r\n1.2e+01\r\n",
        "Trace of run 7\n\ndelay in updates\n0\n3\n12\n",
        'Trace\n""\ndelay\n0\n3\n12\n',
        ",lag\n0,0\n1,3\n2,12\n",
        "time;Staleness;host\n0,5;0;a\n0,75;3;b\n1;12;a\n",
    ],
)
def test_spellings_of_a_trace(write, text):
    delays = read_delays(write(text))
    assert (delays.tolist(), delays.dtype) == ([0, 3, 12], np.int64)


def test_choosing_a_column(write, tmp_path):
    path = write("core;Seconds\n0;0,5\n1;2,25\n")
    assert (
        read_durations(path, "seconds").tolist() == read_durations(path, 2).tolist() == [0.5, 2.25]
    )
    with pytest.raises(InputError, match="set column to one of 'core', 'Seconds'"):
        read_durations(path)
    np.save(tmp_path / "d.npy", [[1, 2], [3, 4]])
    assert read_durations(tmp_path / "d.npy", 2).tolist() == [2, 4]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("delay\n1\n-1\n", "line 3: -1 is not a delay"),
        ("1\n2.5\n", "line 2: 2.5 is not a delay"),
        ("1\n1e30\n", "line 2: 1e+30 is not a delay"),
        ("nan\n1\n2\n", "line 1: 'nan', a missing value"),
        ("1x\n1\n2\n", "line 1: '1x' is not a number"),
        ('delay\n""\n1\n2\n', "line 2: an empty cell"),
        ("delay\nabout 3\n1\n2\n", "line 2: 'about 3' is not a number"),
        ("0,5\n1,5\n", "one number a line, with a decimal point"),
        ("delay\n", "no row of numbers"),
    ],
)
def test_a_bad_trace_is_named(write, text, message):
    with pytest.raises(InputError) as caught:
        read_delays(write(text))
    assert message in str(caught.value)


def test_measured_traces_agree_with_numpy(shared_data):
    paths = sorted((shared_data / "delays").glob("*.csv"))
    assert paths
    for path in paths:
        assert np.array_equal(read_delays(path), np.loadtxt(path))


LOG = pd.DataFrame({"host": list("aba"), "lag": [0, 2, 1], "seconds": [0.12, 0.15, 0.11]})


@pytest.mark.parametrize("kind", ["csv", "xlsx", "parquet"])
@pytest.mark.parametrize(("lag", "seconds"), [("lag", "Seconds"), (2, -1), ("2", "-1")])
def test_any_column_of_a_log_gives_delays_or_durations(store, kind, lag, seconds):
    path = store(LOG, kind)
    assert Delays(law="trace", file=path, column=lag).sample(None, 0, 3).tolist() == [0, 2, 1]
    assert Empirical(file=path, column=seconds) == Empirical(values=[0.12, 0.15, 0.11])


def test_a_log_without_names_or_in_arrays(write, tmp_path):
    delays = Delays(law="trace", file=write("0,0,0\n1,0,1\n2,1,0\n0,2,1\n"), column=2)
    assert delays.sample(None, 0, 4).tolist() == [0, 0, 1, 2]
    assert read_delays(write("a 12:00:01 3\nb 12:00:02 4\n", "log"), 3).tolist() == [3, 4]
    arrays = {"delay": [1, 2], "other": [3, 4], "log": [[5, 6], [7, 8]]}
    np.savez(tmp_path / "d.npz", **arrays)
    savemat(tmp_path / "d.mat", arrays)
    for path in (tmp_path / "d.npz", tmp_path / "d.mat"):
        found = [read_delays(path, column).tolist() for column in (None, "other", 2)]
        assert found == [[1, 2], [3, 4], [6, 8]]
    np.save(tmp_path / "d.npy", [1, 2])
    with pytest.raises(InputError, match="count columns from 1 to 1"):
        read_delays(tmp_path / "d.npy", 2)


def test_durations(write, store):
    spans = pd.DataFrame({"took": pd.to_timedelta([120, 1500], "ms")})
    assert Empirical(file=store(spans, "parquet")).values == (0.12, 1.5)
    with pytest.raises(InputError, match="line 3: 0 is not a duration"):
        Empirical(file=write("seconds\n0.5\n0\n"))


def test_a_trace_takes_a_sheet_and_notes_those_left_unread(tmp_path, write):
    path = tmp_path / "log.xlsx"
    with pd.ExcelWriter(path) as book:
        pd.DataFrame({"lag": [1, 2]}).to_excel(book, sheet_name="warm-up", index=False)
        pd.DataFrame({"lag": [3, 4]}).to_excel(book, sheet_name="run", index=False)
    for law in (partial(Delays, law="empirical", file=path), partial(Empirical, file=path)):
        assert "set sheet" in law().notes[0]
        assert law(sheet="run").notes == ()
    assert Delays(law="trace", file=path, sheet="run").bound == 4
    assert Empirical(file=path, sheet=2).values == (3, 4)
    with pytest.raises(InputError, match="only a workbook has sheets"):
        Empirical(file=write("1\n"), sheet=1)


def test_a_trace_takes_a_header_and_a_decimal_mark(write):
    assert Empirical(file=write("2024\n1\n2\n"), header=True).values == (1, 2)
    doubtful = write("core;seconds\n0;1,250\n1;2,500\n")
    with pytest.raises(InputError, match="set decimal"):
        Empirical(file=doubtful, column=2)
    assert Empirical(file=doubtful, column=2, decimal=",").values == (1.25, 2.5)


def test_a_histogram_is_not_taken_for_a_trace(write):
    path = write("staleness,count\n0,3\n1,90\n2,7\n")
    with pytest.raises(InputError, match="a histogram"):
        read_delays(path)
    assert read_delays(path, "staleness").tolist() == [0, 1, 2]


def test_column_needs_a_file():
    with pytest.raises(InputError, match="only a file has columns"):
        Delays(law="trace", values=[1], column=1)
    with pytest.raises(InputError, match="file: missing"):
        Empirical(values=[1], column=1)


def test_values_replace_the_file_of_a_saved_model(write, tmp_path):
    Delays(law="trace", file=write("a,b\n1,2\n"), column="b").save(tmp_path / "m.toml")
    assert Delays(model=tmp_path / "m.toml").bound == 2
    assert Delays(model=tmp_path / "m.toml", values=[7]).bound == 7


@pytest.mark.parametrize(
    ("keys", "note"),
    [
        ({"law": "constant", "value": 9, "max": 4}, "cuts every delay to 4"),
        ({"law": "worst-case", "max": 4, "scale_by_block": [1, 3]}, "cuts every delay to 4"),
        ({"law": "uniform", "max": 4, "scale_by_choice": [1, 3]}, "cuts the scaled delays"),
        ({"law": "constant", "value": 2, "per_block": True}, "per_block has no effect"),
        ({"law": "worst-case", "max": 4}, None),
        ({"law": "poisson", "mean": 3, "max": 9, "per_block": True}, None),
    ],
)
def test_a_key_without_effect_is_noted(keys, note):
    assert [note in text for text in Delays(**keys).notes] == [True] * bool(note)


def test_values_beside_a_file_are_noted(write):
    path = write("1\n2\n")
    assert "values is not used" in Delays(law="trace", file=path, values=[5]).notes[0]
    assert "not from values" in Empirical(file=path, values=[5]).notes[0]
