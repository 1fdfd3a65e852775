"""Tables of every format: pandas frames, the files that pandas opens, and delimited text."""

import csv
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from io import BytesIO, StringIO
from pathlib import Path
from typing import Any

import numpy as np

from asyncsim.data.dataset import Column, Origin, as_array
from asyncsim.data.files import explained_damage, read_bytes
from asyncsim.data.formats import ARRAY_FORMATS, Contents, identify, is_workbook
from asyncsim.data.names import Key, find_column, listed
from asyncsim.data.table import Table
from asyncsim.data.targets import as_features, holds_words
from asyncsim.errors import InputError
from asyncsim.foundations.arrays import Floats

SET_SHEET = "set sheet to choose"


class Frame:
    """A frame with the methods of `Table`. Its index is not a column."""

    notes: tuple[str, ...] = ()

    def __init__(self, frame: Any, name: str) -> None:
        if 0 in frame.shape:
            raise InputError(
                f"{name}: the table has shape {frame.shape}; give a row for each sample"
            )
        self._frame, self.name = frame, name
        self.names, self.width = [str(name) for name in frame.columns], frame.shape[1]

    def read(self, features: Sequence[int], others: Sequence[int]) -> tuple[Floats, list[Column]]:
        columns = [as_features(column) for column in self.cells(features)]
        matrix = np.column_stack(columns) if columns else np.empty((len(self._frame), 0))
        return matrix, self.cells(others)

    def cells(self, columns: Sequence[int]) -> list[Column]:
        return [
            Column(
                as_array(self._frame.iloc[:, column]),
                Origin(f"{self.name}, column {self.names[column]!r}"),
            )
            for column in columns
        ]

    def text_columns(self) -> list[int]:
        return [column for column in range(self.width) if holds_words(*self.cells([column]))]


def load_table(
    path: Path,
    contents: Contents,
    sheet: Key | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header: bool | None = None,
) -> Table | Frame:
    match contents.format:
        case "parquet":
            return _read_parquet(path)
        case "xlsx":
            return _read_xlsx(path, sheet, decimal, header)
        case _:  # a log with times of day can look like LIBSVM
            return Table(contents.text, path, delimiter, decimal, header)


def as_table(source: Any, name: str, remedy: str, **layout: Any) -> Table | Frame:
    """A file's table, or a frame of whatever pandas makes one of. A named index is a column."""
    if isinstance(source, str | os.PathLike):
        path = Path(source).expanduser()
        contents = identify(path)
        if contents.format in ARRAY_FORMATS:
            raise InputError(f"{path}: arrays have no column names; save it as CSV")
        return load_table(path, contents, **layout)
    import pandas as pd

    try:
        frame = pd.DataFrame(source)
    except (TypeError, ValueError):
        raise InputError(f"{name} is not a table; {remedy}") from None
    named = [level for level in frame.index.names if level and level not in frame.columns]
    return Frame(frame.reset_index(named) if named else frame, name)


def _read_parquet(path: Path) -> Frame:
    import pandas as pd

    raw = read_bytes(path)
    with explained_damage(path, "DataFrame.to_parquet"), _needing("pyarrow", path):
        frame = pd.read_parquet(BytesIO(raw))
    return Frame(frame, str(path))


def _read_xlsx(path: Path, sheet: Key | None, decimal: str | None, header: bool | None) -> Table:
    """A sheet, by default the first that holds anything. Its layout is found as a CSV file's is."""
    with _workbook(path) as book:
        names = [str(name) for name in book.sheet_names]
        if sheet is None:
            names = _filled_sheets(book) or names
        else:
            names = [names[find_column(names, len(names), sheet, f"{path}: sheet", "sheet")]]
        cells = book.parse(names[0], header=None, dtype=object, na_filter=False).to_numpy()
    table = Table(_as_delimited(cells, decimal or "."), path, "\t", decimal, header)
    table.notes += _only_first(names, path, SET_SHEET)
    return table


def unread_sheets(path: Path, remedy: str = "for another, move it to the front") -> tuple[str, ...]:
    """A note if the file is a workbook with other sheets than the first, which was read."""
    if not is_workbook(path):
        return ()
    with _workbook(path) as book:
        return _only_first(_filled_sheets(book), path, remedy)


def _only_first(sheets: list[str], path: Path, remedy: str) -> tuple[str, ...]:
    if len(sheets) < 2:
        return ()
    first, *others = sheets
    return (f"Only the sheet {first!r} of {path.name} was read, not {listed(others)}; {remedy}.",)


def _filled_sheets(book: Any) -> list[str]:
    return [str(name) for name in book.sheet_names if book.parse(name, header=None, nrows=100).size]


@contextmanager
def _workbook(path: Path) -> Iterator[Any]:
    import pandas as pd

    raw = read_bytes(path)
    with (
        explained_damage(path, "Excel, as .xlsx or CSV"),
        _needing("openpyxl", path),
        pd.ExcelFile(BytesIO(raw), engine="openpyxl") as book,
    ):
        yield book


def _as_delimited(cells: Any, decimal: str) -> str:
    """A line for each row, so that a message's line is the sheet's row."""

    def written(cell: Any) -> str:
        is_number = isinstance(cell, float)
        return str(cell).replace(".", decimal) if is_number else " ".join(str(cell).split())

    rows = [[written(cell) for cell in row] for row in cells]
    margin = next((i for i, column in enumerate(zip(*rows, strict=True)) if any(column)), 0)
    text = StringIO()
    writer = csv.writer(text, delimiter="\t", lineterminator="\n", quoting=csv.QUOTE_ALL)
    writer.writerows(row[margin:] if any(row) else [] for row in rows)
    return text.getvalue()


@contextmanager
def _needing(package: str, path: Path) -> Iterator[None]:
    try:
        yield
    except ImportError:
        raise InputError(
            f"{path}: reading it needs the package {package}; run pip install -U {package}, "
            "or save the table as CSV"
        ) from None
