"""A real run's log: a row for each job, with its worker and when it started and ended."""

import math
import os
import re
from dataclasses import dataclass, replace
from decimal import Context, Decimal, localcontext
from pathlib import Path
from typing import Any

import numpy as np

from asyncsim.data.dataset import Column, Origin
from asyncsim.data.files import NOT_UTF8, UNDECODED, quoted
from asyncsim.data.frames import Frame, as_table, unread_sheets
from asyncsim.data.names import Key, find_column, folded, listed, offering
from asyncsim.data.numerals import Notation, detect_notation, is_numeral
from asyncsim.data.table import Table
from asyncsim.data.times import UNIT_WORD, UNITS, is_absent, read_moments, written
from asyncsim.errors import InputError, suggest
from asyncsim.foundations import limits
from asyncsim.foundations.arrays import Floats, Ints

_LIKE_A_DATE = re.compile(r"\d:\d\d|\d{8}|\d[-/.]\d+[-/.]\d")
_TOTAL = re.compile(r"((grand )?totals?|sum|mean|average):?")
_WORKERS = "core|thread|rank|process|proc|pid|tid|cpu|gpu|device|client|executor|agent"
_HOSTS = "node|host|hostname|machine"
_TIMED = (
    r"((t|ts|time|job|task) ?)?({})( ?(at|on|t|ts|time|timestamp|date|datetime|utc))*"
    rf"( in)?( ({UNIT_WORD}))?"
)
# For each key, patterns of its column's name. A later one counts only if no earlier one is found.
_USUAL = {
    "worker": [
        f"({kind}) ?(id|name|no|number|index)?" for kind in ("worker", f"{_WORKERS}|{_HOSTS}")
    ],
    "start": [_TIMED.format("start|started|begin|began|begun"), "t0|from"],
    "end": [_TIMED.format("end|ended|finish|finished|stop|stopped|done|completed"), "t1|to"],
}


@dataclass(frozen=True, eq=False)
class Jobs:
    """In order of worker, and then of time. Times are in seconds, from the first start."""

    workers: list[str]
    """Their names, in the order of the numbers in them."""
    worker: Ints
    start: Floats
    end: Floats
    duration: Floats
    gap: Floats
    """Since the end of its worker's last job, and NaN for a worker's first."""
    rows: Ints
    origin: Origin
    notes: list[str]

    def place(self, job: int) -> str:
        return self.origin.row(int(self.rows[job]))


def read_jobs(
    source: Any,
    worker: Key | None = None,
    start: Key | None = None,
    end: Key | None = None,
    unit: str | None = None,
    decimal: str | None = None,
) -> Jobs:
    if unit is not None and unit not in UNITS:
        raise InputError(f"unit = {unit!r}: {suggest(str(unit), UNITS)}")
    if decimal not in (None, ".", ","):
        raise InputError(f'decimal = {decimal!r}: give "." or ","')
    with offering(["decimal"]), localcontext(Context(prec=40)):
        table = _table(source, decimal)
        places = _find_columns(table, {"worker": worker, "start": start, "end": end})
        who, *times = table.cells(places)
        notation = _notation(table, places[1:], times, decimal)
        times = [replace(c, notation=notation) if _is_text(c) else c for c in times]
        names = [_words(table.names[k]) if table.names else "" for k in places[1:]]
        (starts, ends), notes = read_moments(times, names, unit)
        if isinstance(source, str | os.PathLike):
            notes += unread_sheets(Path(table.name))
        jobs = _in_order(who, starts, ends, Origin(table.name, who.origin.lines), notes)
    _refuse_impossible(jobs, times, rounding=4 * math.ulp(float(max(map(abs, ends)))))
    return replace(jobs, gap=np.maximum(jobs.gap, 0.0))


def _table(source: Any, decimal: str | None) -> Table | Frame:
    """Names and dates are no numbers, so the usual signs of a header can mislead."""
    remedy = "give a file or a DataFrame with a row for each job"
    table = as_table(source, "the log", remedy, decimal=decimal)
    if isinstance(table, Frame):
        return table
    heading = table.names or [column.values[0] for column in table.cells(range(table.width))]
    has_names = sum(bool(is_numeral(cell) or _LIKE_A_DATE.search(cell)) for cell in heading) < 2
    if has_names == bool(table.names):
        return table
    return as_table(source, "the log", remedy, decimal=decimal, header=has_names)


def _words(name: str) -> str:
    """startTime, start_time and Start (time) are all one name."""
    return " ".join(re.findall(r"[^\W_]+", folded(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name))))


def _find_columns(table: Table | Frame, keys: dict[str, Key | None]) -> list[int]:
    names, places = [_words(name) for name in table.names or ()], []
    for role, key in keys.items():
        if key is not None:
            if not isinstance(key, str | int):
                raise InputError(
                    f"{role} = {quoted(key)}: give a column's name, or a number from 1"
                )
            places.append(find_column(table.names, table.width, key, f"{table.name}: {role}"))
            continue
        matches = (
            [k for k, name in enumerate(names) if re.fullmatch(p, name)] for p in _USUAL[role]
        )
        found = next(filter(None, matches), [])
        if len(found) != 1:
            choices = [table.names[k] for k in found or range(table.width)] if table.names else []
            choice = f"one of {listed(choices)}" if choices else f"a number from 1 to {table.width}"
            doubt = "several columns could be" if found else "no column is named as"
            raise InputError(f"{table.name}: {doubt} a job's {role}; set {role} to {choice}")
        places += found
    if len(set(places)) < len(places):
        numbers = ", ".join(str(place + 1) for place in places)
        raise InputError(f"{table.name}: worker, start and end are columns {numbers}; choose three")
    return places


def _notation(
    table: Table | Frame, places: list[int], times: list[Column], decimal: str | None
) -> Notation:
    if isinstance(table, Table):
        return table.notation(places)
    cells = (pair for column in filter(_is_text, times) for pair in enumerate(written(column), 1))
    return Notation(decimal, grouped=True) if decimal else detect_notation(cells, table.name, ",")


def _is_text(column: Column) -> bool:
    return column.values.dtype.kind in "OU"


def _workers(column: Column) -> tuple[list[str], Ints]:
    """Their names, and each row's place among those."""
    cells = [re.sub(r"^(\d+)[.,]0$", r"\1", cell) for cell in written(column)]
    for row, cell in enumerate(cells):
        if is_absent(cell):
            complaint = f"the worker is missing ({quoted(cell)}); name it, or remove the row"
            raise InputError(f"{column.origin.row(row)}: {complaint}")
        if UNDECODED in cell:  # two names could then pass for one
            raise InputError(f"{column.origin.row(row)}: {quoted(cell)}: {NOT_UTF8}")
    keys = {cell: folded(cell) for cell in dict.fromkeys(cells)}
    spellings = {key: cell for cell, key in reversed(keys.items())}
    for total in (spellings[key] for key in spellings if _TOTAL.fullmatch(key)):
        where = column.origin.row(cells.index(total))
        raise InputError(f"{where}: {quoted(total)} is no worker; remove the row")
    names = sorted(spellings.values(), key=_by_its_numbers)
    if len(names) > limits.VIRTUAL_CORES:
        raise InputError(
            f"{column.origin.name}: {len(names):,} workers, and the limit is "
            f"{limits.VIRTUAL_CORES:,}; set worker to the column that names them"
        )
    places = {keys[name]: place for place, name in enumerate(names)}
    return names, np.array([places[keys[cell]] for cell in cells])


def _by_its_numbers(name: str) -> tuple[list[Any], str]:
    """So that gpu2 comes before gpu10."""
    parts = re.split(r"([0-9]{1,40})", name.casefold())
    return [int(part) if k % 2 else part for k, part in enumerate(parts)], name


def _in_order(
    who: Column, starts: list[Decimal], ends: list[Decimal], origin: Origin, notes: list[str]
) -> Jobs:
    names, worker = _workers(who)
    first = min(starts)
    start, end = np.array(starts, object) - first, np.array(ends, object) - first
    rows = np.lexsort((end.astype(float), start.astype(float), worker))
    worker, start, end = worker[rows], start[rows], end[rows]
    gap = np.where(np.diff(worker, prepend=-1), np.nan, (start - np.roll(end, 1)).astype(float))
    seconds = (own.astype(float) for own in (start, end, end - start))
    return Jobs(names, worker, *seconds, gap, rows, origin, notes)  # type: ignore[call-arg]


def _refuse_impossible(jobs: Jobs, times: list[Column], rounding: float) -> None:
    """Times that were summed as floats may overlap by their `rounding`."""

    def topmost(wrong: Any) -> list[int]:
        return sorted(np.flatnonzero(wrong).tolist(), key=jobs.rows.__getitem__)[:1]

    def shown(side: int, job: int) -> str:
        return quoted(written(times[side])[jobs.rows[job]])

    for job in topmost(jobs.duration < 0):
        raise InputError(
            f"{jobs.place(job)}: the job ends at {shown(1, job)}, before it starts at "
            f"{shown(0, job)}; correct the times, or remove the row. If midnight passed or the "
            "clocks changed, give the dates and zones"
        )
    for job in topmost(jobs.gap < -min(rounding, 1e-3 * jobs.duration.mean())):
        other = jobs.place(job - 1).removeprefix(f"{jobs.origin.name}, ")
        raise InputError(
            f"{jobs.place(job)}: worker {quoted(jobs.workers[jobs.worker[job]])} starts at "
            f"{shown(0, job)}, which overlaps its job of {other}, ending at {shown(1, job - 1)}; "
            "remove one, or give each thread that runs jobs a name of its own"
        )
    for idle in np.flatnonzero(np.bincount(jobs.worker, jobs.duration) == 0)[:1]:
        raise InputError(
            f"{jobs.place(int(jobs.worker.searchsorted(idle)))}: every job of worker "
            f"{quoted(jobs.workers[idle])} ends as it starts; log the times with more digits"
        )
