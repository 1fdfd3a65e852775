"""What a worker is given, and how it makes one job after another."""

import pickle
import sys
from contextlib import suppress
from dataclasses import dataclass
from multiprocessing.connection import Connection
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from asyncsim.errors import InputError
from asyncsim.foundations.arrays import Floats, frozen
from asyncsim.foundations.seeds import seeded_globals
from asyncsim.methods import Job, Method
from asyncsim.methods.fields import attributes_in
from asyncsim.methods.job import CoreStates
from asyncsim.problems.views.oracle import Caller, Oracle
from asyncsim.usercode import pickling
from asyncsim.usercode.tracebacks import Raised, users_code

RESTART = "restart"


class Order(NamedTuple):
    number: int
    time: float
    attributes: bytes
    """Those that `commit` may have changed and `compute` may use; empty if there is no news."""
    core_state: bytes
    """Empty unless `commit` uses it too."""


class Reply(NamedTuple):
    result: bytes
    gradients: int
    proxes: int
    core_state: bytes


class _Cancelled(BaseException):
    """Passes through a method's own `except Exception`."""


class _Cancellable(Oracle):
    """A worker gives up a cancelled job when that next asks for a gradient."""

    def __init__(self, oracle: Oracle, cancelled: NDArray[np.bool_]) -> None:
        self._oracle, self._cancelled = oracle, cancelled

    def sample_gradient(self, x: Floats, caller: Caller) -> Floats:
        if self._cancelled[caller.core]:
            raise _Cancelled
        return self._oracle.sample_gradient(x, caller)

    def prox(self, x: Floats, step: float) -> Floats:
        return self._oracle.prox(x, step)


@dataclass
class Workplace:
    """Its arrays are shared. The method and the problem travel as bytes, so that theirs are not."""

    reads: Floats  # a row for each core, or one that all read while it is written
    cancelled: NDArray[np.bool_]  # whether each core's job is
    code: bytes
    seed: int
    commit_uses_core: bool

    def prepare(self) -> None:
        self._method, self._oracle = pickle.loads(self.code)

    def answer(self, pipe: Connection, core: int) -> None:
        _attach_console()
        while True:
            with seeded_globals(self.seed, f"worker {core}"), np.errstate(all="ignore"):
                self._make_jobs(pipe, core)
            self.prepare()

    def _make_jobs(self, pipe: Connection, core: int) -> None:
        """Reply to each order, and to None with the attributes that `compute` has changed."""
        method, job = (
            self._method,
            Job(CoreStates(_Cancellable(self._oracle, self.cancelled), self.seed), core),
        )
        x = self.reads[core % len(self.reads)].reshape(self._oracle.shape)
        used = attributes_in(type(method), "compute")
        as_given, changed = _pickled_attributes(method, used), set[str]()

        def look_for_changes(names: set[str]) -> set[str]:
            now = _pickled_attributes(method, names)
            changed.update(name for name in now if now[name] != as_given.get(name))
            return changed

        pipe.send(None)
        while (order := pipe.recv()) != RESTART:
            if order is None:
                pipe.send(look_for_changes(used))
                continue
            if order.attributes:
                news = pickle.loads(order.attributes)
                look_for_changes(set(news))
                vars(method).update(news)
                as_given |= _pickled_attributes(method, set(news))
            pipe.send(self._compute(method, frozen(x.copy()), job, order))

    def _compute(self, method: Method, x: Floats, job: Job, order: Order) -> Reply | Raised:
        cores, name = job._cores, type(method).__name__
        job.number, job.time, cores.gradients, cores.proxes = order.number, order.time, 0, 0
        if order.core_state:
            cores.restore(job.core, order.core_state)
        try:
            with users_code(f"{name}.compute, for {job}"):
                result = method.compute(x, job)
            state = cores.state_of(job.core) if self.commit_uses_core else b""
            return Reply(_sendable(result, name), cores.gradients, cores.proxes, state)
        except _Cancelled:
            return Reply(b"", 0, 0, b"")
        except Exception as error:
            return Raised.of(error)


def _sendable(result: Any, name: str) -> bytes:
    if type(result) is np.ndarray and not result.dtype.hasobject:
        return pickle.dumps(result, 5)
    try:
        return pickling.dumps(result)
    except (pickle.PicklingError, TypeError) as error:
        raise InputError(
            f"what {name}.compute returns cannot be sent from a worker ({error}); return arrays, "
            "numbers, or containers of them"
        ) from None


def _pickled_attributes(method: Method, names: set[str]) -> dict[str, bytes]:
    return {name: pickling.dumps(vars(method)[name]) for name in names & vars(method).keys()}


def _attach_console() -> None:
    """multiprocessing takes a child's input away, which `breakpoint()` needs."""
    with suppress(OSError):
        sys.stdin = open(0, closefd=False)  # noqa: SIM115
    with suppress(AttributeError):
        sys.stdout.reconfigure(line_buffering=True)  # type: ignore[union-attr]
