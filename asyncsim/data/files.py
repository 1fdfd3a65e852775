"""A file's bytes, unpacked and hashed, and the one place where bytes become text."""

import bz2
import codecs
import gzip
import hashlib
import lzma
import os
import re
import tarfile
import time
import tomllib
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from difflib import get_close_matches
from functools import lru_cache
from io import BytesIO
from itertools import filterfalse, islice
from pathlib import Path
from typing import IO, Any

from asyncsim.errors import InputError
from asyncsim.foundations.limits import require_memory

_UNPACKERS: dict[tuple[bytes, ...], Callable[..., Any]] = {
    (b"\x1f\x8b",): gzip.open,
    tuple(b"BZh%d" % level for level in range(1, 10)): bz2.open,
    (b"\xfd7zXZ\x00",): lzma.open,
}
_DAMAGE: tuple[type[Exception], ...] = OSError, EOFError, ValueError, NotImplementedError
_DAMAGE += zlib.error, lzma.LZMAError, tarfile.TarError, zipfile.BadZipFile
_ARCHIVES = ("tar", "tgz", "tbz", "tbz2", "txz", "zip")
_CLUTTER = re.compile(r"/$|(^|/)(\._|__MACOSX/|(\.DS_Store|Thumbs\.db|desktop\.ini)$)")
_MOST_LAYERS = 4  # of compression and archives; a file can be made to unpack to itself
_CLOCK_TICK_NS = 2 * 10**9  # the coarsest file times in use, FAT's

UNDECODED = "\ufffd"
NOT_UTF8 = "the file is not UTF-8, and does not say which code page it uses; save it as UTF-8"
SET_ENCODING = 'set encoding, for example to "cp1252"'

_MARKS = {  # UTF-32 first: its little-endian mark begins with UTF-16's
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_ZERO_BYTES = {  # where the zero bytes fall in unmarked text that begins in ASCII
    (False, True, False, True): "utf-16-le",
    (True, False, True, False): "utf-16-be",
    (False, True, True, True): "utf-32-le",
    (True, True, True, False): "utf-32-be",
}
_BINARY = {
    (b"PK\x03\x04",): "a zip archive or a workbook; unpack it, or save the sheet as CSV",
    (b"\xd0\xcf\x11\xe0",): "an old or encrypted Excel workbook; save it as plain .xlsx or CSV",
    (b"\x93NUMPY",): "a NumPy array; end its name with .npy",
    (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"): (
        "a pickle, which could run code and is never opened; save the arrays with numpy.savez"
    ),
    (b"MATLAB 5", b"MATLAB 7", b"PAR1"): "a MATLAB or Parquet file; name a text file",
    (b"7z\xbc\xaf", b"Rar!\x1a", b"\x28\xb5\x2f\xfd", b"\x04\x22\x4d\x18", b"\x1f\x9d"): (
        "a 7z, RAR, Zstandard, LZ4 or .Z archive; unpack it"
    ),
    (b"\x89HDF",): "an HDF5 file; load it in Python, and save the arrays with numpy.savez",
}
_TOML_REMEDIES = {
    r"[“”‘’„]": 'use straight quotes (")',
    r'=\s*"[^"]*\\': "write a path with / or in single quotes",
    r"=\s*[-+]?\d+,\d": "write a decimal point, not a comma",
    r"=\s*[-+]?(\.\d|\d+\.(?!\d))": "write digits on both sides of the point",
    r"=\s*(True|False|TRUE|FALSE)\b": "write true and false in lower case",
    r"=\s*(?!true|false|inf|nan)[A-Za-z./~]": "put words and paths in quotes",
    "[\xa0\u3000]": "replace the no-break or wide space with a plain one",
    r"^\s*[\w.]+\s*:": "write key = value",
}


def read_bytes(path: Path, copies: int = 4) -> bytes:
    """The contents, if there is room for the `copies` that reading makes: bytes, text, lines.

    Compression and an archive of one file are recognised by the first bytes, whatever the name.
    """
    with _explained(path):
        _require_room(path, copies * path.stat().st_size)
        raw = path.read_bytes()
    try:
        for _ in range(_MOST_LAYERS):
            if (inner := _inner_stream(raw, path)) is None:
                break
            raw = _drained(inner, path, copies)
    except _DAMAGE as error:
        cause = " ".join(str(error).split())
        raise InputError(f"{path}: damaged or cut short ({cause}); fetch it again") from None
    return raw


def extension(path: Path) -> str:
    """The lower-case suffix under any compression suffix: 'csv' for A.CSV.gz."""
    packed = path.suffix.lower() in (".gz", ".bz2", ".xz")
    return Path(path.stem if packed else path.name).suffix.lower().lstrip(".")


def inner_name(path: Path) -> Path:
    """The name of an archive's only file, or else `path`. Whoever reads it names any fault."""
    if extension(path) in _ARCHIVES:
        opener: Any = zipfile.ZipFile if extension(path) == "zip" else tarfile.open
        with suppress(*_DAMAGE), opener(path) as archive:
            # To see a tar's second file, all of the first would have to be unpacked.
            (name,) = islice(_files_in(archive), 2 if opener is zipfile.ZipFile else 1)
            return Path(name)
    return path


def file_hash(path: Path) -> str:
    """SHA-256 of the file, computed again only if the file may have changed."""
    with _explained(path):
        status = path.stat()
        changed = max(status.st_mtime_ns, status.st_ctime_ns)
        # A second write within one tick of the file system's clock leaves the times as they were.
        tick = _CLOCK_TICK_NS if changed % 10**9 == 0 else _CLOCK_TICK_NS // 100
        if 0 <= time.time_ns() - changed < tick:
            return _hash.__wrapped__(path)
        return _hash(path, status.st_size, status.st_mtime_ns, status.st_ctime_ns)


@contextmanager
def explained_damage(path: Path, writer: str) -> Iterator[None]:
    """Whatever a library raises while it parses the file is the file's fault."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except InputError:
        raise
    except Exception as error:  # damage surfaces as a dozen types, from zipfile, zlib and tokenize
        cause = str(error).strip()[:50]
        raise InputError(
            f"{path}: damaged, or in another format ({cause!r}); save it again with {writer}"
        ) from None


@lru_cache(maxsize=1024)
def _hash(path: Path, *version: int) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _inner_stream(raw: bytes, path: Path) -> IO[bytes] | None:
    """What one layer of compression or one archive holds; None if `raw` is neither."""
    for magic, unpacker in _UNPACKERS.items():
        if raw.startswith(magic):
            return unpacker(BytesIO(raw))
    if raw.startswith(b"PK\x03\x04"):
        return _from_zip(raw, path)
    try:  # old archives have no signature, but every header has a checksum
        tarfile.TarInfo.frombuf(raw[: tarfile.BLOCKSIZE], "utf-8", "replace")
    except tarfile.HeaderError:
        return None
    archive = tarfile.TarFile(fileobj=BytesIO(raw))
    return archive.extractfile(_only_file(archive, path))


def _from_zip(raw: bytes, path: Path) -> IO[bytes] | None:
    """Workbooks and .npz files are zip archives too, which are left whole for their readers."""
    if extension(path) in ("npz", "xlsx") or not zipfile.is_zipfile(BytesIO(raw)):
        return None
    archive = zipfile.ZipFile(BytesIO(raw))
    names = archive.namelist()
    are_arrays = all(name.endswith(".npy") for name in names)
    if "xl/workbook.xml" in names or (are_arrays and inner_name(path) == path):
        return None
    try:
        return archive.open(_only_file(archive, path))
    except RuntimeError:
        raise InputError(f"{path}: an encrypted or unusual zip archive; unpack it") from None


def _only_file(archive: tarfile.TarFile | zipfile.ZipFile, path: Path) -> str:
    names = list(dict.fromkeys(_files_in(archive)))
    if not names:
        raise InputError(f"{path}: the archive holds no file; pack the file itself, not a link")
    if len(names) > 1:
        raise InputError(
            f"{path}: an archive of {len(names):,} files, such as {quoted(names[0])} and "
            f"{quoted(names[1])}; unpack it, and name the one to read"
        )
    return names[0]


def _files_in(archive: tarfile.TarFile | zipfile.ZipFile) -> Iterator[str]:
    if isinstance(archive, zipfile.ZipFile):
        return filterfalse(_CLUTTER.search, archive.namelist())
    return filterfalse(_CLUTTER.search, (file.name for file in archive if file.isfile()))


def _drained(stream: IO[bytes], path: Path, copies: int) -> bytes:
    unpacked = BytesIO()
    while piece := stream.read(2**22):
        unpacked.write(piece)
        _require_room(path, copies * unpacked.tell())
    return unpacked.getvalue()


def _require_room(path: Path, size: int) -> None:
    require_memory(size, f"{path}: reading it", "use a part of it")


@contextmanager
def _explained(path: Path) -> Iterator[None]:
    if min(str(path)) < " ":  # what TOML makes of "C:\temp\new.csv"
        raise InputError(f"{str(path)!r}: a control character; write a path with / not \\")
    try:
        yield
    except FileNotFoundError:
        raise InputError(f"{path}: no such file; {_nearest_file(path)}") from None
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or str(error)
        raise InputError(f"{path}: {reason.lower()}; name a file that you can read") from None


def _nearest_file(path: Path) -> str:
    with suppress(OSError):
        names = {name.lower(): name for name in os.listdir(path.parent)}  # noqa: PTH208
        for match in get_close_matches(path.name.lower(), names, n=1, cutoff=0.75):
            return f"did you mean '{names[match]}'?"
    return "check the path"


def read_text(path: str | Path, encoding: str | None = None) -> str:
    """A file's text, unpacked and decoded, with "\\n" line ends.

    A legacy code page cannot be told from the bytes, so without `encoding` its letters beyond
    ASCII become U+FFFD. That is harmless in a comment or a title; readers refuse it in a value.
    """
    return as_text(read_bytes(Path(path)), path, encoding)


def as_text(raw: bytes, path: str | Path, encoding: str | None) -> str:
    for magic, kind in _BINARY.items():
        if raw.startswith(magic):
            raise InputError(f"{path}: not text but {kind}")
    text = _decode(raw, encoding, path)
    if "\0" in text:
        raise InputError(
            f"{path}, line {_line_at(text, text.index(chr(0)))}: a zero byte, so this is not "
            "text, or it is damaged; save it again as UTF-8 text"
        )
    # Joined files have marks in the middle, and DOS tools end a file with Ctrl-Z.
    return text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a")


def read_toml(path: str | Path) -> dict[str, Any]:
    """The tables of a scenario or machine file."""
    text = read_text(path)
    try:
        tables = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(_toml_complaint(path, text, str(error))) from None
    if UNDECODED in repr(tables):
        lines = list(enumerate(text.split("\n"), 1))
        number, line = next(
            (pair for pair in lines if UNDECODED in pair[1].partition("#")[0]), lines[0]
        )
        raise InputError(f"{path}, line {number}: {quoted(line)}: {NOT_UTF8}")
    return tables


def quoted(value: object) -> str:
    """A value as a message shows it: on one line, and short."""
    text = str(value).strip()
    return repr(text if len(text) <= 50 else text[:47] + "...")


def overrules(raw: bytes, encoding: str | None) -> str | None:
    """The encoding that a byte-order mark declares, if `encoding` names another."""
    marked = _marked(raw)
    if not (marked and encoding):
        return None
    try:
        return None if codecs.lookup(encoding).name.startswith(marked) else marked
    except (LookupError, ValueError):
        return marked


def _marked(raw: bytes) -> str | None:
    return next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None)


def _decode(raw: bytes, encoding: str | None, path: str | Path) -> str:
    known = _marked(raw) or encoding or _ZERO_BYTES.get(tuple(byte == 0 for byte in raw[:4]))  # type: ignore[arg-type]
    if known is None:
        return raw.decode(errors="replace")
    try:
        return raw.decode(known)
    except UnicodeDecodeError as error:
        before = raw[: error.start].decode(known, errors="replace")
        raise InputError(
            f"{path}, line {_line_at(before, len(before))}: byte {raw[error.start]:#04x} is not "
            f"{known}; save the file again as UTF-8"
        ) from None
    except (LookupError, ValueError):
        raise InputError(f"encoding = {known!r}: unknown; give one such as 'cp1252'") from None


def _line_at(text: str, position: int) -> int:
    return text.count("\n", 0, position) + 1


def _toml_complaint(path: str | Path, text: str, message: str) -> str:
    lines = text.rstrip().split("\n")
    cause, _, position = message.partition(" (at ")
    found = re.match(r"line (\d+)", position)
    number = min(int(found[1]), len(lines)) if found else len(lines)
    line = lines[number - 1]
    # In cp932, GBK and Big5 the second byte of a letter can be that of a backslash or a bracket.
    if UNDECODED in line.partition("#")[0] or f"{UNDECODED}\\" in line:
        return f"{path}, line {number}: {quoted(line)}: {NOT_UTF8}"
    remedies = (remedy for sign, remedy in _TOML_REMEDIES.items() if re.search(sign, line))
    remedy = next(remedies, "correct the TOML")
    if cause.startswith(("Cannot overwrite", "Cannot declare")):
        cause, remedy = "given twice", "remove one"
    return f"{path}, line {number}: {quoted(line)}: {cause[0].lower()}{cause[1:]}; {remedy}"
