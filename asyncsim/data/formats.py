"""Telling a file's format from its name and its contents."""

import re
from dataclasses import dataclass
from pathlib import Path

from asyncsim.data.files import as_text, extension, inner_name, overrules, read_bytes
from asyncsim.data.names import ReadError
from asyncsim.data.sparse_text import looks_like_libsvm, looks_like_vw
from asyncsim.errors import InputError

_TEXT = ("libsvm", "vw", "csv")
ARRAY_FORMATS = ("mtx", "npy", "npz", "mat")
FORMATS = (*_TEXT, "xlsx", "parquet", *ARRAY_FORMATS)
_EXTENSIONS = {name: name for name in FORMATS} | {"tsv": "csv", "svm": "libsvm"}


@dataclass(frozen=True)
class Contents:
    format: str
    text: str = ""  # of LIBSVM, Vowpal Wabbit and CSV files
    notes: tuple[str, ...] = ()


def named_format(path: Path) -> str | None:
    return _EXTENSIONS.get(extension(inner_name(path)))


def identify(path: Path, declared: str | None = None, encoding: str | None = None) -> Contents:
    named = named_format(path)
    if declared and declared not in _TEXT:
        return Contents(declared)
    if not declared and named in ("mtx", "npy", "npz"):
        return Contents(named)
    raw = read_bytes(path)
    if not declared and (binary := _binary_format(raw, named)):
        return Contents(binary)
    text = as_text(raw, path, encoding)
    _refuse_other_text(text, path)
    notes: tuple[str, ...] = ()
    if marked := overrules(raw, encoding):
        notes = (f"encoding = {encoding!r} is not used: {path.name} is marked as {marked}.",)
    return Contents(declared or _text_format(text, named), text, notes)


def is_workbook(path: Path) -> bool:
    return _binary_format(read_bytes(path), named_format(path)) == "xlsx"


def _binary_format(raw: bytes, named: str | None) -> str | None:
    """The name alone does not tell: MATLAB's `save -ascii` writes a table to a .mat file."""
    if raw.startswith(b"PAR1") and b"\0" in raw:
        return "parquet"
    if raw.startswith(b"PK\x03\x04") and (named == "xlsx" or b"xl/workbook.xml" in raw):
        return "xlsx"
    is_version_4 = named == "mat" and b"\0\0" in raw[:4]  # which has no signature
    if is_version_4 or re.match(rb"MATLAB \d\.\d MAT-file", raw):
        return "mat"
    return "mat" if named == "mat" and raw.startswith(b"\x89HDF") else None


def _text_format(text: str, named: str | None) -> str:
    if looks_like_vw(text):
        return "vw"
    if named in _TEXT:
        return named
    return "libsvm" if looks_like_libsvm(text) else "csv"


def _refuse_other_text(text: str, path: Path) -> None:
    """These would pass for a table."""
    if text[:14].lower() == "%%matrixmarket":
        raise ReadError(
            f"{path}: this is a Matrix Market file; end its name with .mtx",
            format='set format = "mtx"',
        )
    is_octave = text.startswith("# Created by Octave")
    if is_octave and (text.count("\n# name: ") > 1 or "\n# type: sparse" in text):
        raise InputError(f"{path}: this is Octave's own text format; save it again with save -v7")
