import numpy as np
import pytest
from scipy import sparse
from sklearn.datasets import dump_svmlight_file, load_svmlight_file

from asyncsim.data import DataSource
from asyncsim.foundations import limits


def test_comments_queries_empty_rows_and_any_order(write, load):
    text = "# made today\n+1 qid:7 3:2 1:.5 # first\n\n-1\n2.5\t2:-1e1 \n"
    assert load(write(text, "train")) == ([[0.5, 0, 2], [0, 0, 0], [0, -10, 0]], [1, -1, 2.5])


def test_index_base_and_feature_count(write, load, refusal):
    path = write("1 1:5\n", "d.svm")
    assert load(path)[0] == [[5]]
    assert load(path, index_base=0)[0] == [[0, 5]]
    assert load(path, features=3)[0] == [[5, 0, 0]]
    path = write("1 2:5\n1 0:4\n", "d.svm")
    assert load(path)[0] == [[0, 0, 5], [4, 0, 0]]
    assert "line 2: feature index 0, though index_base = 1" in refusal(path, index_base=1)
    assert "line 1: feature index 2 is beyond features = 2" in refusal(path, features=2)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("1 1000000000000:1", "index 1000000000000 is beyond the limit"),
        ("1 2:nan", "feature 2: 'nan', a missing value"),
        ("1 2:-inf", "'-inf' is not finite"),
        ("1 2:0,5", "'0,5' has a comma"),
        ("1 2: 3:1", "'2:' is not index:value"),
        ("1 -2:1", "'-2:1' is not index:value"),
        ("1 2:1 3:1 2:4", "feature 2 is given twice"),
        ("1,2 2:1", "'1,2' is not a label"),
        ("2:1 3:1", "'2:1' is not a label"),
        ("nan 2:1", "a missing value"),
    ],
)
def test_a_bad_line_is_named(write, refusal, line, message):
    complaint = refusal(write(f"1 1:1\n\n{line}\n1 1:1\n", "d.txt"))
    assert "d.txt, line 3" in complaint
    assert message in complaint


def test_an_index_whose_vectors_would_not_fit(write, refusal, monkeypatch):
    monkeypatch.setattr(limits, "memory", lambda: 2**30)
    assert "line 2: 2 x 400,000,000 needs" in refusal(write("1 1:1\n1 400000000:1\n", "d"))


@pytest.mark.parametrize("zero_based", [True, False])
def test_what_scikit_learn_writes(tmp_path, load, zero_based):
    rng = np.random.default_rng(0)
    matrix = rng.integers(-9, 9, (2_500, 6)) / 8 * (rng.random((2_500, 6)) < 0.3)
    target = rng.integers(0, 5, 2_500)
    dump_svmlight_file(matrix, target, str(tmp_path / "d"), zero_based=zero_based, comment="a:b")
    assert load(tmp_path / "d") == (matrix.tolist(), target.tolist())


@pytest.mark.parametrize(
    ("name", "shape"),
    [
        ("heart_scale", (270, 13)),
        ("a1a", (1605, 119)),
        ("mushrooms", (8124, 112)),
        pytest.param("news20.bz2", (15935, 62061), marks=pytest.mark.full),
    ],
)
def test_public_files_agree_with_scikit_learn(shared_data, name, shape):
    matrix, target = load_svmlight_file(str(shared_data / name))
    dataset = DataSource(data=shared_data / name).read(labels=False)
    assert isinstance(dataset.matrix, sparse.csr_array)
    assert dataset.matrix.shape == shape
    assert (dataset.matrix != matrix).nnz == 0
    assert np.array_equal(dataset.target, target)


@pytest.mark.parametrize("colon", [": ", ":  ", " : ", ":\t"])
def test_blanks_beside_a_colon(write, load, colon):
    text = f"1 1:1.00 3{colon}.50\n-1 qid: 4 2{colon}.25 3:1.00\n"
    assert load(write(text, "d")) == ([[1, 0, 0.5], [0, 0.25, 1]], [1, -1])
