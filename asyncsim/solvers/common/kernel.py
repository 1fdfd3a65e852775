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
    """Subclass with `compute` and `commit`. Fields hold the problem and the method's parameters.

    Every array in a kernel is shared by all cores. Only the state is subject to inconsistent
    reads and to atomic writes; other arrays are read and written as they stand.
    """

    def compute(self, state: Floats, job: KernelJob) -> None:
        """Read the state, which may be stale by the commit, and fill `job.proposal`."""
        raise NotImplementedError

    def commit(self, memory: Memory, job: KernelJob) -> None:
        """Apply the proposal to the state as it is by now."""
        raise NotImplementedError

    def expect(self, block: int) -> None:
        """A hint that this block is likely to come next, so that its data can be prefetched."""

    def gather(self, state: Floats, part: int, parts: int) -> None:
        """Before each stage, with no update in flight: one core's part of the parallel work."""

    def open_stage(self, memory: Memory, job: KernelJob) -> None:
        """Then, on one core: the serial work. `job.number` counts the commits so far."""


def new_tally() -> Ints:
    return np.zeros(2, np.int64)


class CoordinateKernel(Kernel):
    problem: Coordinates

    def expect(self, block: int) -> None:
        self.problem.prefetch(block)


class Refreshable(Spec):
    refresh: Count | None = None
    """Updates between the barriers at which a maintained residual is recomputed from x."""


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
