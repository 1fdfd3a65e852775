"""One update of a method in plain Python, as its `compute` and its `commit` see it."""

import math
import reprlib
from collections import defaultdict
from collections.abc import Callable
from itertools import pairwise
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np

from asyncsim.errors import InputError
from asyncsim.foundations import seeds
from asyncsim.foundations.arrays import Floats, Ints
from asyncsim.foundations.sections import lists_attributes
from asyncsim.problems.views.oracle import Oracle
from asyncsim.timing.plan.roster import Truths

if TYPE_CHECKING:
    from asyncsim.methods.server import Server


class CoreStates:
    """What the cores of one process keep from job to job, and their count of evaluations."""

    def __init__(self, oracle: Oracle, seed: int, block_rows: Ints | None = None) -> None:
        self.oracle, self.seed = oracle, seed
        bounds = [] if block_rows is None else block_rows.tolist()
        self.blocks = [slice(*ends) for ends in pairwise(bounds)]
        self.whole = len(self.blocks) or 1
        """What a whole gradient counts as: a method of blocks counts those of blocks."""
        self.stated: set[str] = set()
        """Of `spend`, `send` and `reply`, those whose amounts a clock would have to charge for."""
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


@lists_attributes
class Job:
    """One core's work on one update of a `Method`, from its read of x to its commit.

    The engine makes each job, and passes it to the method's `compute` and then to its `commit`.
    Through it the method evaluates the problem, learns how stale its result is, states what its
    work and its messages cost, and cancels, parks or wakes cores.

    Examples
    --------
    Three equal cores read x together, so the third to commit finds that x has changed twice.

    >>> import asyncsim
    >>> class Talkative(asyncsim.Method):
    ...     def compute(self, x, job):
    ...         return job.gradient(x)
    ...
    ...     def commit(self, x, gradient, job):
    ...         print(f"core {job.core} commits at {job.time} s with a delay of {job.delay}")
    ...         x -= 0.1 * gradient
    >>> keys = {"problem": "quadratic", "machine": {"cores": 3, "compute": 1}}
    >>> result = asyncsim.run(keys, solver=Talkative(), stop={"updates": 4})
    core 0 commits at 1.0 s with a delay of 0
    core 1 commits at 1.0 s with a delay of 1
    core 2 commits at 1.0 s with a delay of 2
    core 0 commits at 2.0 s with a delay of 2
    """

    __slots__ = (
        *("core", "number", "staleness", "delay", "time"),
        *("_block", "_cores", "_first_state", "_gives_back"),
        *("_gradients", "_work", "_sent", "_fetched", "_reply", "_statistics"),
    )

    core: int
    """The number of the core that does this job, from 0."""
    number: int
    """The number of commits before this job's read or, in `commit`, before its commit."""
    staleness: int
    """In `commit`, the number of commits by others since this job began to read x."""
    delay: int
    """In `commit`, the number of commits that changed x since this job read it."""
    time: float
    """The time on the machine's clock at this job's read, or in `commit` at its commit."""

    def __init__(self, cores: CoreStates, core: int) -> None:
        self._cores, self.core = cores, core
        self._block = self.number = self.staleness = self.delay = 0
        self.time = 0.0
        self._gives_back = False  # whether its random numbers would be, were it cancelled
        self._first_state: Any = None  # of the generator, before this job drew any
        self._gradients = 0  # that it has asked for
        # What has been stated: its work, its messages' sizes, and that of its core's next fetch.
        self._work: float | None = None
        self._sent: float | None = None
        self._fetched: float | None = None
        self._reply: float | None = None
        self._statistics: Any = None  # its changes, chained over those that it read

    def gradient(self, x: Floats) -> Floats:
        """Evaluate the problem's gradient, and count it in the result.

        Parameters
        ----------
        x : numpy.ndarray
            The point at which to evaluate it.

        Returns
        -------
        numpy.ndarray
            A stochastic gradient from this core's data if the problem has one, and otherwise the
            exact gradient. What `prox` handles of the penalty is left out.
        """
        cores = self._cores
        cores.gradients += cores.whole
        self._gradients += 1
        return cores.oracle.sample_gradient(x, self)

    def prox(self, x: Floats, step: float) -> Floats:
        """Apply the proximal map of the problem's penalty and constraints.

        If the problem has either, step with `x[:] = job.prox(x - step * gradient, step)`.

        Parameters
        ----------
        x : numpy.ndarray
            The point to map. A method with `updates_blocks` may give the job's block alone.
        step : float
            The length of the step, by which the penalty is multiplied.

        Returns
        -------
        numpy.ndarray
            The mapped point, as a new array.
        """
        cores = self._cores
        cores.proxes += 1
        if cores.blocks and np.shape(x)[:1] == (self.block.stop - self.block.start,):
            return cores.oracle.block_prox(x, self.block, step)
        return cores.oracle.prox(x, step)

    @property
    def block(self) -> slice:
        """The slice of x that was chosen for this job, if the method sets `updates_blocks`."""
        if not self._cores.blocks:
            raise InputError(
                "this job has no block; give its class `updates_blocks = True`, unannotated"
            )
        return self._cores.blocks[self._block]

    def block_gradient(self, x: Floats) -> Floats:
        """Evaluate the gradient in this job's block, if the method sets `updates_blocks`.

        Parameters
        ----------
        x : numpy.ndarray
            The whole point at which to evaluate it.

        Returns
        -------
        numpy.ndarray
            The entries of the gradient that belong to `job.block`.
        """
        self._cores.gradients += 1
        self._gradients += 1
        return self._cores.oracle.block_gradient(x, self.block, self)

    def spend(self, work: float) -> None:
        """State in `compute` how much work this job does, so that the clock charges for it.

        Without a call the work is 1, however many gradients the job takes. Several calls add up.

        Parameters
        ----------
        work : float
            The job lasts this many times the duration that the machine draws for it.
        """
        self._work = self._stated("spend", work, "compute") + (self._work or 0.0)

    def send(self, size: float) -> None:
        """State in `compute` how large this job's result is, so that the network charges for it.

        Parameters
        ----------
        size : float
            The message's bytes. Several calls add up. With 0 nothing is sent, so the job pays no
            latency and takes none of the server's time.
        """
        self._sent = self._stated("send", size, "compute") + (self._sent or 0.0)

    def reply(self, size: float) -> None:
        """State in `commit` how large this core's next fetch is, for the network to charge.

        Parameters
        ----------
        size : float
            The message's bytes. Several calls add up.
        """
        self._reply = self._stated("reply", size, "commit") + (self._reply or 0.0)
        self._server("reply").has_replied = True

    @property
    def random(self) -> np.random.Generator:
        """The core's own NumPy generator, which follows the seed alike in every engine."""
        generator = self._cores.generator(self.core)
        if self._gives_back:
            self._first_state, self._gives_back = generator.bit_generator.state, False
        return generator

    @property
    def local(self) -> dict[Any, Any]:
        """The core's own dictionary, for whatever it keeps from one job to the next."""
        return self._cores.local(self.core)

    @property
    def delays(self) -> Ints:
        """In `commit`, the delay that each core's job has by now, counting this commit's change."""
        return self._server("delays").delays()

    def restart(self, cores: Any = None) -> None:
        """Cancel jobs from within `commit`. Their cores read x again as soon as this commit ends.

        Parameters
        ----------
        cores : int, sequence of int or array of bool, optional
            The cores whose jobs to cancel, as in `job.delays >= 5`. By default it is all of them.
        """
        self._server("restart").restart(cores)

    def park(self, cores: Any = None) -> None:
        """Park cores from within `commit`, so that they take no further job until they are woken.

        Parameters
        ----------
        cores : int, sequence of int or array of bool, optional
            The cores to park. By default it is this job's own core.
        """
        self._server("park").park(self.core if cores is None else cores)

    def wake(self, cores: Any = None) -> None:
        """Wake parked cores from within `commit`. They read x as soon as this commit ends.

        Parameters
        ----------
        cores : int, sequence of int or array of bool, optional
            The cores to wake, if they are parked. By default it is all of them.
        """
        self._server("wake").wake(cores)

    @property
    def parked(self) -> Truths:
        """In `commit`, an array that says whether each core is parked."""
        return self._server("parked").roster.parked.copy()

    @property
    def online(self) -> Truths:
        """In `commit`, an array that says whether each core is up, and not out with a failure."""
        return self._server("online").roster.online(self.time)

    @property
    def neighbour(self) -> int:
        """In a gossiping method's `commit`, the number of the node that this job exchanges with."""
        return self._server("neighbour").neighbour(self)[0]

    @property
    def neighbour_x(self) -> Floats:
        """In a gossiping method's `commit`, the neighbour's copy of x, to be changed in place."""
        return self._server("neighbour_x").neighbour(self)[1]

    def _own_gradient(self, x: Floats) -> Any:
        """As `gradient`, but in the problem's own form, which may spare a copy."""
        cores = self._cores
        cores.gradients += cores.whole
        self._gradients += 1
        return cores.oracle.own_gradient(x, self)

    def _descend(self, x: Floats, step: float, own_gradient: Any) -> None:
        self._cores.proxes += 1
        self._cores.oracle.descend(x, step, own_gradient)

    def _stated(self, name: str, amount: Any, step: str) -> float:
        if (self._cores.committing is None) == (step == "commit"):
            owner = "the server" if step == "commit" else "a core"
            raise InputError(f"job.{name} belongs to {owner}; use it in `{step}`")
        try:
            number = math.nan if isinstance(amount, str | bytes) else float(amount)
        except (TypeError, ValueError, RuntimeError):  # the last is a tensor's
            number = math.nan
        if not 0 <= number < math.inf:
            what = "the work" if name == "spend" else "the bytes"
            shown = amount if isinstance(amount, Real) else reprlib.repr(amount)
            raise InputError(f"job.{name}({shown}): give {what} as one finite number, 0 or more")
        if number and (name != "spend" or number + (self._work or 0) != 1):
            self._cores.stated.add(name)
        return number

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
