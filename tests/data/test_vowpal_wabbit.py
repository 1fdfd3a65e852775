import numpy as np
import pytest
from sklearn.datasets import load_svmlight_file

from asyncsim.data import DataSource

NUMBERED = "1 |f 1:0.5 3:1\n-1 |f 2:0.25\n1 |f 1:2 2:1\n-1 |f 3:4\n"


@pytest.mark.parametrize("name", ["d.dat", "d", "d.vw", "d.svm", "d.csv"])
@pytest.mark.parametrize("bar", [" |f ", " | ", "|f ", " 'tag |f ", " 1 tag|f ", " 1.0 0 'a|f "])
def test_numbered_features_keep_their_numbers(write, load, name, bar):
    matrix = [[0.5, 0, 1], [0, 0.25, 0], [2, 1, 0], [0, 0, 4]]
    path = write(NUMBERED.replace(" |f ", bar), name)
    assert load(path, labels=True) == (matrix, [1, -1, 1, -1])
    assert load(path, features=4)[0] == [[*row, 0] for row in matrix]


def test_names_namespaces_scales_and_repeats(write, load, refusal):
    path = write("1 |u age:3 tall |v:2 age: .5\n# later\n0 |u tall tall colour:red | 7\n", "d.vw")
    assert load(path) == ([[3, 1, 1, 0, 0], [0, 2, 0, 1, 1]], [1, 0])
    assert "named features" in refusal(path, features=9)


@pytest.mark.parametrize("bar", [" | ", " |words "])
def test_names_without_values(write, load, bar):
    assert load(write(f"1{bar}a b\n0{bar}b\n", "d")) == ([[1, 1], [0, 1]], [1, 0])


@pytest.mark.parametrize("name", ["d", "d.vw"])
@pytest.mark.parametrize(
    ("text", "matrix"),
    [
        ("1 | :0.5 :0 :3\n0 |\t:1\t:2\n", [[0.5, 0, 3], [1, 2, 0]]),
        ("1 | :0.5\n0 | :-1e1\n", [[0.5], [-10]]),
        ("1 |f :1 :2\n0 |f 1:3\n", [[1, 2], [0, 3]]),
        ("1 |u:2 :1 a:5 :2 |v :3\n0 |v :4 :red\n", [[2, 10, 4, 3, 0], [0, 0, 0, 4, 1]]),
    ],
)
def test_values_without_names_are_numbered_by_position(write, load, name, text, matrix):
    assert load(write(text, name)) == (matrix, [1, 0])


def test_text_between_bars_is_not_a_namespace(write, load):
    path = write("1|12:30|so so\n2|12:45|good\n3|13:00|so so\n", "d")
    assert load(path, ignore=2) == ([[1], [2], [3]], [1, -1, 1])


def test_importances_are_weights(write):
    def read(text, **keys):
        return DataSource(data=write(text, "d"), **keys).read(labels=False)

    assert read(NUMBERED).weights is None
    text = "1 2.5 'a| x:1\n0 | x:2\n1 0 7| x:3\n"
    assert read(text).weights.tolist() == [2.5, 1, 0]
    both = read(text, weights=[2, 3, 4])
    assert both.weights.tolist() == [5, 3, 0]
    assert "multiplied" in both.notes[0]


@pytest.mark.parametrize(
    "text",
    ["1|2|3\n4|5|6\n", "1 | 2 | 3\n4 | 5 | 6\n", "a b|c d|y\n1|2|3\n4|5|6\n"],
)
def test_a_table_with_bars_is_still_a_table(write, load, text):
    assert load(write(text, "d.dat")) == ([[1, 2], [4, 5]], [3, 6])


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("|f 1:1", "no label"),
        ("1 1:1", "has no bar"),
        ("1:0.5 2:1 |f 1:1", "not a simple label"),
        ("1 -2 |f 1:1", "the weight -2 is negative"),
        ("1 1 0.5 |f 1:1", "initial prediction"),
        ("1 |f a:nan", "feature a: 'nan', a missing value"),
        ("1 |f :1 :nan", "feature 1: 'nan', a missing value"),
        ("1 |:0.5 :2", "put a blank after the bar"),
        ("1 |f a:0,5", "'0,5' is not a plain number"),
        ("1 |f 2: 3:1", "feature 2: an empty cell"),
        ("1 |f 99999999999999:1", "beyond the limit"),
    ],
)
def test_a_bad_line_is_named(write, refusal, line, message):
    complaint = refusal(write(f"1 |f 1:1\n\n{line}\n1 |f 1:1\n", "d.txt"))
    assert "d.txt, line 3" in complaint
    assert message in complaint


def test_rcv1_agrees_with_scikit_learn(shared_data, write):
    path = shared_data / "rcv1_small.dat"
    matrix, target = load_svmlight_file(write(path.read_text().replace("|f ", ""), "d.svm"))
    dataset = DataSource(data=path).read(labels=True)
    assert (dataset.matrix != matrix).nnz == 0
    assert np.array_equal(dataset.target, target)
