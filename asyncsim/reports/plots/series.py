"""Sort results into the lines of a plot, each named by the settings that set it apart."""

from collections.abc import Collection, Iterable, Mapping
from typing import Any, TypeAlias

from asyncsim.errors import InputError
from asyncsim.result import Result
from asyncsim.studies.sweep.labels import leaves
from asyncsim.studies.sweep.summaries import by_setting
from asyncsim.studies.sweep.table import Sweep, setting_keys
from asyncsim.timing.specs.machine import Machine

Results: TypeAlias = Result | Iterable[Result] | Mapping[str, Result | Iterable[Result]]
"""One result, several, or a mapping from a line's label to its results."""

CORES, SEED = "machine.cores", "seed"
_TELLING = ("engine", "solver.name", "machine.model", CORES, "machine.sync", "delays.law")
_DERIVED = ("solver.", "selection.", "machine.speeds")  # defaults here follow the cores and data


def series(results: Results, across: Collection[str] = (SEED,)) -> dict[str, list[Result]]:
    """Results that differ only in the keys `across` share a line."""
    if isinstance(results, Mapping):
        return {str(label): listed(group) for label, group in results.items()}
    runs = listed(results)
    settings = [settings_of(run) for run in runs]
    keys = telling_keys(settings, across)
    groups: dict[tuple[str, ...], list[int]] = {}
    for index, own in enumerate(settings):
        groups.setdefault(_values(own, keys), []).append(index)
    lines: dict[str, list[Result]] = {}
    for members in groups.values():
        label = label_of({key: settings[members[0]].get(key) for key in keys})
        lines[unused(label, lines)] = [runs[index] for index in members]
    return lines


def grouped(results: Results | Sweep, across: Collection[str] = ()) -> dict[str, list[Any]]:
    """Like `series`, over the seeds too. A sweep gives its rows, which have a result's numbers."""
    if not isinstance(results, Sweep):
        return series(results, (SEED, *across))
    rows = results.results[results.results["status"] != "failed"]
    keys = [key for key in setting_keys(results) if key not in across]
    lines = rows_by_label(results, rows, keys) if len(rows) else {}
    return {label: list(own.itertuples()) for label, own in lines.items()}


def telling_keys(settings: list[dict[str, Any]], across: Collection[str] = ()) -> list[str]:
    """A few keys that tell the runs apart, leaving out those that only follow from others."""

    def kinds(keys: Iterable[str]) -> int:
        return len({_values(own, list(keys)) for own in settings})

    every = dict.fromkeys([*_TELLING, *(key for own in settings for key in own)])
    kept: list[str] = []
    for key in sorted((key for key in every if key not in across), key=is_derived):
        known = [*kept, *across] if is_derived(key) else kept
        # One of the telling keys is named even if it adds nothing: a label without it misleads.
        named = key in _TELLING and len({repr(own[key]) for own in settings if key in own}) > 1
        if named or kinds([*known, key]) > kinds(known):
            kept.append(key)
    return kept


def is_derived(key: str) -> bool:
    return key not in _TELLING and key.startswith(_DERIVED)


def settings_of(result: Result) -> dict[str, Any]:
    """The run's scenario under dotted keys, with its engine."""
    scenario = result.scenario
    if "machine" not in scenario and result.time_unit == "s":
        scenario = scenario | {"machine": Machine().model_dump(mode="json", exclude_none=True)}
    wanted = {key: value for key, value in scenario.items() if key != "sweep"}
    flat = {"engine": result.engine} | dict(leaves(wanted))
    return {key: value for key, value in flat.items() if not key.endswith("description")}


def seed_of(run: Any) -> int:
    """Of a result or a sweep's row."""
    return run.scenario[SEED] if isinstance(run, Result) else getattr(run, SEED, 0)


def label_of(settings: Mapping[str, Any]) -> str:
    return ", ".join(_phrase(key, value) for key, value in settings.items())


def rows_by_label(sweep: Sweep, frame: Any, keys: list[str]) -> dict[str, Any]:
    """One of the sweep's frames, cut into a frame for each setting of `keys`."""
    lines: dict[str, Any] = {}
    for setting, own in by_setting(frame, sweep.axes, keys):
        lines[unused(label_of(setting), lines)] = own
    return lines


def unused(label: str, taken: Collection[str]) -> str:
    """Different settings can look alike once they are shortened."""
    return f"{label} ({len(taken) + 1})" if label in taken else label


def _phrase(key: str, value: Any) -> str:
    if key == CORES and value:
        return f"{value} core{'s' * (value != 1)}"
    if key == "machine.sync" and value is not None:
        return "barrier" if value else "no barrier"
    text = f"{value:.4g}" if isinstance(value, float) else "unset" if value is None else str(value)
    text = text.lower() if isinstance(value, bool) else text
    text = text if len(text) <= 32 else f"{text[:10]}…{text[-21:]}"
    if not key or (key in ("engine", "solver", "solver.name", "machine.model") and value):
        return text
    name = key if key.startswith("delays.") else key.split(".", 1)[-1]
    return f"{name} = {text}"


def _values(settings: dict[str, Any], keys: list[str]) -> tuple[str, ...]:
    return tuple(repr(settings.get(key)) for key in keys)


def listed(results: Result | Iterable[Result]) -> list[Result]:
    runs = list(results) if isinstance(results, Iterable) else [results]
    if not runs or not all(isinstance(run, Result) for run in runs):
        raise InputError("results: give a Result, a list of them, or a mapping from labels to them")
    return runs
