"""Numbers as people write them in tables."""

import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from asyncsim.data.files import NOT_UTF8, UNDECODED, quoted
from asyncsim.data.names import ReadError
from asyncsim.foundations.arrays import Floats

_MISSING = frozenset(["", "na", "n/a", "#n/a", "<na>", "nan", "null", "?", "-", "."])
TEXT_FEATURE = {  # the keys that deal with text among the features
    "categories": "list the column in categories to make a feature of each value",
    "ignore": "leave it out with ignore",
    "target": "name it in target",
}
_SPELLED = {"true": 1.0, "false": 0.0}
_NUMERAL = re.compile(r"[-+−]?(\d[\d.,'’ \xa0\u202f]*|[.,]\d+)([eE][-+−]?\d+)?")
_THOUSANDS = re.compile(r"[-+−]?[1-9]\d{0,2}[.,]\d{3}")
_GROUPED = {
    ".": re.compile(r"[-+]?[1-9]\d{0,2}([,'’ \xa0\u202f]\d{3})+(\.\d*)?"),
    ",": re.compile(r"[-+]?[1-9]\d{0,2}([.'’ \xa0\u202f]\d{3})+(,\d*)?"),
}


def is_missing(cell: str) -> bool:
    return cell.strip().lower() in _MISSING


def is_numeral(cell: str) -> bool:
    """Whether the cell is a number in some convention."""
    return bool(_NUMERAL.fullmatch(cell.strip())) or Notation().parse(cell) is not None


def are_words(cells: Sequence[str]) -> bool:
    """Whether these are words, as opposed to numbers with a few slips among them."""
    filled = [cell for cell in cells if not is_missing(cell)]
    return 2 * sum(map(is_numeral, filled)) < len(filled)


@dataclass(frozen=True)
class Notation:
    decimal: str = "."
    grouped: bool = False  # thousands separators are safe only once the user names the decimal mark

    def parse(self, cell: str) -> float | None:
        text = cell.strip().replace("−", "-")
        if self.grouped and _GROUPED[self.decimal].fullmatch(text):
            text = re.sub(rf"[^-\d{self.decimal}]", "", text)
        if "_" in text or (self.decimal == "," and "." in text):
            return None
        with suppress(ValueError):
            return float(text.replace(self.decimal, "."))
        return _SPELLED.get(text.lower())

    def parse_all(self, cells: list[str]) -> Floats:
        """Each cell's number, or NaN."""
        joined = "".join(cells)
        if not any(mark in joined for mark in ("_" if self.decimal == "." else "_.")):
            with suppress(ValueError):
                plain = cells if self.decimal == "." else [cell.replace(",", ".") for cell in cells]
                return np.array(plain, dtype=np.float64)
        return np.array([self.parse(cell) for cell in cells], dtype=np.float64)

    def refusal(self, cell: str, where: str, **if_text: str) -> ReadError:
        """Why the cell is not a finite number, and what to do. `if_text` are keys' remedies."""
        if is_missing(cell):
            what = f"{quoted(cell)}, a missing value" if cell.strip() else "an empty cell"
            return ReadError(f"{where}: {what}; put a number there, or remove the row")
        found = f"{where}: {quoted(cell)}"
        if self.parse(cell) is not None:
            return ReadError(f"{found} is not finite; put a number there, or remove the row")
        if is_numeral(cell):
            return ReadError(
                f"{found} is not a plain number with the decimal mark '{self.decimal}'; "
                "use that mark throughout, without thousands separators",
                **({} if self.grouped else {"decimal": "set decimal"}),
            )
        if UNDECODED in cell:
            return ReadError(f"{found} is not a number, and {NOT_UTF8}", **if_text)
        return ReadError(f"{found} is not a number; correct it", **if_text)


def detect_notation(cells: Iterable[tuple[int, str]], name: str, doubtful: str) -> Notation:
    """The decimal mark that the first telling (line, cell) shows.

    A cell like 1,234 tells nothing. If all are like that, a mark in `doubtful` is refused.
    """
    doubt = None
    for line, cell in cells:
        marks = [mark for mark in cell if mark in ".,"]
        if not marks or not _NUMERAL.fullmatch(cell) or marks.count(marks[-1]) > 1:
            continue
        if not _THOUSANDS.fullmatch(cell):
            return Notation(marks[-1])
        if marks[-1] in doubtful and doubt is None:
            doubt = f"{name}, line {line}: {quoted(cell)} could have decimals or thousands"
    if doubt:
        raise ReadError(f"{doubt}; save it with plain numbers", decimal='set decimal = "," or "."')
    return Notation()
