"""CSV, TSV and other delimited text: finding the table in a file, and reading it.

pandas' reader is not used: it takes longer to import than a small run takes, pads short rows,
turns the first column of long rows into an index, and does not say on which line a row was.
"""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, compress, islice, pairwise, zip_longest
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from asyncsim.data.dataset import Column, Origin
from asyncsim.data.files import quoted
from asyncsim.data.names import ReadError, column_label
from asyncsim.data.numerals import (
    TEXT_FEATURE,
    Notation,
    are_words,
    detect_notation,
    is_missing,
    is_numeral,
)
from asyncsim.errors import InputError
from asyncsim.foundations.arrays import Floats
from asyncsim.foundations.limits import require_memory

_DELIMITERS = "\t;|, "  # commas and spaces come last, since they also occur inside cells
_SAMPLE = 100  # rows that the layout is judged from
_COMMENT = re.compile(r"\s*(#(?![A-Z/0]+[!?]|N/A)|%|sep=.$)")  # but not #N/A or #DIV/0!
_CHUNK = 100_000  # cells held as strings at a time
_DOUBT = {",": r'"[^",\n]*\d,\d', ";": r"[.,]\d"}  # without this, cells need no look for a comma


class _Row(NamedTuple):
    line: int
    cells: list[str]


@dataclass(frozen=True)
class _Layout:
    delimiter: str
    width: int
    names: list[str] | None
    first_line: int
    notes: tuple[str, ...] = ()


class Table:
    """The rows of a delimited file, converted on request."""

    def __init__(
        self, text: str, path: Path, delimiter: str | None, decimal: str | None, header: bool | None
    ) -> None:
        self.name = str(path)
        self._lines = text.split("\n")
        delimiter = delimiter or _find_delimiter(self._lines, decimal)
        self._layout = _find_layout(self._lines, self.name, delimiter, header)
        self._decimal = decimal
        self._plain = not re.search(_DOUBT.get(delimiter, r",\d"), text)
        self.width, self.names = self._layout.width, self._layout.names
        self.notes = self._layout.notes

    def read(self, features: Sequence[int], others: Sequence[int]) -> tuple[Floats, list[Column]]:
        """The `features` columns as finite numbers, and the `others` as they were written."""
        size = 16 * len(self._lines) * len(features)  # the values are copied once
        require_memory(size, f"{self.name}: the table", "use a part of it, or a sparse format")
        notation = self.notation([*features, *others])
        if notation.decimal == "." and (clean := self._read_clean()):
            values, lines = clean
            matrix, cells = values.take(features, axis=1), [values[:, j].copy() for j in others]
            return matrix, self._as_columns(others, cells, lines, notation)
        return self._read_by_cell(features, others, notation)

    def cells(self, columns: Sequence[int]) -> list[Column]:
        """Columns that need not hold numbers, and so say nothing of the decimal mark."""
        return self._read_by_cell([], columns, Notation(self._decimal or "."))[1]

    def text_columns(self) -> list[int]:
        sample = islice(self._rows(), 0, None, 1 + len(self._lines) // 1000)
        columns = zip(*(row.cells[: self.width] for row in sample), strict=True)
        return [column for column, cells in enumerate(columns) if are_words(cells)]

    def _read_clean(self) -> tuple[Floats, list[int]] | None:
        """The values and their lines, several times faster, if all are plain finite numbers."""
        first, delimiter = self._layout.first_line, self._layout.delimiter
        body = self._lines[first - 1 :]
        try:
            mark = None if delimiter == " " else delimiter
            values = np.loadtxt(body, delimiter=mark, comments=None, ndmin=2)
        except ValueError:
            return None
        lines = [number for number, line in enumerate(body, first) if line.strip()]
        is_clean = values.shape == (len(lines), self.width) and np.isfinite(values).all()
        return (values, lines) if is_clean else None

    def _read_by_cell(
        self, features: Sequence[int], others: Sequence[int], notation: Notation
    ) -> tuple[Floats, list[Column]]:
        blocks, written, lines = [], [], []
        for chunk in self._chunks():
            blocks.append(self._convert(chunk, features, notation))
            written += [[row.cells[column] for column in others] for row in chunk]
            lines += [row.line for row in chunk]
        cells = np.array(written, dtype=object).T
        return np.concatenate(blocks), self._as_columns(others, cells, lines, notation)

    def _as_columns(
        self, columns: Sequence[int], cells: Iterable[Any], lines: list[int], notation: Notation
    ) -> list[Column]:
        labels = (column_label(self.names, j) if self.width > 1 else None for j in columns)
        return [
            Column(values, Origin(self.name, np.array(lines), label), notation)
            for values, label in zip(cells, labels, strict=True)
        ]

    def _rows(self) -> Iterator[_Row]:
        layout = self._layout
        for row in _split_rows(self._lines, layout.delimiter, self.name, layout.first_line):
            if len(row.cells) < self.width or any(map(str.strip, row.cells[self.width :])):
                raise InputError(
                    f"{self.name}, line {row.line}: {quoted(self._lines[row.line - 1])} has "
                    f"width {len(row.cells)}, and the table has {self.width} columns; "
                    "add the missing cell or remove the extra one"
                )
            yield row

    def _chunks(self) -> Iterator[list[_Row]]:
        rows = self._rows()
        while chunk := list(islice(rows, 1 + _CHUNK // self.width)):
            yield chunk

    def notation(self, columns: Sequence[int]) -> Notation:
        if self._decimal:
            return Notation(self._decimal, grouped=True)
        if self._plain:
            return Notation()
        cells = ((line, row[column].strip()) for line, row in self._rows() for column in columns)
        # Semicolons come from the countries where 1.234 is often a thousand and more.
        return detect_notation(cells, self.name, ".," if self._layout.delimiter == ";" else ",")

    def _convert(self, rows: list[_Row], columns: Sequence[int], notation: Notation) -> Floats:
        cells = [row.cells[column] for row in rows for column in columns]
        values = notation.parse_all(cells)
        finite = np.isfinite(values)
        if not finite.all():
            first = int(finite.argmin())
            row, column = rows[first // len(columns)], columns[first % len(columns)]
            where = f"{self.name}, line {row.line}, column {column_label(self.names, column)}"
            raise notation.refusal(cells[first], where, **TEXT_FEATURE)
        return values.reshape(len(rows), len(columns))


def _split_rows(lines: list[str], delimiter: str, name: str, first_line: int = 1) -> Iterator[_Row]:
    """The rows that hold anything, from `first_line` on. A space stands for any run of blanks."""
    source = ("" if _COMMENT.match(line) else line for line in islice(lines, first_line - 1, None))
    if delimiter == " ":
        source = (line.replace("\t", " ").strip() for line in source)
    # The line added at the end is swallowed only by a quote that is never closed.
    ended = (line + "\n" for line in chain(source, [""]))
    reader = csv.reader(ended, delimiter=delimiter, skipinitialspace=True)
    start = first_line
    try:
        for cells in reader:
            end = first_line + reader.line_num - 1
            if cells and end > len(lines):
                raise csv.Error
            # A lone "" is how CSV writers tell an empty cell from an empty line.
            if any(map(str.strip, cells)) or (cells and lines[start - 1] == '""'):
                yield _Row(start, cells)
            start = end + 1
    except csv.Error:
        raise ReadError(
            f"{name}, line {start}: {quoted(lines[start - 1])} has a cell without an end; "
            "close the quote",
            delimiter="set delimiter",
        ) from None


def _find_layout(lines: list[str], name: str, delimiter: str, header: bool | None) -> _Layout:
    rows = _sample(lines, delimiter, name)
    body = rows[len(rows) // 2 :]  # titles and headers are taken to end before the middle
    widths = Counter(_filled_width(row) for row in reversed(body))
    width = max(widths, key=widths.__getitem__, default=0)
    heading = None
    if header is not False:
        heading = _short_heading(rows, width, lines) or _heading_of_words(rows, width)
        commented = bool(rows and _commented_heading(lines, rows[0].line, delimiter, width, name))
        heading = heading or _find_heading(rows, body, width, name, bool(header) and not commented)
    if heading:
        rows, width = [row for row in rows if row.line > heading.line], _filled_width(heading)
    else:
        rows = _below_title(rows, width, name)
    if not rows or (len(rows) == 1 and not heading and all(map(_is_word, rows[0].cells))):
        raise ReadError(
            f"{name}: no row of numbers; give a row for each sample", delimiter="set delimiter"
        )
    notes: tuple[str, ...] = ()
    if header is False and len(rows) > 1 and _counts_columns(rows[0], rows[1]):
        notes = ("The row 0, 1, 2, ... was read as a sample; pandas' header=0 is true here.",)
    heading = heading or _commented_heading(lines, rows[0].line, delimiter, width, name)
    return _Layout(
        delimiter, width, heading.cells[:width] if heading else None, rows[0].line, notes
    )


def _sample(lines: list[str], delimiter: str, name: str) -> list[_Row]:
    rows = islice(_split_rows(lines, delimiter, name), _SAMPLE)
    return [_Row(line, [cell.strip() for cell in cells]) for line, cells in rows]


def _find_delimiter(lines: list[str], decimal: str | None) -> str:
    """The first of the usual delimiters that most rows have."""
    if declared := re.fullmatch(r"sep=([\t;|, ])", lines[0]):  # Excel's hint
        return declared[1]
    filled = (line for line in lines if line.strip(_DELIMITERS) and not _COMMENT.match(line))
    sample = [re.sub(r'"[^"]*"', "x", line).strip() for line in islice(filled, _SAMPLE)]
    body = sample[len(sample) // 2 :]
    for delimiter in _DELIMITERS.replace(decimal or ".", ""):
        if 2 * sum(delimiter in line for line in body) > len(body):
            return delimiter
    return "\t"  # one column


def _filled_width(row: _Row) -> int:
    return max((column for column, cell in enumerate(row.cells, 1) if cell), default=1)


def _is_word(cell: str) -> bool:
    """Whether a cell can only be a name, and not a number that is missing or mistyped."""
    return not (is_missing(cell) or is_numeral(cell) or re.match(r"[-+.$€£]?\d|#", cell))


def _short_heading(rows: list[_Row], width: int, lines: list[str]) -> _Row | None:
    """Names for all but a first column of row names, as R's write.table leaves them."""
    first = next((index for index, row in enumerate(rows) if _filled_width(row) >= width), 0)
    if first == 0:
        return None
    above, samples = rows[first - 1], rows[first:]
    if _filled_width(above) != width - 1 or not all(map(_is_word, above.cells[: width - 1])):
        return None
    labels, line = [row.cells[0] for row in samples], lines[samples[0].line - 1].strip()
    if len(set(labels)) < len(labels) or not any(map(is_numeral, samples[0].cells[1:])):
        return None
    is_quoted = line.startswith('"') and line.count('"') < 2 * width
    counts = any(labels == [str(start + i) for i in range(len(labels))] for start in (0, 1))
    # Above two columns, one word is more often a title.
    is_named = is_quoted or (width > 2 and (counts or all(map(_is_word, labels))))
    return _Row(above.line, ["", *above.cells]) if is_named else None


def _heading_of_words(rows: list[_Row], width: int) -> _Row | None:
    """In a table of categories alone, the names are the words that never come again."""
    full = [row for row in rows if _filled_width(row) >= width]
    if width < 2 or len(full) < 3 or any(is_numeral(cell) for row in full for cell in row.cells):
        return None
    columns = list(zip(*(row.cells[:width] for row in full), strict=True))
    return None if any(column[0] in column[1:] for column in columns) else full[0]


def _find_heading(
    rows: list[_Row], body: list[_Row], width: int, name: str, promised: bool
) -> _Row | None:
    """The last full row of names above the numbers."""
    columns = list(zip_longest(*(row.cells for row in body), fillvalue=""))[:width]
    numeric = [2 * sum(map(is_numeral, column)) >= len(column) for column in columns]
    heading = None
    for row, below in pairwise(rows):
        if _filled_width(row) < width or not any(row.cells):
            if is_numeral(row.cells[0]):
                break
            continue
        cells = list(compress(row.cells, numeric))
        has_words = any(map(_is_word, cells))
        if has_words and not any(map(is_numeral, cells)) and not _is_slip(row, rows, heading):
            heading = row
        elif heading:
            break
        elif promised:
            return row
        elif has_words or _counts_columns(row, below):
            raise ReadError(
                f"{name}, line {row.line}: {quoted(' '.join(row.cells))} could be names or a "
                "sample; name each column with a word",
                header="set header = true or false",
            )
        else:
            break
    return heading


def _is_slip(row: _Row, rows: list[_Row], heading: _Row | None) -> bool:
    """Whether a row without numbers is a spoilt sample: it has a label, or reads "about 3"."""
    if heading and re.fullmatch(r"\D+[ ~<>=][-+]?[\d.]+", row.cells[0]):
        return True
    return any(
        cell == other and _is_word(cell)
        for sample in rows
        if any(map(is_numeral, sample.cells))
        for cell, other in zip(row.cells, sample.cells, strict=False)
    )


def _counts_columns(row: _Row, below: _Row) -> bool:
    """Whether the row reads 0, 1, 2, ..., as the header of a pandas frame without names does."""
    cells = row.cells[1:] if row.cells[0] == "" else row.cells
    count = next((i for i, cell in enumerate(cells) if cell != str(i)), len(cells))
    stands_out = count > 3 or not all(cell.isdigit() for cell in below.cells[:count])
    return count >= max(2, len(cells) - 1) and stands_out


def _below_title(rows: list[_Row], width: int, name: str) -> list[_Row]:
    for index, row in enumerate(rows):
        cells = [cell for cell in row.cells if cell]
        if (
            len(cells) >= width
            or not cells
            or not _is_word(cells[0])
            or any(map(is_numeral, cells))
        ):
            above = rows[index - 1]
            if index and _filled_width(above) > 1:
                raise InputError(
                    f"{name}, line {above.line}: {_filled_width(above)} names above rows of "
                    f"{width} cells; name every column, or start the line with # if it is a title"
                )
            return rows[index:]
    return []


def _commented_heading(
    lines: list[str], first_line: int, delimiter: str, width: int, name: str
) -> _Row | None:
    """The names in a comment just above the numbers, where numpy.savetxt puts them."""
    if first_line > 1 and lines[first_line - 2].startswith("#"):
        comment = lines[first_line - 2].lstrip("# ").replace('"', "")
        for row in _sample([comment], delimiter, name):
            if len(row.cells) == width and all(map(_is_word, row.cells)):
                return row
    return None
