"""Gather what a report is about: saved results, results in memory, or a sweep."""

import os
import re
import string
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TypeAlias, TypeVar

import numpy as np

from asyncsim.errors import InputError
from asyncsim.reports.plots.series import (
    SEED,
    label_of,
    listed,
    series,
    settings_of,
    telling_keys,
    unused,
)
from asyncsim.result import ARRAYS, SUMMARY, Result
from asyncsim.studies.sweep import store
from asyncsim.studies.sweep.table import Sweep

SIMULATED = ("sim", "simpy")
_MOST_JOINED = 3  # names in one label
_JOINTS = "-_ ,=/#"
_COUNTER = r"(?<![a-z])(seed|run|rep|trial|core|thread|worker|[snp])s?(?![a-z])"
_COUNTED = re.compile(f"[{_JOINTS}]*({_COUNTER}[{_JOINTS}]*)?\0([-_ ]?{_COUNTER})?", re.IGNORECASE)

T = TypeVar("T")
Source: TypeAlias = (
    str | os.PathLike[str] | Result | Iterable[Result] | Mapping[str, Result] | Sweep
)


@dataclass(frozen=True)
class Run:
    name: str
    result: Result
    folder: Path | None = None
    """Where the result is saved, if its trace and x were left there to spare memory."""

    def whole(self) -> Result:
        return Result.load(self.folder) if self.folder else self.result


@dataclass
class Subject:
    runs: list[Run] = field(default_factory=list)
    sweep: Sweep | None = None
    warnings: list[str] = field(default_factory=list)
    is_named: bool = False
    """Whether the user named the runs, as folders or as a mapping's keys."""

    def compared(self, *across: str) -> Sweep | dict[str, list[Result]]:
        return self.sweep or self.lines(self.runs, *across)

    def lines(self, runs: list[Run], *across: str) -> dict[str, list[Result]]:
        """Runs that differ only in their seed, or in the keys `across`, share a line."""
        lines = series([run.result for run in runs], (SEED, *across))
        if not self.is_named:
            return lines
        by_id = {id(run.result): run for run in runs}
        parts = [
            (label, part)
            for label, results in lines.items()
            for part in _told_apart([by_id[id(result)] for result in results])
        ]
        names = [_shared_name([run.name for run in part], bool(across)) for _, part in parts]
        named: dict[str, list[Result]] = {}
        for name, (label, part) in zip(names, parts, strict=True):
            tells = re.search(r"[^\W\d_]", name) and names.count(name) == 1
            named[unused(name if tells else label or name, named)] = [run.result for run in part]
        return named


def _told_apart(runs: list[Run]) -> Iterable[list[Run]]:
    """Runs of equal settings and seeds differ in what is not stored, such as code, or are repeats.

    Only their names can say which: those of repeats differ in nothing but numbers.
    """
    if len({(run.result.scenario["seed"], run.result.cores) for run in runs}) == len(runs):
        return [runs]
    parts: dict[str, list[Run]] = {}
    for run in runs:
        parts.setdefault(re.sub(r"\d+", "", run.name), []).append(run)
    return parts.values()


def _shared_name(names: list[str], is_scaling: bool) -> str:
    """Without the numbers in which they differ: fast/seed-0 and fast/seed-1 are "fast"."""
    pieces = [re.split(r"(\d+(?:\.\d+)?)", name) for name in names]
    if len({tuple(own[::2]) for own in pieces}) > 1:
        return "" if is_scaling or len(names) > _MOST_JOINED else ", ".join(names)
    marked = "".join(own[0] if len(set(own)) == 1 else "\0" for own in zip(*pieces, strict=True))
    return _COUNTED.sub("", marked).strip(_JOINTS) if len(names) > 1 else names[0]


def folder_of(source: Source) -> Path | None:
    if not isinstance(source, str | os.PathLike):
        return None
    path = Path(source).expanduser()
    if not path.exists():
        raise InputError(f"{path}: no such folder; name one that a run or a sweep saved with --out")
    if path.is_dir():
        return path
    if path.name not in (SUMMARY, ARRAYS, store.PLAN, store.RESULTS, store.SUMMARY):
        raise InputError(f"{path} is a file; name a folder that a run or a sweep saved with --out")
    return path.parent


def gather(source: Source) -> Subject:
    if isinstance(source, str | os.PathLike):
        return _read(folder_of(source) or Path())
    if isinstance(source, Sweep):
        return Subject(sweep=source)
    if isinstance(source, Mapping):
        copies = map(replace, listed(source.values()))  # one result may have two names
        return Subject(list(map(Run, map(str, source), copies)), is_named=True)
    results = listed(source)
    settings = [settings_of(result) for result in results]
    keys = telling_keys(settings)
    names = (label_of({key: own.get(key) for key in keys}) for own in settings)
    named = enumerate(zip(names, results, strict=True), 1)
    return Subject([Run(name or f"run {k}", result) for k, (name, result) in named])


def _read(root: Path) -> Subject:
    subject = Subject(sweep=Sweep.load(root) if (root / store.PLAN).exists() else None)
    for file in sorted(root.rglob(ARRAYS), key=_naturally):
        try:
            result = Result.load(file)
        except InputError as error:
            subject.warnings.append(str(error))
        else:
            trace = result.trace if "replay" in result.scenario else None  # it can tell the unit
            light = replace(result, trace=trace, x=np.empty(0))
            name = "/".join(file.parent.relative_to(root).parts) or root.resolve().name
            subject.runs.append(Run(name, light, file.parent))
    for plan in sorted(root.glob(f"*/**/{store.PLAN}")):
        subject.warnings.append(f"{plan.parent} is a sweep; make its report on its own")
    if not subject.runs and subject.sweep is None:
        nothing = f"{root} holds no results; save some with asyncsim run or sweep, and --out"
        raise InputError(subject.warnings[0] if subject.warnings else nothing)
    subject.is_named = len(subject.runs) > 1
    return subject


def _naturally(path: Path) -> list[tuple[int, str]]:
    """So that cores-2 comes before cores-16."""
    pieces = re.findall(r"\d+|\D", str(path), re.ASCII)
    return [(int(piece), "") if piece[0] in string.digits else (-1, piece) for piece in pieces]


def spread(items: Sequence[T], most: int) -> list[T]:
    """All the items, or `most` of them at even distances, the first and the last included."""
    places = np.linspace(0, len(items) - 1, min(most, len(items)))
    return [items[round(place)] for place in places]
