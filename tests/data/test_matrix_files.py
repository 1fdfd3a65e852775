from io import BytesIO

import numpy as np
import pytest
from scipy import io, sparse

from asyncsim.data import DataSource
from asyncsim.foundations.spec import relative_to

A = np.array([[1, 0, 2], [0, 0, -3], [4, 5, 0], [0, 0, 0]])
b = np.array([1, 2, 3, 4])
CLEAN = A.tolist(), b.tolist()
BANNER = "%%MatrixMarket matrix coordinate real general\n"


def test_npy_with_a_second_file_or_a_column(tmp_path, write, load, refusal):
    path = tmp_path / "A.npy"
    np.save(path, np.asfortranarray(A, dtype=">f4"))
    np.save(tmp_path / "b.npy", b[:, None])
    write("b\n1\n2\n3\n4\n", "b.txt")
    with relative_to(tmp_path):
        assert load("A.npy", target="b.npy") == load("A.npy", target="b.txt") == CLEAN
        assert DataSource(data="A.npy", target="b.txt").files() == [path, tmp_path / "b.txt"]
    assert load(path, target=-1) == (A[:, :2].tolist(), A[:, 2].tolist())
    assert "set target to a second file" in refusal(path)
    assert "3 values for 4 rows; transpose" in refusal(path, target=write("1\n2\n3\n"))


@pytest.mark.parametrize("names", [("X", "y"), ("A", "b"), ("inputs", "prices")])
def test_npz_arrays_are_found_by_name_or_shape(tmp_path, load, names):
    np.savez_compressed(tmp_path / "d.npz", **dict(zip(names, (A, b), strict=True)))
    assert load(tmp_path / "d.npz") == CLEAN


def test_npz_with_two_candidates(tmp_path, load, refusal):
    np.savez(tmp_path / "d.npz", X=A, price=b, weight=-b)
    assert "set target to one" in refusal(tmp_path / "d.npz")
    assert load(tmp_path / "d.npz", target="price") == CLEAN


@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "bsr", "dia"])
def test_sparse_npz(tmp_path, load, layout):
    sparse.save_npz(tmp_path / "A.npz", sparse.csr_array(A).asformat(layout))
    np.save(tmp_path / "b.npy", b)
    assert load(tmp_path / "A.npz", target=str(tmp_path / "b.npy")) == CLEAN
    assert load(tmp_path / "A.npz", target=1) == (A[:, 1:].tolist(), A[:, 0].tolist())


@pytest.mark.parametrize(
    ("shape", "index", "message"), [((1, 2), 7, "damaged"), ((1, 10**12), 1, "the limit is")]
)
def test_sparse_npz_is_not_trusted(tmp_path, refusal, shape, index, message):
    path = tmp_path / "A.npz"
    np.savez(path, format="csr", shape=shape, data=[1.0], indices=[index], indptr=[0, 1])
    assert message in refusal(path, target=1)


class Unpickled:
    def __reduce__(self):
        return pytest.fail, ("the file was unpickled",)


def test_nothing_is_unpickled(tmp_path, refusal):
    objects = np.array([[Unpickled()]])
    np.save(tmp_path / "d.npy", objects)
    np.savez(tmp_path / "d.npz", X=objects, y=[1])
    assert "never opened" in refusal(tmp_path / "d.npy", target=1)
    assert "never opened" in refusal(tmp_path / "d.npz")


def test_a_header_cannot_claim_all_memory(write, refusal):
    header = BytesIO()
    claim = {"descr": "<f8", "fortran_order": False, "shape": (10**8, 10**8)}
    np.lib.format.write_array_header_1_0(header, claim)
    assert "GiB" in refusal(write(header.getvalue(), "d.npy"), target=1)


@pytest.mark.parametrize("form", [np.array, sparse.coo_array])
@pytest.mark.parametrize(
    ("matrix", "symmetry"),
    [(A / 2, "general"), (A.T @ A, "symmetric"), (A[:3] - A[:3].T, "skew-symmetric")],
)
def test_what_scipy_writes_as_matrix_market(tmp_path, load, form, matrix, symmetry):
    target = b[: len(matrix)]
    io.mmwrite(tmp_path / "A.mtx", form(matrix), symmetry=symmetry)
    io.mmwrite(tmp_path / "b.mtx", form(target[:, None]))
    assert load(tmp_path / "A.mtx", target=tmp_path / "b.mtx") == (matrix.tolist(), target.tolist())


def test_matrix_market_patterns_and_repeats(write, load):
    text = BANNER.replace("real", "pattern") + "% note\n\n2 2 3\n1 1\n2 2\n1 1\n"
    assert load(write(text, "A"), format="mtx", target=2) == ([[2], [0]], [0, 1])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (BANNER + "2 2 1\n1 1 1,5\n", "line 3: '1,5' is not a plain number"),
        (BANNER + "2 2 1\n1 1 nan\n", "line 3: 'nan', a missing value"),
        (BANNER + "2 2 1\n0 1 1\n", "line 3: (0, 1) is outside the 2 x 2 matrix"),
        (BANNER + "2 2 1\n1 1\n", "line 3: '1 1' is not an entry"),
        (BANNER + "2 2 2\n1 1 1\n", "line 2: 2 entries are announced and 1 follow"),
        (BANNER + "2 1000000000000 0\n", "line 2: 1,000,000,000,000 features"),
        (BANNER.replace("real", "complex"), "does not announce a real matrix"),
        (BANNER.replace("general", "symmetric") + "2 2 2\n1 2 1\n2 1 1\n", "both triangles"),
    ],
)
def test_bad_matrix_market(write, refusal, text, message):
    assert message in refusal(write(text, "A.mtx"), target=1)
