"""Files of arrays: .npy, .npz, Matrix Market, and .mat up to version 7. Nothing is unpickled."""

import math
import re
import struct
import zipfile
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from io import BytesIO
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import NDArray

from asyncsim.data.dataset import require_shape, require_sound_indices
from asyncsim.data.files import explained_damage, quoted, read_bytes, read_text
from asyncsim.data.names import ReadError, find_column, folded, listed
from asyncsim.data.numerals import Notation
from asyncsim.errors import InputError
from asyncsim.foundations.arrays import Floats, Matrix
from asyncsim.foundations.limits import require_memory

_MATRIX_NAMES = ("a", "x", "data", "matrix", "features", "arr_0")
TARGET_NAMES = ("b", "y", "target", "labels", "arr_1")

# MATLAB
_HEADER = 128  # bytes
_ARRAY = 14  # the type of an element that holds an array's flags, shape, name and parts
_COMPRESSED = 15
_NUMBER_TYPES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18}
_CHAR, _SPARSE, _UINT64 = 4, 5, 15  # classes of array; those from _CHAR to _UINT64 hold numbers
_COMPLEX = 0x800

# Matrix Market
_BANNER = re.compile(
    r"\s*%%?MatrixMarket +matrix +(coordinate|array) +(real|double|integer|pattern) +"
    r"(general|symmetric|skew-symmetric)\s",
    re.IGNORECASE | re.ASCII,
)
_MIRROR = {"general": 0, "symmetric": 1, "skew-symmetric": -1}
_CHUNK = 100_000  # lines held as strings at a time


class Variables:
    """The named arrays of a .npz or .mat file. Each can be taken once."""

    def __init__(self, path: Path, kind: str) -> None:
        self.arrays = _read_npz(path) if kind == "npz" else _read_mat(path)
        self._path = path

    def take(self, name: str, key: str) -> Any:
        names = list(self.arrays)
        found = find_column(names, len(names), name, f"{self._path}: {key}", "variable")
        return self.arrays.pop(names[found])

    def take_matrix(self) -> Any:
        tests = [lambda name: self.arrays[name].ndim == 2, _among(_MATRIX_NAMES)]
        return self._take_only(tests, "matrix", "save the matrix as A")

    def take_vector(self, usual: Sequence[str], key: str) -> Any:
        tests = [
            _among(usual),
            lambda name: self.arrays[name].ndim == 1,
            lambda name: sum(size > 1 for size in self.arrays[name].shape) == 1,
        ]
        return self._take_only(tests, key, "save only the arrays that are needed")

    def _take_only(self, tests: list[Callable[[str], bool]], key: str, remedy: str) -> Any:
        """The one that is left once each test that any passes has removed those that fail it."""
        names = list(self.arrays)
        for test in tests:
            names = list(filter(test, names)) or names
        if len(names) == 1:
            return self.arrays.pop(names[0])
        if not names:
            raise ReadError(f"{self._path}: no array is left for the {key}; save one with the rest")
        raise ReadError(
            f"{self._path}: it is unclear which of {listed(names)} is the {key}; {remedy}",
            **{key: f"set {key} to one"},
        )


def _among(usual: Sequence[str]) -> Callable[[str], bool]:
    return lambda name: folded(name) in usual


def read_npy(path: Path) -> NDArray[Any]:
    with explained_damage(path, "numpy.save"):
        return _read_array(BytesIO(read_bytes(path, copies=2)), str(path))


def _read_npz(path: Path) -> dict[str, Any]:
    """The arrays by name. A file from `scipy.sparse.save_npz` has one, named A."""
    with (
        explained_damage(path, "numpy.savez or scipy.sparse.save_npz"),
        zipfile.ZipFile(BytesIO(read_bytes(path, copies=2))) as archive,
    ):
        arrays = {
            name.removesuffix(".npy"): _read_array(archive.open(name), f"{path}, {quoted(name)}")
            for name in archive.namelist()
        }
        if {"format", "shape", "data"} <= arrays.keys():
            return {"A": _sparse(arrays, path)}
    return arrays


def _read_array(stream: IO[bytes], where: str) -> NDArray[Any]:
    """NumPy allocates whatever the header asks for, so the header is checked first."""
    old = npy.read_magic(stream) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(stream)
    if dtype.hasobject:
        raise InputError(
            f"{where}: pickled Python objects, which could run code and are never opened; "
            "save array.astype(float), or a sparse matrix with scipy.sparse.save_npz"
        )
    size = math.prod(shape) * max(dtype.itemsize, 1)
    require_memory(size, f"{where}: an array of shape {shape}", "use a part of it")
    stream.seek(0)
    return npy.read_array(stream, allow_pickle=False)


def _sparse(arrays: dict[str, Any], path: Path) -> Matrix:
    """As scipy.sparse.load_npz, which however trusts the indices, and crashes on a wrong one."""
    from scipy import sparse

    kind, data = arrays["format"].astype(str).item(), arrays["data"]
    rows, features = shape = tuple(map(int, arrays["shape"]))
    require_shape(rows, features, str(path))
    if kind == "coo":
        coords = arrays["coords"] if "coords" in arrays else (arrays["row"], arrays["col"])
        return sparse.coo_array((data, tuple(coords)), shape=shape)
    if kind == "dia":
        return sparse.dia_array((data, arrays["offsets"]), shape=shape).tocsr()
    build = {"csr": sparse.csr_array, "csc": sparse.csc_array, "bsr": sparse.bsr_array}[kind]
    matrix = build((data, arrays["indices"], arrays["indptr"]), shape=shape)
    require_sound_indices(matrix)
    return matrix


def _read_mat(path: Path) -> dict[str, Any]:
    """The variables, and the fields of structs. A dense row or column becomes a vector."""
    from scipy.io import loadmat

    raw = read_bytes(path)
    if b"\x89HDF" in (raw[:4], raw[512:516]):
        raise InputError(
            f"{path}: a MATLAB v7.3 (HDF5) file, which cannot be read; save it again with "
            "save(name, '-v7'), or load it in Python with h5py and pass data=(A, b)"
        )
    with explained_damage(path, "save(name, '-v7')"):
        if all(raw[:4]):  # or it is version 4
            _check_arrays(memoryview(raw)[_HEADER:], "<" if raw[126:_HEADER] == b"IM" else ">")
        found = list(_arrays(loadmat(BytesIO(raw), simplify_cells=True)))
    if not found:
        raise InputError(
            f"{path}: it holds no array; convert a table with table2array, and save it"
        )
    uses = Counter(names[-1] for names, _ in found)
    return {"_".join(names) if uses[names[-1]] > 1 else names[-1]: array for names, array in found}


def _check_arrays(content: memoryview, order: str) -> None:
    """SciPy crashes the process on a part of unknown type. Compressed ones have a checksum."""
    for kind, array in _elements(content, order):
        if kind != _ARRAY or not array:
            continue
        (flags,) = struct.unpack_from(f"{order}I", array, 8)
        if _CHAR <= flags & 0xFF <= _UINT64:
            count = 4 + 2 * (flags & 0xFF == _SPARSE) + bool(flags & _COMPLEX)
            kinds = [kind for kind, _ in _elements(array, order)][:count]
            if len(kinds) < count or not _NUMBER_TYPES.issuperset(kinds):
                raise ValueError("a part of an array is missing")
        else:
            _check_arrays(array, order)


def _elements(content: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    start = 0
    while start + 8 <= len(content):
        kind, size = struct.unpack_from(f"{order}2I", content, start)
        if kind >> 16:  # a small element, whose size and bytes are inside the tag
            kind, size = kind & 0xFFFF, 0
        yield kind, content[start + 8 : start + 8 + size]
        start += 8 + size + (0 if kind == _COMPRESSED else -size % 8)


def _arrays(fields: dict[str, Any], *within: str) -> Iterator[tuple[tuple[str, ...], Any]]:
    for name, value in fields.items():
        if name.startswith("__"):
            continue
        if isinstance(value, dict):
            yield from _arrays(value, *within, name)
        elif hasattr(value, "tocsc"):
            if value.format == "csc":
                require_sound_indices(value)
            yield (*within, name), value
        elif isinstance(value, int | float) or (type(value) is np.ndarray and value.size):
            yield (*within, name), np.asarray(value)


def read_matrix_market(path: Path, encoding: str | None) -> Matrix:
    """scipy.io.mmread is not used: it reads 1,5 as 1, and ignores the rest of the line."""
    text = read_text(path, encoding)
    lines = text.split("\n")
    banner = _BANNER.match(text)
    if banner is None:
        raise InputError(
            f"{path}, line 1: {quoted(lines[0])} does not announce a real matrix; "
            "begin with a line such as '%%MatrixMarket matrix coordinate real general'"
        )
    layout, field, symmetry = (word.lower() for word in banner.groups())
    filled = [number for number, line in enumerate(lines, 1) if line.strip()[:1] not in "%"]
    sparse, mirror = layout == "coordinate", _MIRROR[symmetry]
    shape, count = _size(lines, filled[0] if filled else 1, sparse, mirror, path)
    if len(filled) - 1 != count:
        raise InputError(
            f"{path}, line {filled[0]}: {count:,} entries are announced and {len(filled) - 1:,} "
            "follow; correct the sizes, or fetch the file again"
        )
    entries = _entries(lines, filled[1:], 2 * sparse + (field != "pattern" or not sparse), path)
    if sparse:
        return _coordinates(entries, shape, mirror, filled[1:], path)
    if not mirror:
        return entries.reshape(shape, order="F")
    upper = np.zeros(shape)
    upper[np.triu_indices(shape[0], k=int(mirror < 0))] = entries[:, 0]
    return upper.T + mirror * np.triu(upper, k=1)


def _size(
    lines: list[str], number: int, sparse: bool, mirror: int, path: Path
) -> tuple[tuple[int, int], int]:
    """The shape, and how many entries are stored."""
    sizes = lines[number - 1].split()
    where = f"{path}, line {number}"
    if len(sizes) != 2 + sparse or not all(re.fullmatch("[0-9]{1,18}", size) for size in sizes):
        wanted = "rows, columns and entries" if sparse else "rows and columns"
        raise InputError(f"{where}: {quoted(lines[number - 1])}: give the numbers of {wanted}")
    rows, columns = int(sizes[0]), int(sizes[1])
    require_shape(rows, columns, where)
    if mirror and rows != columns:
        raise InputError(f"{where}: {rows} x {columns} cannot be symmetric; declare it general")
    stored = rows * (rows + mirror) // 2 if mirror else rows * columns
    return (rows, columns), int(sizes[2]) if sparse else stored


def _entries(lines: list[str], numbers: list[int], width: int, path: Path) -> Floats:
    notation, blocks = Notation(), [np.empty(0)]
    for start in range(0, len(numbers), _CHUNK):
        chunk, cells = numbers[start : start + _CHUNK], []
        for number in chunk:
            row = lines[number - 1].split()
            if len(row) != width:
                complaint = f"{quoted(lines[number - 1])} is not an entry; give {width} numbers"
                raise InputError(f"{path}, line {number}: {complaint}")
            cells += row
        blocks.append(notation.parse_all(cells))
        for first in np.flatnonzero(~np.isfinite(blocks[-1]))[:1]:
            raise notation.refusal(cells[first], f"{path}, line {chunk[first // width]}")
    return np.concatenate(blocks).reshape(-1, width)


def _coordinates(
    entries: Floats, shape: tuple[int, int], mirror: int, lines: list[int], path: Path
) -> Matrix:
    from scipy.sparse import coo_array

    places = entries[:, :2]
    outside = (places < 1) | (places > shape) | (places != np.floor(places))
    for entry in np.flatnonzero(outside.any(axis=1))[:1]:
        raise InputError(
            f"{path}, line {lines[entry]}: ({places[entry, 0]:.15g}, "
            f"{places[entry, 1]:.15g}) is outside the {shape[0]} x {shape[1]} matrix; "
            "count rows and columns from 1"
        )
    rows, columns = places.T.astype(np.int64) - 1
    values = entries[:, 2] if entries.shape[1] == 3 else np.ones(len(entries))
    matrix = coo_array((values, (rows, columns)), shape=shape).tocsr()
    if not mirror:
        return matrix
    if (rows < columns).any() and (rows > columns).any():
        raise InputError(
            f"{path}: declared symmetric, but both triangles are stored; declare it general"
        )
    mirrored = mirror * values * (rows != columns)
    return matrix + coo_array((mirrored, (columns, rows)), shape=shape)
