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
from asyncsim.foundations.keys import Takes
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
    """Durations that follow from each update's multiply-adds, on a machine without `compute`."""

    overhead: NonNegative = 2e-8
    """The seconds that an update takes beside its multiply-adds."""
    unit: Positive = 1.5e-10
    """The seconds that one multiply-add takes."""
    jitter: Annotated[AnyLaw, Takes("law")] = LogNormal()
    """The law of a random factor on each update's duration. By default it is `lognormal`, with a
    mean of 1 and a `cv` of 0.1.
    """


class Stragglers(Spec):
    """Random spells in which a core is slow."""

    probability: Share
    """The chance that a fast core turns slow before an update."""
    slowdown: Positive
    """The factor by which a slow core's updates take longer."""
    recover: Share | None = None
    """The chance that a slow core turns fast again before an update. Without it, each update is
    slow or not independently of the last.
    """


class SpeedChange(Spec):
    core: Index
    """The core whose speed changes, numbered from 0."""
    at: NonNegative
    """The time of the change, in seconds."""
    speed: Positive
    """The core's speed after the change."""


class Pause(Spec):
    """The core stands still, and then goes on with the update that it had begun."""

    core: Index
    """The core that pauses, numbered from 0."""
    at: NonNegative
    """The time at which the pause begins, in seconds."""
    duration: Positive
    """The length of the pause, in seconds."""


class Failure(Spec):
    """The core loses the update that it had begun, and its locks."""

    core: Index
    """The core that fails, numbered from 0."""
    at: NonNegative
    """The time of the failure, in seconds."""
    rejoin: NonNegative | None = None
    """The time at which the failed core returns, in seconds. Without it, the core never returns."""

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
    """A computer to simulate: its cores, their memory, their network and how they coordinate.

    Times are in seconds, and cores are numbered from 0. A dotted key below is a key of an inner
    dictionary, as in ``work={"unit": 1e-9}``. A law of duration is a number, a frozen `scipy.stats`
    distribution, or a table such as ``{"law": "pareto", "shape": 3}``; ``asyncsim list laws``
    describes the laws. A result has a note for each key that its run could not obey.

    Examples
    --------
    Sixteen workers take about 10 ms for an update, and share a server that needs 1 ms for each
    commit.

    >>> import asyncsim
    >>> machine = asyncsim.Machine(
    ...     cores=16,
    ...     compute={"law": "exponential", "mean": 0.01},
    ...     topology={"kind": "server", "server_time": 0.001},
    ... )
    >>> machine.compute.mean
    0.01
    >>> asyncsim.Machine(model="big-little").speeds
    (1.0, 1.0, 1.0, 1.0, 0.35, 0.35, 0.35, 0.35)
    """

    model: Annotated[str | None, _EVERYWHERE, Takes("str, path or Model subclass")] = None
    """A ready-made machine, whose keys the others override. It is a built-in name, a TOML file, or
    a SimPy model as a .py file or a class.
    """
    description: Annotated[str, _EVERYWHERE] = ""
    """A line of text about the machine, for `asyncsim list`."""
    process: Annotated[Process | None, ObeyedBy.OWN_UPDATE, Takes("path or Model subclass")] = None
    """A SimPy model that replaces the built-in cores, as a .py file or a class."""

    cores: Annotated[Count, Field(le=limits.VIRTUAL_CORES), _EVERYWHERE] = 1
    """The number of cores. If it is left out, there is one for each of the `speeds`, or of the laws
    in `compute`, or for each node of a topology without memory, or for each entry of `gap`, or else
    just one.
    """
    speeds: Annotated[tuple[Positive, ...] | None, Field(min_length=1), _AS_DURATION] = None
    """Each core's speed, by which its durations are divided. By default all are 1. A list that is
    longer than `cores` is cut.
    """
    compute: Annotated[LawOfCores | None, _AS_DURATION, Takes("law, list of laws or callable")] = (
        None
    )
    """The law of an update's duration at speed 1, in seconds. A list gives each core its own law,
    and so does a function of `(core, random)` that returns seconds.
    """
    work: Annotated[Work, _AS_DURATION] = Work()
    """How durations follow from the solver's work, if `compute` is not given. An update takes
    (`overhead` + `unit` × its multiply-adds) × a draw of `jitter`.
    """
    gap: Annotated[Gap, ObeyedBy.PACED | ObeyedBy.OWN_UPDATE, Takes("float ≥ 0 or list")] = 0.0
    """The seconds of a core's own work between its commit and its next read, at speed 1. The core
    holds no lock meanwhile. A list is dealt to the cores in turn, and each entry is a number or a
    list to draw from, as in `[0.1, [0, 0.2, 0.5]]`.
    """
    contention: Annotated[NonNegative, _AS_DURATION] = 0.0
    """The share by which each further core slows every update, since cores share caches and power.
    """
    contention_cores: Annotated[Count | None, _AS_DURATION] = None
    """The number of cores on which `contention` was measured. Any beyond them add no more of it."""
    stragglers: Annotated[Stragglers | None, _AS_DURATION] = None
    """Random spells in which a core is slow."""
    changes: Annotated[tuple[SpeedChange, ...], _AS_DURATION] = ()
    """Changes of a core's speed at set times. The update under way changes pace too."""
    pauses: Annotated[tuple[Pause, ...], _AS_DURATION] = ()
    """Set times at which a core stands still. It then goes on with the update that it had begun."""
    failures: tuple[Failure, ...] = ()
    """Set times at which a core fails. It loses its locks, and any update that it is still
    computing.
    """

    reads: Annotated[str, one_of("consistent", "inconsistent")] | None = None
    """Whether a read can see x change as it goes. A `consistent` read, the default when simulated,
    is a snapshot. An `inconsistent` one passes over the blocks at a steady pace, and sees a write
    only if that lands before the read reaches its block.
    """
    writes: Annotated[str, one_of("atomic", "lossy")] = "atomic"
    """Whether one write can undo another. A `lossy` write that starts during another overwrites
    that one's change to the numbers that they share, and an `atomic` one never does.
    """
    torn: bool = False
    """Whether a write lands one number at a time, so that a read can see part of a block."""
    lock: Annotated[str, one_of("none", "global", "block", "readers-writer"), _REAL] = "none"
    """The lock that an update takes. A `global` or a `block` lock is held from the read to the end
    of the write. A `readers-writer` lock is shared while reading, and held alone while writing. All
    are first come, first served.
    """
    read_share: Annotated[Share, Field(gt=0)] = 0.5
    """The share of an update that is spent on an inconsistent read, or under a readers' lock."""
    write_share: Share = 0.1
    """The share of an update that is spent on a torn or lossy write, or under a writer's lock. A
    commit's time is the start of its write.
    """
    bandwidth: Positive | None = None
    """A hard limit on the bytes of the problem's data that all cores together can read in a second.
    """
    cache_line: NonNegative = 0.0
    """The seconds added for each cache line that an update reads after another core has written it.
    The line serves no other core meanwhile.
    """
    atomic: NonNegative = 0.0
    """The seconds added for each cache line that an update writes, when there are several cores.

    A residual that each core keeps to itself does not count.
    """
    latency: Annotated[hardware.Latency, Takes("float ≥ 0, list of dict or path")] = ()
    """The seconds that a cache line takes to pass between two cores. By default it takes none. A
    list gives nested groups of cores, from the smallest. A file is a table of nanoseconds between
    CPUs, as the tool core-to-core-latency writes, from which hyperthreads are left out.
    """
    overlap: hardware.Overlap = hardware.Overlap()
    """The numbers of cache misses that a core can wait for at once, each of which then costs that
    much less.
    """
    sockets: Annotated[Count, Field(le=limits.VIRTUAL_CORES)] | None = None
    """The number of sockets, which share the cores equally. By default there is one for each of the
    furthest groups in `latency`.
    """
    placement: Annotated[str, one_of("spread", "packed")] = "spread"
    """How the cores in use are seated in the sockets. `spread` deals them to the sockets in turn,
    and `packed` fills one socket before the next.
    """
    socket_bandwidth: Positive | None = None
    """The bytes of the problem's data that a socket can read in a second, which its cores approach
    gradually.
    """
    cache: NonNegative = 0.0
    """The bytes of the problem's data that a socket keeps, and which need no bandwidth."""
    topology: Annotated[Topology | None, ObeyedBy.PACED, Takes("dict or networkx.Graph")] = None
    """The network on whose nodes the cores and the memory sit. In a networkx graph, edges may have
    `latency` and `bandwidth`, and nodes `memory=True` or `host=False`.
    """
    history: Annotated[Count | None, Field(le=2**26), ObeyedBy.OWN_UPDATE] = None
    """The number of commits back that a read can miss a write. The default is ample for the
    machine, and a note says if it was too few.
    """

    sync: Annotated[bool, _EVERYWHERE] = False
    """Whether each core makes one update from the same x, after which all wait at a barrier. Parked
    cores take no part, and a woken one joins the next round.
    """
    max_lead: Annotated[Index | None, _EVERYWHERE] = None
    """The number of finished updates by which a core may be ahead of the slowest before it must
    wait. On shared memory, staleness is then at most (cores − 1)(2 · `max_lead` + 1).
    """
    barrier: Annotated[NonNegative, ObeyedBy.PACED | ObeyedBy.OWN_UPDATE] = 0.0
    """The seconds that it takes to leave a barrier once the last core has come. It is paid under
    `sync` and between a solver's stages, but not by a single core.
    """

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
        """Make a machine from a job's log, with a core for each worker.

        Each core draws from its own worker's durations and gaps.

        Parameters
        ----------
        source : DataFrame or path
            A table with a row for each job, in any order. A file may be delimited text, an Excel
            workbook or Parquet.
        worker : str or int, optional
            The column that says who ran each job, by name or by number from 1. A usual name, such
            as `worker_id` or `rank`, is found without it.
        start : str or int, optional
            The column of the times at which jobs began, as numbers, dates or time spans. A usual
            name, such as `begin`, is found without it.
        end : str or int, optional
            The column of the times at which jobs ended. A usual name, such as `finished_at`, is
            found without it.
        unit : {"ns", "us", "ms", "s", "min", "h", "d"}, optional
            The unit of times that are numbers, by default seconds. A column's name can give it, as
            in `start_ms`.
        decimal : {".", ","}, optional
            The decimal mark, which is needed only if every time looks like `1,234`.

        Returns
        -------
        Machine
            The machine, with its cores in the order of the workers' names.

        Warns
        -----
        UserWarning
            For whatever makes the machine a doubtful likeness of the log.

        Examples
        --------
        >>> import asyncsim, pandas
        >>> jobs = [("slow", k * 3, k * 3 + 3) for k in range(20)]
        >>> jobs += [("quick", k * 2, k * 2 + 2) for k in range(30)]
        >>> log = pandas.DataFrame(jobs, columns=["worker", "start", "end"])
        >>> machine = asyncsim.Machine.from_log(log)
        >>> machine.cores, machine.compute.laws[1]
        (2, Constant(law='constant', value=3.0))
        """
        from asyncsim.data.job_log import read_jobs
        from asyncsim.timing.specs.logged import LoggedMachine

        logged = LoggedMachine(read_jobs(source, worker, start, end, unit, decimal))
        for note in logged.notes:
            warnings.warn(note, stacklevel=2)
        return cls(**logged.keys)

    def resized(self, cores: int) -> "Machine":
        """Return the same machine with more or fewer cores.

        Its speeds, laws and gaps repeat. The changes, pauses and failures of cores that are gone
        are dropped.

        Parameters
        ----------
        cores : int
            The new number of cores.

        Returns
        -------
        Machine
            A new machine.

        Examples
        --------
        >>> import asyncsim
        >>> asyncsim.Machine(speeds=[1, 0.5]).resized(5).speeds
        (1.0, 0.5, 1.0, 0.5, 1.0)
        """
        given = {key: getattr(self, key) for key in self.model_fields_set}
        given |= {key: [e for e in getattr(self, key) if e.core < cores] for key in _TIMED}
        if self.speeds:
            given["speeds"] = np.resize(self.speeds, cores).tolist()
        if isinstance(self.compute, CoreLaw):
            given["compute"] = self.compute.resized(cores)
        given["cores"] = cores
        return Machine(**given)

    def save(self, path: str | Path, *, overwrite: bool = False) -> None:
        """Write the machine as a TOML file, which the key `model` can then name.

        Parameters
        ----------
        path : str or Path
            The file to write.
        overwrite : bool, default False
            Whether to replace a file that is there already.

        Raises
        ------
        InputError
            If the machine holds a Python function or class, which no file can hold.

        Examples
        --------
        >>> import asyncsim
        >>> asyncsim.Machine(cores=6, lock="block").save("mine.toml")
        >>> asyncsim.Machine(model="mine.toml").lock
        'block'
        """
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
