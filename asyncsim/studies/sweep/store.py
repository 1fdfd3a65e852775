"""A sweep's folder: what was asked for, a journal of finished points, and tables made from them."""

import csv
import io
import json
import os
from base64 import b64decode, b64encode
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from time import monotonic
from typing import Any, BinaryIO

import numpy as np

from asyncsim.errors import InputError, RunError
from asyncsim.foundations import storage
from asyncsim.foundations.arrays import Floats, Ints
from asyncsim.result import Result
from asyncsim.studies.sweep.workers import Row

FORMAT = 2
PLAN, JOURNAL, RESULTS, SUMMARY = "sweep.json", "points.jsonl", "results.csv", "summary.csv"
SYNC_SECONDS = 1.0  # the most that a power cut can cost; a kill costs nothing
_OWN_COLUMNS = (
    *("status", "throughput", "wall_time", "staleness_mean", "staleness_max", "lost_updates"),
    *("gradient_evaluations", "prox_evaluations", "step", "cores", "engine", "seed", "time_unit"),
    *("notes", "history", "error", "bad_input", "runs", "converged", "diverged", "failed"),
)


def column_of(metric: str) -> str:
    """A user's metric may well be called "error", as one of the tables' own columns is."""
    return f"metric.{metric}" if metric in _OWN_COLUMNS else metric


class Journal:
    """A line for each finished point. One that was cut short is no valid JSON, and is ignored."""

    def __init__(self, file: BinaryIO) -> None:
        self._file, self._synced = file, monotonic()

    def add(self, key: str, row: Row) -> None:
        line = json.dumps({"format": FORMAT, "key": key, "row": row}, default=lambda n: n.item())
        try:
            unwritten = f"{line}\n".encode()
            while unwritten:
                unwritten = unwritten[self._file.write(unwritten) :]
            if monotonic() > self._synced + SYNC_SECONDS:
                os.fsync(self._file.fileno())
                self._synced = monotonic()
        except OSError as error:
            raise _cannot_write(self._file.name, error) from error


@contextmanager
def open_journal(folder: Path, overwrite: bool) -> Iterator[Journal]:
    """Claim the folder. With `overwrite` its saved points are dropped."""
    if folder.is_file():
        raise InputError(f"{folder} is a file; name a folder for the sweep")
    if not (folder / PLAN).exists():
        for name in (RESULTS, SUMMARY):
            storage.refuse_existing(folder / name, overwrite)
    elif not overwrite:
        read_plan(folder)
    try:
        folder.mkdir(parents=True, exist_ok=True)
        file = (folder / JOURNAL).open("a+b", buffering=0)
    except OSError as error:
        raise _cannot_write(folder / JOURNAL, error) from error
    with file:
        _lock(file, folder)
        if overwrite:
            file.truncate(0)
        if size := file.seek(0, os.SEEK_END):
            file.seek(size - 1)
            if file.read(1) != b"\n":
                file.write(b"\n")
        yield Journal(file)


def _lock(file: BinaryIO, folder: Path) -> None:
    with suppress(ImportError, OSError):  # Windows, and network file systems without locks
        import fcntl

        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(f"{folder}: a sweep is running there; choose another place") from None


def _cannot_write(path: Path | str, error: OSError) -> RunError:
    return RunError(f"cannot write {path}: {error.strerror}; the points saved so far are kept")


def read_journal(folder: Path) -> dict[str, Row]:
    """The latest row for each key."""
    rows, path = {}, folder / JOURNAL
    with suppress(FileNotFoundError), path.open("rb") as file:
        for line in file:
            with suppress(ValueError, KeyError, TypeError):
                entry = json.loads(line)
                storage.check_format(path, entry["format"], FORMAT)
                if isinstance(entry["row"]["status"], str):
                    rows[entry["key"]] = entry["row"]
    return rows


def write_plan(folder: Path, plan: dict[str, Any]) -> None:
    text = json.dumps({"format": FORMAT} | plan, indent=1)
    storage.write(folder / PLAN, text.encode(), overwrite=True)


def read_plan(folder: Path) -> dict[str, Any]:
    path = folder / PLAN
    try:
        plan = json.loads(path.read_bytes())
        storage.check_format(path, plan["format"], FORMAT)
        required = {key: plan[key] for key in ("scenario", "axes", "keys")}
        return required | {"notes": plan["notes"] if plan["format"] > 1 else []}
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}; name a folder that a sweep saved") from None
    except (ValueError, KeyError, TypeError):
        raise InputError(
            f"{path} is damaged, or is not a sweep's; remove it and {RESULTS} and {SUMMARY}, "
            "and run the sweep again, which reuses its points"
        ) from None


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Iterable[Any]]) -> None:
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(map(_cell, header))
    writer.writerows(map(_cell, row) for row in rows)
    storage.write(path, text.getvalue().encode(errors="replace"), overwrite=True)


def _cell(value: Any) -> Any:
    """A spreadsheet would run text that begins like a formula; an apostrophe keeps it text."""
    if isinstance(value, str):
        is_risky = value.lstrip().startswith(("=", "+", "-", "@")) or value.startswith(("\t", "\r"))
        return f"'{value}" if is_risky else value
    return None if value != value else value  # NaN is an empty cell


MOST_ROWS = 128
PROGRESS: tuple[str, ...] = ("updates", "time", "passes")
_STORED = "<f8"

History = dict[str, Floats]


def thinned(count: int, most: int = MOST_ROWS) -> Ints:
    """Which of `count` rows to keep: half at even distances, and half crowding to the start."""
    if count <= most:
        return np.arange(count)
    even, early = np.linspace(0, count - 1, most // 2), np.geomspace(1, count - 1, most // 2)
    return np.unique(np.round([even, early]).astype(np.int64))


def packed(history: Mapping[str, Floats]) -> dict[str, Any]:
    """For JSON, in base64: half the size of digits, exact, and at home with NaN."""
    columns = np.array(list(history.values()), _STORED)
    values = b64encode(columns[:, thinned(columns.shape[1])].tobytes()).decode()
    return {"columns": list(history), "values": values}


def unpacked(row: Mapping[str, Any]) -> History | None:
    """None if the point failed or was saved in format 1, or if its history is damaged."""
    try:
        names, text = row["history"]["columns"], row["history"]["values"]
        columns = np.frombuffer(b64decode(text), _STORED).reshape(len(names), -1)
        history = dict(zip(names, columns, strict=True))
    except (KeyError, TypeError, ValueError):
        return None
    return history if columns.size and history.keys() >= {*PROGRESS} else None


def former_unit(scenario: Mapping[str, Any]) -> Callable[[Mapping[str, Any]], str]:
    """A function of a row with its swept keys."""
    recorded = cache(_recorded_unit)

    def unit(row: Mapping[str, Any]) -> str:
        if replay := row.get("replay") or scenario.get("replay"):
            return recorded(str(replay))
        swept = (value is not None for key, value in row.items() if key.startswith("delays"))
        return "ticks" if scenario.get("delays") or any(swept) else "s"

    return unit


def _recorded_unit(folder: str) -> str:
    try:
        return Result.load(folder).time_unit
    except InputError:
        return "recorded units"
