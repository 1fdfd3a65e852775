"""Moments as logs write them, in numbers or as dates.

They are kept as decimals until the earliest has been subtracted, since a float cannot hold the
nanoseconds of a time since 1970.
"""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import date, datetime
from decimal import Decimal
from typing import NamedTuple

import numpy as np

from asyncsim.data.dataset import Column
from asyncsim.data.files import quoted
from asyncsim.data.names import ReadError
from asyncsim.data.numerals import are_words, is_missing, is_numeral
from asyncsim.errors import InputError

UNITS = {
    "ns": Decimal("1e-9"),
    "us": Decimal("1e-6"),
    "ms": Decimal("1e-3"),
    "s": Decimal(1),
    "min": Decimal(60),
    "h": Decimal(3600),
    "d": Decimal(86400),
}
_UNIT_WORDS = {
    "ns": "ns|nsecs?|nanos|nanoseconds?",
    "us": "[uμµ]s|usecs?|micros|microseconds?",
    "ms": "ms|msecs?|millis|milliseconds?",
    "s": "s|secs?|seconds?",
    "min": "mins|minutes?",
    "h": "h|hours?",
    "d": "days",
}
UNIT_WORD = "|".join(_UNIT_WORDS.values())
_PRESENT = 10**9, 22 * 10**8  # seconds since 1970, from 2001 to 2039
_SHEET_DAYS = 36_900, 51_100  # the same years, as a spreadsheet counts days
_NO_SECONDS = 10**11  # three thousand years of them

_ISO = "write it as in 2024-03-01 14:05:09.25"
_COMPACT = re.compile(r"^(\d{4})(\d\d)(\d\d)[T_ -](\d\d)(\d\d)(\d\d)")
_MOMENT = re.compile(
    r"(?P<day>.*?)[T_ ,:-]*(?<!\d)(?P<clock>\d{1,3}:\d\d(:\d\d)?)([.,](?P<fraction>\d+))?"
    r"\s*((?P<half>[AP])\.?M\b\.?)?\s*(?P<zone>[A-Z]{1,5})?"
    r"\s*((?P<sign>[-+−])(?P<hours>\d\d?):?(?P<minutes>\d\d)?( [A-Z]{3,5})?)?"
    r"(\[.+\])?(?P<year> \d{4})?",
    re.IGNORECASE,
)
_YEAR_FIRST = re.compile(r"(\d{4})[-/.](\d\d?)[-/.](\d\d?)")
_YEAR_LAST = re.compile(r"(\d\d?)([-/.]) ?(\d\d?)\2 ?(\d{4}|\d\d)")
_IN_WORDS = "%d %b %Y", "%b %d %Y", "%Y %b %d", "%d %b %y"
_ELAPSED_DAYS = re.compile(r"(\d+) days?")


class Moments(NamedTuple):
    seconds: list[list[Decimal]]
    """For each column, from some origin that they share."""
    notes: list[str]


def written(column: Column) -> list[str]:
    """A frame's values are spelled out in full, so that they are read as a file's are."""
    values = column.values
    if values.dtype.kind == "m":
        spans = values.astype("m8[ns]").astype(np.int64).tolist()
        return ["NaT" if n == -(2**63) else str(Decimal(n).scaleb(-9)) for n in spans]
    return [
        str(cell).strip() for cell in (values if values.dtype == object else values.astype(str))
    ]


def is_absent(cell: str) -> bool:
    return is_missing(cell) or cell in ("NaT", "None")


def read_moments(columns: Sequence[Column], names: Sequence[str], unit: str | None) -> Moments:
    """`names` are those of the columns, in lower-case words, which may give the numbers' unit."""
    cells = [written(column) for column in columns]
    for column, own in zip(columns, cells, strict=True):
        for row in (row for row, cell in enumerate(own) if is_absent(cell)):
            raise InputError(
                f"{column.origin.row(row)}: the time is missing ({quoted(own[row])}); fill it in, "
                "or remove the row if the job never finished"
            )
    dated = {are_words(own[:: 1 + len(own) // 1000]) for own in cells}
    are_spans = {column.values.dtype.kind == "m" for column in columns}
    if len(dated) > 1 or len(are_spans) > 1:
        raise InputError(
            f"{columns[-1].origin.row(0)}: {quoted(cells[-1][0])} is not the same kind of time as "
            f"{quoted(cells[0][0])}; give both as dates, or both as numbers"
        )
    if unit and (True in dated or True in are_spans):
        raise InputError(f"unit = {unit!r}: {quoted(cells[0][0])} is no bare number; remove unit")
    if True in dated:
        return Moments(_Dates(columns, cells).seconds(), [])
    numbers = [_numbers(column, own) for column, own in zip(columns, cells, strict=True)]
    units = ["s" if True in are_spans else unit or _unit_in(name) for name in names]
    notes: list[str] = []
    if (common := next(filter(None, units), None)) is None:
        common, notes = _unit_by_size(numbers[0], columns[0].origin.row(0))
    factors = [UNITS[own or common] for own in units]
    return Moments([[n * k for n in own] for own, k in zip(numbers, factors, strict=True)], notes)


def _numbers(column: Column, cells: list[str]) -> list[Decimal]:
    notation, numbers = column.notation, []
    others = re.compile(rf"[^-+\deE{notation.decimal}]")
    for row, cell in enumerate(cells):
        value = notation.parse(cell)
        if value is None or not np.isfinite(value) or cell.isalpha():
            raise notation.refusal(cell, column.origin.row(row))
        numbers.append(Decimal(others.sub("", cell.replace("−", "-")).replace(",", ".")))
    return numbers


def _unit_in(name: str) -> str | None:
    named = (unit for unit, words in _UNIT_WORDS.items() if re.search(f" ({words})$", name))
    return next(named, None)


def _unit_by_size(numbers: list[Decimal], where: str) -> tuple[str, list[str]]:
    number = numbers[0]
    if _SHEET_DAYS[0] < number < _SHEET_DAYS[1] and max(numbers) - min(numbers) < 31:
        remedy = "if they are a spreadsheet's dates, set unit to d"
        return "s", [f"Times such as {number} were read as seconds; {remedy}."]
    if abs(number) < _NO_SECONDS:
        return "s", []
    for unit in ("ms", "us", "ns"):
        if _PRESENT[0] <= number * UNITS[unit] <= _PRESENT[1]:
            return unit, [f"Times such as {number} were read as {unit} since 1970; or set unit."]
    raise InputError(f"{where}: {number} is too large for seconds; set unit to ns, us, ms or s")


class _Moment(NamedTuple):
    day: str  # as written, and empty for a time of day
    seconds: Decimal  # into that day, less its zone's offset
    zone: str  # "UTC" if its offset is known, or else its name, if it has one


class _Dates:
    def __init__(self, columns: Sequence[Column], cells: list[list[str]]) -> None:
        self._columns, self._cells, self._rows = columns, cells, len(cells[0])
        self._moments: list[_Moment] = []
        for cell in (cell for own in cells for cell in own):
            if (moment := _moment(cell)) is None:
                raise self._refusal(len(self._moments), f"is not a date or a time; {_ISO}")
            self._moments.append(moment)

    def seconds(self) -> list[list[Decimal]]:
        first, places = self._moments[0], dict[str, int]()
        for place, moment in enumerate(self._moments):
            places.setdefault(moment.day, place)
            for differs, what, remedy in (
                (moment.zone != first.zone, "zone", "give each an offset, such as +01:00 or Z"),
                (_is_date(moment.day) != _is_date(first.day), "day", "give each its date"),
            ):
                if differs:
                    complaint = f"does not give its {what} as {quoted(self._cells[0][0])} does"
                    raise self._refusal(place, f"{complaint}; {remedy}")
        days = self._days(places)
        flat = [86400 * days[moment.day] + moment.seconds for moment in self._moments]
        return [flat[start : start + self._rows] for start in range(0, len(flat), self._rows)]

    def _days(self, places: dict[str, int]) -> dict[str, int]:
        """Whether the day or the month comes first matters only if it changes a difference."""
        readings = [{day: _day_number(day, order) for day in places} for order in (True, False)]
        fewest = min(readings, key=lambda reading: [*reading.values()].count(None))
        for day in (day for day, number in fewest.items() if number is None):
            raise self._refusal(places[day], f"is no date, or not like the others; {_ISO}")
        sound = [_from_first(reading) for reading in readings if None not in reading.values()]
        for day in (day for day in places if sound[0][day] != sound[-1][day]):
            raise self._refusal(places[day], f"may have its day or its month first; {_ISO}")
        return sound[0]

    def _refusal(self, place: int, complaint: str) -> ReadError:
        column, row = divmod(place, self._rows)
        where = self._columns[column].origin.row(row)
        return ReadError(f"{where}: {quoted(self._cells[column][row])} {complaint}")


def _from_first(days: dict[str, int | None]) -> dict[str, int]:
    first = next(iter(days.values())) or 0
    return {day: (number or 0) - first for day, number in days.items()}


def _moment(cell: str) -> _Moment | None:
    found = _MOMENT.fullmatch(_COMPACT.sub(r"\1-\2-\3 \4:\5:\6", cell))
    if not found:  # a spreadsheet leaves out the time at midnight
        return None if ":" in cell or is_numeral(cell) else _Moment(cell, Decimal(0), "")
    day, parts = found["day"] + (found["year"] or ""), [*map(int, found["clock"].split(":"))]
    if len(parts) == 2:  # 14:05 by itself may be of hours or of minutes
        if bool(found["fraction"]) == bool(day or found["half"]):
            return None
        parts = [0, *parts] if found["fraction"] else [*parts, 0]
    hours, minutes, seconds = parts
    if minutes > 59 or seconds > 60 or hours > (12 if found["half"] else 24 if day else 999):
        return None
    if found["half"]:
        hours = hours % 12 + 12 * (found["half"].upper() == "P")
    zone = (found["zone"] or "").upper()
    if found["sign"]:
        offset = 60 * int(found["hours"]) + int(found["minutes"] or 0)
        minutes -= offset if found["sign"] == "+" else -offset
    zone = "UTC" if found["sign"] or zone in ("Z", "GMT") else zone
    whole = 3600 * hours + 60 * minutes + seconds
    return _Moment(day, whole + Decimal(f"0.{found['fraction'] or 0}"), zone)


def _is_date(day: str) -> bool:
    return bool(day) and not day.endswith(("day", "days"))


def _day_number(day: str, day_first: bool) -> int | None:
    if not _is_date(day):
        elapsed = _ELAPSED_DAYS.fullmatch(day or "0 days")
        return int(elapsed[1]) if elapsed else None
    with suppress(ValueError, OverflowError):
        if found := _YEAR_FIRST.fullmatch(day):
            return date(*map(int, found.groups())).toordinal()
        if found := _YEAR_LAST.fullmatch(day):
            one, other, year = int(found[1]), int(found[3]), int(found[4])
            month, number = (other, one) if day_first or found[2] == "." else (one, other)
            return date(year if year > 99 else 2000 + year, month, number).toordinal()
        for layout in _IN_WORDS:
            with suppress(ValueError):
                return datetime.strptime(_bare(day), layout).toordinal()
    return None


def _bare(day: str) -> str:
    """Without its weekday and its punctuation, and with three letters of its month."""
    day = re.sub(r"\b(mon|tue|wed|thu|fri|sat|sun)[a-z]*|(?<=\d)(st|nd|rd|th)", "", day.lower())
    return " ".join(word if word.isdigit() else word[:3] for word in re.findall(r"\w+", day))
