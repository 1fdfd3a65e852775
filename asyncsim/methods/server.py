"""The one place where a method in plain Python commits, whichever engine runs it."""

import inspect
from collections import ChainMap
from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np

from asyncsim.errors import InputError
from asyncsim.foundations import limits
from asyncsim.foundations.arrays import Floats, Ints, aligned, cells, frozen
from asyncsim.methods.job import CoreStates, Job
from asyncsim.methods.method import Method
from asyncsim.problems.views.oracle import Oracle
from asyncsim.timing.plan.roster import NO_CORES, Roster
from asyncsim.timing.workload import Links
from asyncsim.usercode.plugins import accepts
from asyncsim.usercode.tracebacks import explain, users_code

STRIP = 2**16  # numbers that are compared at a time, in an x that is longer
IDLE = 2**62  # in place of the version that a core has read
_frombuffer = np.frombuffer  # NumPy's attributes are slow to look up


@dataclass
class PlainKernel:
    """What stands for a kernel in a method's `Program`."""

    oracle: Oracle
    links: Links | None
    start: Callable[[], tuple[Method, Floats]]
    """A method that has been made and set up, and x as that left it."""
    running: Callable[[], AbstractContextManager[None]]
    finish: Callable[[Method], None]
    block_rows: Ints | None = None
    """For a method of blocks."""
    first_cores: Ints | None = None
    may_compute_late: bool = True
    keeps_x: bool = True
    """Whether the method or the problem may hold on to an x that it has read."""


class BlewUp(BaseException):
    """The method's own code has raised an exception on the numbers of a run that diverges."""


class ComputedTooLate(BaseException):
    """A job that was computed as it ended has stated what should have decided when it ends."""


class Server:
    """x, and how many commits have changed it: its version."""

    def __init__(self, kernel: PlainKernel, cores: int, seed: int) -> None:
        self.kernel, self.core_count = kernel, cores
        self.cores = CoreStates(kernel.oracle, seed, kernel.block_rows)
        self.roster = Roster(cores, kernel.first_cores)
        self.method, start = kernel.start()
        self.statistics = kernel.oracle.statistics
        self._step = self.method.commit if self.statistics is None else self._step_with_statistics
        self._apply: Callable[[Floats, Any, Job], Any] = self._step
        self._dtype = start.dtype
        self.name, self._shape = type(self.method).__name__, kernel.oracle.shape
        self.updates, self.version, self.time, self.blew_up = 0, 0, 0.0, False
        self._read = np.full(cores, IDLE)
        self.versions_read = cells(self._read)
        self.restarts: list[Ints] = []
        self.has_orders = False
        """Whether a core has been restarted, parked or woken since the engine last looked."""
        self.has_replied = False
        self.unpaid_jobs = 0
        """Those that took several gradients, and stated no work."""
        self.after_commit: Callable[[], None] | None = None
        self._stalenesses = [0] * cores  # how many commits have had each
        self._has_delays = self._was_deaf = False
        self._hold(start)

    def _hold(self, start: Floats) -> None:
        self.state, self.x = start, start.reshape(self._shape)
        self._published, self._is_flat = start.tobytes(), len(self._shape) == 1
        self.snapshot = _frombuffer(self._published, self._dtype).reshape(self._shape)

    def compute_with_statistics(self, x: Floats, job: Job) -> Any:
        job._statistics = ChainMap({}, self.statistics or {})
        return self.method.compute(x, job)

    def _step_with_statistics(self, x: Floats, result: Any, job: Job) -> Any:
        returned = self.method.commit(x, result, job)  # type: ignore[func-returns-value]
        (changes, read), job._statistics = job._statistics.maps, None
        self.statistics = self.kernel.oracle.absorb(x, self.statistics or {}, read, changes)
        return returned

    def read(self, core: int) -> Floats:
        self.versions_read[core] = self.version
        return self.snapshot

    def read_all(self, cores: Ints) -> Floats:
        self._read[cores] = self.version
        return self.snapshot

    def commit(self, result: Any, job: Job, now: float, staleness: int, version_read: int) -> None:
        job.number, job.time = self.updates, now
        job.staleness, job.delay = staleness, self.version - version_read
        if job.delay:
            self._has_delays = True
        if job._gradients > 1:
            self.unpaid_jobs += job._work is None
        job._gives_back, job._first_state = False, None
        apply, self.cores.committing = self._apply, self
        try:
            returned = apply(self.x, result, job)
        except Exception as error:
            self.fail(error, f"commit, for {job}")
        self.cores.committing, self.versions_read[job.core] = None, IDLE
        if returned is not None:
            self._refuse_array(returned, "commit")
        self.updates += 1
        self.time = now
        try:
            self._stalenesses[staleness] += 1
        except IndexError:
            self._stalenesses += [0] * (staleness - len(self._stalenesses)) + [1]
        self._publish()
        if self.after_commit:
            self.after_commit()

    def lose(self, job: Job, now: float, staleness: int, version_read: int) -> None:
        on_lost = self.method.on_lost
        if getattr(on_lost, "__func__", None) is Method.on_lost or not callable(on_lost):
            return
        if not _takes_x_and_job(on_lost):  # a released method may mean something else by it
            self._was_deaf = True
            return
        job.number, job.time, job._gives_back = self.updates, now, False
        job.staleness, job.delay = staleness, max(self.version - version_read, 0)
        self._face(job)
        self.cores.committing = self
        try:
            returned = on_lost(self.x, job)  # type: ignore[func-returns-value]
        except Exception as error:
            self.fail(error, f"on_lost, for {job}")
        self.cores.committing, self.time = None, now
        self._refuse_array(returned, "on_lost")
        self._publish()

    def _refuse_array(self, returned: Any, step: str) -> None:
        if isinstance(returned, np.ndarray) and returned is not self.x:
            raise InputError(
                f"{self.name}.{step} returned an array, which would be lost; "
                "change x in place, as in `x -= step * gradient` or `x[:] = new`"
            )

    def _face(self, job: Job) -> None:
        """Make `x` the one that this job may change."""

    def _publish(self) -> None:
        """Bytes are quick to copy and to compare, and nothing can write to an array over them."""
        current = self.state.tobytes()
        if current != self._published:
            self._published, snapshot = current, _frombuffer(current, self._dtype)
            self.snapshot = snapshot if self._is_flat else snapshot.reshape(self._shape)
            self.version += 1

    def _has_changed(self) -> bool:
        return self.state.tobytes() != self._published

    def delays(self) -> Ints:
        delays = self.version + self._has_changed() - self._read
        return np.maximum(delays, 0, out=delays)  # for idle cores

    def restart(self, cores: Any) -> None:
        chosen = core_numbers(cores, self.core_count, "job.restart({})")
        self._read[chosen], self.has_orders = IDLE, True
        self.restarts.append(chosen)

    def park(self, cores: Any) -> None:
        is_one = type(cores) is int and 0 <= cores < self.core_count
        self.roster.park(cores if is_one else core_numbers(cores, self.core_count, "job.park({})"))
        self.has_orders = True

    def wake(self, cores: Any) -> None:
        self.roster.wake(core_numbers(cores, self.core_count, "job.wake({})"))
        self.has_orders = True

    def take_restarts(self) -> Ints:
        """The cores that the last commit asked to start again, in order."""
        asked, self.restarts, self.has_orders = self.restarts or [NO_CORES], [], False
        return asked[0] if len(asked) == 1 else np.unique(np.concatenate(asked))

    def neighbour(self, job: Job) -> tuple[int, Floats]:
        raise InputError(f"{self.name} has no neighbours; give its class `gossips = True`")

    def fail(self, error: Exception, where: str) -> NoReturn:
        """Python's floats, and some libraries, raise on the numbers of a run that diverges."""
        if isinstance(error, OverflowError) or not np.isfinite(self.state).all():
            self.state[:], self.blew_up = np.nan, True
            raise BlewUp
        explain(error, f"{self.name}.{where}")
        raise error

    def histogram(self) -> Ints:
        """A method whose jobs all commit to the x that they read is synchronous."""
        is_synchronous = self.version and not self._has_delays
        return np.array([self.updates] if is_synchronous else self._stalenesses)

    def finish(self) -> list[str]:
        """Hand the method's attributes back to the user, and return notes on the run."""
        self.kernel.finish(self.method)
        if self.blew_up:
            return ["The numbers grew until the method's own code raised an exception."]
        with users_code(f"{self.name}.caveats"):
            caveats = (self.updates and self.method.caveats()) or []
            caveats = [caveats] if isinstance(caveats, str) else [*map(str, caveats)]
        if self.updates and not (self.version or caveats):
            rounding = f" A step may also be too short for {self._dtype}." * (self._dtype != "f8")
            return [
                f"No commit changed x. If {self.name}.commit should have, mind that "
                "`x = x - step` only rebinds the name; write `x -= step` or `x[:] = new`."
                + rounding
            ]
        if self._was_deaf:
            caveats.append(f"{self.name}.on_lost was not called; give it the arguments (x, job).")
        if self.version and self.kernel.oracle.has_prox and not self.cores.proxes:
            caveats.append(
                f"{self.name} never called job.prox, and job.gradient leaves out the problem's "
                "nonsmooth part and its box; step with `x[:] = job.prox(x - step * g, step)`."
            )
        return caveats


class LargeServer(Server):
    """Makes one copy of x for each change, on a cache line, where a library can use it as it is."""

    def _hold(self, start: Floats) -> None:
        self.state, self.x = start, start.reshape(self._shape)
        self._copy()

    def _copy(self) -> None:
        self.snapshot = self.x  # frees the last copy for reuse, unless a job has kept it
        copy = aligned(*self._shape, dtype=self._dtype)
        copy[...] = self.x
        self.snapshot = frozen(copy)

    def _publish(self) -> None:
        if self._has_changed():
            self._copy()
            self.version += 1

    def _has_changed(self) -> bool:
        now, then = self.state, self.snapshot.reshape(-1)
        strips = (slice(first, first + STRIP) for first in range(0, len(now), STRIP))
        return any(now[strip].tobytes() != then[strip].tobytes() for strip in strips)


class CopylessServer(Server):
    """Jobs read x itself, since nothing keeps it. Each `job._descend` counts as a change."""

    def _hold(self, start: Floats) -> None:
        self.state = self.x = aligned(len(start), dtype=self._dtype)
        self.state[:], self.snapshot, self._steps = start, frozen(self.state), 0

    def _publish(self) -> None:
        self.version, self._steps = self.version + self._has_changed(), self.cores.proxes

    def _has_changed(self) -> bool:
        return self.cores.proxes != self._steps


def central_server(kernel: PlainKernel) -> type[Server]:
    if len(kernel.oracle.start) <= STRIP:
        return Server
    return LargeServer if kernel.keeps_x else CopylessServer


def require_room(oracle: Oracle, jobs: int) -> None:
    x = oracle.start
    what = f"holding {jobs:,} updates in flight, of {x.nbytes / 2**20:,.3g} MiB each,"
    most = int(limits.USABLE * limits.memory() / x.nbytes)
    limits.require_memory(jobs * x.nbytes, what, f"use fewer cores, at most {most:,}")


class GossipServer(Server):
    """The state is a copy of x for each node. A commit may change its own and a neighbour's."""

    def _hold(self, start: Floats) -> None:
        assert self.kernel.links
        self._links = self.kernel.links
        self.state = np.tile(start, self._links.nodes)
        self._copies = self.state.reshape(-1, *self._shape)

    def read(self, core: int) -> Floats:
        self.versions_read[core] = self.version
        own = self._copies[self._links.node[core]].tobytes()
        return _frombuffer(own, self._dtype).reshape(self._shape)

    def commit(self, result: Any, job: Job, now: float, staleness: int, version_read: int) -> None:
        self._face(job)
        super().commit(result, job, now, staleness, version_read)

    def _face(self, job: Job) -> None:
        self.x, self._other = self._copies[self._links.node[job.core]], self.neighbour(job)[1]
        self._published = self.x.tobytes() + self._other.tobytes()

    def _publish(self) -> None:
        self.version += self._has_changed()

    def _has_changed(self) -> bool:
        return self.x.tobytes() + self._other.tobytes() != self._published

    def neighbour(self, job: Job) -> tuple[int, Floats]:
        node = int(self._links.neighbour[job._block])
        return node, self._copies[node]


def _takes_x_and_job(function: Callable[..., Any]) -> bool:
    names = {name.strip("_") for name in inspect.signature(function).parameters}
    return accepts(function, 2) and not names.isdisjoint({"x", "job", "args", ""})


def core_numbers(cores: Any, count: int, call: str) -> Ints:
    """In rising order. `call` has a place for them, in an error."""
    if cores is None:
        return np.arange(count)
    is_array = isinstance(cores, np.ndarray) or not np.iterable(cores)
    try:
        given = np.asarray(cores if is_array else list(cores)).ravel()
    except ValueError:  # ragged
        given = np.array(cores, object)
    if given.dtype == bool and len(given) == count:
        return given.nonzero()[0]
    if len(given) and (given.dtype.kind not in "iu" or given.min() < 0 or given.max() >= count):
        raise InputError(
            f"{call.format(np.array2string(given, threshold=8))}: give cores from 0 to "
            f"{count - 1}, or a truth value for each"
        )
    is_rising = (given[1:] > given[:-1]).all()
    return (given if is_rising else np.unique(given)).astype(np.int64)
