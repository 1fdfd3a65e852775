"""From a [sweep] table to its points, with notes on the settings that they do not use."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import product
from pathlib import Path
from typing import Any

from asyncsim.data.memory import Arrays, is_frame
from asyncsim.engines.launch import ENGINES
from asyncsim.errors import InputError, suggest
from asyncsim.foundations import limits
from asyncsim.foundations.spec import SettingError, Spec, relative_to
from asyncsim.methods import Method
from asyncsim.scenario import Scenario, Source, changed, read_source
from asyncsim.studies.sweep.identity import Identities, is_table
from asyncsim.studies.sweep.labels import changed_fields, labels_of, leaves
from asyncsim.usercode.process_settings import Settings

Axes = dict[str, list[Any]]


@dataclass(frozen=True, slots=True)
class Point:
    key: str
    """Equal for points that give the same result."""
    scenario: Scenario
    engine: str
    problem: str
    """Equal for points that can share a problem."""
    files: Mapping[Path, str]
    """What it reads, with the hashes that went into `key`."""
    settings: Settings
    """Of this process, if the point has code of the user's that may feel them."""


@dataclass(frozen=True)
class Grid:
    labels: Axes
    """Each swept key's values, as a table's cells."""
    points: list[Point | InputError]
    """In the order of the axes' product; the error, where a combination is no valid scenario."""
    notes: list[str]

    @property
    def valid(self) -> list[Point]:
        return [point for point in self.points if isinstance(point, Point)]

    def common(self) -> dict[str, Any]:
        """The first point's scenario, without the keys that are swept."""
        return changed(self.valid[0].scenario.table(), dict.fromkeys([*self.labels, "sweep"]))


def expand(source: Source, changes: Mapping[str, Any], engine: str, /, **tables: Any) -> Grid:
    """`tables` replace the scenario's, and then `changes` has dotted keys, as in `run`."""
    table, folder = read_source(source)
    given = {key.lower(): value for key, value in (tables | dict(changes)).items()}
    axes = {}
    if "sweep" not in given:  # setting a key that the scenario sweeps holds it fixed
        axes = _flattened(table.get("sweep", {}))
        axes = {key: values for key, values in axes.items() if key not in given}
    engine = given.pop("engine", engine)
    table = changed(table | {"sweep": axes}, given)
    axes = _checked(table.pop("sweep", {}))
    swept = {"sweep": dict.fromkeys(axes, ())}  # a run's notes depend on which keys vary
    labels = {key: labels_of(key, values, within(key, axes)) for key, values in axes.items()}
    # A table given beside a grid is a scenario's own, whose values the grid is there to replace.
    beside = tables.keys() - axes.keys() - changes.keys() if "sweep" in given else set()
    deliberate = {key: value for key, value in given.items() if key not in beside}
    if engine != "sim":
        deliberate["engine"] = engine
    fixed = {  # these hold within each of a swept table's values
        key: [value]
        for key, value in given.items()
        if key not in axes and any(key.startswith(f"{outer}.") for outer in axes)
    }
    identities = Identities()
    with relative_to(folder):
        points = list(_points(table | swept, axes | fixed, engine, identities))
    errors = [point for point in points if isinstance(point, InputError)]
    if len(errors) == len(points):
        raise errors[0]
    notes = [*unused_settings(table, axes, deliberate), *sorted(identities.notes)]
    return Grid({_as_declared(key, points): own for key, own in labels.items()}, points, notes)


def _as_declared(key: str, points: list[Point | InputError]) -> str:
    """Keys are matched in any letter case, but a solver's L heads its column as L."""
    *path, last = key.split(".")
    for point in points if path else ():
        table = getattr(point, "scenario", None)
        for name in path:
            table = table.get(name) if isinstance(table, Mapping) else getattr(table, name, None)
        fields = getattr(type(table), "model_fields", ())
        if declared := [name for name in fields if name.lower() == last]:
            return ".".join([*path, last if last in declared else declared[0]])
    return key


def _flattened(table: Any) -> dict[str, Any]:
    """TOML reads a dotted key without quotes as tables within tables."""
    if not isinstance(table, Mapping):
        raise SettingError("sweep", f'= {table!r}: give a table, such as {{ "seed" = [0, 1] }}')
    axes = {}
    for key, values in leaves(table):
        if key.lower() in axes:
            raise SettingError(f"sweep.{key}", "given twice; remove one")
        axes[key.lower()] = values
    return axes


def _checked(table: Any) -> Axes:
    axes: dict[str, Any] = {}
    for key, values in _flattened(table).items():
        if hasattr(values, "tolist"):
            values = values.tolist()
        if not isinstance(values, list | tuple | range) or not values:
            raise SettingError(f"sweep.{key}", f"= {values!r}: give a list of at least one value")
        axes[key] = values
    if not axes:
        raise SettingError("sweep", 'missing; list some values, as in "machine.cores" = [1, 2, 4]')
    if (size := math.prod(map(len, axes.values()))) > limits.SWEEP_POINTS:
        complaint = f"{size:,} points, and the limit is {limits.SWEEP_POINTS:,}; shorten a list"
        raise SettingError("sweep", complaint)
    return {key: list(values) for key, values in axes.items()}


def _points(
    base: dict[str, Any], axes: Axes, engine: str, identities: Identities
) -> Iterator[Point | InputError]:
    """Each distinct table is validated once, and is then shared by the points that have it."""
    base = _with_one_copy_of_data(base)
    keys = sorted(axes, key=lambda key: key.count("."))  # a whole table, and then keys within it
    home = {key: key.split(".")[0] for key in keys}
    inside = {name: [key for key in keys if home[key] == name] for name in Scenario.model_fields}
    validated: dict[tuple[Any, ...], Any] = {}
    for indices in product(*(range(len(values)) for values in axes.values())):
        at = dict(zip(axes, indices, strict=True))
        variants = {name: (name, *(at[key] for key in own)) for name, own in inside.items()}
        known = {name: validated[v] for name, v in variants.items() if v in validated}
        new = {key: axes[key][at[key]] for key in keys if home[key] not in known}
        try:
            table = changed(base, known | new)
            its_engine = table.pop("engine", engine) if "engine" in axes else engine
            if its_engine not in ENGINES:
                raise SettingError(
                    "engine", f"= {its_engine!r}: {suggest(str(its_engine), ENGINES)}"
                )
            scenario = Scenario(**table)
            for name in table.keys() - known.keys():
                if is_table(part := getattr(scenario, name)):
                    validated[variants[name]] = part
            problem = scenario.problem.identity(scenario.seed)
            key, files, settings = identities.of(scenario, its_engine)
            yield Point(key, scenario, its_engine, problem, files, settings)
        except InputError as error:
            yield error.with_traceback(None)


def _with_one_copy_of_data(base: dict[str, Any]) -> dict[str, Any]:
    """Validating a problem copies the arrays in it, unless they have been copied already."""
    problem = base.get("problem")
    data = problem.get("data") if isinstance(problem, Mapping) else None
    is_pair = isinstance(data, tuple | list) and len(data) == 2 and hasattr(data[0], "shape")
    if not is_pair and not is_frame(data):
        return base
    try:
        return changed(base, {"problem.data": Arrays(*data) if is_pair else Arrays(data)})  # type: ignore[misc]
    except ValueError:  # validation will name the key
        return base


_TAGS = ("name", "kind", "law")
_ABSENT = object()


def unused_settings(
    base: Mapping[str, Any], axes: Mapping[str, list[Any]], deliberate: Mapping[str, Any]
) -> Iterator[str]:
    """`deliberate` has what the caller set, as against what a scenario holds for single runs."""
    for key, values in axes.items():
        if any(_at(value, key, given) is not _ABSENT for given, value in deliberate.items()):
            yield f"{key} is set and also swept; the sweep's values are used."
            continue
        inner = within(key, {**deliberate, **axes})
        for name in inner:
            if any(_at(value, f"{key}.{name}", key) is not _ABSENT for value in values):
                yield f"{key}.{name} overrides the {name} within the values of sweep.{key}."
        kept = [*inner, *_TAGS]
        dropped = [
            name
            for name in _keys(_at(base, f".{key}", ""))
            if not any(other.split(".")[0] == name for other in kept)
            and any(value is not None and name not in _keys(value) for value in values)
        ]
        if dropped:
            yield (
                f"sweep.{key} replaces the whole table, and with it the scenario's "
                f"{', '.join(dropped)}; to keep a key, give it in each value or with set."
            )


def within(table: str, keys: Mapping[str, Any]) -> list[str]:
    """Those of the dotted keys that lie in this table, without its name."""
    return [key.removeprefix(f"{table}.") for key in keys if key.startswith(f"{table}.")]


def _at(value: Any, key: str, place: str) -> Any:
    """What `value`, which stands at the dotted key `place`, gives for `key`."""
    if not f"{key}.".startswith(f"{place}."):
        return _ABSENT
    for name in key.removeprefix(place).split(".")[1:]:
        value = _keys(value).get(name, _ABSENT)
    return value


def _keys(table: Any) -> dict[str, Any]:
    if isinstance(table, Spec | Method):
        table = dict(changed_fields(table))
    return {str(k).lower(): v for k, v in table.items()} if isinstance(table, Mapping) else {}
