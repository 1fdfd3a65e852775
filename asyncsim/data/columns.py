"""One column of a file: delays or durations from a log, a target, or weights."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import numpy as np

from asyncsim.data.array_files import Variables, read_matrix_market, read_npy
from asyncsim.data.dataset import Column, Origin, as_column, require_shape
from asyncsim.data.formats import ARRAY_FORMATS, identify
from asyncsim.data.frames import SET_SHEET, Frame, load_table, unread_sheets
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
from asyncsim.foundations.keys import Takes
from asyncsim.foundations.spec import Spec, one_of

DELAY_NAMES = ("delay", "delays", "staleness")
COUNT_NAMES = ("count", "counts", "frequency")


class ColumnKeys(Spec):
    """The keys that say how to read one column of measurements from a `file`."""

    column: Annotated[ColumnKey | None, Takes("str or int")] = None
    """The column of `file` to read, by name or by number from 1. By default it is the only one or,
    for delays, the one named `delay` or `staleness`.
    """
    sheet: Annotated[ColumnKey | None, Takes("str or int")] = None
    """The sheet of an Excel `file`, by name or by number. By default it is the first that is not
    empty.
    """
    header: bool | None = None
    """Whether `file` begins with a row of names. By default it does if words stand above the
    numbers.
    """
    decimal: Annotated[str, one_of(".", ",")] | None = None
    """The decimal mark in `file`. By default it is detected."""

    @property
    def column_keys(self) -> dict[str, Any]:
        return {key: getattr(self, key) for key in ColumnKeys.model_fields}

    def notes_on(self, file: Path) -> tuple[str, ...]:
        return unread_sheets(file, SET_SHEET) if self.sheet is None else ()


def read_durations(path: str | Path, column: Key | None = None, **layout: Any) -> Floats:
    """Positive numbers from the only column, or the one chosen. Time spans are read in seconds."""
    with offering(["column", *layout]):
        written = load_column(Path(path), column, **layout)
        if written.values.dtype.kind == "m":
            written = replace(written, values=written.values / np.timedelta64(1, "s"))
        durations = as_numbers(written)
    complaint = "{} is not a duration; give a positive number, or remove the row"
    written.origin.refuse(durations, durations <= 0, complaint)
    return durations


def read_delays(path: str | Path, column: Key | None = None, **layout: Any) -> Ints:
    """Delays in updates. Of several columns, the default is the one named delay or staleness."""
    with offering(["column", *layout]):
        written = load_column(Path(path), column, usual=DELAY_NAMES, **layout)
        delays = as_numbers(written)
    wrong = (delays < 0) | (delays != np.floor(delays)) | (delays > 2**53)
    written.origin.refuse(delays, wrong, "{} is not a delay; give whole numbers of updates, from 0")
    return delays.astype(np.int64)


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
    if (header, decimal) != (None, None) and contents.format in (*ARRAY_FORMATS, "parquet"):
        raise InputError(f"{path}: header and decimal are for text and workbooks; remove them")
    match contents.format:
        case "npy":
            return _of_array(read_npy(path), key, path)
        case "mtx":
            return _of_array(read_matrix_market(path, encoding), key, path)
        case "npz" | "mat":
            variables = Variables(path, contents.format)
            if isinstance(key, str):
                return as_column(variables.take(key, "column"), Origin(f"{path}, {key!r}"))
            array = (
                variables.take_vector(usual, "column") if key is None else variables.take_matrix()
            )
            return _of_array(array, key, path)
    table = load_table(path, contents, sheet, decimal=decimal, header=header)
    if key is None:
        return table.read([], [_only_column(table, usual)])[1][0]
    return table.read([], [find_column(table.names, table.width, key, f"{path}: column")])[1][0]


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
