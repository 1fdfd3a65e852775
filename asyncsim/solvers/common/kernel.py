"""The compiled half of a solver, which is all that an engine calls, and its `refresh` stage."""

import numpy as np

from asyncsim.foundations.arrays import Floats, Ints
from asyncsim.foundations.spec import Count, Spec
from asyncsim.jit import Memory, Stream, Struct, entry
from asyncsim.jit.memory import memory_over
from asyncsim.jit.struct import structs_in
from asyncsim.jit.vectors import copy
from asyncsim.problems.forms.composite import Coordinates
from asyncsim.problems.views.smooth import Smooth

GRADIENTS, PROXES = range(2)  # indices into KernelJob.tally


class KernelJob(Struct):
    """One update, as its core sees it."""

    block: int
    core: int
    number: int
    """How many commits came before. On real cores this is unique, but only nearly in order."""
    staleness: int
    """At a commit. On real cores it is 0 unless the program asks for it."""
    proposal: Floats
    """Private: what `compute` leaves here, `commit` finds."""
    random: Stream
    tally: Ints

    def charge(self, gradients: int, proxes: int) -> None:
        """Count evaluations, in the units of the program's `gradients_per_pass`."""
        self.tally[GRADIENTS] += gradients
        self.tally[PROXES] += proxes


class Kernel(Struct):
    """The base class of a solver's compiled half, which makes the updates.

    A subclass must write `compute` and `commit`. They are two steps because other cores change the
    shared state in between: what `compute` reads will be stale by the commit, whereas what `commit`
    reads is current. The state is one array, which holds x and then anything that is kept beside
    it, such as a residual. `Solver.program` makes the kernel.

    Declare the kernel's data as annotated fields: numbers, arrays, or compiled classes such as
    `Coordinates`. A kernel is a named tuple of those, so whatever changes must live in an array.
    All cores share its arrays, but only the state has stale reads and atomic writes. numba compiles
    the methods, so keep to loops, `math`, NumPy and positional arguments.

    The `job` that the methods are given has these members:

    - `block` is the block that was chosen for this update, and `core` is the core that makes it.
    - `proposal` is a private array, in which `commit` finds what `compute` left.
    - `number` counts the commits so far, and in `commit`, `staleness` counts those since the read.
    - `random` is the core's own stream, with `uniform()`, `below(n)` and `normal()`.
    - `charge(gradients, proxes)` counts evaluations, on which the result's `passes` rests.

    Examples
    --------
    Halving 8 twice would give 2. But here two cores both read the 8, and each subtracts 4.

    >>> import asyncsim
    >>> class Shrinking(asyncsim.Kernel):
    ...     share: float
    ...
    ...     def compute(self, state, job):
    ...         job.proposal[0] = self.share * state[job.block]
    ...
    ...     def commit(self, memory, job):
    ...         memory.add(job.block, -job.proposal[0])
    >>> class Shrinker(asyncsim.Solver):
    ...     def program(self, problem, context):
    ...         return asyncsim.Program(Shrinking(0.5), problem.state(), problem.workload, 1)
    >>> keys = {"problem": "quadratic", "start": [8.0], "machine": {"cores": 2, "compute": 1}}
    >>> with asyncsim.uncompiled():  # leave this out for full speed
    ...     asyncsim.run(keys, solver=Shrinker(), stop={"updates": 2}).x
    array([0.])
    """

    def compute(self, state: Floats, job: KernelJob) -> None:
        """Read the shared state, and fill `job.proposal`. Every subclass must write this.

        Parameters
        ----------
        state : numpy.ndarray
            The state as this core sees it. Do not write to it.
        job : object
            The update, with its `block` and its `proposal`. The help of `Kernel` lists the rest.
        """
        raise NotImplementedError

    def commit(self, memory: Memory, job: KernelJob) -> None:
        """Apply `job.proposal` to the state as it is by now. Every subclass must write this.

        Parameters
        ----------
        memory : object
            The shared state. Read it as `memory.state`, but write only through
            `store(cell, value)`, `add(cell, amount)`, `compare_and_store(cell, seen, value)` or
            `Coordinates.write`, so that the machine decides whether a write is atomic or lost.
        job : object
            The update, with the `proposal` that `compute` left.
        """
        raise NotImplementedError

    def expect(self, block: int) -> None:
        """Take a hint of the next block, so as to prefetch its data. By default this does nothing.

        Parameters
        ----------
        block : int
            The block that this core is likely to update next.
        """

    def gather(self, state: Floats, part: int, parts: int) -> None:
        """Do one core's share of the work that opens a stage, such as a part of a full gradient.

        It is called only if the workload has a `stage_length`, and while no update is in flight.

        Parameters
        ----------
        state : numpy.ndarray
            The shared state, to be read.
        part : int
            Which share to do, from 0.
        parts : int
            How many shares there are.
        """

    def open_stage(self, memory: Memory, job: KernelJob) -> None:
        """Do the serial work that opens a stage, on one core, after every core's `gather`.

        Parameters
        ----------
        memory : object
            The shared state, to be read and written as in `commit`.
        job : object
            A job whose `number` counts the commits so far.
        """


def new_tally() -> Ints:
    return np.zeros(2, np.int64)


class CoordinateKernel(Kernel):
    problem: Coordinates

    def expect(self, block: int) -> None:
        self.problem.prefetch(block)


class Refreshable(Spec):
    refresh: Count | None = None
    """The number of updates between barriers that recompute the sums kept beside x, such as a
    residual. Each barrier costs a pass, and by default there are none.
    """


class Afresh(Struct):
    """The residual or predictions that a `Composite` keeps beside x, worked out afresh from x."""

    smooth: Smooth
    size: int  # of x
    origin: Floats  # x and what is maintained, at the start
    scratch: Memory

    def recompute(self, state: Floats) -> None:
        """Into `scratch`, by following x from the start in one move."""
        copy(self.origin, self.scratch.state)
        for i in range(self.size):
            if state[i] != self.origin[i]:
                self.smooth.follow(self.scratch, i, state[i] - self.origin[i])


def afresh_for(kernel: Kernel, start: Floats) -> Afresh | None:
    """None unless the kernel holds a problem that maintains something in this state."""
    problem = next((part for part in structs_in(kernel) if isinstance(part, Coordinates)), None)
    if problem is None:
        return None
    size = int(problem.blocks.bounds[-1])
    cells = size + problem.smooth.maintained()
    if not size < cells <= len(start):
        return None
    return Afresh(problem.smooth, size, start[:cells].copy(), memory_over(np.zeros(cells)))


def kept_and_exact(afresh: Afresh, state: Floats) -> tuple[Floats, Floats]:
    _recompute(afresh, state)
    return state[afresh.size : len(afresh.origin)], afresh.scratch.state[afresh.size :]


@entry
def _recompute(afresh: Afresh, state: Floats) -> None:
    afresh.recompute(state)


class Refreshing(Kernel):
    """Another kernel, with a stage that puts what is maintained back in step with x."""

    kernel: Kernel
    afresh: Afresh

    def compute(self, state: Floats, job: KernelJob) -> None:
        self.kernel.compute(state, job)

    def commit(self, memory: Memory, job: KernelJob) -> None:
        self.kernel.commit(memory, job)

    def expect(self, block: int) -> None:
        self.kernel.expect(block)

    def open_stage(self, memory: Memory, job: KernelJob) -> None:
        self.afresh.recompute(memory.state)
        for cell in range(self.afresh.size, len(self.afresh.origin)):
            memory.store(cell, self.afresh.scratch.state[cell])
