"""One update of a method in plain Python, as its `compute` and its `commit` see it."""

import pickle
from collections import defaultdict
from typing import TYPE_CHECKING, Any

import numpy as np

from asyncsim.errors import InputError
from asyncsim.foundations import seeds
from asyncsim.foundations.arrays import Floats, Ints
from asyncsim.problems.views.oracle import Oracle
from asyncsim.usercode import pickling

if TYPE_CHECKING:
    from asyncsim.methods.server import Server


class CoreStates:
    """What the cores of one process keep from job to job, and their count of evaluations."""

    def __init__(self, oracle: Oracle, seed: int) -> None:
        self.oracle, self.seed = oracle, seed
        self.generators: dict[int, np.random.Generator] = {}
        self.locals: defaultdict[int, dict[Any, Any]] = defaultdict(dict)
        self.gradients = self.proxes = 0
        self.committing: Server | None = None

    def generator(self, core: int) -> np.random.Generator:
        """Made on first use, as most of a million cores may never need one."""
        if core not in self.generators:
            self.generators[core] = seeds.generator(self.seed, f"sampling/{core}")
        return self.generators[core]

    def state_of(self, core: int) -> bytes:
        """For another process to go on with."""
        return pickling.dumps((self.generator(core).bit_generator.state, self.locals[core]))

    def restore(self, core: int, state: bytes) -> None:
        self.generator(core).bit_generator.state, self.locals[core] = pickle.loads(state)


class Job:
    __slots__ = ("_block", "_cores", "core", "delay", "number", "staleness", "time")

    core: int
    number: int
    """How many commits came before this step."""
    staleness: int
    """In `commit`: the commits by others since this job began to read."""
    delay: int
    """Of those, the ones that changed x."""
    time: float
    """On the machine's clock."""

    def __init__(self, cores: CoreStates, core: int) -> None:
        self._cores, self.core = cores, core
        self._block = self.number = self.staleness = self.delay = 0
        self.time = 0.0

    def gradient(self, x: Floats) -> Floats:
        """The problem's stochastic gradient for this core, or else its exact one."""
        cores = self._cores
        cores.gradients += 1
        return cores.oracle.sample_gradient(x, self)

    def prox(self, x: Floats, step: float) -> Floats:
        """The proximal map of the problem's penalty and box, as a new array."""
        self._cores.proxes += 1
        return self._cores.oracle.prox(x, step)

    @property
    def random(self) -> np.random.Generator:
        """The core's own, and the same in every engine."""
        return self._cores.generator(self.core)

    @property
    def local(self) -> dict[Any, Any]:
        """For whatever the core keeps from one job to the next."""
        return self._cores.locals[self.core]

    @property
    def delays(self) -> Ints:
        """In `commit`: every core's delay by now, with any change that this commit has made."""
        return self._server("delays").delays()

    def restart(self, cores: Any = None) -> None:
        """In `commit`: cancel these cores' jobs, or all. They read again once this commit ends."""
        self._server("restart").restart(cores)

    @property
    def neighbour(self) -> int:
        """In a gossiping method's `commit`: the node that this job has exchanged with."""
        return self._server("neighbour").neighbour(self)[0]

    @property
    def neighbour_x(self) -> Floats:
        """And that node's copy of x, to be changed in place."""
        return self._server("neighbour_x").neighbour(self)[1]

    def _server(self, name: str) -> "Server":
        if self._cores.committing is None:
            raise InputError(f"job.{name} belongs to the server; use it in `commit`")
        return self._cores.committing

    def __repr__(self) -> str:
        shown = "core", "number", "staleness", "delay", "time"
        return f"Job({', '.join(f'{name}={getattr(self, name)}' for name in shown)})"
