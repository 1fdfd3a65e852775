"""What holds for a table, whether it is text, a workbook, a Parquet file or a frame."""

import sys

import numpy as np
import openpyxl
import pandas as pd
import pytest

from asyncsim.data import DataSource
from asyncsim.data.frames import unread_sheets

FRAME = pd.DataFrame(
    {"colour": ["red", "blue", "red"], "a": [0.1, 2.5, -3], "code": [10, 9, 10], "y": [1, 2, 4]}
)
NUMBERS = FRAME[["a", "y"]]
CLEAN = [[0.1], [2.5], [-3]], [1, 2, 4]


@pytest.fixture(params=["csv", "xlsx", "parquet", "frame"])
def stored(request, store):
    return lambda frame, **options: store(frame, request.param, **options)


def notes(data, **keys):
    return " ".join(DataSource(data=data, **keys).read(labels=False).notes)


def test_an_index_is_no_feature(stored, load):
    assert load(stored(NUMBERS)) == CLEAN
    assert load(stored(NUMBERS.set_axis([7, 3, 5]), index=True)) == CLEAN
    assert load(stored(NUMBERS.set_axis(list("pqr")), index=True)) == CLEAN


@pytest.mark.parametrize("name", ["row.names", "rownames", "Unnamed: 0.1", "__index_level_0__"])
def test_row_names_are_no_feature(stored, load, name):
    assert load(stored(NUMBERS.assign(**{name: [1, 2, 3]})[[name, "a", "y"]])) == CLEAN


def test_a_column_that_counts_rows_is_noted(stored):
    data = stored(NUMBERS.reset_index())
    assert "add 'index' to ignore" in notes(data)
    assert notes(data, ignore="index") == ""


def test_a_row_of_totals_is_noted():
    frame = pd.DataFrame({"u": [0.1, 0.2, 4], "v": [2, 0, 5], "y": [1, 2, 4]})
    assert "a total" in notes(pd.concat([frame, frame.sum().to_frame().T]))
    assert notes(pd.concat([frame, frame])) == ""


def test_one_word_in_two_unicode_forms_is_one_category(load):
    frame = pd.DataFrame({"u": ["l\xf6ss", "lo\u0308ss "], "y": 1})
    assert load(frame, categories=True)[0] == [[1], [1]]


def test_categories_agree_with_pandas(stored, load, refusal):
    data = stored(FRAME)
    assert "categories" in refusal(data)
    for key, columns in [(True, ["colour"]), (["Colour", 3], ["colour", "code"])]:
        parts = [pd.get_dummies(FRAME[c]) if c in columns else FRAME[c] for c in FRAME.columns[:3]]
        expected = pd.concat(parts, axis=1).to_numpy(float).tolist()
        assert load(data, categories=key) == (expected, [1, 2, 4])
        assert notes(data, categories=key) == ""


def test_a_table_of_words_alone(stored, load):
    frame = pd.DataFrame({"cap": list("xbx"), "class": list("eep")})
    assert load(stored(frame), categories=True) == ([[0, 1], [1, 0], [0, 1]], [-1, -1, 1])


def test_a_slip_does_not_make_numbers_categories(write, refusal):
    assert "'2x' is not a number" in refusal(write("a,y\n1,1\n2x,2\n3,3\n"), categories=True)


@pytest.mark.parametrize(
    ("values", "note"),
    [
        (["a", None, "a"], "Missing values"),
        (["a", "A", "a"], "'A' and 'a' are two categories"),
        (list("abcdefghij"), "a category of its own"),
        ([1, 5, 2], "has no effect"),
    ],
)
def test_doubtful_categories_are_noted(values, note):
    assert note in notes(pd.DataFrame({"u": values, "y": 1}), categories=True)


def test_a_column_has_one_role(refusal):
    assert "both target and weights" in refusal(FRAME, target="y", weights=-1)
    assert "both categories and ignore" in refusal(FRAME, categories=1, ignore="colour")
    assert "still read as the target" in notes(NUMBERS, target="y", ignore="y")


def test_a_workbook_as_people_lay_it_out(tmp_path, load, refusal):
    book, path = openpyxl.Workbook(), tmp_path / "d.xlsx"
    sheets = book.create_sheet("Trial"), book.create_sheet("Spoilt")
    for sheet, last in zip(sheets, [4, "#DIV/0!"], strict=True):
        rows = [[], ["Results"], [], ["% fat", "y"], [0.1, 1], [2.5, 2], [], ["-3", last]]
        for row in rows:
            sheet.append([None, *row])
    book.save(path)
    assert load(path) == load(path, sheet=2, decimal=",") == load(path, target="y") == CLEAN
    assert "Only the sheet 'Trial'" in notes(path)
    assert notes(path, sheet="trial") == ""
    assert "not 'Spoilt'; for another, move it" in unread_sheets(path)[0]
    assert "line 8, column 'y'" in refusal(path, sheet="Spoilt")
    assert "Only the sheet 'Trial'" in refusal(path, target="z")
    assert "no such sheet; did you mean 'Trial'?" in refusal(path, sheet="Trail")


@pytest.mark.parametrize(("kind", "package"), [("xlsx", "openpyxl"), ("parquet", "pyarrow")])
def test_a_missing_package_or_damage_is_named(store, write, refusal, monkeypatch, kind, package):
    path = store(NUMBERS, kind)
    assert "damaged" in refusal(write(path.read_bytes()[:-30], f"cut.{kind}"))
    for module in (package, "fastparquet"):
        monkeypatch.setitem(sys.modules, module, None)
    assert f"pip install -U {package}" in refusal(path)


def test_dates_are_not_taken_for_numbers(stored, refusal):
    dates = np.arange(3).astype("datetime64[D]")
    assert "ignore" in refusal(stored(NUMBERS.assign(day=dates)), target="y")
