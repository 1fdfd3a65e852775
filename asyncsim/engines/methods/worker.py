"""What a real worker is given, and how it makes one job after another."""

import pickle
import sys
from collections import ChainMap
from collections.abc import Callable
from contextlib import AbstractContextManager, suppress
from dataclasses import dataclass
from enum import Enum, auto
from multiprocessing.connection import Connection
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from asyncsim.errors import InputError
from asyncsim.foundations import seeds
from asyncsim.foundations.arrays import Floats, frozen
from asyncsim.foundations.statistics import Statistics
from asyncsim.jit.stream import seed_numba
from asyncsim.methods import Job, Method
from asyncsim.methods.job import CoreStates
from asyncsim.problems.views.oracle import Caller, Oracle
from asyncsim.usercode.holdings import holds_compiled_code
from asyncsim.usercode.mirror import Mirror, Slot
from asyncsim.usercode.pickling import importing_copies
from asyncsim.usercode.tracebacks import Raised, users_code

LIGHT = 2**16  # a slot of up to this weight costs little to look at
_OUR_CACHES = {(0, "lipschitz"), (0, "expected_delay")}


class Request(Enum):
    CORE_STATE = auto()
    REPORT = auto()
    RESTART = auto()
    """From the code that follows."""


class Order(NamedTuple):
    number: int
    time: float
    block: int
    news: bytes
    """Of the server's state, if any of it has changed."""
    core_state: bytes
    """Empty unless the last commit used it."""
    was_cancelled: bool
    """The last job."""
    statistics: Statistics | None


class Reply(NamedTuple):
    result: bytes
    """Empty if the job was given up."""
    gradients: int
    proxes: int
    read: list[str]
    """The method's attributes that `compute` has now read for the first time."""
    statement: tuple[int, float | None, float | None]
    """Its calls for a gradient, and the work and the bytes that it stated."""
    statistics: Statistics | None
    """Those that it has changed."""


class Report(NamedTuple):
    changed: list[Slot]
    """By `compute`."""
    drew_from: list[int]
    """Of the generators that the server has copies of."""


class GivenUp(BaseException):
    """Passes through a method's own `except Exception`."""


class Cancellable(Oracle):
    """A cancelled job is given up when it next asks for a gradient."""

    def __init__(self, oracle: Oracle, is_cancelled: Callable[[], Any]) -> None:
        self._oracle, self._is_cancelled = oracle, is_cancelled

    def sample_gradient(self, x: Floats, caller: Caller) -> Floats:
        if self._is_cancelled():
            raise GivenUp
        return self._oracle.sample_gradient(x, caller)

    def own_gradient(self, x: Floats, caller: Caller) -> Any:
        if self._is_cancelled():
            raise GivenUp
        return self._oracle.own_gradient(x, caller)

    def block_gradient(self, x: Floats, block: slice, caller: Caller) -> Floats:
        if self._is_cancelled():
            raise GivenUp
        return self._oracle.block_gradient(x, block, caller)

    def block_prox(self, values: Floats, block: slice, step: float) -> Floats:
        return self._oracle.block_prox(values, block, step)

    def prox(self, x: Floats, step: float) -> Floats:
        return self._oracle.prox(x, step)


def streams_of_worker(
    seed: int, core: int, cores: int, held: list[Any]
) -> AbstractContextManager[None]:
    """Workers must draw different numbers. One alone draws what a simulated core does."""
    if cores == 1:
        return seeds.seeded_globals(seed, "run")
    return seeds.seeded_globals(seed, f"worker {core}", held)


@dataclass
class Workplace:
    """Its arrays are shared. The method and the problem travel as bytes, so that theirs are not."""

    reads: Floats  # a row for each core, or one that all read while it is written
    cancelled: NDArray[np.bool_]  # whether each core's job is
    code: bytes
    seed: int
    gives_back: bool  # whether a cancelled job does, its random numbers
    has_blocks: bool

    def prepare(self) -> None:
        self._copies = pickle.loads(self.code)

    def answer(self, pipe: Connection, core: int) -> None:
        _attach_console()
        while True:
            method, oracle, places, catalogue, held, unsent = self._copies
            if holds_compiled_code(method, oracle):
                seed_numba(self.seed, core)
            with streams_of_worker(self.seed, core, len(self.cancelled), held), importing_copies():
                mirror, read = Mirror(places, catalogue), _watch_reads(method, unsent)
                _Worker(self, core, method, oracle, mirror, held, read).serve(pipe)
            self._copies = pickle.loads(pipe.recv())


class _Worker:
    def __init__(
        self,
        workplace: Workplace,
        core: int,
        method: Method,
        oracle: Oracle,
        mirror: Mirror,
        held: list[Any],
        read: set[str],
    ) -> None:
        self._method, self._mirror, self._gives_back = method, mirror, workplace.gives_back
        cancellable = Cancellable(oracle, lambda: workplace.cancelled[core])
        block_rows = oracle.block_rows if workplace.has_blocks else None
        self._job = Job(CoreStates(cancellable, workplace.seed, block_rows), core)
        self._x = workplace.reads[core % len(workplace.reads)].reshape(oracle.shape)
        self._generators = held + seeds.global_generators()
        self._first_states = seeds.states_of(self._generators)
        self._jobs, self._changed, self._received = 0, set[Slot](), set[Slot]()
        self._read, self._told = read, set[str]()
        mirror.look()

    @np.errstate(all="ignore")
    def serve(self, pipe: Connection) -> None:
        pipe.send(None)
        while (message := pipe.recv()) is not Request.RESTART:
            if message is Request.REPORT:
                self._look_for_changes(thoroughly=True)
                drew_from = seeds.moved(self._generators, self._first_states)
                pipe.send(Report(sorted(self._changed), drew_from))
            elif message is Request.CORE_STATE:
                pipe.send(self._pickled_core())
            else:
                pipe.send_bytes(pickle.dumps(self._obey(message)))

    def _obey(self, order: Order) -> Reply | Raised:
        job, cores, name = self._job, self._job._cores, type(self._method).__name__
        job._end(order.was_cancelled)
        job.number, job.time, job._gives_back = order.number, order.time, self._gives_back
        job._block, job._work, job._sent = order.block, None, None
        cores.gradients = cores.proxes = job._gradients = 0
        changes = None if order.statistics is None else Statistics()
        if changes is not None:
            job._statistics = ChainMap(changes, order.statistics or {})
        if order.news:
            self._received.update(self._mirror.receive(order.news))
        if order.core_state:
            cores.restore(job.core, self._mirror.catalogue.loads(order.core_state))
        self._jobs += 1
        is_checked = self._jobs.bit_count() == 1  # news would hide a change from the last look
        if is_checked:
            self._look_for_changes()
        self._read.clear()
        try:
            with users_code(f"{name}.compute, for {job}"):
                result = self._method.compute(frozen(self._x.copy()), job)
            read = self._read - self._told
            message = self._pickled(result, f"what {name}.compute returns")
        except GivenUp:
            message, read = b"", self._read - self._told
        except Exception as error:
            return Raised.of(error, self._mirror.catalogue.dumps)
        if is_checked:
            self._look_for_changes()
        self._told |= read
        statement = job._gradients, job._work, job._sent
        return Reply(message, cores.gradients, cores.proxes, [*read], statement, changes)

    def _look_for_changes(self, thoroughly: bool = False) -> None:
        """A heavy global is most likely the problem's data, or its scratch space."""
        heavy = [slot for slot, sight in self._mirror.sights.items() if sight.weight > LIGHT]
        skipped = {slot for slot in heavy if slot[0] or not thoroughly}
        self._changed |= set(self._mirror.look(skipped)) - self._received - _OUR_CACHES
        self._received &= skipped

    def _pickled_core(self) -> bytes | Raised:
        try:
            return self._pickled(self._job._cores.state_of(self._job.core), "job.local", True)
        except InputError as error:
            return Raised.of(error, pickle.dumps)

    def _pickled(self, value: Any, what: str, keeping_views: bool = False) -> bytes:
        try:
            return self._mirror.catalogue.dumps(value, keeping_views)
        except Exception as error:  # an object's own `__reduce__` may raise anything
            raise InputError(
                f"{what} cannot be sent from a worker ({error}); use arrays, numbers, or "
                "containers of them"
            ) from None


def _watch_reads(method: Method, unsent: set[str]) -> set[str]:
    """A set that gathers the names of the attributes that are read. The class is this process's."""
    kind: Any = type(method)
    read, get = set[str](), getattr(kind.__getattribute__, "unwatched", kind.__getattribute__)

    def noting(self: Method, name: str) -> Any:
        if name in unsent and name not in get(self, "__dict__"):
            raise InputError(
                f"self.{name} cannot be sent to workers, and `compute` uses it; make such an "
                "object in `compute`, and keep it in job.local"
            )
        read.add(name)
        return get(self, name)

    vars(noting)["unwatched"], kind.__getattribute__ = get, noting
    return read


def _attach_console() -> None:
    """multiprocessing takes a child's input away, which `breakpoint()` needs."""
    with suppress(OSError):
        sys.stdin = open(0, closefd=False)  # noqa: SIM115
    with suppress(AttributeError):  # whole lines, so that those of two workers do not mix
        sys.stdout.reconfigure(line_buffering=True, write_through=False)  # type: ignore[union-attr]
