"""The keys that say where a scenario's data is and how to read it, and the bundled data sets."""

import hashlib
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from difflib import get_close_matches
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, ClassVar

import numpy as np
from pydantic import BeforeValidator, Field, ValidationInfo, field_serializer, field_validator

from asyncsim.data.columns import load_column
from asyncsim.data.dataset import Column, Dataset, Origin, Samples, as_column, as_matrix
from asyncsim.data.files import extension, file_hash
from asyncsim.data.formats import FORMATS, Contents, identify, named_format
from asyncsim.data.frames import SET_SHEET, Frame, load_table, unread_sheets
from asyncsim.data.memory import DESCRIPTION_START, Arrays, is_frame
from asyncsim.data.names import ColumnKey, Key, offering
from asyncsim.data.roles import Roles, read_matrix_file, split_table
from asyncsim.data.sparse_text import read_libsvm, read_vw
from asyncsim.data.table import Table
from asyncsim.data.targets import as_target, as_weights, check_switch
from asyncsim.errors import InputError
from asyncsim.foundations import limits
from asyncsim.foundations.arrays import Floats
from asyncsim.foundations.keys import Takes
from asyncsim.foundations.spec import Count, Index, SettingError, Spec, locate, one_of

BUNDLED = {
    "breast-cancer": "569 x 30, two classes: Wisconsin diagnoses (Wolberg, Street and Mangasarian)",
    "diabetes": "442 x 10, regression: disease progression (Efron, Hastie, Johnstone, Tibshirani)",
    "digits": "1,797 x 64, classes 0 to 9: handwritten digits (Alpaydin and Kaynak; UCI)",
    "iris": "150 x 4, classes 0 to 2: iris flowers (Fisher)",
    "wine": "178 x 13, classes 0 to 2: chemistry of Italian wines (Forina and others; UCI)",
}


_EVERYWHERE = ("data", "positive", "weights")
_COLUMNS = ("target", "ignore", "categories")
_KEYS = {  # the other keys that each kind of data takes
    "libsvm": ("format", "encoding", "index_base", "features"),
    "vw": ("format", "encoding", "index_base", "features"),
    "csv": ("format", "encoding", *_COLUMNS, "delimiter", "decimal", "header"),
    "xlsx": ("format", "sheet", *_COLUMNS, "decimal", "header"),
    "parquet": ("format", *_COLUMNS),
    "mtx": ("format", "encoding", "target"),
    "npy": ("format", "encoding", "target"),
    "npz": ("format", "encoding", "target", "matrix"),
    "mat": ("format", "encoding", "target", "matrix"),
    "bundled": (),
    "array": (),
    "frame": _COLUMNS,
    "frame and target": ("ignore", "categories"),
}
_WITHOUT_COLUMNS = ("libsvm", "vw", "bundled", "array")


def _words_or_numbers(value: Any) -> tuple[Any, ...]:
    is_list = isinstance(value, set) or (_has_shape(value) and not np.isscalar(value))
    items = value if is_list else [value]
    plain = tuple(item.item() if isinstance(item, np.generic) else item for item in items)
    if not all(isinstance(item, str | int | float) for item in plain):
        raise ValueError("give a list of numbers or words")
    return plain


def _columns(value: Any) -> tuple[Key, ...]:
    keys = _words_or_numbers(value)
    if any(type(key) not in (int, str) for key in keys):
        raise ValueError("list columns by name or number")
    return keys


def _one_character(value: Any) -> str:
    mark = {"tab": "\t", "\\t": "\t", "space": " "}.get(str(value).lower(), str(value))
    if len(mark) != 1 or mark.isalnum() or mark in '"\r\n\0.+-':
        raise ValueError('give one separating character, such as ";", or "tab" or "space"')
    return mark


class DataSource(Spec):
    """A data set and the way to read it, which shows what a solver will be given.

    `Lasso` and the other problems on data take the same keys. Most files need only `data`, since
    whatever is left out is found from the contents. A table is a CSV file, an Excel sheet, a
    Parquet file or a pandas frame, and its columns are given by name or by number from 1.

    Examples
    --------
    >>> import asyncsim
    >>> dataset = asyncsim.DataSource(data="iris", positive=[0]).read(labels=True)
    >>> dataset.matrix.shape, int((dataset.target == 1).sum())
    ((150, 4), 50)
    """

    data: Annotated[Any, Takes("path, str, pair of arrays or DataFrame")] = None
    """The samples, as a file, a bundled data set's name, a pair `(A, b)` or a pandas frame."""
    format: Annotated[str, one_of(*FORMATS)] | None = None
    """The format of the file. By default it is detected."""
    target: Annotated[Any, Takes("str, int or path")] = None
    """The column to predict, by default a table's last. For a matrix file it can be a variable or a
    second file.
    """
    positive: (
        Annotated[tuple[Any, ...], BeforeValidator(_words_or_numbers), Takes("label or list")]
        | None
    ) = None
    """The labels that become +1, while the others become −1. For coefficients that are positive,
    set `lower = 0` instead.
    """
    ignore: (
        Annotated[tuple[Any, ...], BeforeValidator(_columns), Takes("column or list")] | None
    ) = None
    """The columns of a table to leave out."""
    index_base: Annotated[Index, Field(le=1), Takes("{0, 1}")] | None = None
    """The index of the first feature, in the formats `libsvm` and `vw`. By default it is 1, unless
    0 occurs.
    """
    features: Annotated[Count, Field(le=limits.FEATURES)] | None = None
    """The number of features, in the formats `libsvm` and `vw`. By default the file's own indices
    decide it.
    """
    encoding: str | None = None
    """The code page of a text file that is not Unicode, such as `cp1252`."""
    delimiter: Annotated[str, BeforeValidator(_one_character)] | None = None
    """The character between the cells of a text table, or the word `tab` or `space`. By default it
    is detected.
    """
    decimal: Annotated[str, one_of(".", ",")] | None = None
    """The decimal mark of a table's numbers. Setting it allows thousands separators, and is needed
    if all numbers look like `1,234`.
    """
    header: bool | None = None
    """Whether a table begins with a row of names. By default it does if words stand above the
    numbers. It is needed if the first row mixes the two.
    """
    weights: Annotated[Any, Takes("str, int, path or array")] = None
    """The samples' weights, as a column, a variable, a file or an array. A weight of 3 counts as
    three copies of a sample.
    """
    categories: Annotated[Any, Takes("bool, column or list")] = None
    """The columns to replace by a 0/1 feature for each of their values, in sorted order. `true`
    means every column of text. A missing value is a category of its own.
    """
    sheet: Annotated[ColumnKey | None, Takes("str or int")] = None
    """The sheet of an Excel file, by name or by number. By default it is the first that is not
    empty.
    """
    matrix: str | None = None
    """The variable that holds the features, in the formats `npz` and `mat`."""

    _offered: ClassVar = ("read",)

    if TYPE_CHECKING:  # keys are given in looser types than they are kept in

        def __init__(self, **keys: Any) -> None: ...

    @field_validator("data")
    @classmethod
    def _resolve_data(cls, data: Any) -> Any:
        if data is None or isinstance(data, Arrays):
            return data
        if isinstance(data, str):
            if (name := data.lower().replace("_", "-")) in BUNDLED:
                return name
            if data.startswith(DESCRIPTION_START):  # from a saved result, which must still open
                return data
        if isinstance(data, str | os.PathLike):
            return locate(os.fspath(data))
        if is_frame(data):
            return Arrays(data)
        if isinstance(data, tuple | list) and len(data) == 2 and all(map(_has_shape, data)):
            return Arrays(*data)
        raise ValueError("give a path, a bundled data set's name, a pair (A, b) or a pandas frame")

    @field_validator("target")
    @classmethod
    def _resolve_target(cls, target: Any, info: ValidationInfo) -> Any:
        if isinstance(target, bool) or not isinstance(target, str | int | os.PathLike | None):
            raise ValueError("give a column's name or number, or a file")
        kind = _named_kind(info)
        if isinstance(target, str):
            is_file = kind in ("mtx", "npy") or (kind in ("npz", "mat") and _is_path(target))
            return locate(target) if is_file else target
        return locate(os.fspath(target)) if isinstance(target, os.PathLike) else target

    @field_validator("weights")
    @classmethod
    def _resolve_weights(cls, weights: Any, info: ValidationInfo) -> Any:
        if isinstance(weights, str) and not weights.startswith(DESCRIPTION_START):
            # A dot alone does not make a file's name: R names columns like case.weight.
            is_file = _is_path(weights) and os.path.lexists(locate(weights))
            is_file |= _named_kind(info) in ("libsvm", "mtx", "npy")
            return locate(weights) if is_file else weights
        if isinstance(weights, os.PathLike):
            return locate(os.fspath(weights))
        if weights is None or type(weights) in (int, str, Arrays):
            return weights
        if isinstance(weights, list | tuple):
            return _words_or_numbers(weights)
        if not _has_shape(weights):
            raise ValueError("give a column's name or number, a file, or a weight for each sample")
        if isinstance(data := info.data.get("data"), Arrays):
            data.require_same_order(weights, "weights")
        return Arrays(weights)

    @field_validator("categories")
    @classmethod
    def _resolve_categories(cls, categories: Any) -> Any:
        if categories is None or isinstance(categories, bool):
            return categories or None
        return _columns(categories) or None

    @field_validator("positive")
    @classmethod
    def _check_labels(cls, labels: Any) -> Any:
        if labels == ():
            raise ValueError("list at least one label")
        return labels

    @field_serializer("data", "target", "weights", when_used="json")
    def _describe(self, value: Any) -> Any:
        return str(value) if isinstance(value, Arrays | Path) else value

    def read(self, *, labels: bool, owners: Key | None = None) -> Dataset:
        """Read the samples, and check that every value is a finite number.

        Parameters
        ----------
        labels : bool
            Whether the target is two classes, which become −1 and +1. The larger label becomes +1,
            unless `positive` says otherwise.
        owners : str or int, optional
            A column of a table that says who owns each sample, and is then no feature.

        Returns
        -------
        Dataset
            It has a dense or sparse `matrix` with a row for each sample, the `target`, the
            `weights` or None, and `notes` on how the data was read.
        """
        contents = self._identify()
        self._refuse_unused_keys(contents.format)
        with self._naming_sheets(contents.format), offering(_KEYS[contents.format]):
            samples = self._read_samples(contents, owners)
            _require_length(samples.target, samples, "transpose the matrix")
            weights, notes = self._read_weights(samples)
            notes += check_switch(samples.target, labels, self.positive or ())
            target, classes = as_target(samples.target, labels, self.positive)
        notes += self._unused_encoding(contents.format)
        notes += tuple(note for file in self.files()[1:] for note in unread_sheets(file))
        notes = contents.notes + samples.notes + notes
        return Dataset(
            samples.matrix, target, weights, notes, classes, samples.owners, samples.names
        )

    def files(self) -> list[Path]:
        """The files that `read` opens."""
        return [path for path in (self.data, self.target, self.weights) if isinstance(path, Path)]

    def fingerprint(self) -> str:
        """A hash of the contents and of how they are read, wherever the files are kept."""
        self._refuse_misspelled_name()
        values = [getattr(self, key) for key in DataSource.model_fields]
        parts = [(file_hash(v), extension(v)) if isinstance(v, Path) else v for v in values]
        return hashlib.sha256(repr(parts).encode()).hexdigest()

    @contextmanager
    def _naming_sheets(self, kind: str) -> Iterator[None]:
        """A workbook's first sheet often holds only notes, which no other remedy would mend."""
        try:
            yield
        except InputError as error:
            if kind != "xlsx" or self.sheet is not None:
                raise
            notes = unread_sheets(self.data, SET_SHEET)
            raise InputError(". ".join([str(error), *notes])) from None

    def _identify(self) -> Contents:
        for key in ("data", "weights"):
            if isinstance(value := getattr(self, key), str) and value.startswith(DESCRIPTION_START):
                raise SettingError(key, f"= {value}: arrays are not saved; pass them in again")
        if isinstance(self.data, Path):
            self._refuse_misspelled_name()
            contents = identify(self.data, self.format, self.encoding)
            has_bars = contents.format == "vw" and self.delimiter and not self.format
            return replace(contents, format="csv") if has_bars else contents
        if isinstance(self.data, Arrays):
            paired = "frame" if self.data.target is None else "frame and target"
            return Contents(paired if is_frame(self.data.matrix) else "array")
        if self.data is None:
            raise SettingError("data", f"missing; give a file, or one of {', '.join(BUNDLED)}")
        return Contents("bundled")

    def _read_samples(self, contents: Contents, owners: Key | None) -> Samples:
        data, text = self.data, contents.text
        match contents.format:
            case "bundled":
                matrix, target = _read_bundled(data)
                return Samples(as_matrix(matrix, Origin(data)), Column(target, Origin(data)))
            case "array":
                return data.read()
            case "frame" | "frame and target":
                return self._split(Frame(data.matrix, "data"), owners, data.paired_target())
            case "libsvm":
                return read_libsvm(text, data, self.index_base, self.features)
            case "vw":
                return read_vw(text, data, self.index_base, self.features)
            case "csv" | "xlsx" | "parquet":
                layout = self.sheet, self.delimiter, self.decimal, self.header
                return self._split(load_table(data, contents, *layout), owners)
        weights = self.weights if isinstance(self.weights, str | int) else None
        return read_matrix_file(
            data, contents.format, self.matrix, self.target, weights, self.encoding
        )

    def _split(
        self, table: Table | Frame, owners: Key | None, target: Column | None = None
    ) -> Samples:
        if isinstance(self.target, Path):
            raise SettingError("target", f"= {self.target}: in a table, name a column")
        # In a frame whose columns are named 0, 1, 2, a number is a name.
        labels = self.data.matrix.columns if isinstance(self.data, Arrays) else ()

        def keys(*given: Any) -> tuple[Key, ...]:
            named = (key for key in given if isinstance(key, str | int))
            return tuple(str(key) if key in labels else key for key in named)

        all_text = self.categories is True
        roles = Roles(
            target=keys(self.target),
            weights=keys(self.weights),
            categories=() if all_text else keys(*self.categories or ()),
            ignore=keys(*self.ignore or ()),
            shards=keys(owners),
        )
        return split_table(table, roles, all_text, target)

    def _read_weights(self, samples: Samples) -> tuple[Floats | None, tuple[str, ...]]:
        """Those in the data, times any that are given beside it."""
        own = as_weights(samples.weights) if samples.weights else None
        if isinstance(self.weights, Path):
            column = load_column(self.weights, encoding=self.encoding)
        elif isinstance(self.weights, Arrays):
            column = as_column(self.weights.matrix, Origin("weights"))
        elif isinstance(self.weights, tuple):
            column = as_column(np.array(self.weights), Origin("weights"))
        else:
            return own, ()
        _require_length(column, samples, "they weigh samples, not features")
        if own is None:
            return as_weights(column), ()
        product = replace(column, values=own * as_weights(column))
        return as_weights(product), ("The weights were multiplied by the file's importances.",)

    def _refuse_unused_keys(self, kind: str) -> None:
        for key in DataSource.model_fields:
            value = getattr(self, key)
            if value is not None and key not in (*_EVERYWHERE, *_KEYS[kind]):
                raise SettingError(key, f"= {value!r}: {kind} data has no use for it; remove it")
        if kind in _WITHOUT_COLUMNS and isinstance(self.weights, str | int):
            raise SettingError(
                "weights",
                f"= {self.weights!r}: {kind} data has no column to choose; "
                'give the path of an existing file with a weight a line, such as "./weights.txt"',
            )

    def _unused_encoding(self, kind: str) -> tuple[str, ...]:
        formats = {kind, *map(named_format, self.files()[1:])}
        if self.encoding and formats <= {"npy", "npz", "mat", "xlsx", "parquet"}:
            return (f"encoding = {self.encoding!r} is not used: no text file is read.",)
        return ()

    def _refuse_misspelled_name(self) -> None:
        path = self.data
        if isinstance(path, Path) and not path.suffix and not os.path.lexists(path):
            for name in get_close_matches(path.name.lower(), BUNDLED, n=1, cutoff=0.7):
                raise InputError(f"{path}: no such file; did you mean the data set '{name}'?")


def _read_bundled(name: str) -> tuple[Floats, Floats]:
    """What `sklearn.datasets.load_<name>(return_X_y=True)` gives."""
    try:
        return _from_installed_files(name)
    except (OSError, ValueError):  # scikit-learn does not promise where it keeps them
        from sklearn import datasets

        return getattr(datasets, f"load_{name.replace('-', '_')}")(return_X_y=True)


def _from_installed_files(name: str) -> tuple[Floats, Floats]:
    """Reading the files directly saves the second that importing scikit-learn takes."""
    package = find_spec("sklearn")
    folder = Path(str(package and package.origin)).parent / "datasets" / "data"
    if name == "diabetes":
        matrix = np.loadtxt(folder / "diabetes_data_raw.csv.gz")
        matrix -= matrix.mean(axis=0)
        matrix /= np.linalg.norm(matrix, axis=0)
        return matrix, np.loadtxt(folder / "diabetes_target.csv.gz")
    if name == "digits":
        table = np.loadtxt(folder / "digits.csv.gz", delimiter=",")
    else:
        file = {"breast-cancer": "breast_cancer", "wine": "wine_data"}.get(name, name)
        table = np.loadtxt(folder / f"{file}.csv", delimiter=",", skiprows=1)
    return table[:, :-1], table[:, -1]


def _require_length(column: Column, samples: Samples, if_one_a_feature: str) -> None:
    (rows, features), count = samples.matrix.shape, len(column.values)
    if count != rows:
        remedy = if_one_a_feature if count == features else "give one for each row"
        raise InputError(f"{column.origin.name}: {count:,} values for {rows:,} rows; {remedy}")


def _named_kind(info: ValidationInfo) -> str | None:
    """The format, as far as it is known without reading the file."""
    data = info.data.get("data")
    return info.data.get("format") or (named_format(data) if isinstance(data, Path) else None)


def _has_shape(value: Any) -> bool:
    return hasattr(value, "shape") or isinstance(value, list | tuple | range)


def _is_path(word: str) -> bool:
    return any(mark in word for mark in "./\\")
