"""Tables measured on real machines: delays, latencies between CPUs, and speedups."""

import os
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from asyncsim.data.array_files import read_npy
from asyncsim.data.columns import COUNT_NAMES, DELAY_NAMES, load_column
from asyncsim.data.dataset import Column, Origin
from asyncsim.data.files import quoted, read_text
from asyncsim.data.formats import ARRAY_FORMATS, identify
from asyncsim.data.frames import Frame, load_table, unread_sheets
from asyncsim.data.names import Key, ReadError, data_columns, find_column, folded, listed, offering
from asyncsim.data.numerals import Notation, is_missing
from asyncsim.data.table import Table
from asyncsim.data.targets import as_numbers
from asyncsim.errors import InputError
from asyncsim.foundations import limits
from asyncsim.foundations.arrays import Floats, Ints

_MOST_COUNTED = 10**12
_SQUARE = "give a row and a column for each CPU, in nanoseconds, with no headings"

# What a column's name holds, between blanks. Where several quantities are given, the first is read.
_CORES = r"(n|num)?(core|thread|worker|cpu|proc|processe|processor)s?|^ (p|n|np) $"
_QUANTITIES = {
    "speedup": r"speed ?ups?",
    "throughput": r"throughput|per (s|sec|second)",
    "seconds": r"seconds?|secs?|s|ms|(run|wall)?times?|elapsed|duration",
}
_SPREAD = r"std|sd|stdev|stddev|err|error|ci|ideal|linear"
_REPEAT = r"run|repeat|rep|repetition|trial|seed"

_Noted = tuple[Ints, list[str]]


def read_histogram(source: Any, column: Key | None = None) -> _Noted:
    """How often each delay occurred, with notes on how that was read.

    The source is a trace, a trace for each worker, or a table of counts: as a path, a DataFrame, an
    array or a mapping of delays to counts.
    """
    with offering(["column"]):
        if isinstance(source, Path):
            return _of_file(source, column)
        if hasattr(source, "columns"):
            return _of_table(Frame(source, "delays"), column)
        if isinstance(source, Mapping) or getattr(source, "name", "") == "count":  # value_counts()
            pairs = _numbers(list(source.items()), "delays").reshape(-1, 2)
            return _tally(*(Column(side, Origin("delays")) for side in pairs.T)), []
        return _of_array(source, "delays")


def _of_file(path: Path, key: Key | None) -> _Noted:
    contents = identify(path)
    if contents.format == "npy" and key is None:
        return _of_array(read_npy(path), str(path))
    if contents.format in ARRAY_FORMATS:
        return _tally(load_column(path, key, DELAY_NAMES)), []
    return _of_table(load_table(path, contents), key)


def _numbers(values: Any, name: str) -> Floats:
    try:
        return np.asarray(values, np.float64)
    except (TypeError, ValueError):
        raise InputError(f"{name}: give numbers, a file of them, or a result") from None


def _of_array(values: Any, name: str) -> _Noted:
    array = np.atleast_1d(_numbers(values, name).squeeze())
    if array.ndim > 2 or not array.size:
        raise InputError(f"{name}: it has shape {array.shape}; give one column of delays, or more")
    if array.ndim == 1:
        return _tally(Column(array, Origin(name))), []
    columns = [Column(v, Origin(f"{name}, column {k}")) for k, v in enumerate(array.T, 1)]
    return _of_nameless(columns, name)


def _of_table(table: Table | Frame, key: Key | None) -> _Noted:
    def read(*columns: int) -> list[Column]:
        return table.read([], columns)[1]

    if key is not None:
        chosen = find_column(table.names, table.width, key, f"{table.name}: column")
        return _tally(*read(chosen)), []
    kept = data_columns(table.names, table.width)
    if len(kept) == 1:
        return _tally(*read(*kept)), []
    if table.names is None:
        return _of_nameless(read(*kept), table.name)
    names = {column: folded(table.names[column]) for column in kept}
    delays = [column for column in kept if names[column] in DELAY_NAMES]
    counts = [column for column in kept if names[column] in COUNT_NAMES]
    others = [column for column in kept if column not in counts]
    if len(counts) == 1 and len(delays or others) == 1:
        values, weights = read(*delays or others, *counts)
        if len(np.unique(as_numbers(values))) == len(values.values):  # or else it numbers the rows
            return _tally(values, weights), []
    if len(delays) == 1:
        (values,) = read(*delays)
        if delays[0] == kept[0] and _rises(values):
            raise ReadError(
                f"{table.name}: this looks like a histogram; name its column of counts 'count'",
                column=f"set column to {names[delays[0]]!r} to take each delay once",
            )
        return _tally(values), []
    numbered = [column for column in kept if re.search(r"\d", names[column])]
    if len(numbered) > 1 and len({re.sub(r"\d+", "", names[k]) for k in numbered}) == 1:
        return _pooled(read(*numbered))
    raise ReadError(
        f"{table.name}: any of {table.width} columns could hold the delays; name one 'delay', "
        "or number them as in worker1, worker2 to pool them",
        column=f"set column to one of {listed(table.names)}",
    )


def _of_nameless(columns: list[Column], name: str) -> _Noted:
    rising = [k for k, column in enumerate(columns, 1) if _rises(_filled(column))]
    if len(columns) == 2 and rising[:1] == [1]:
        note = "Read as a histogram, of delays and then counts; for a trace, choose its column."
        return _tally(*columns), [note]
    if rising:
        raise ReadError(
            f"{name}: column {rising[0]} only rises, so it is no trace to pool; keep only delays",
            column=f"set column to a number from 1 to {len(columns)}",
        )
    return _pooled(columns)


def _pooled(columns: list[Column]) -> _Noted:
    traces = [_whole(_filled(column), "delay", limits.DELAY) for column in columns]
    means = [trace.mean() for trace in traces if len(trace)] or [np.nan]
    note = f"Pooled {len(traces)} columns, with means from {min(means):.3g} to {max(means):.3g}."
    return _tally(Column(np.concatenate(traces), columns[0].origin)), [note]


def _filled(column: Column) -> Column:
    """Without the empty cells at its end: a slow worker has a shorter trace."""
    end = len(column.values)
    while end and is_missing(str(column.values[end - 1])):
        end -= 1
    return replace(column, values=column.values[:end])


def _rises(column: Column) -> bool:
    return len(column.values) > 1 and bool((np.diff(as_numbers(column)) > 0).all())


def _tally(delays: Column, counts: Column | None = None) -> Ints:
    values = _whole(delays, "delay", limits.DELAY)
    histogram = np.bincount(values, _whole(counts, "count", _MOST_COUNTED) if counts else None)
    if not histogram.any():
        raise InputError(f"{delays.origin.name}: it holds no delay; give at least one")
    return histogram.astype(np.int64)


def _whole(column: Column, noun: str, most: int) -> Ints:
    values = as_numbers(column)
    wrong = (values < 0) | (values > most) | (values != np.floor(values))
    remedy = f"give whole numbers of updates, from 0 to {most:,}"
    column.origin.refuse(values, wrong, f"{{}} is not a {noun}; {remedy}")
    return values.astype(np.int64)


def read_latencies(path: Path) -> Floats:
    """The seconds that a cache line takes between each pair of CPUs, as a symmetric matrix.

    The file is a square of nanoseconds, of which one triangle may be blank.
    """
    lines = read_text(path).rstrip().splitlines()
    separator = next((mark for mark in ";\t," if mark in "".join(lines)), None)
    notation = Notation("," if separator in (";", "\t") and "," in "".join(lines) else ".")
    table = np.full((len(lines), len(lines)), np.nan)
    for row, line in enumerate(lines):
        for column, cell in enumerate(re.sub('"', "", line).split(separator)):
            if is_missing(cell):
                continue
            value = notation.parse(cell)
            if value is None or column >= len(lines) or not (0 < value < np.inf or row == column):
                raise InputError(f"{path}, line {row + 1}: {quoted(cell)} does not fit; {_SQUARE}")
            table[row, column] = value
    np.fill_diagonal(table, 0.0)
    table = np.where(np.isnan(table), table.T, table)
    if len(table) < 2 or np.isnan(table).any():
        cpus = np.argwhere(np.isnan(table))[0] if len(table) > 1 else (0, 1)
        raise InputError(f"{path} has nothing for CPUs {cpus[0]} and {cpus[1]}; {_SQUARE}")
    if table.max() < 1:
        raise InputError(f"{path}: its longest time is {table.max():g} nanoseconds; {_SQUARE}")
    return 1e-9 * (table + table.T) / 2


@dataclass(frozen=True)
class Measurements:
    """The seconds, throughputs or speedups that somebody measured on each number of cores."""

    name: str
    quantity: str
    """speedup, throughput or seconds, which may be in any one unit."""
    repeats: dict[int, Floats]
    """By the number of cores, from the fewest."""
    notes: list[str]


def read_speedups(source: Any) -> Measurements:
    """From a file, a DataFrame, a mapping of its columns, or one from cores to speedups."""
    with offering([]):
        table, notes = _as_table(source)
        names = [folded(name) for name in table.names or ()]
        cores_at, quantity, values_at = _find_columns(table, names)
        cores, *columns = table.read([], [cores_at, *values_at])[1]
        counts = _core_counts(cores)
        values = np.column_stack([_positive(column, len(columns) > 1) for column in columns])
    repeats = {n: values[counts == n].ravel() for n in np.unique(counts).tolist()}
    repeats = {n: own[~np.isnan(own)] for n, own in repeats.items() if not np.isnan(own).all()}
    if not repeats:
        raise InputError(f"{table.name}: it holds no measurement; fill in the {quantity}")
    if not names or names == ["cores", ""]:
        notes.append(_taken_for_speedups(table.name, repeats))
    others = [k for k in data_columns(table.names, table.width) if k not in (cores_at, *values_at)]
    for k in others if len(repeats) < len(counts) else ():
        labels = table.cells([k])[0].values.astype(str)
        if len(set(labels)) in range(2, len(labels)) and not _has(names[k], _REPEAT):
            notes.append(f"Rows of equal cores were taken as repeats, whatever their {names[k]!r}.")
    return Measurements(table.name, quantity, repeats, notes)


def _as_table(source: Any) -> tuple[Table | Frame, list[str]]:
    if isinstance(source, str | os.PathLike):
        path = Path(source).expanduser()
        contents = identify(path)
        if contents.format in ARRAY_FORMATS:
            raise InputError(f"{path}: arrays have no column names; save it as CSV")
        return load_table(path, contents), list(unread_sheets(path, "put the measurements first"))
    import pandas as pd

    if isinstance(source, Mapping) and not any(isinstance(key, str) for key in source):
        rows = [(n, value) for n, own in source.items() for value in np.ravel(own)]
        source = pd.DataFrame(rows, columns=["cores", ""])
    try:
        frame = pd.DataFrame(source)
    except (TypeError, ValueError):
        remedy = 'give a file, a DataFrame, or {"cores": [...], "seconds": [...]} of equal lengths'
        raise InputError(f"measured is not a table; {remedy}") from None
    return Frame(frame.reset_index() if frame.index.name else frame, "measured"), []


def _has(name: str, pattern: str) -> bool:
    words = " ".join(re.findall("[a-z]+", name.replace("/", " per ")))
    return bool(re.search(f"(?<![a-z])({pattern})(?![a-z])", f" {words} "))


def _find_columns(table: Table | Frame, names: list[str]) -> tuple[int, str, list[int]]:
    """Where the cores are, what was measured, and where its repeats are."""
    if (not names and table.width == 2) or names == ["cores", ""]:
        return 0, "speedup", [1]
    found = f"its columns are {listed(names)}" if names else "its columns have no names"
    holding = {
        quantity: [
            k for k, name in enumerate(names) if _has(name, words) and not _has(name, _SPREAD)
        ]
        for quantity, words in _QUANTITIES.items()
    }
    measured = {k for columns in holding.values() for k in columns}
    cores = [k for k, name in enumerate(names) if _has(name, _CORES) and k not in measured]
    if len(cores) != 1:
        raise InputError(f"{table.name}: {found}; have just one named cores or threads")
    for quantity, columns in holding.items():
        if len({re.sub(r"\d+", "", names[k]) for k in columns}) > 1:
            raise InputError(
                f"{table.name}: {listed([names[k] for k in columns])} could each be the "
                f"{quantity}; keep one, or number them if they are repeats, as in {quantity} 1"
            )
        if columns:
            return cores[0], quantity, columns
    raise InputError(f"{table.name}: {found}; name one seconds, speedup or throughput")


def _core_counts(column: Column) -> Any:
    counts = as_numbers(column)
    wrong = (counts < 1) | (counts > limits.VIRTUAL_CORES) | (counts % 1 != 0)
    remedy = f"give a whole number from 1 to {limits.VIRTUAL_CORES:,}"
    column.origin.refuse(counts, wrong, f"{{}} is not a number of cores; {remedy}")
    return counts.astype(np.int64)


def _positive(column: Column, may_be_empty: bool) -> Floats:
    """NaN for an empty cell. A speedup may be written as 3.4x."""
    cells = column.values
    if cells.dtype.kind == "m":
        cells = cells / np.timedelta64(1, "s")
    cells = np.array([str(cell).strip().rstrip("x×") for cell in cells], object)
    empty = np.array([may_be_empty and is_missing(cell) for cell in cells])
    values = as_numbers(Column(np.where(empty, "1", cells), column.origin, column.notation))
    complaint = "{} cannot have been measured; give a positive number, or remove the row"
    column.origin.refuse(values, values <= 0, complaint)
    return np.where(empty, np.nan, values)


def _taken_for_speedups(name: str, repeats: dict[int, Floats]) -> str:
    cores, values = next(iter(repeats.items()))
    if abs(values.mean() - 1) > 0.1 if cores == 1 else values.mean() > 1.5 * cores:
        raise InputError(
            f"{name}: {values[0]:g} beside cores = {cores} is no speedup, and nothing says what it "
            "is; name the columns cores and seconds, speedup or throughput"
        )
    return "The values have no name, and were taken for speedups."
