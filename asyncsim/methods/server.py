"""The one place where a method in plain Python commits, whichever engine runs it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from asyncsim.errors import InputError
from asyncsim.foundations.arrays import Floats, Ints
from asyncsim.methods.job import CoreStates, Job
from asyncsim.methods.method import Method
from asyncsim.problems.views.oracle import Oracle
from asyncsim.timing.workload import Links
from asyncsim.usercode.tracebacks import explain, users_code

IDLE = 2**62  # in place of the version that a core has read


@dataclass
class PlainKernel:
    """What stands for a kernel in a method's `Program`."""

    oracle: Oracle
    links: Links | None
    start: Callable[[], tuple[Method, Floats]]
    """A copy of the method that has been set up, and x as that left it."""
    finish: Callable[[Method], None]

    def server(self, cores: int, seed: int) -> "Server":
        return (GossipServer if self.links else Server)(self, cores, seed)


class Server:
    """x, and how many commits have changed it: its version."""

    def __init__(self, kernel: PlainKernel, cores: int, seed: int) -> None:
        self._kernel, self.cores = kernel, CoreStates(kernel.oracle, seed)
        self.method, start = kernel.start()
        self._commit, self._shape = self.method.commit, kernel.oracle.shape
        self.version, self.blew_up = 0, False
        self._read = np.full(cores, IDLE)
        self.versions_read = self._read.data  # far quicker to index than the array
        self._restarts: list[Ints] = []
        self._has_restarted = False
        self._hold(start)

    def _hold(self, start: Floats) -> None:
        self.state, self.x = start, start.reshape(self._shape)
        self.published = start.tobytes()
        self.snapshot = np.frombuffer(self.published).reshape(self._shape)

    def read(self, core: int) -> Floats:
        return self.snapshot

    def commit(self, result: Any, job: Job) -> None:
        """Call `publish` afterwards."""
        if self._has_restarted and self.versions_read[job.core] == IDLE:
            raise InputError(
                f"replay: the recording commits a job that {self._name} has cancelled; replay a "
                "run of this method with these keys, or use its machine"
            )
        self.cores.committing = self
        returned = self._commit(self.x, result, job)  # type: ignore[func-returns-value]
        self.cores.committing = None
        self.versions_read[job.core] = IDLE
        self.check_returned(returned)

    def check_returned(self, returned: Any) -> None:
        if isinstance(returned, np.ndarray) and returned is not self.x:
            raise InputError(
                f"{self._name}.commit returned an array, which would be lost; "
                "change x in place, as in `x -= step * gradient` or `x[:] = new`"
            )

    def publish(self) -> None:
        """Bytes are quick to copy and to compare, and nothing can write to an array over them."""
        current = self.state.tobytes()
        if current != self.published:
            self.published, snapshot = current, np.frombuffer(current)
            self.snapshot = snapshot if len(self._shape) == 1 else snapshot.reshape(self._shape)
            self.version += 1

    def _has_changed(self) -> bool:
        return self.state.tobytes() != self.published

    def delays(self) -> Ints:
        delays = self.version + self._has_changed() - self._read
        delays[delays < 0] = 0  # idle cores
        return delays

    def restart(self, cores: Any) -> None:
        if not self.method.may_restart:
            raise InputError(f"{self._name} calls job.restart; give its class `may_restart = True`")
        chosen = _core_numbers(cores, len(self._read))
        self._read[chosen] = IDLE
        self._restarts.append(chosen)
        self._has_restarted = True

    def take_restarts(self) -> Ints | None:
        """The cores that the last commit asked to start again, in order."""
        if not self._restarts:
            return None
        asked, self._restarts = self._restarts, []
        cores = np.concatenate(asked)
        return cores if len(cores) < 2 or (cores[1:] > cores[:-1]).all() else np.unique(cores)

    def neighbour(self, job: Job) -> tuple[int, Floats]:
        raise InputError(f"{self._name} has no neighbours; give its class `gossips = True`")

    def survive(self, error: Exception, where: str) -> None:
        """Python's floats, and some libraries, raise on the numbers of a run that diverges."""
        if isinstance(error, OverflowError) or not np.isfinite(self.state).all():
            self.state[:], self.blew_up = np.nan, True
        else:
            explain(error, f"{self._name}.{where}")
            raise error

    def finish(self, updates: int) -> list[str]:
        """Hand the method's attributes back to the user, and return notes on the run."""
        self._kernel.finish(self.method)
        if self.blew_up:
            return ["The numbers grew until the method's own code raised an exception."]
        with users_code(f"{self._name}.caveats"):
            caveats = (updates and self.method.caveats()) or []
            caveats = [caveats] if isinstance(caveats, str) else [*map(str, caveats)]
        if updates and not (self.version or caveats):
            return [
                f"No commit changed x. If {self._name}.commit should have, mind that "
                "`x = x - step` only rebinds the name; write `x -= step` or `x[:] = new`."
            ]
        if self.version and self._kernel.oracle.has_prox and not self.cores.proxes:
            caveats.append(
                f"{self._name} never called job.prox, and job.gradient leaves out the problem's "
                "nonsmooth part and its box; step with `x[:] = job.prox(x - step * g, step)`."
            )
        return caveats

    @property
    def _name(self) -> str:
        return type(self.method).__name__


class GossipServer(Server):
    """The state is a copy of x for each node. A commit may change its own and a neighbour's."""

    def _hold(self, start: Floats) -> None:
        assert self._kernel.links
        self._links = self._kernel.links
        self.state = np.tile(start, self._links.nodes)
        self._copies = self.state.reshape(-1, *self._shape)

    def read(self, core: int) -> Floats:
        return np.frombuffer(self._copies[self._links.node[core]].tobytes()).reshape(self._shape)

    def commit(self, result: Any, job: Job) -> None:
        self.x, self._other = self._copies[self._links.node[job.core]], self.neighbour(job)[1]
        self.published = self.x.tobytes() + self._other.tobytes()
        super().commit(result, job)

    def publish(self) -> None:
        self.version += self._has_changed()

    def _has_changed(self) -> bool:
        return self.x.tobytes() + self._other.tobytes() != self.published

    def neighbour(self, job: Job) -> tuple[int, Floats]:
        node = int(self._links.neighbour[job._block])
        return node, self._copies[node]


def _core_numbers(cores: Any, count: int) -> Ints:
    if cores is None:
        return np.arange(count)
    is_array = isinstance(cores, np.ndarray) or np.isscalar(cores)
    given = np.asarray(cores if is_array else list(cores)).ravel()
    if given.dtype == bool and len(given) == count:
        return given.nonzero()[0]
    if len(given) and (given.dtype.kind not in "iu" or given.min() < 0 or given.max() >= count):
        raise InputError(
            f"job.restart({np.array2string(given, threshold=8)}): give cores from 0 to "
            f"{count - 1}, or a truth value for each"
        )
    return given.astype(np.int64)
