"""A scenario: everything that decides a run."""

import os
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from hashlib import blake2b
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Self, TypeAlias, TypedDict, TypeVar

import numpy as np
from numpy.typing import ArrayLike
from pydantic import (
    BeforeValidator,
    Field,
    PlainSerializer,
    PlainValidator,
    SerializeAsAny,
    ValidationInfo,
    model_validator,
)

from asyncsim.data import read_toml
from asyncsim.errors import InputError
from asyncsim.foundations import catalog
from asyncsim.foundations.arrays import Floats
from asyncsim.foundations.keys import Takes, keys_of
from asyncsim.foundations.sections import name_keywords
from asyncsim.foundations.spec import (
    ClassName,
    Count,
    Index,
    NonNegative,
    Positive,
    SettingError,
    Spec,
    locate,
    relative_to,
)
from asyncsim.foundations.statistics import statistics_of, with_statistics
from asyncsim.jit import Struct
from asyncsim.methods import Method
from asyncsim.methods.adapter import is_method
from asyncsim.problems import PROBLEMS, ProblemSpec
from asyncsim.problems.base import PlainProblem
from asyncsim.result import REPLAYED_TICKS, Result
from asyncsim.solvers import SOLVERS, Solver
from asyncsim.timing.schedulers.replay import Replay, fingerprint, is_playable
from asyncsim.timing.specs.delays import Delays
from asyncsim.timing.specs.machine import Failure, Machine
from asyncsim.timing.specs.selection import Selection
from asyncsim.timing.specs.topology import Topology

LISTED = 1000  # values, beyond which a stored scenario only describes its start
_DESCRIPTION = re.compile(r"<\d+ values, hash (?P<hash>\w+)(?:, from (?P<folder>.+))?>")


@dataclass(frozen=True, eq=False)
class Start:
    x: Floats
    """A private copy, in the user's variables."""
    folder = ""  # where it was read; not a field, since it has no bearing on a run

    @property
    def digest(self) -> str:
        return blake2b(self.x.tobytes(), digest_size=8).hexdigest()

    def stored(self) -> Any:
        """What stands for it in a result's scenario. `start_of` takes that back."""
        if self.x.size <= LISTED:
            return self.x.tolist()
        origin = f", from {self.folder}" if self.folder else ""
        description = Description(f"<{self.x.size} values, hash {self.digest}{origin}>")
        description.x = self.x
        return description


class Description(str):
    """A long start in words. It holds the values too, until it is written as JSON."""

    x: Floats


def start_of(value: Any) -> Start:
    if isinstance(value, Start):
        return value
    if isinstance(value, Result | Description):
        return Start(_checked(value.x))
    if not isinstance(value, str | os.PathLike):
        return Start(_checked(value))
    described = _DESCRIPTION.fullmatch(os.fspath(value))
    if not described:
        return _saved(os.fspath(value))
    start = _saved(described["folder"]) if described["folder"] else None
    if start is None or start.digest != described["hash"]:
        raise SettingError("", f"the values of {value} are no longer at hand; give start again")
    return start


def _saved(folder: str) -> Start:
    path = locate(folder)
    start = Start(_checked(Result.load(path).x))
    object.__setattr__(start, "folder", str(path))
    return start


def _checked(values: Any) -> Floats:
    try:
        x = np.array(values)
    except ValueError:  # ragged
        x = np.array(None)
    if x.dtype.kind not in "biuf" or not x.ndim:
        raise ValueError("give a list of numbers, a result, or the folder in which one was saved")
    if not np.isfinite(x).all():
        raise SettingError("", "it holds NaN or infinity, as after divergence; give finite values")
    return with_statistics(x.astype(np.float64, order="C"), statistics_of(values))


_WHOLE_LOCKS = ("global", "readers-writer")  # under which no read meets a write


def replay_of(value: Any) -> Replay:
    if isinstance(value, Replay):
        return value
    if not isinstance(value, Result | str | os.PathLike):
        raise ValueError("give a result, or the folder in which one was saved")
    folder = "" if isinstance(value, Result) else str(locate(os.fspath(value)))
    result = value if isinstance(value, Result) else Result.load(folder)
    trace, what = result.trace, folder or "the result"
    if trace and not is_playable(trace):
        raise SettingError("", f"the schedule in {what} is damaged; record it again")
    if not trace or not len(trace.updates):
        remedy = f"run it again with record.trace = {result.updates or 10_000}"
        raise SettingError("", f"{what} has no recorded schedule; {remedy}")
    staleness = trace.updates["staleness"]
    # As the recorded run expected, so that a solver picks the same default step.
    machine, of_workers = result.scenario.get("machine", {}), result.engine in ("native", "paced")
    topology = machine.get("topology")
    counted = trace.cores > 1 and (topology is None or "disagreement" in result.history)
    counted = counted and trace.gaps is None
    return Replay(
        source=folder or f"a result in memory ({fingerprint(trace)})",
        trace=trace,
        selection=Selection(**result.scenario.get("selection", {})),
        delay=trace.cores - 1.0 if counted else float(staleness.mean()),
        notes=_notes(result, len(staleness)),
        topology=Topology(**topology) if topology and "disagreement" in result.history else None,
        stalls=tuple(result.stalls.items()),
        of_workers=of_workers,
        raced=bool(result.cancelled_updates and not of_workers and _could_race(machine)),
        failures=() if of_workers else tuple(Failure(**f) for f in machine.get("failures", ())),
    )


def _could_race(stored: dict[str, Any]) -> bool:
    """Of only the keys that decide it, since the others may name files that are gone."""
    keys = stored.keys() & {"reads", "sync", "torn", "writes", "topology"}
    machine = Machine(**{key: stored[key] for key in keys}, write_share=0)
    return machine.misses_writes or machine.passes_messages


def _notes(result: Result, recorded: int) -> tuple[str, ...]:
    notes = [f"Replayed the schedule of a {result.engine} run; times are that run's."]
    if result.time_unit == "ticks":
        notes = [REPLAYED_TICKS]
    if recorded < result.updates:
        notes.append(
            f"Only its first {recorded:,} of {result.updates:,} updates were kept (record.trace)."
        )
    machine = result.scenario.get("machine", {})
    whole = machine.get("reads") == "consistent" or machine.get("lock") in _WHOLE_LOCKS
    if result.engine in ("native", "paced") and result.cores > 1 and not whole:
        notes.append(
            "Its reads and writes raced, and here they are whole, so x may differ; record with "
            'machine.reads = "consistent" to get the same x.'
        )
    if machine.get("gap") and result.cores > 1 and result.step:
        notes.append(
            "It had a gap, so a default step here follows its mean staleness; for its own, set "
            f"solver.step = {result.step!r}."
        )
    return tuple(notes)


F = TypeVar("F", bound=Callable[..., Any])

USUAL_SOLVER, USUAL_METHOD = "asyspcd", "asgd"

# A bare word in place of one of these tables stands for this key of it.
_TAGS = {
    "problem": "kind",
    "solver": "name",
    "machine": "model",
    "generator": "name",
    "penalty": "name",
    "loss": "name",
}


Recorded = Annotated[
    Replay, PlainValidator(replay_of), PlainSerializer(lambda replay: replay.source, str)
]
Initial = Annotated[Start, PlainValidator(start_of), PlainSerializer(Start.stored, Any)]


class Stop(Spec):
    """The budgets and targets that end a run, which stops at whichever of them comes first.

    `updates`, `passes` and `time` are budgets. `tol`, `rtol` and `gap` are targets, which are
    checked at each row of the history. A run that is given no budget has its solver's default one.

    Examples
    --------
    >>> import asyncsim
    >>> stop = asyncsim.Stop(updates=10_000, rtol=1e-6)
    >>> stop.updates, stop.rtol, stop.time
    (10000, 1e-06, None)
    """

    updates: Index | None = None
    """The number of updates, over all cores, after which the run ends."""
    tol: NonNegative | None = None
    """The stationarity at which the run ends. The stationarity is the problem's own measure of how
    far x is from a stationary point.
    """
    rtol: NonNegative | None = None
    """The stationarity at which the run ends, as a share of its first value."""
    gap: NonNegative | None = None
    """The objective's error at which the run ends, as a share of the optimum."""
    passes: Positive | None = None
    """The number of gradient evaluations after which the run ends, counted in full gradients."""
    time: Positive | None = None
    """The time on the machine at which the run ends. It is in seconds, or in ticks under `delays`.
    """

    @property
    def has_target(self) -> bool:
        return any(level is not None for level in (self.tol, self.rtol, self.gap))


class Record(Spec):
    """What a run keeps beside its answer.

    The history is a table of measurements along the run, and the trace lists its reads and commits.

    Examples
    --------
    >>> import asyncsim
    >>> record = asyncsim.Record(every=100, trace=0)
    >>> record.every, record.trace, record.gap
    (100, 0, False)
    """

    every: Count | None = None
    """The number of updates between rows of the history. By default it is so large that monitoring
    costs little, and a large `Network` is measured on a sample of its data.
    """
    trace: Annotated[Index, Field(le=10**8)] | None = None
    """The number of updates that the trace keeps, from the start of the run. By default it is
    10,000, or 0 on the native engine.
    """
    staleness: bool = False
    """Whether real workers count their staleness, which slows them. A trace makes them count it
    too.
    """
    gap: bool = False
    """Whether the history gets a column `gap`, the objective's error as a share of the optimum. The
    problem is solved first if its optimum is not known.
    """


def _solver(value: Any, earlier: ValidationInfo) -> Solver:
    if isinstance(value, Mapping) and "name" not in (str(key).lower() for key in value):
        is_plain = isinstance(earlier.data.get("problem"), PlainProblem)
        value = {"name": USUAL_METHOD if is_plain else USUAL_SOLVER, **value}
    return SOLVERS.parse(value)


class Scenario(Spec):
    """Everything that decides a run: the problem, the solver, the machine and when to stop.

    A scenario file has the same keys in TOML, and `run` takes them as keywords. Wherever a key
    takes a table such as `Machine`, a dictionary of that table's keys does as well. Give at most
    one of `machine`, `delays` and `replay`.

    Examples
    --------
    >>> import asyncsim
    >>> scenario = asyncsim.Scenario(
    ...     problem={"kind": "lasso", "data": "diabetes", "lam": 0.1},
    ...     machine="laptop",
    ...     stop={"tol": 1e-6},
    ... )
    >>> scenario.solver.name, scenario.machine.cores
    ('asyspcd', 4)
    """

    description: str = ""
    """A line of text about the scenario, for reports and for `asyncsim list`."""
    seed: Index = 0
    """The seed from which every random stream of the run derives."""
    problem: Annotated[
        SerializeAsAny[ProblemSpec], BeforeValidator(PROBLEMS.parse), Takes("problem, dict or str")
    ]
    """The problem to minimise. It is an object such as a `Lasso` or a `Function`, a table with a
    `kind`, or the name of a kind or of a .py file.
    """
    solver: Annotated[
        SerializeAsAny[Solver], BeforeValidator(_solver), Takes("Method, Solver, dict or str")
    ] = Field(default_factory=dict, validate_default=True)
    """The method that minimises the problem. It is a built-in name, a .py file, a class, an object,
    or a table with a `name` and that solver's keys. By default it is `asgd` for a `Function` or a
    `Network`, and otherwise `asyspcd`.
    """
    start: Annotated[Initial | None, Takes("array, Result or path")] = None
    """The first x, in place of the problem's own. A result, or the folder of a saved one, stands
    for its final x.
    """
    machine: Annotated[Machine | None, Takes("Machine, dict or str")] = None
    """The cores, their memory and their network. A name or a file stands for the machine's `model`.
    By default there is one core.
    """
    delays: Annotated[Delays | None, Takes("Delays or dict")] = None
    """A law of delays, counted in updates, which stands in place of a machine."""
    replay: Annotated[Recorded | None, Takes("Result or path")] = None
    """A recorded run whose schedule stands in place of a machine. It is a result, or the folder of
    a saved one.
    """
    selection: Annotated[
        Selection,
        BeforeValidator(lambda v: {"rule": v} if isinstance(v, str) else v),
        Takes("Selection, dict or str"),
    ] = Selection()
    """How the block of each update is chosen. A word stands for the `rule`."""
    stretch: Positive | None = None
    """The real seconds that a paced run takes for each second of the machine. By default it is 1,
    or more if the updates are too short for this computer to keep their pace.
    """
    stop: Annotated[Stop, Takes("Stop or dict")] = Stop()
    """The budgets and targets that end the run."""
    record: Annotated[Record, Takes("Record or dict")] = Record()
    """What the run keeps beside its answer."""
    sweep: dict[str, Any] = Field(default_factory=dict)
    """The grid of a sweep, which maps dotted keys such as `solver.step` to lists of values."""

    if TYPE_CHECKING:  # keys are given in looser types than they are kept in

        def __init__(self, **keys: Any) -> None: ...

    @model_validator(mode="after")
    def _one_source_of_delay(self) -> Self:
        given = [key for key in ("machine", "delays", "replay") if getattr(self, key)]
        if len(given) > 1:
            complaint = f"it stands in place of [{given[0]}]; remove one of the two"
            raise SettingError(given[1], complaint)
        return self

    def table(self) -> dict[str, Any]:
        """As plain values, with the defaults filled in."""
        table = self.model_dump(mode="json", exclude_none=True)
        return table | {"start": self.start.stored()} if self.start else table


Source: TypeAlias = str | os.PathLike[str] | Mapping[str, Any] | Scenario | None
Changes: TypeAlias = Mapping[str, Any] | None
Table: TypeAlias = Mapping[str, Any]
Name: TypeAlias = str | os.PathLike[str]


class TablesButMachine(TypedDict, total=False):
    problem: ProblemSpec | Table | Name
    solver: Method | Solver | type[Method | Solver] | Table | Name | None
    delays: Delays | Table | Name | None
    replay: Result | Name | None
    selection: Selection | Table | str | None
    start: ArrayLike | Result | Name | None
    stop: Stop | Table | None
    record: Record | Table | None
    seed: int | np.integer | None
    stretch: float | None
    sweep: Table | None
    description: str | None


class Tables(TablesButMachine, total=False):
    """A scenario's keys as keywords. Each replaces the scenario's own, and None removes it."""

    machine: Machine | Table | Name | type | None


def takes_tables(function: F) -> F:
    """Name and explain a function's `**tables` one by one, for `help` and for completion."""
    name_keywords(function, keys_of(Scenario, Scenario.model_fields))
    return function


def read_source(source: Source) -> tuple[dict[str, Any], Path]:
    """A scenario's tables as given, and the folder that its paths are relative to."""
    if source is None or isinstance(source, Mapping | Scenario):
        return _given(source or {}), Path.cwd()
    path = catalog.SCENARIOS.find(os.fspath(source), "scenario")
    return _given(read_toml(path)), path.parent


def load(source: Source = None, changes: Changes = None, /, **tables: Any) -> Scenario:
    """From a file, a built-in name, a dictionary or a scenario.

    `tables` replace whole tables, and then `changes` has dotted keys.
    """
    if isinstance(source, Scenario) and not changes and not tables:
        return source
    table, folder = read_source(source)
    with relative_to(folder):
        return Scenario(**changed(table, {**tables, **(changes or {})}))


def changed(table: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """A copy of `table` with each dotted key set, or removed if its value is None."""
    result = dict(table)
    if changes.get("replay") is not None:  # so that a scenario can replay its own recording
        result = {key: value for key, value in table.items() if key not in ("machine", "delays")}
    for dotted, value in changes.items():
        *path, last = dotted.lower().split(".", 1 if dotted.startswith("sweep.") else -1)
        inner = result
        for key in path:
            current = _tagged(key, inner.get(key, {}))
            if not isinstance(current, Mapping | Spec):
                raise InputError(f"{dotted}: {key} = {current!r} is not a table; set all of {key}")
            inner[key] = inner = _given(current)  # type: ignore[misc]
        if value is None:
            inner.pop(last, None)
        else:
            inner[last] = value
    return result


def _tagged(key: str, value: Any) -> Any:
    """A word, a class or an object as a table that still says which class it is of."""
    if key == "solver" and is_method(value) and not isinstance(value, type):
        value = SOLVERS.parse(value)
    if isinstance(value, Solver):
        name = value.name or SOLVERS.name_of(type(value))
        return _given(value) | {"name": ClassName(name, type(value))}
    return {_TAGS[key]: value} if key in _TAGS and isinstance(value, str | type | Struct) else value


def _given(table: Mapping[str, Any] | Spec) -> dict[str, Any]:
    if isinstance(table, Spec):
        tags = {"kind", "name", "law"} & type(table).model_fields.keys()
        table = {key: getattr(table, key) for key in table.model_fields_set | tags}
    lowered = {str(key).lower(): value for key, value in table.items()}
    return lowered if len(lowered) == len(table) else dict(table)  # validation names the twins
