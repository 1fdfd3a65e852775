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
from asyncsim.reports.plots.series import label_of, listed, settings_of, telling_keys
from asyncsim.result import ARRAYS, SUMMARY, Result
from asyncsim.studies.sweep import store
from asyncsim.studies.sweep.table import Sweep

SIMULATED = ("sim", "simpy")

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

    @property
    def compared(self) -> Sweep | list[Result]:
        return self.sweep or [run.result for run in self.runs]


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
        return Subject(list(map(Run, map(str, source), listed(source.values()))))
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
    return subject


def _naturally(path: Path) -> list[tuple[int, str]]:
    """So that cores-2 comes before cores-16."""
    pieces = re.findall(r"\d+|\D", str(path), re.ASCII)
    return [(int(piece), "") if piece[0] in string.digits else (-1, piece) for piece in pieces]


def spread(items: Sequence[T], most: int) -> list[T]:
    """All the items, or `most` of them at even distances, the first and the last included."""
    places = np.linspace(0, len(items) - 1, min(most, len(items)))
    return [items[round(place)] for place in places]
