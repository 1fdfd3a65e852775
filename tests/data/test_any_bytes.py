"""Any bytes give a sound result or a one-line InputError, and what is written is read back."""

import csv
import gzip
from io import BytesIO, StringIO

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings, strategies as st
from scipy import sparse

from asyncsim.data import DataSource, read_delays, read_toml
from asyncsim.errors import InputError

seeded = settings(
    max_examples=80,
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)


def saved(save, *arrays):
    file = BytesIO()
    save(file, *arrays)
    return file.getvalue()


SAMPLES = {
    "d.csv": b'Title\na;"b";y\n1,5;2;yes\n3;4;no\n',
    "d.txt": b"# a b y\n1 2.5 0\n3 4 1\n",
    "d.svm": b"+1 qid:1 1:0.5 3:2 # note\n-1 2:1\n",
    "d.vw": b"1 2 'tag|f:2 1:0.5 a |g b:1\n-1 | 2:1\n",
    "d.gz": gzip.compress(b"1 1:2\n", mtime=0),
    "d.mtx": b"%%MatrixMarket matrix coordinate real symmetric\n2 2 2\n1 1 0.5\n2 1 3\n",
    "dense.mtx": b"%%MatrixMarket matrix array real general\n1 2\n1\n2\n",
    "d.npy": saved(np.save, np.eye(2)),
    "d.npz": saved(np.savez, np.eye(2), np.ones(2)),
    "sparse.npz": saved(sparse.save_npz, sparse.csr_array(np.eye(2))),
    "delays.csv": b"delay\n0\n3\n",
    "s.toml": b'seed = 0\n[problem]\ndata = "d.csv"\nlam = [0.5]\n',
}
TOKENS = [*'\n\r\t ,;:"#%.-+e019=[', '""', "nan", "1e999", "9" * 30, "é", "\ufeff", "\x1c", "²"]
PIECES = st.sampled_from([token.encode() for token in TOKENS]) | st.binary(max_size=3)


@st.composite
def spoilt(draw, content):
    for _ in range(draw(st.integers(1, 4))):
        start = draw(st.integers(0, len(content)))
        piece = draw(PIECES)
        end = start + draw(st.sampled_from([0, len(piece), 5]))
        content = content[:start] + piece + content[end:]
    return content


def check(path):
    if path.name == "s.toml":
        assert isinstance(read_toml(path), dict)
    elif path.name == "delays.csv":
        assert read_delays(path).min() >= 0
    else:
        alone = path.suffix in (".mtx", ".npy") or path.name == "sparse.npz"
        dataset = DataSource(data=path, target=-1 if alone else None).read(labels=False)
        entries = dataset.matrix.data if sparse.issparse(dataset.matrix) else dataset.matrix
        assert dataset.matrix.shape[:1] == dataset.target.shape
        assert np.isfinite(entries).all()
        assert np.isfinite(dataset.target).all()


@pytest.mark.parametrize("name", SAMPLES)
def test_the_samples_are_sound(write, name):
    check(write(SAMPLES[name], name))


@pytest.mark.parametrize("name", SAMPLES)
@seeded
@given(data=st.data())
def test_any_bytes(write, name, data):
    content = data.draw(spoilt(SAMPLES[name]) | st.binary() | st.lists(PIECES).map(b"".join))
    try:
        check(write(content, name))
    except InputError as error:
        assert name in str(error)
        assert len(str(error).splitlines()) == 1


NUMBERS = st.floats(allow_nan=False, allow_infinity=False)


@seeded
@given(
    rows=st.lists(st.tuples(NUMBERS, NUMBERS, NUMBERS), min_size=1, max_size=5),
    delimiter=st.sampled_from(",;\t| "),
    decimal=st.sampled_from(".,"),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    encoding=st.sampled_from(["utf-8-sig", "utf-16", "cp1252"]),
    header=st.booleans(),
)
def test_a_written_table_is_read_back(
    write, load, rows, delimiter, decimal, quoting, encoding, header
):
    text = StringIO()
    cells = [[f"{x:.17e}".replace(".", decimal) for x in row] for row in rows]
    csv.writer(text, delimiter=delimiter, quoting=quoting).writerows([list("aéy")] * header + cells)
    told = {"decimal": ","} if (delimiter, decimal) == (" ", ",") else {}
    result = load(write(text.getvalue().encode(encoding)), **told)
    assert result == ([list(row[:2]) for row in rows], [row[2] for row in rows])
