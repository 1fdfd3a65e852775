"""Sharing out a file's columns or arrays among the features, target, weights and owners."""

from dataclasses import dataclass
from itertools import combinations
from pathlib import Path
from typing import Any
from unicodedata import normalize

import numpy as np

from asyncsim.data.array_files import TARGET_NAMES, Variables, read_matrix_market, read_npy
from asyncsim.data.columns import load_column
from asyncsim.data.dataset import Column, Names, Origin, Samples, as_column, as_matrix
from asyncsim.data.files import NOT_UTF8, SET_ENCODING, UNDECODED, quoted
from asyncsim.data.frames import Frame
from asyncsim.data.names import Key, ReadError, column_label, data_columns, find_column, folded
from asyncsim.data.numerals import is_missing
from asyncsim.data.table import Table
from asyncsim.errors import InputError
from asyncsim.foundations.arrays import Floats, Ints
from asyncsim.foundations.limits import require_memory

_MANY = 10  # fewer samples than this may all differ by chance
_ID_NAMES = ("id", "idx", "index", "level_0", "no", "no.", "nr", "obs", "row", "rowid", "row_id")
_LONG_COUNT = 20  # rows from which a column of any name is unlikely to count them by chance


@dataclass(frozen=True)
class Roles:
    """The columns that a user has named for each purpose."""

    target: tuple[Key, ...]
    weights: tuple[Key, ...]
    categories: tuple[Key, ...]
    ignore: tuple[Key, ...]
    shards: tuple[Key, ...]


def split_table(
    table: Table | Frame, roles: Roles, all_text: bool, target: Column | None
) -> Samples:
    """With `all_text`, every column of text is categories. Unless the `target` is given or named,
    it is the last column that is left.
    """
    named = {
        role: [find_column(table.names, table.width, key, f"{table.name}: {role}") for key in keys]
        for role, keys in vars(roles).items()
    }
    taken = {column for columns in named.values() for column in columns}
    owning = named.pop("shards")  # which may have any other role as well
    notes = [*table.notes, *_overlaps(table, named)]
    numeric = [column for column in data_columns(table.names, table.width) if column not in taken]
    if target is None and not named["target"]:
        named["target"], numeric = numeric[-1:], numeric[:-1]
    text = set(table.text_columns()).intersection(numeric) if all_text else set()
    categories = sorted(text.union(named["categories"]))
    numeric = [column for column in numeric if column not in text]
    if not (numeric or categories) or not (target or named["target"]):
        raise ReadError(
            f"{table.name}: no column is left for the features beside the target; give one of each",
            ignore="check ignore",
            delimiter="set delimiter",
        )
    if all_text and not categories:
        notes.append("categories = true has no effect: no feature is text. List columns of codes.")
    matrix, others = table.read(numeric, named["target"] + named["weights"])
    target = target or others.pop(0)
    notes += _row_counters(table, numeric, matrix) + _totals(matrix)
    names = owners = None
    if categories:
        matrix, names, remarks = _with_categories(table, numeric, matrix, categories)
        notes += remarks
    for column in owning:
        owners, doubts = owners_in(table.cells([column])[0], column_label(table.names, column))
        notes += [note for note in doubts if note not in notes]
    matrix, weights = as_matrix(matrix, Origin(table.name)), others[0] if others else None
    return Samples(matrix, target, weights, tuple(notes), owners, names)


def read_matrix_file(
    path: Path,
    kind: str,
    name: str | None,
    target: Key | Path | None,
    weights: Key | None,
    encoding: str | None,
) -> Samples:
    """A word in `target` or `weights` names a variable, and a number a column of the matrix."""
    origin, keys = Origin(str(path)), {"target": target, "weights": weights}
    vectors: dict[str, Column] = {}
    if kind in ("npz", "mat"):
        variables = Variables(path, kind)
        values: Any = variables.take(name, "matrix") if name else None
        for role, key in keys.items():
            if isinstance(key, str):
                vectors[role] = as_column(variables.take(key, role), Origin(f"{path}'s {role}"))
        if target is None and len(variables.arrays) > (name is None):
            vector = variables.take_vector(TARGET_NAMES, "target")
            vectors["target"] = as_column(vector, Origin(f"{path}'s target"))
        values = values if name else variables.take_matrix()
        if kind == "mat" and values.ndim < 2:
            one_sample = "target" in vectors and len(vectors["target"].values) == 1
            values = values.reshape((1, -1) if one_sample else (-1, 1))
    else:
        values = read_npy(path) if kind == "npy" else read_matrix_market(path, encoding)
    matrix = as_matrix(values, origin)
    if isinstance(target, Path):
        vectors["target"] = load_column(target, encoding=encoding)
    elif target is None and "target" not in vectors:
        raise InputError(
            f'{path}: it holds a matrix alone; set target to a second file, such as "b.npy", '
            "or to a column's number (-1 is the last)"
        )
    chosen = {
        role: find_column(None, matrix.shape[1], key, f"{path}: {role}")
        for role, key in keys.items()
        if role not in vectors and isinstance(key, str | int)
    }
    if len(set(chosen.values())) < len(chosen):
        raise InputError(f"{path}: target and weights are the same column; change one")
    if chosen:
        vectors |= {role: as_column(matrix[:, [at]], origin) for role, at in chosen.items()}
        features = [column for column in range(matrix.shape[1]) if column not in chosen.values()]
        matrix = as_matrix(matrix[:, features], origin)
    return Samples(matrix, vectors["target"], vectors.get("weights"))


def _with_categories(
    table: Table | Frame, numeric: list[int], matrix: Floats, categories: list[int]
) -> tuple[Floats, Names, list[str]]:
    """Each column of categories becomes its indicators, where it stands among the numeric ones."""
    blocks = {column: matrix[:, [k]] for k, column in enumerate(numeric)}
    levels, notes = {}, []
    for column, cells in zip(categories, table.cells(categories), strict=True):
        blocks[column], levels[column], remarks = _one_hot(cells, column_label(table.names, column))
        notes += remarks
    names, first = Names(), 0
    for place, column in enumerate(sorted(blocks)):
        if column in levels:
            names |= {(place, level): first + k for level, k in levels[column].items()}
        else:
            names[place, None] = first
        first += blocks[column].shape[1]
    return np.hstack([blocks[column] for column in sorted(blocks)]), names, notes


def _one_hot(column: Column, label: str) -> tuple[Floats, dict[str, int], list[str]]:
    """A 0/1 feature for each distinct value, each value's feature, and notes on column `label`."""
    codes, places = _numbered(column)
    width = int(codes.max()) + 1
    what = f"categories: a feature for each of the {width:,} values of column {label}"
    require_memory(24 * len(codes) * width, what, "leave the column out with ignore")
    indicators = np.zeros((len(codes), width))
    indicators[np.arange(len(codes)), codes] = 1
    notes = _level_notes(list(places), label)
    if len(places) == len(codes) >= _MANY:
        notes.insert(
            0,
            f"Every sample is a category of its own in column {label}; "
            "if it only names the samples, list it in ignore.",
        )
    return indicators, places, notes


def owners_in(column: Column, label: str) -> tuple[Ints, tuple[str, ...]]:
    """Each sample's owner, numbered in sorted order, and notes on the column `label`."""
    if column.values.dtype.kind in "biu":
        return np.unique(column.values, return_inverse=True)[1], ()
    codes, places = _numbered(column)
    return codes, tuple(_level_notes(list(places), label))


def _numbered(column: Column) -> tuple[Ints, dict[str, int]]:
    """The place in sorted order of each cell, and of each distinct value."""
    cells = [" ".join(normalize("NFKC", str(cell)).split()) for cell in column.values]
    for row, cell in enumerate(cells):
        if UNDECODED in cell:  # different words would become one
            where = column.origin.row(row)
            raise ReadError(f"{where}: {quoted(cell)}: {NOT_UTF8}", encoding=SET_ENCODING)
    levels = sorted(set(cells))
    numbers = column.notation.parse_all(levels)
    order = numbers if np.isfinite(numbers).all() else np.arange(len(levels))
    places = dict(zip(levels, np.unique(order, return_inverse=True)[1].tolist(), strict=True))
    return np.array([places[cell] for cell in cells]), places


def _level_notes(levels: list[str], label: str) -> list[str]:
    notes = []
    if any(map(is_missing, levels)):
        notes.append(f"Missing values in column {label} were taken as a category.")
    spellings: dict[str, str] = {}
    for level in levels:
        if (first := spellings.setdefault(folded(level).rstrip("."), level)) != level:
            return [*notes, f"In column {label}, {first!r} and {level!r} are two categories."]
    return notes


def _overlaps(table: Table | Frame, named: dict[str, list[int]]) -> list[str]:
    """Refuse a column with two roles, unless both only say that it is no feature."""
    notes = []
    for first, second in combinations(named, 2):
        for column in set(named[first]) & set(named[second]):
            label = column_label(table.names, column)
            if second != "ignore" or first == "categories":
                raise InputError(
                    f"{table.name}: column {label} is in both {first} and {second}; remove one"
                )
            notes.append(f"Column {label} is in ignore, but is still read as the {first}.")
    return notes


def _totals(matrix: Floats) -> list[str]:
    """A note if the last row sums the others, as at the foot of a spreadsheet."""
    if len(matrix) < 4 or np.count_nonzero(matrix[-1]) < 2:  # or it may do so by chance
        return []
    with np.errstate(all="ignore"):
        if not np.allclose(matrix[:-1].sum(axis=0), matrix[-1], rtol=1e-9, atol=0):
            return []
    return ["The last row of the data is the sum of the others; remove it if it is a total."]


def _row_counters(table: Table | Frame, columns: list[int], matrix: Floats) -> list[str]:
    """Notes on features that look like row numbers. They stay, since a trend looks the same."""
    rows, notes = len(matrix), []
    if rows < 3 or len(columns) < 2:
        return []
    for column, values in zip(columns, matrix.T, strict=True):
        name = table.names[column] if table.names else ""
        is_id = folded(name) in _ID_NAMES or name == "X"  # what R calls a column without a name
        suspect = is_id or (column == 0 and rows >= _LONG_COUNT)
        if suspect and values[0] in (0, 1) and (np.diff(values) == 1).all():
            notes.append(
                f"Column {column_label(table.names, column)} counts the rows, and is used as a "
                f"feature; to leave it out, add {name or column + 1!r} to ignore."
            )
    return notes
