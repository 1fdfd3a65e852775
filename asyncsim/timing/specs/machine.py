"""A machine as a scenario describes it."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from enum import Flag, auto
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Self

import numpy as np
import tomli_w
from pydantic import Discriminator, Field, PlainSerializer, PlainValidator, Tag, model_validator

from asyncsim.data import read_toml
from asyncsim.errors import InputError
from asyncsim.foundations import catalog, limits, storage
from asyncsim.foundations.arrays import Floats, Ints
from asyncsim.foundations.spec import (
    Count,
    Index,
    NonNegative,
    Positive,
    SettingError,
    Share,
    Spec,
    described,
    locate,
    merged,
    one_of,
    relative_to,
)
from asyncsim.timing.specs import hardware
from asyncsim.timing.specs.laws import (
    AnyLaw,
    CoreLaw,
    Drawn,
    LawOfCores,
    LogNormal,
    Repeating,
    cores_listed,
)
from asyncsim.timing.specs.topology import Topology


@contextmanager
def saved_model(file: Path, newest_format: int) -> Iterator[dict[str, Any]]:
    """Yields its keys. While they are validated, paths are relative to it and errors name it."""
    table = {key.lower(): value for key, value in read_toml(file).items()}
    storage.check_format(file, table.pop("format", newest_format), newest_format)
    if "model" in table:
        raise InputError(f"{file}: a model cannot name another model; copy its keys here")
    try:
        with relative_to(file.parent):
            yield table
    except SettingError as error:
        raise InputError(f"{file}: {error}") from None


FORMAT = 2  # 1 had one gap for all the cores, and no repeating laws


class Work(Spec):
    """Durations from the kernel's work: (overhead + unit × multiply-adds) × a draw of jitter."""

    overhead: NonNegative = 2e-8
    unit: Positive = 1.5e-10
    jitter: AnyLaw = LogNormal()


class Stragglers(Spec):
    """Before each update a fast core turns slow with `probability`, and a slow one may recover."""

    probability: Share
    slowdown: Positive
    recover: Share | None = None
    """Left out, every update is slow or not independently of the last."""


class SpeedChange(Spec):
    core: Index
    at: NonNegative
    speed: Positive


class Pause(Spec):
    """The core stands still, and then goes on with the update that it had begun."""

    core: Index
    at: NonNegative
    duration: Positive


class Failure(Spec):
    """The core loses the update that it had begun, and its locks."""

    core: Index
    at: NonNegative
    rejoin: NonNegative | None = None

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.rejoin is not None and self.rejoin <= self.at:
            raise SettingError("rejoin", f"= {self.rejoin}: it must come after at, {self.at}")
        return self


def _process(value: Any) -> Path | type:
    if isinstance(value, str) and value.startswith("<"):
        raise ValueError("a stored result holds no code; give the class again as machine.model")
    if isinstance(value, str | PathLike):
        return locate(Path(value))
    from asyncsim.timing.schedulers.processes import Model  # which imports this module

    if not (isinstance(value, type) and issubclass(value, Model)):
        raise ValueError("give a name, a file, or a subclass of asyncsim.Model")
    return value


Process = Annotated[
    Any,
    PlainValidator(_process),
    PlainSerializer(lambda own: described(own) if callable(own) else str(own), when_used="json"),
]


def _or_listed(one: Any, entry: Any) -> Any:
    """`one`, or a list of `entry`. The tags' brackets keep them out of an error's key."""

    def form(value: Any) -> str:
        is_list = isinstance(value, list | tuple) or getattr(value, "ndim", 0) > 0
        return "[list]" if is_list else "[one]"

    several = Annotated[tuple[entry, ...], Field(min_length=1), Tag("[list]")]
    return Annotated[Annotated[one, Tag("[one]")] | several, Discriminator(form)]


if TYPE_CHECKING:
    Gap = float | tuple[float | tuple[float, ...], ...]
else:
    Gap = _or_listed(NonNegative, _or_listed(NonNegative, NonNegative))

_TIMED = ("changes", "pauses", "failures")
_RIVALS = {"sync": "max_lead", "max_lead": "sync"}  # a key, and the model's that gives way to it


class ObeyedBy(Flag):
    """Marks a key with what obeys it besides the simulator, which obeys all. The rest note it."""

    NATIVE = auto()
    PACED = auto()
    OWN_UPDATE = auto()
    """A user's SimPy model, whatever its `update` does."""
    DURATION = auto()
    """Such a model, if it calls `duration`."""


_REAL = ObeyedBy.NATIVE | ObeyedBy.PACED
_EVERYWHERE = _REAL | ObeyedBy.OWN_UPDATE
_AS_DURATION = ObeyedBy.PACED | ObeyedBy.DURATION


class Machine(Spec):
    """Cores, their memory and how they coordinate. Times are in seconds."""

    model: Annotated[str | None, _EVERYWHERE] = None
    """A built-in model's name, a TOML file, or a SimPy model. Other keys override it."""
    description: Annotated[str, _EVERYWHERE] = ""
    process: Annotated[Process | None, ObeyedBy.OWN_UPDATE] = None
    """A SimPy model that replaces the built-in cores: a .py file, or the class."""

    cores: Annotated[Count, Field(le=limits.VIRTUAL_CORES), _EVERYWHERE] = 1
    speeds: Annotated[tuple[Positive, ...] | None, Field(min_length=1), _AS_DURATION] = None
    compute: Annotated[LawOfCores | None, _AS_DURATION] = None
    work: Annotated[Work, _AS_DURATION] = Work()
    gap: Annotated[Gap, ObeyedBy.PACED | ObeyedBy.OWN_UPDATE] = 0.0
    """A core's own work between its commit and its next read, at speed 1. It holds no lock.

    A list is dealt to the cores in turn. Each entry is a number, or a list of them to draw from.
    """
    contention: Annotated[NonNegative, _AS_DURATION] = 0.0
    """The share by which each further core slows every update: they share caches and power."""
    contention_cores: Annotated[Count | None, _AS_DURATION] = None
    """The cores on which `contention` was measured. Any beyond them add no more of it."""
    stragglers: Annotated[Stragglers | None, _AS_DURATION] = None
    changes: Annotated[tuple[SpeedChange, ...], _AS_DURATION] = ()
    pauses: Annotated[tuple[Pause, ...], _AS_DURATION] = ()
    failures: tuple[Failure, ...] = ()

    reads: Annotated[str, one_of("consistent", "inconsistent")] | None = None
    writes: Annotated[str, one_of("atomic", "lossy")] = "atomic"
    torn: bool = False
    lock: Annotated[str, one_of("none", "global", "block", "readers-writer"), _REAL] = "none"
    read_share: Annotated[Share, Field(gt=0)] = 0.5
    """Of an update, spent reading. Matters for inconsistent reads and a readers' lock."""
    write_share: Share = 0.1
    """Of an update, spent writing. Matters for torn and lossy writes and a writer's lock."""
    bandwidth: Positive | None = None
    """Bytes a second that all cores share."""
    cache_line: NonNegative = 0.0
    """To fetch a line that another core wrote."""
    atomic: NonNegative = 0.0
    """Added for each line written, when there are several cores."""
    latency: hardware.Latency = ()
    """For a line to pass between cores: a number, nested groups of cores, or a table's file."""
    overlap: hardware.Overlap = hardware.Overlap()
    sockets: Annotated[Count, Field(le=limits.VIRTUAL_CORES)] | None = None
    """By default, one for each of the furthest groups in `latency`."""
    placement: Annotated[str, one_of("spread", "packed")] = "spread"
    """Whether cores are dealt to the sockets in turn, or fill one before the next."""
    socket_bandwidth: Positive | None = None
    cache: NonNegative = 0.0
    """Bytes of the problem's data that a socket keeps, which need no bandwidth."""
    topology: Annotated[Topology | None, ObeyedBy.PACED] = None
    history: Annotated[Count | None, Field(le=2**26), ObeyedBy.OWN_UPDATE] = None
    """How many commits back a read can miss a write; by default ample for the machine."""

    sync: Annotated[bool, _EVERYWHERE] = False
    max_lead: Annotated[Index | None, _EVERYWHERE] = None
    """Bounded staleness: a core waits while it is more than this many updates ahead of another."""
    barrier: Annotated[NonNegative, ObeyedBy.PACED | ObeyedBy.OWN_UPDATE] = 0.0
    """To leave a barrier once the last core has come."""

    _offered: ClassVar = ("from_log", "resized", "save")

    if TYPE_CHECKING:  # keys are given in looser types than they are kept in

        def __init__(self, **keys: Any) -> None: ...

    @model_validator(mode="before")
    @classmethod
    def _start_from_model(cls, table: Any) -> Any:
        if isinstance(table, str | Path | type):
            table = {"model": table}
        if not isinstance(table, dict):
            return table
        lowered = {str(key).lower(): value for key, value in table.items()}
        table = lowered if len(lowered) == len(table) else table  # validation names the twins
        if table.get("model") is not None:
            table = _over_model(table)
        if "cores" not in table and np.ndim(table.get("speeds", 0)) == 1:
            return table | {"cores": len(table["speeds"])}
        if "cores" not in table and (listed := cores_listed(table.get("compute"))):
            return table | {"cores": listed}
        if "cores" not in table and (nodes := _nodes_that_need_cores(table.get("topology"))):
            return table | {"cores": nodes}
        if "cores" not in table and isinstance(gap := table.get("gap"), list | tuple | np.ndarray):
            return table | {"cores": len(gap) or 1}
        return table

    @model_validator(mode="after")
    def _coherent(self) -> Self:
        if self.speeds and len(self.speeds) < self.cores:
            remedy = f"give one for each, or set cores = {len(self.speeds)}"
            complaint = f"has {len(self.speeds)} entries for {self.cores} cores; {remedy}"
            raise SettingError("speeds", complaint)
        if (
            isinstance(self.compute, CoreLaw)
            and not isinstance(self.compute, Repeating)
            and 0 < (listed := self.compute.cores or 0) < self.cores
        ):
            remedy = f"give one for each, or set cores = {listed}"
            raise SettingError("compute", f"has {listed} laws for {self.cores} cores; {remedy}")
        for key in _TIMED:
            for k, event in enumerate(getattr(self, key)):
                if event.core >= self.cores:
                    complaint = f"= {event.core}: the cores are numbered 0 to {self.cores - 1}"
                    raise SettingError(f"{key}.{k}.core", complaint)
        if self.sweep_share + self.store_share > 1:
            complaint = f"= {self.read_share}: with write_share it is over 1; lower one of them"
            raise SettingError("read_share", complaint)
        if self.sync and self.max_lead is not None:
            raise SettingError(
                "max_lead", "a barrier allows no lead; remove this, or set sync = false"
            )
        if self.topology and self.topology.kind == "all-reduce" and not self.sync:
            remedy = 'set machine.sync = true, or use kind = "server"'
            raise SettingError("topology.kind", f"an all-reduce ends a round; {remedy}")
        return self

    @property
    def core_speeds(self) -> Floats:
        """A longer list is cut, so that a sweep over the cores can keep one list."""
        return np.array(self.speeds[: self.cores]) if self.speeds else np.ones(self.cores)

    @property
    def crowding(self) -> float:
        """The factor by which `contention` slows every update."""
        return 1 + self.contention * (min(self.cores, self.contention_cores or self.cores) - 1)

    @property
    def seats(self) -> tuple[Ints, Ints]:
        """Each core's place among the groups of `latency`, and its socket."""
        return hardware.seats(self.cores, self.latency, self.sockets, self.placement == "packed")

    @property
    def placement_is_open(self) -> bool:
        """Whether there are sockets to choose among, and no choice was given."""
        return "placement" not in self.model_fields_set and len(self.latency) > 1 != self.sockets

    @property
    def has_one_latency(self) -> bool:
        """As two cores are calibrated with, and not the groups of some known hardware."""
        return [group.cores for group in self.latency] == [1]

    @property
    def mean_latency(self) -> float:
        return hardware.mean_latency(self.latency, self.seats[0]) if self.latency else 0.0

    @property
    def hand_over(self) -> float:
        """A lock's holder takes its line back to release it, and then its heir takes the line."""
        return 2 * self.mean_latency if self.lock != "none" else 0.0

    @property
    def barrier_time(self) -> float:
        """Each core in turn takes the line of a counter, after the reads and after the writes."""
        return self.barrier + 2 * self.cores * self.mean_latency if self.cores > 1 else 0.0

    @property
    def passes_messages(self) -> bool:
        return bool(self.topology and self.topology.passes_messages)

    @property
    def sweeps(self) -> bool:
        """At a barrier everybody reads the same x, so no read is inconsistent."""
        return self.reads == "inconsistent" and not self.sync

    @property
    def sweep_share(self) -> float:
        return self.read_share if self.sweeps or self.lock == "readers-writer" else 0.0

    @property
    def writes_take_time(self) -> bool:
        return self.torn or self.writes == "lossy" or self.lock == "readers-writer"

    @property
    def store_share(self) -> float:
        return self.write_share if self.writes_take_time else 0.0

    @property
    def misses_writes(self) -> bool:
        """Whether shared memory can hide a write that has been committed."""
        return self.sweeps or self.torn or self.writes == "lossy"

    @property
    def reads_avoid_writes(self) -> bool:
        """Whether a lock or a barrier keeps every read apart from every write."""
        return self.lock in ("global", "readers-writer") or (self.sync and self.lock == "none")

    @classmethod
    def from_log(
        cls,
        source: Any,
        worker: str | int | None = None,
        start: str | int | None = None,
        end: str | int | None = None,
        *,
        unit: str | None = None,
        decimal: str | None = None,
    ) -> Self:
        """A machine with a core for each worker in a log, which draws its own durations and gaps.

        `source` is a file or a DataFrame with a row for each job. `worker`, `start` and `end` are
        its columns, by name or by number from 1; usual names are found without them. Times are
        dates, or numbers in `unit`, such as "ms", with the `decimal` mark "." or ",". Whatever
        makes the machine a doubtful likeness of the log is given as a warning.
        """
        from asyncsim.data.job_log import read_jobs
        from asyncsim.timing.specs.logged import LoggedMachine

        logged = LoggedMachine(read_jobs(source, worker, start, end, unit, decimal))
        for note in logged.notes:
            warnings.warn(note, stacklevel=2)
        return cls(**logged.keys)

    def resized(self, cores: int) -> "Machine":
        """The same machine with more or fewer cores: its speeds, laws and gaps repeat."""
        given = {key: getattr(self, key) for key in self.model_fields_set}
        given |= {key: [e for e in getattr(self, key) if e.core < cores] for key in _TIMED}
        if self.speeds:
            given["speeds"] = np.resize(self.speeds, cores).tolist()
        if isinstance(self.compute, CoreLaw):
            given["compute"] = self.compute.resized(cores)
        given["cores"] = cores
        return Machine(**given)

    def save(self, path: str | Path, *, overwrite: bool = False) -> None:
        """Write a model that a scenario can name."""
        if isinstance(self.compute, Drawn):
            raise InputError("machine.compute is a function, which no file can hold; list the laws")
        if isinstance(self.process, type):
            name = self.process.__name__
            raise InputError(f"machine: no file can hold the class {name}; name its .py file")
        table = self.model_dump(mode="json", exclude_none=True, exclude={"model"})
        defaults = Machine().model_dump(mode="json", exclude_none=True)
        changed = {key: value for key, value in table.items() if value != defaults.get(key)}
        needs_newest = isinstance(self.gap, tuple) or isinstance(self.compute, Repeating)
        text = tomli_w.dumps(
            {"format": FORMAT if needs_newest else 1, "cores": self.cores} | changed
        )
        storage.write(Path(path), text.encode(), overwrite=overwrite)


def keys_obeyed_by(runner: ObeyedBy) -> set[str]:
    return {
        key
        for key, field in Machine.model_fields.items()
        if any(isinstance(mark, ObeyedBy) and runner in mark for mark in field.metadata)
    }


def _nodes_that_need_cores(given: Any) -> int | None:
    """Without memory nodes, a topology's nodes are its cores."""
    try:
        topology = Topology.model_validate(given) if given is not None else None
    except (ValueError, InputError):  # it will be refused again, under its whole key
        return None
    return topology.places if topology and not topology.has_memory else None


def _over_model(table: dict[str, Any]) -> dict[str, Any]:
    model, process = table["model"], table.get("process")
    if not isinstance(model, str | PathLike):
        try:
            return table | {"process": _process(model), "model": model.__name__}
        except ValueError as error:
            raise SettingError("model", f"= {described(model)}: {error}") from None
    model = str(model)
    if described(process) == f"<{model}>":
        return table  # a copy has only the class's name as its model
    file = catalog.MODELS.find(model, "model")
    model = model if model in catalog.MODELS.names() else str(locate(model))
    if file.suffix == ".py":  # it replaces any process that an earlier model left in the table
        return table | {"process": file, "model": model}
    base = _read_model(file, table.get("cores"))
    for key, rival in _RIVALS.items():
        if table.get(key) is not None and table[key] is not False and rival not in table:
            base.pop(rival, None)
    return merged(base, table) | {"model": model}


def _read_model(file: Path, cores: Any) -> dict[str, Any]:
    with saved_model(file, FORMAT) as table:
        if "law" in table:
            remedy = "name it under [delays], not [machine]"
            raise InputError(f"{file} describes a law of delays; {remedy}")
        machine = Machine(**table)
    if isinstance(cores, int) and 1 <= cores <= limits.VIRTUAL_CORES:
        machine = machine.resized(cores)
    return machine.model_dump(include=machine.model_fields_set, exclude_none=True)
