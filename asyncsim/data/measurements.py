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
from asyncsim.data.frames import Frame, as_table, load_table, unread_sheets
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
_TIME = r"(run|wall)?times?|elapsed|duration"
_UNIT = r"seconds?|secs?|s|ms"
_PLURAL_OVER_UNIT = rf"^(?!.* ({_TIME}) ).*[a-rt-z]s (s|sec|second)"  # ops_s
_QUANTITIES = (
    ("speedup", r"speed ?ups?|times faster"),
    ("throughput", rf"throughput|per (unit )?({_UNIT}|time)|{_PLURAL_OVER_UNIT}"),
    ("seconds", f"{_UNIT}|{_TIME}"),
    # Beside one of the above, these are more often something else.
    ("throughput", r"per (min|minute|h|hour|[nu]s)|[a-z]+persec(ond)?|^ rate $"),
    ("throughput", r"[km]?hz|[fiqtu]ps|[kmgt](fl)?ops"),
    ("seconds", r"[nu]s|(milli|micro|nano)seconds|minutes|hours"),
)
_PLAIN = (  # in any other name, a unit may be that of a time or of a rate
    rf"{_TIME}|per|throughput|speed ?ups?|[a-z]*[a-rt-z] (seconds|secs|ms)"
    rf"|^ ((wall|real|total|mean|avg|median|min|best) )?({_UNIT}) $"
)
_BUSY = r"(cpu|core|user) (time|seconds)"  # which may be summed over the cores
_SPREAD = r"std|sd|stdev|stddev|err|error|ci|ideal|linear"
_REPEAT = r"run|repeat|rep|repetition|trial|seed"
_SUMMARY = r"(grand )?totals?|sum|mean|average|avg|geomean|median|overall"
_MOST_SUMMARIES = 4  # rows at the foot of a table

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
        others = data_columns(table.names, table.width)
        others = [k for k in others if k not in (cores_at, *values_at)]
        labels = [column.values.astype(str) for column in table.cells(others)] if others else []
        end = _end_of_measurements(cores, columns, labels, notes)
        cores, *columns = (replace(own, values=own.values[:end]) for own in (cores, *columns))
        counts = _core_counts(cores)
        values = np.column_stack([_positive(column, len(columns) > 1) for column in columns])
    repeats = {n: values[counts == n].ravel() for n in np.unique(counts).tolist()}
    repeats = {n: own[~np.isnan(own)] for n, own in repeats.items() if not np.isnan(own).all()}
    if not repeats:
        raise InputError(f"{table.name}: it holds no measurement; fill in the {quantity}")
    if not names or names == ["cores", ""]:
        notes.append(_taken_for_speedups(table.name, repeats))
    elif _is_doubtful(name := names[values_at[0]]):
        notes.append(_taken_for(quantity, table.name, name, repeats))
    for k, own in zip(others, labels, strict=True) if len(repeats) < end else ():
        if len(set(own[:end])) in range(2, end) and not _has(names[k], _REPEAT):
            notes.append(f"Rows of equal cores were taken as repeats, whatever their {names[k]!r}.")
    return Measurements(table.name, quantity, repeats, notes)


def _as_table(source: Any) -> tuple[Table | Frame, list[str]]:
    if isinstance(source, Mapping) and not any(isinstance(key, str) for key in source):
        import pandas as pd

        rows = [(n, value) for n, own in source.items() for value in np.ravel(own)]
        source = pd.DataFrame(rows, columns=["cores", ""])
    remedy = 'give a file, a DataFrame, or {"cores": [...], "seconds": [...]} of equal lengths'
    table = as_table(source, "measured", remedy)
    if isinstance(source, str | os.PathLike):
        return table, list(unread_sheets(Path(table.name), "put the measurements first"))
    return table, []


def _has(name: str, pattern: str) -> bool:
    name = re.sub(rf"({_CORES})\(s\)", r"\1", name)
    name = re.sub(rf"[(\[]({_UNIT})[)\]]|\bin ({_UNIT})\b", " time ", name)
    name = re.sub(rf"/|(?<![a-z])(?=({_UNIT})(\^[({{]?-|−)1)", " per ", name)
    words = " ".join(re.findall("[a-z]+", name))
    return bool(re.search(f"(?<![a-z])({pattern})(?![a-z])", f" {words} "))


def _is_doubtful(name: str) -> bool:
    return _has(name, _BUSY) or (_has(name, _UNIT) and not _has(name, _PLAIN))


def _find_columns(table: Table | Frame, names: list[str]) -> tuple[int, str, list[int]]:
    """Where the cores are, what was measured, and where its repeats are."""
    if (not names and table.width == 2) or names == ["cores", ""]:
        return 0, "speedup", [1]
    found = f"its columns are {listed(names)}" if names else "its columns have no names"
    usable = {k: name for k, name in enumerate(names) if not _has(name, _SPREAD)}
    holding = [
        (quantity, [k for k, name in usable.items() if _has(name, words)])
        for quantity, words in _QUANTITIES
    ]
    measured = {k for _, columns in holding for k in columns}
    cores = [k for k, name in enumerate(names) if _has(name, _CORES) and k not in measured]
    if len(cores) != 1:
        raise InputError(f"{table.name}: {found}; have just one named cores or threads")
    for quantity, columns in holding:
        if len({re.sub(r"\d+", "", names[k]) for k in columns}) > 1:
            raise InputError(
                f"{table.name}: {listed([names[k] for k in columns])} could each be the "
                f"{quantity}; keep one, or number them if they are repeats, as in {quantity} 1"
            )
        if columns and quantity != "seconds" and _has(names[columns[0]], f"per ({_CORES})"):
            remedy = f"give the {quantity} of all the cores together"
            raise InputError(f"{table.name}: {names[columns[0]]!r} is for one core; {remedy}")
        if columns:
            return cores[0], quantity, columns
    raise InputError(f"{table.name}: {found}; name one seconds, speedup or throughput")


def _end_of_measurements(
    cores: Column, columns: list[Column], labels: list[Any], notes: list[str]
) -> int:
    """How many rows stand above the totals and means with which a spreadsheet may end."""
    cells = np.array([[str(c).strip().rstrip("x×") for c in k.values] for k in (cores, *columns)]).T
    numbers = cores.notation.parse_all(cells.ravel().tolist()).reshape(cells.shape)

    def sums_up(row: int, end: int, share: float = 0.0) -> Any:
        """Whether each cell is empty or, as rounded, the sum or mean of its column above `end`."""
        places = np.array([len(re.sub(r"^[^.,]*.?", "", cell)) for cell in cells[row]])
        sums, filled = np.nansum(numbers[:end], axis=0), np.isfinite(numbers[:end]).sum(axis=0)
        errors = np.abs([sums, sums / np.maximum(filled, 1)] - numbers[row]).min(axis=0)
        rounding = np.where(numbers[row] % 1, 0.5 * 10.0**-places, 0)
        rounding[0] += 0.5 * bool(share)  # a mean of the cores may be shown as a whole number
        return (errors <= np.maximum(rounding, (share + 1e-9) * numbers[row])) | (cells[row] == "")

    def is_summary(row: int, end: int) -> bool:
        count, fits = numbers[row, 0], sums_up(row, end)
        if np.isnan(count):
            return _has(folded(cells[row, 0]), _SUMMARY) or (fits.all() and any(cells[row]))
        if any(_has(folded(own[row]), _SUMMARY) and own[row] not in own[:end] for own in labels):
            return bool(fits.all() or (fits[0] and count not in numbers[:end, 0]))
        # A measurement may be a sum by chance: on 3 cores, with perfect scaling, or as a repeat.
        is_linear = np.allclose(numbers[:end, 1] / numbers[0, 1], numbers[:end, 0] / numbers[0, 0])
        by_chance = count % 1 == 0 and (count == 3 or is_linear or count in numbers[:end, 0])
        return bool(fits.all()) and not by_chance

    with np.errstate(all="ignore"):
        for end in range(max(len(cells) - _MOST_SUMMARIES, 1), len(cells)):
            if all(is_summary(row, end) for row in range(end, len(cells))):
                notes.append(f"{_line(cores, end)}: totals or means from here on were left out.")
                return end
        last = len(cells) - 1
        if last > 1 and sums_up(last, last, share=0.01 * (last > 2)).all():
            notes.append(f"{_line(cores, last)} was kept; remove it if it is a total or a mean.")
    return len(cells)


def _line(column: Column, row: int) -> str:
    return replace(column.origin, column=None).row(row)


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


def _taken_for(quantity: str, table: str, column: str, repeats: dict[int, Floats]) -> str:
    """A name such as iter_s may be of a time or a rate, so the values must bear the reading out."""
    fewest, most = min(repeats), max(repeats)
    rise = repeats[most].mean() - repeats[fewest].mean()
    remedy = "name it seconds if it is the time on the wall, or throughput if it is a rate"
    if rise > 0 if quantity == "seconds" else rise < 0:
        raise InputError(
            f"{table}: read as {quantity}, {column!r} makes {most} cores slower than {fewest}; "
            f"{remedy}"
        )
    return f"The column {column!r} was read as {quantity}; {remedy}."


def _taken_for_speedups(name: str, repeats: dict[int, Floats]) -> str:
    cores, values = next(iter(repeats.items()))
    if abs(values.mean() - 1) > 0.1 if cores == 1 else values.mean() > 1.5 * cores:
        raise InputError(
            f"{name}: {values[0]:g} beside cores = {cores} is no speedup, and nothing says what it "
            "is; name the columns cores and seconds, speedup or throughput"
        )
    return "The values have no name, and were taken for speedups."
