"""One update of a method in plain Python, as its `compute` and its `commit` see it."""

from collections import defaultdict
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from asyncsim.errors import InputError
from asyncsim.foundations import seeds
from asyncsim.foundations.arrays import Floats, Ints
from asyncsim.problems.views.oracle import Oracle

if TYPE_CHECKING:
    from asyncsim.methods.server import Server


class CoreStates:
    """What the cores of one process keep from job to job, and their count of evaluations."""

    def __init__(self, oracle: Oracle, seed: int) -> None:
        self.oracle, self.seed = oracle, seed
        self._generators: dict[int, np.random.Generator] = {}
        self._locals: defaultdict[int, dict[Any, Any]] = defaultdict(dict)
        self.gradients = self.proxes = 0
        self.committing: Server | None = None
        self.fetch: Callable[[int], None] | None = None
        """Restores a core's state, where another process keeps it."""

    def generator(self, core: int) -> np.random.Generator:
        """Made on first use, as most of a million cores may never need one."""
        if self.fetch:
            self.fetch(core)
        if core not in self._generators:
            self._generators[core] = seeds.generator(self.seed, f"sampling/{core}")
        return self._generators[core]

    def local(self, core: int) -> dict[Any, Any]:
        if self.fetch:
            self.fetch(core)
        return self._locals[core]

    def state_of(self, core: int) -> Any:
        """For another process to go on with."""
        return self.generator(core).bit_generator.state, self._locals[core]

    def restore(self, core: int, state: Any) -> None:
        self.generator(core).bit_generator.state, self._locals[core] = state

    def count(self, gradients: int, proxes: int) -> None:
        self.gradients += gradients
        self.proxes += proxes


class Job:
    """One core's work on one update, from its read of x to its commit."""

    __slots__ = (
        *("core", "number", "staleness", "delay", "time"),
        *("_block", "_cores", "_first_state", "_gives_back"),
    )

    core: int
    number: int
    """How many commits came before this step."""
    staleness: int
    """In `commit`: the number of commits by others since this job began to read."""
    delay: int
    """In `commit`: the number of commits that changed x since this job read it."""
    time: float
    """On the machine's clock."""

    def __init__(self, cores: CoreStates, core: int) -> None:
        self._cores, self.core = cores, core
        self._block = self.number = self.staleness = self.delay = 0
        self.time = 0.0
        self._gives_back = False  # whether its random numbers would be, were it cancelled
        self._first_state: Any = None  # of the generator, before this job drew any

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
        generator = self._cores.generator(self.core)
        if self._gives_back:
            self._first_state, self._gives_back = generator.bit_generator.state, False
        return generator

    @property
    def local(self) -> dict[Any, Any]:
        """For whatever the core keeps from one job to the next."""
        return self._cores.local(self.core)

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

    def _end(self, is_cancelled: bool) -> None:
        if is_cancelled and self._first_state:
            self._cores.generator(self.core).bit_generator.state = self._first_state
        self._first_state = None

    def _server(self, name: str) -> "Server":
        if self._cores.committing is None:
            raise InputError(f"job.{name} belongs to the server; use it in `commit`")
        return self._cores.committing

    def __repr__(self) -> str:
        shown = "core", "number", "staleness", "delay", "time"
        return f"Job({', '.join(f'{name}={getattr(self, name)}' for name in shown)})"
