"""One column of a file: delays or durations from a log, a target, or weights."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import numpy as np

from asyncsim.data.array_files import Variables, read_mat, read_matrix_market, read_npy, read_npz
from asyncsim.data.dataset import Column, Origin, as_column, require_shape
from asyncsim.data.formats import Contents, identify, is_workbook
from asyncsim.data.frames import Frame, other_sheets, read_parquet, read_xlsx
from asyncsim.data.names import (
    ColumnKey,
    Key,
    ReadError,
    data_columns,
    find_column,
    folded,
    listed,
    offering,
)
from asyncsim.data.table import Table
from asyncsim.data.targets import as_numbers
from asyncsim.errors import InputError
from asyncsim.foundations.arrays import Floats, Ints
from asyncsim.foundations.spec import Spec, one_of

_WITHOUT_LAYOUT = ("npy", "mtx", "npz", "mat", "parquet")
DELAY_NAMES = ("delay", "delays", "staleness")
COUNT_NAMES = ("count", "counts", "frequency")


class ColumnKeys(Spec):
    """The keys that stand beside a trace's `file`. They mean what they do for a problem's data."""

    column: ColumnKey | None = None
    sheet: ColumnKey | None = None
    header: bool | None = None
    decimal: Annotated[str, one_of(".", ",")] | None = None

    @property
    def column_keys(self) -> dict[str, Any]:
        return {key: getattr(self, key) for key in ColumnKeys.model_fields}

    def notes_on(self, file: Path) -> tuple[str, ...]:
        return unread_sheets(file, "set sheet to choose") if self.sheet is None else ()


def read_column(path: str | Path, column: Key | None = None) -> Floats:
    """The finite numbers in a file's only column, or in the one of that name or number from 1."""
    with offering(["column"]):
        return as_numbers(load_column(Path(path), column))


def read_durations(path: str | Path, column: Key | None = None, **layout: Any) -> Floats:
    """As `read_column`, but all are positive. A column of time spans is read in seconds."""
    with offering(["column", *layout]):
        written = load_column(Path(path), column, **layout)
        if written.values.dtype.kind == "m":
            written = replace(written, values=written.values / np.timedelta64(1, "s"))
        durations = as_numbers(written)
    for row in np.flatnonzero(durations <= 0)[:1]:
        raise InputError(
            f"{written.origin.row(row)}: {durations[row]:.15g} is not a duration; "
            "give a positive number, or remove the row"
        )
    return durations


def read_delays(path: str | Path, column: Key | None = None, **layout: Any) -> Ints:
    """Delays in updates. Of several columns, the default is the one named delay or staleness."""
    with offering(["column", *layout]):
        written = load_column(Path(path), column, usual=DELAY_NAMES, **layout)
        delays = as_numbers(written)
    for row in np.flatnonzero((delays < 0) | (delays != np.floor(delays)) | (delays > 2**53))[:1]:
        raise InputError(
            f"{written.origin.row(row)}: {delays[row]:.15g} is not a delay; "
            "give whole numbers of updates, from 0"
        )
    return delays.astype(np.int64)


def unread_sheets(path: Path, remedy: str = "for another, move it to the front") -> tuple[str, ...]:
    """A note if a column was read from a workbook that has other sheets."""
    return other_sheets(path, remedy) if is_workbook(path) else ()


def load_column(
    path: Path,
    key: Key | None = None,
    usual: tuple[str, ...] = (),
    encoding: str | None = None,
    sheet: Key | None = None,
    header: bool | None = None,
    decimal: str | None = None,
) -> Column:
    """One column as it was written. Without a `key`, it is the only one or has a `usual` name."""
    contents = identify(path, encoding=encoding)
    if sheet is not None and contents.format != "xlsx":
        raise InputError(f"{path}: only a workbook has sheets; remove sheet")
    if (header, decimal) != (None, None) and contents.format in _WITHOUT_LAYOUT:
        raise InputError(f"{path}: header and decimal are for text and workbooks; remove them")
    match contents.format:
        case "npy":
            return _of_array(read_npy(path), key, path)
        case "mtx":
            return _of_array(read_matrix_market(path, encoding), key, path)
        case "npz" | "mat":
            variables = Variables((read_npz if contents.format == "npz" else read_mat)(path), path)
            if isinstance(key, str):
                return as_column(variables.take(key, "column"), Origin(f"{path}, {key!r}"))
            array = (
                variables.take_vector(usual, "column") if key is None else variables.take_matrix()
            )
            return _of_array(array, key, path)
    table = load_table(path, contents, sheet, decimal, header)
    if key is None:
        return table.read([], [_only_column(table, usual)])[1][0]
    return table.read([], [find_column(table.names, table.width, key, f"{path}: column")])[1][0]


def load_table(
    path: Path,
    contents: Contents,
    sheet: Key | None = None,
    decimal: str | None = None,
    header: bool | None = None,
) -> Table | Frame:
    match contents.format:
        case "parquet":
            return read_parquet(path)
        case "xlsx":
            return read_xlsx(path, sheet, decimal, header)
        case _:  # a log with times of day can look like LIBSVM
            return Table(contents.text, path, decimal=decimal, header=header)


def _of_array(array: Any, key: Key | None, path: Path) -> Column:
    if key is not None and array.ndim in (1, 2):
        array = array.reshape(-1, 1) if array.ndim == 1 else array
        require_shape(array.shape[0], array.shape[1], str(path))
        array = array.tocsr() if hasattr(array, "tocsr") else array
        array = array[:, [find_column(None, array.shape[1], key, f"{path}: column")]]
    elif array.ndim == 2 and min(array.shape) > 1:
        raise _several(str(path), array.shape[1], None, "save only that one")
    return as_column(array, Origin(str(path)))


def _only_column(table: Table | Frame, usual: tuple[str, ...]) -> int:
    names = [folded(name) for name in table.names or ()]
    named = [column for column, name in enumerate(names) if name in usual]
    columns = named or data_columns(table.names, table.width)
    if len(columns) != 1:
        remedy = "write one number a line, with a decimal point"
        raise _several(table.name, table.width, table.names, remedy)
    if named and len(names) == 2 and names[1] in COUNT_NAMES:
        values = as_numbers(table.read([], named)[1][0])
        if (np.diff(values) > 0).all():
            raise ReadError(
                f"{table.name}: this is a histogram, whose counts would be lost; "
                "write each delay on as many lines as its count",
                column=f"set column to {names[0]!r} to take each once",
            )
    return columns[0]


def _several(name: str, width: int, names: list[str] | None, remedy: str) -> ReadError:
    choice = f"one of {listed(names)}" if names else f"a number from 1 to {width}"
    return ReadError(
        f"{name}: {width} columns, where one is needed; {remedy}", column=f"set column to {choice}"
    )
