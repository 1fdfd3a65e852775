"""What every reader yields, and the checks that make it a data set."""

from dataclasses import dataclass, field, replace
from typing import Any, Self, TypeAlias

import numpy as np
from numpy.typing import NDArray

from asyncsim.data.numerals import Notation
from asyncsim.errors import InputError
from asyncsim.foundations import limits
from asyncsim.foundations.arrays import Floats, Ints, Matrix

Names: TypeAlias = dict[tuple[str | int, str | None], int]
"""Where each feature stands, if the contents decide that. A feature is named by its namespace and
its word, or by its column's place among the features and its category, which is None for a number.
"""


@dataclass(frozen=True, eq=False)
class Dataset:
    """A row of `matrix` and an entry of `target` for each sample, all finite float64."""

    matrix: Matrix  # a contiguous array in either order, or a canonical scipy.sparse.csr_array
    target: Floats
    weights: Floats | None = None  # one for each sample, as given: none negative, and not all zero
    notes: tuple[str, ...] = ()  # what the user should know of how the data was read
    classes: Ints | None = None  # of a target that became ±1: each sample's label before that
    owners: Ints | None = None  # numbered in sorted order
    names: Names | None = None

    def rows(self, chosen: Ints) -> Self:
        keys = "matrix", "target", "weights", "classes", "owners"
        held = {key: getattr(self, key) for key in keys}
        return replace(self, **{key: v[chosen] for key, v in held.items() if v is not None})


@dataclass(frozen=True, eq=False)
class Origin:
    """Where rows came from, so that a message can point at one."""

    name: str
    lines: Ints | None = None  # each row's line, in a text file
    column: str | None = None

    def row(self, index: int) -> str:
        if self.lines is None:
            return f"{self.name}, row {index + 1} (index {index})"
        column = f", column {self.column}" if self.column else ""
        return f"{self.name}, line {self.lines[index]}{column}"

    def refuse(self, values: Floats, wrong: NDArray[np.bool_], complaint: str) -> None:
        """Name the first row that is wrong, if any is. Its value takes the complaint's {}."""
        for row in np.flatnonzero(wrong)[:1]:
            raise InputError(f"{self.row(row)}: {complaint.format(f'{values[row]:.15g}')}")


@dataclass(frozen=True, eq=False)
class Column:
    """Numbers or words, as they were written."""

    values: NDArray[Any]
    origin: Origin
    notation: Notation = field(default_factory=Notation)


@dataclass(frozen=True, eq=False)
class Samples:
    """A checked matrix, with its target and any weights as they were written."""

    matrix: Matrix
    target: Column
    weights: Column | None = None
    notes: tuple[str, ...] = ()
    owners: Ints | None = None
    names: Names | None = None


def is_pandas(value: Any) -> bool:
    return hasattr(value, "iloc")


def as_array(values: Any) -> Any:
    """A copy as a NumPy or SciPy array, with NaN for whatever is missing."""
    if hasattr(values, "tocsr"):
        return values.copy() if values.format in ("csr", "csc", "coo") else values.tocsr()
    if is_pandas(values):
        array, missing = np.array(values), np.asarray(values.isna())
    elif isinstance(values, np.ma.MaskedArray):
        array, missing = np.array(values), np.ma.getmaskarray(values)
    else:
        try:
            array = np.array(values)
        except ValueError:
            raise ValueError("its rows differ in length; give each the same features") from None
        if array.dtype != object:
            return array
        missing = np.array([value is None for value in array.flat]).reshape(array.shape)
    if missing.any() and array.dtype.kind not in "mM":
        array = array.astype(np.float64 if array.dtype.kind in "biuf" else object)
        array[missing] = np.nan
    return array


def as_matrix(values: Any, origin: Origin) -> Matrix:
    """`values` in the form that `Dataset` promises. It may share their memory, or reorder it."""
    if values.ndim != 2 or 0 in values.shape:
        raise InputError(
            f"{origin.name}: the matrix has shape {values.shape}; "
            "give a row for each sample and a column for each feature, at least one of each"
        )
    if values.dtype.kind not in "biuf":
        raise InputError(f"{origin.name}: the matrix holds {values.dtype}; give real numbers")
    require_shape(values.shape[0], values.shape[1], origin.name)
    matrix = _dense(values, origin) if isinstance(values, np.ndarray) else _sparse(values)
    _require_finite(matrix, origin)
    return matrix


def require_shape(rows: int, features: int, where: str) -> None:
    """Refuse a shape whose vectors alone would not fit, however sparse the matrix."""
    remedy = "look for a stray index, or number the features without gaps"
    if features > limits.FEATURES:
        raise InputError(
            f"{where}: {features:,} features, and the limit is {limits.FEATURES:,}; {remedy}"
        )
    limits.require_memory(32 * (rows + features), f"{where}: {rows:,} x {features:,}", remedy)


def require_sound_indices(matrix: Any) -> None:
    """SciPy trusts the indices of a compressed matrix from a file, and crashes on a wrong one."""
    matrix.check_format(full_check=True)
    if (np.diff(matrix.indptr) < 0).any():  # the full check skips this where nothing is stored
        raise ValueError("indptr must not decrease")


def _dense(values: NDArray[Any], origin: Origin) -> Floats:
    limits.require_memory(8 * values.size, f"{origin.name}: the matrix", "use a sparse format")
    with np.errstate(over="ignore", invalid="ignore"):
        return np.asarray(values, np.float64, order="F" if values.flags.f_contiguous else "C")


def _sparse(values: Any) -> Matrix:
    from scipy.sparse import csr_array

    # Converted first, since duplicates summed as small integers would wrap around.
    matrix = csr_array(values.astype(np.float64, copy=False))
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    index = np.int32 if max(matrix.nnz, *matrix.shape) < 2**31 else np.int64
    matrix.indices = matrix.indices.astype(index, copy=False)
    matrix.indptr = matrix.indptr.astype(index, copy=False)
    return matrix


def _require_finite(matrix: Matrix, origin: Origin) -> None:
    dense = isinstance(matrix, np.ndarray)
    stored = matrix.ravel("A") if dense else matrix.data
    with np.errstate(all="ignore"):
        if np.isfinite(stored @ stored) or np.isfinite(stored).all():  # the first is quicker
            return
    entries = matrix.ravel() if dense else matrix.data
    first = int(np.isfinite(entries).argmin())
    if dense:
        row, column = divmod(first, matrix.shape[1])
    else:
        row, column = int(np.searchsorted(matrix.indptr, first, "right")) - 1, matrix.indices[first]
    raise InputError(f"{origin.row(row)}, column {column + 1}: {not_finite(entries[first])}")


def not_finite(value: float) -> str:
    kind = "NaN, a missing value" if np.isnan(value) else f"{value} is not finite"
    return f"{kind}; put a number there, or remove the row"


def as_column(values: Any, origin: Origin) -> Column:
    """A vector, or a matrix of one row or one column, as a column."""
    if sum(size != 1 for size in values.shape) > 1 or 0 in values.shape:
        raise InputError(f"{origin.name}: it has shape {values.shape}; give one column of values")
    if not isinstance(values, np.ndarray):
        require_shape(max(values.shape), 1, origin.name)
        values = values.toarray()
    if values.dtype.kind == "S":
        values = np.char.decode(values, errors="replace")
    return Column(np.asarray(values).ravel(), origin)
