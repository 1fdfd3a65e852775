import os
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn import datasets

import asyncsim.data.source
from asyncsim.data import BUNDLED, DataSource, files
from asyncsim.errors import InputError
from asyncsim.foundations.spec import relative_to


@pytest.mark.parametrize("name", BUNDLED)
def test_bundled_data_is_scikit_learns(name):
    matrix, target = getattr(datasets, f"load_{name.replace('-', '_')}")(return_X_y=True)
    dataset = DataSource(data=name.upper()).read(labels=False)
    np.testing.assert_allclose(dataset.matrix, matrix, rtol=0, atol=1e-14)
    assert np.array_equal(dataset.target, target)
    assert BUNDLED[name].startswith("{:,} x {}".format(*matrix.shape))


def test_bundled_data_survives_a_move_of_scikit_learns_files(monkeypatch):
    monkeypatch.setattr(asyncsim.data.source, "find_spec", lambda name: None)
    assert DataSource(data="iris").read(labels=False).matrix.shape == (150, 4)


def test_small_dense_data_imports_no_heavy_library(write):
    script = (
        "import sys; from asyncsim.data import DataSource\n"
        "for data in ('diabetes', sys.argv[1]): DataSource(data=data).read(labels=False)\n"
        "print({'pandas', 'scipy.sparse', 'sklearn'} & set(sys.modules))"
    )
    output = subprocess.check_output([sys.executable, "-c", script, write("1,2\n")], text=True)
    assert output.strip() == "set()"


@pytest.mark.parametrize(
    ("data", "keys", "message"),
    [
        (None, {}, "data: missing"),
        ("diabetis", {}, "did you mean the data set 'diabetes'?"),
        ("iris", {"target": 1}, "target = 1: bundled data has no use for it"),
        ("iris", {"positive": []}, "at least one label"),
        ("d.csv", {"format": "cvs"}, "did you mean 'csv'?"),
        ("d.csv", {"delimiter": ";;"}, "one separating character"),
        ("d.csv", {"index_base": 2}, "index_base = 2"),
        ("d.csv", {"features": 10**12}, "features = 1000000000000"),
        ("d.csv", {"target": 1.5}, "a column's name or number"),
    ],
)
def test_bad_keys(refusal, data, keys, message):
    assert message in refusal(data, **keys)


def test_a_dump_names_the_same_data_from_any_folder(write, tmp_path):
    write("x,y\n1,2\n")
    with relative_to(tmp_path):
        source = DataSource(data="d.csv", target="x", positive=range(1, 2))
    assert DataSource(**source.model_dump(mode="json")) == source
    assert source.files() == [tmp_path / "d.csv"]


def test_arrays_dump_as_a_description_that_opens_but_cannot_be_read():
    source = DataSource(data=(np.eye(2), [0, 1]))
    assert source.replace(positive=[0]).data is source.data
    dump = source.model_dump(mode="json")
    assert dump["data"].startswith("<arrays 2 x 2, hash ")
    with pytest.raises(InputError, match="arrays are not saved"):
        DataSource(**dump).read(labels=False)


def test_fingerprints_follow_contents_and_options_but_not_place(write):
    path = write("1,2\n")
    before, times = DataSource(data=path).fingerprint(), path.stat()
    assert DataSource(data=write("1,2\n", "other.csv")).fingerprint() == before
    assert DataSource(data=path, target=1).fingerprint() != before
    write("1,3\n")
    os.utime(path, ns=(times.st_atime_ns, times.st_mtime_ns))
    assert DataSource(data=path).fingerprint() != before


def test_a_settled_file_is_hashed_once(write, monkeypatch):
    source = DataSource(data=write("1,2\n"))
    later = time.time_ns() + 10**10
    monkeypatch.setattr(files.time, "time_ns", lambda: later)
    misses = files._hash.cache_info().misses
    assert source.fingerprint() == source.fingerprint()
    assert files._hash.cache_info().misses == misses + 1


def test_fingerprints_of_arrays():
    def fingerprints():
        eye, words = np.eye(2), np.array(["no", "yes"], dtype=object)
        variants = [
            (eye, [0, 1]),
            (eye, [1, 0]),
            (eye, words),
            (2 * eye, [0, 1]),
            (sparse.csr_array(eye), [0, 1]),
            (sparse.csr_array(eye[::-1]), [0, 1]),
            pd.DataFrame({"u": [1, 2], "v": words}),
            pd.DataFrame({"v": [1, 2], "u": words}),
        ]
        return [DataSource(data=data).fingerprint() for data in variants]

    assert fingerprints() == fingerprints()
    assert len(set(fingerprints())) == 8
