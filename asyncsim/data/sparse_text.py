"""The formats with a sparse sample on each line.

LIBSVM has a label and then index:value pairs. Vowpal Wabbit has
`label importance 'tag|namespace:scale name:value ...`.
"""

import math
import re
from array import array
from collections.abc import Iterator
from itertools import count, islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from asyncsim.data.dataset import Column, Names, Origin, Samples, as_matrix, require_shape
from asyncsim.data.files import NOT_UTF8, SET_ENCODING, UNDECODED, quoted
from asyncsim.data.names import ReadError
from asyncsim.data.numerals import Notation, is_missing, is_numeral
from asyncsim.errors import InputError
from asyncsim.foundations import limits
from asyncsim.foundations.arrays import Floats, Ints, Matrix
from asyncsim.foundations.spec import SettingError

_LIBSVM_HEAD = re.compile(r"\s*([^\s:,]+)(?:\s+qid:\s*[^\s:]+)?(?:\s+|$)", re.IGNORECASE)
_PAIRS = re.compile(r"(?:[0-9]++\s*+:\s*+[^\s:]++(?!:)\s*+)*+")  # Fortran pads with blanks
_CHUNK = 2_000  # lines held as strings at a time

_VW_HEAD = re.compile(r"\s*([-+]?[\d.]+([eE][-+]?\d+)?(\s+\S+){0,3}|'\S*)?\s*")
_TELLING = re.compile(  # what a row of a table seldom has
    r"""[^|]*+\|.*?\s[^\s|:]*+:\s*[-+.\d]  # name:value or :value after a blank
    | [^|]*\s\|[^\s|]++\s+[^\s|]  # a namespace and a feature
    | [^|]*+\|\s+[^\s|]++\s+[^\s|][^|]*+$  # one bar, then several names""",
    re.VERBOSE,
)
_NOTATION = Notation()


class _Line(NamedTuple):
    number: int
    label: str
    pairs: str


def looks_like_libsvm(text: str) -> bool:
    """Whether most of the first lines go on from their label with a pair."""
    lines = (line.partition("#")[0].split(maxsplit=1) for line in text[:100_000].split("\n"))
    pairs = [bool(re.match(r"(qid|\d+) *:", words[1])) for words in lines if len(words) > 1]
    return any(pairs) and 2 * sum(pairs) >= len(pairs)


def read_libsvm(text: str, path: Path, index_base: int | None, features: int | None) -> Samples:
    """scikit-learn's reader is not used: it takes a second to import, accepts NaN, overflows on a
    large index, and names no line in its errors.
    """
    lines = list(_split(text, path))
    if not lines:
        raise InputError(f"{path}: no samples; give lines such as '+1 3:0.5 7:1'")
    origin = Origin(str(path), np.array([line.number for line in lines]))
    starts = np.cumsum([0] + [line.pairs.count(":") for line in lines])
    indices, values = _entries(lines, path)
    matrix = _indexed_matrix(values, indices, starts, origin, index_base, features)
    _refuse_repeats(matrix, origin, _base(indices, index_base))
    labels = np.array([line.label for line in lines], dtype=object)
    return Samples(as_matrix(matrix, origin), Column(labels, origin))


def _indexed_matrix(
    values: Floats,
    indices: Floats,
    starts: Ints,
    origin: Origin,
    index_base: int | None,
    features: int | None,
) -> Matrix:
    """The rows that begin at `starts`, with each value in the column of its index."""
    from scipy.sparse import csr_array

    base = _base(indices, index_base)
    columns = indices - base
    for entry in np.flatnonzero((columns < 0) | (columns >= (features or limits.FEATURES)))[:1]:
        where = origin.row(int(np.searchsorted(starts, entry, "right")) - 1)
        raise InputError(f"{where}: {_out_of_range(indices[entry], base, features)}")
    shape = len(starts) - 1, features or int(columns.max(initial=0)) + 1
    widest = np.searchsorted(starts, columns.argmax(), "right") - 1 if len(columns) else 0
    require_shape(*shape, f"{origin.name}: features" if features else origin.row(int(widest)))
    return csr_array((values, columns.astype(np.int64), starts), shape=shape)


def _base(indices: Floats, index_base: int | None) -> int:
    return int(indices.all()) if index_base is None else index_base


def _split(text: str, path: Path) -> Iterator[_Line]:
    for number, line in enumerate(text.split("\n"), 1):
        content = line.partition("#")[0]
        if not content.strip():
            continue
        head = _LIBSVM_HEAD.match(content)
        if head is None:
            raise InputError(
                f"{path}, line {number}: {quoted(content.split()[0])} is not a label; "
                "start each line with exactly one"
            )
        pairs = content[head.end() :]
        if rest := _PAIRS.sub("", pairs, count=1):
            token = rest.split()[0]
            raise InputError(
                f"{path}, line {number}: {quoted(token)} is not index:value; "
                "write pairs such as 3:0.5, or start the line with # if it is not a sample"
            )
        yield _Line(number, head[1], pairs)


def _entries(lines: list[_Line], path: Path) -> tuple[Floats, Floats]:
    """Every index and value. Indices stay floats, which cannot overflow, until they are checked."""
    blocks = []
    for start in range(0, len(lines), _CHUNK):
        chunk = lines[start : start + _CHUNK]
        tokens = " ".join(line.pairs for line in chunk).replace(":", " ").split()
        block = _NOTATION.parse_all(tokens).reshape(-1, 2)
        for entry in np.flatnonzero(~np.isfinite(block[:, 1]))[:1]:
            owners = (line.number for line in chunk for _ in range(line.pairs.count(":")))
            index, value = tokens[2 * entry : 2 * entry + 2]
            where = f"{path}, line {next(islice(owners, entry, None))}, feature {index}"
            if "," in value:
                remedy = "use decimal points, and only spaces"
                raise InputError(f"{where}: {quoted(value)} has a comma; {remedy}")
            raise _NOTATION.refusal(value, where)
        blocks.append(block)
    entries = np.concatenate(blocks)
    return entries[:, 0], entries[:, 1].copy()


def _out_of_range(index: float, base: int, features: int | None) -> str:
    if index < base:
        return "feature index 0, though index_base = 1; set index_base = 0"
    if features:
        return f"feature index {index:.0f} is beyond features = {features}; raise that"
    return (
        f"feature index {index:.15g} is beyond the limit of {limits.FEATURES:,}; "
        "correct it, or number the features without gaps"
    )


def _refuse_repeats(matrix: Matrix, origin: Origin, base: int) -> None:
    """An index given twice is most often two samples run together."""
    if matrix.has_canonical_format:
        return
    matrix.sort_indices()
    rows: Ints = np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr))
    for entry in np.flatnonzero((np.diff(matrix.indices) == 0) & (np.diff(rows) == 0))[:1]:
        index = matrix.indices[entry] + base
        raise InputError(f"{origin.row(rows[entry])}: feature {index} is given twice; remove one")


def looks_like_vw(text: str) -> bool:
    """Whether the first line and most others are samples, and not rows with bars between cells."""
    lines = [line for _, line in _filled(text[:100_000])]
    fits = [
        bool(groups and _VW_HEAD.fullmatch(head)) and not any(map(is_numeral, groups))
        for head, *groups in (line.split("|") for line in lines)
    ]
    return any(map(_TELLING.match, lines)) and fits[0] and 2 * sum(fits) > len(fits)


def read_vw(text: str, path: Path, index_base: int | None, features: int | None) -> Samples:
    """Numbered features of one namespace keep their numbers. Others go in order of appearance.

    Names are not hashed, so no two features collide.
    """
    from scipy.sparse import csr_array

    places: dict[tuple[str, str], int] = {}
    numbers, labels, importances, starts = [], [], [], [0]
    columns, values = array("q"), array("d")
    for number, line in _filled(text):
        where = f"{path}, line {number}"
        head, *groups = line.split("|")
        if not groups:
            raise InputError(
                f"{where}: {quoted(line)} has no bar; write a line such as '1 | 3:0.5 height:2', "
                "or start it with # if it is not a sample"
            )
        label, importance = _label(head, where)
        for name, value in _features(groups, where):
            columns.append(places.setdefault(name, len(places)))
            values.append(value)
        numbers.append(number)
        labels.append(label)
        importances.append(importance)
        starts.append(len(values))
    if not places:
        raise InputError(f"{path}: no features; give lines such as '1 | 3:0.5 height:2'")
    origin = Origin(str(path), np.array(numbers))
    if len({space for space, _ in places}) == 1 and all(name.isdecimal() for _, name in places):
        indices = np.array([float(name) for _, name in places])[columns]
        matrix = _indexed_matrix(
            np.array(values), indices, np.array(starts), origin, index_base, features
        )
        base = int(indices.min() > 0) if index_base is None else index_base
        places = {(space, name): int(name) - base for space, name in places}
    elif features is None and index_base is None:
        matrix = csr_array((values, columns, starts), shape=(len(labels), len(places)))
    else:
        key = "index_base" if features is None else "features"
        raise SettingError(key, f"{path} has named features or several namespaces; remove it")
    weights = np.array(importances)
    return Samples(
        as_matrix(matrix, origin),  # which sums a repeated feature, as Vowpal Wabbit does
        Column(np.array(labels, dtype=object), origin),
        Column(weights, origin) if (weights != 1).any() else None,
        names=Names(places.items()),
    )


def _filled(text: str) -> Iterator[tuple[int, str]]:
    for number, line in enumerate(text.split("\n"), 1):
        if line.strip()[:1] not in "#":
            yield number, line


def _label(head: str, where: str) -> tuple[str, float]:
    """The label as written, and the importance. A tag has a leading quote or touches the bar."""
    words = head.split()
    if words and (words[-1].startswith("'") or (len(words) > 1 and not head[-1].isspace())):
        words.pop()
    if not words:
        raise InputError(f"{where}: no label; put one before the bar, or remove the line")
    label, *rest = words
    given = [_NOTATION.parse(word) for word in rest]
    if ":" in label or "," in label or len(given) > 2 or None in given:
        raise InputError(
            f"{where}: {quoted(head)} is not a simple label; write one label with a decimal point "
            "if any, then an importance and a 'tag if there are any"
        )
    if any(given[1:]):
        raise InputError(f"{where}: the initial prediction {rest[1]} cannot be used; remove it")
    return label, _number(rest[0], f"{where}, importance") if rest else 1.0


def _features(groups: list[str], where: str) -> Iterator[tuple[tuple[str, str], float]]:
    for group in groups:
        if UNDECODED in group:  # different names would become one
            raise ReadError(f"{where}: {quoted(group)}: {NOT_UTF8}", encoding=SET_ENCODING)
        words = re.sub(r":\s+(?=[-+.\d][^\s:]*(\s|$))", ":", group).split()
        space, colon, written = (words.pop(0) if group[:1].strip() else "").partition(":")
        scale = _number(written, f"{where}, namespace {quoted(space)}") if colon else 1.0
        positions = count()  # Vowpal Wabbit numbers nameless values from 0, after each bar
        for word in words:
            name, colon, written = word.partition(":")
            if not name and group.startswith(":"):
                remedy = "put a blank after the bar, or name the namespace"
                raise InputError(f"{where}: {quoted(group)} could start with a scale; {remedy}")
            if not colon or _is_category(name, written):
                yield (space, word), scale
            else:
                name = name or str(next(positions))
                yield (space, name), scale * _number(written, f"{where}, feature {name}")


def _is_category(name: str, written: str) -> bool:
    """Whether it reads like colour:red, which is a feature of its own."""
    is_word = written[:1].isalpha() and not (is_missing(written) or is_numeral(written))
    return is_word and not name.isdecimal()


def _number(written: str, where: str) -> float:
    value = _NOTATION.parse(written)
    if value is None or not math.isfinite(value):
        raise _NOTATION.refusal(written, where)
    return value
