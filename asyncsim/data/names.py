"""Choosing columns by name or by number, and the errors that offer a key as their remedy."""

import re
import unicodedata
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from difflib import get_close_matches
from itertools import takewhile
from typing import Annotated, Any, TypeAlias

from pydantic import PlainValidator

from asyncsim.data.files import NOT_UTF8, SET_ENCODING, UNDECODED, quoted
from asyncsim.errors import InputError

Key: TypeAlias = int | str  # a column's name, or its number from 1; -1 is the last

_NAMELESS = re.compile(r"|Unnamed: \d+|\.\.\.1")
_ROW_NAMES = re.compile(r"row[._ ]?names?|Unnamed: 0(\.\d+)*|__index_level_\d+__", re.IGNORECASE)


class ReadError(InputError):
    """An error whose remedy depends on where the file was named.

    `header` settles a doubt in a problem's data, but no such key stands beside a target file. So
    the message has a remedy that always works, and the reader's caller adds the keys that it has.
    Each keyword is a key that would also help, and its value says how.
    """

    def __init__(self, message: str, **remedies: str) -> None:
        super().__init__(message)
        self.remedies = remedies


@contextmanager
def offering(keys: Collection[str]) -> Iterator[None]:
    """End the message of a `ReadError` with the remedies that `keys` allow."""
    try:
        yield
    except ReadError as error:
        usable = [remedy for key, remedy in error.remedies.items() if key in keys]
        raise InputError(", or ".join([str(error), *usable])) from None


def _as_key(value: Any) -> Key:
    if type(value) not in (int, str):
        raise ValueError("give a name, or a number from 1")
    return value


ColumnKey = Annotated[Any, PlainValidator(_as_key)]


def folded(word: str) -> str:
    """A name or label without the differences that its writer does not see or mean."""
    return " ".join(unicodedata.normalize("NFKC", word).casefold().split())


def listed(words: Sequence[object]) -> str:
    return ", ".join(map(quoted, words[:8])) + (", ..." if len(words) > 8 else "")


def column_label(names: Sequence[str] | None, column: int) -> str:
    return quoted(names[column]) if names and names[column] else str(column + 1)


def data_columns(names: Sequence[str] | None, width: int) -> list[int]:
    """All but the row names and indices that R and pandas write."""
    if names is None or width == 1:
        return list(range(width))
    nameless = len(list(takewhile(_NAMELESS.fullmatch, names)))
    first = nameless if nameless <= width - 2 else min(nameless, 1)
    return [column for column in range(first, width) if not _ROW_NAMES.fullmatch(names[column])]


def find_column(
    names: Sequence[str] | None, width: int, key: Key, setting: str, noun: str = "column"
) -> int:
    """A name may be given as a number or a number as a name, since a command line cannot tell."""
    is_number = re.fullmatch(r"-?[0-9]{1,18}", str(key))
    if is_number and not isinstance(key, str) and 1 <= abs(key) <= width:
        return key - 1 if key > 0 else width + key
    matches = [column for column, name in enumerate(names or ()) if name == str(key)]
    matches = matches or [i for i, name in enumerate(names or ()) if _may_be(name, str(key))]
    if len(matches) == 1 and key != 0:
        return matches[0]
    if not isinstance(key, str):
        raise InputError(f"{setting} = {key}: count {noun}s from 1 to {width}, or back from -1")
    if matches:
        numbers = " and ".join(str(column + 1) for column in matches)
        raise InputError(f"{setting} = {key!r}: {noun}s {numbers} have that name; give a number")
    if is_number:
        return find_column(None, width, int(key), setting, noun)
    if not names:
        raise InputError(f"{setting} = {key!r}: the {noun}s have no names; give a number from 1")
    unknown = f"{setting} = {key!r}: no such {noun}"
    if not key.isascii() and any(UNDECODED in name for name in names):
        raise ReadError(f"{unknown}; {NOT_UTF8}", encoding=SET_ENCODING)
    raise InputError(f"{unknown}; {_remedy(key, names)}")


def _may_be(name: str, key: str) -> bool:
    """Whether they agree, a letter in an unknown code page standing for any beyond ASCII."""
    if UNDECODED in name:
        name, key = (re.sub(r"[^\0-\x7f]+", UNDECODED, word) for word in (name, key))
    return folded(name) == folded(key)


def _remedy(key: str, names: Sequence[str]) -> str:
    known = {folded(name): name for name in names}
    nearest = get_close_matches(folded(key), known, n=1)
    return f"did you mean {known[nearest[0]]!r}?" if nearest else f"choose from {listed(names)}"
