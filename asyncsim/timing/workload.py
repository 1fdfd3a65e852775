"""All that a machine needs to know about a solver."""

from dataclasses import dataclass, field

import numpy as np

from asyncsim.foundations.arrays import Floats, Ints, Places

LINE_BYTES = 64
CELLS_PER_LINE = LINE_BYTES // 8  # float64s in a cache line


@dataclass(frozen=True)
class Links:
    """Along which cores can exchange copies of x. Core p's begin at `bounds[p]`."""

    nodes: int
    node: Ints  # of each core
    bounds: Ints
    neighbour: Ints  # the node at each link's far end


@dataclass(frozen=True)
class Pattern:
    """Which cells of a shared array each block reads and writes, as rows of a sparse matrix."""

    length: int
    starts: Ints | None = None
    """Left out, every block touches every cell."""
    places: Places | None = None
    copies: int = 1
    """How many arrays of the state are touched in this way."""


# Following another core's change costs about as much as adding so many entries atomically.
ENTRIES_PER_RIVAL = 32
COLLIDING = 0.1  # share of the rows: atomic additions of such columns get in each other's way


@dataclass(frozen=True)
class Upkeep:
    """Of a residual, to which each change of x adds a column."""

    rows: int
    entries: float
    """In a typical column."""
    share: float
    """The work of adding one, over that of an update."""

    def is_cheaper_apart(self, cores: int) -> bool:
        """Whether every core should add it to a residual of its own, and not one core to all's."""
        return self.entries >= min(ENTRIES_PER_RIVAL * (cores - 1), COLLIDING * self.rows)


@dataclass(frozen=True)
class Workload:
    """What a compiled solver's updates cost, which is all that a machine knows of the solver.

    Each array has an entry for each block, and a single number stands for every block. A block is
    whatever an update chooses, so it may be a sample. `Composite.workload` is ready-made for a
    solver that takes one block's gradient. The arguments after `stage_work` are for the package's
    own use.

    Parameters
    ----------
    work : numpy.ndarray
        The dense multiply-adds in an update of each block, or their equivalent. They decide its
        duration, unless the machine has a law for `compute`.
    traffic : numpy.ndarray or float, default 0
        The bytes of the problem's data that an update streams from memory.
    read_lines : numpy.ndarray or float, default 1
        The cache lines of the shared state that an update reads.
    write_lines : numpy.ndarray or float, default 1
        The cache lines of the shared state that an update writes, unless it changes nothing.
    lipschitz : numpy.ndarray, optional
        The weight of each block under the selection rule "lipschitz".
    batches : numpy.ndarray, optional
        The factors on `work` in a block's first, second and later updates. The last one repeats.
    stage_length : int, default 0
        The number of updates between barriers, at each of which the kernel's `gather` and
        `open_stage` are called. With 0 there are no stages.
    stage_work : float, default 0
        The multiply-adds that open a stage, which the cores share equally.

    Examples
    --------
    >>> import numpy as np
    >>> import asyncsim
    >>> rows = asyncsim.Workload(work=np.full(1000, 50.0), traffic=8 * 50, read_lines=7)
    >>> rows.blocks
    1000
    """

    work: Floats
    traffic: Floats | float = 0.0
    read_lines: Floats | float = 1.0
    write_lines: Floats | float = 1.0
    lipschitz: Floats | None = None
    batches: Floats = field(default_factory=lambda: np.ones(1))
    stage_length: int = 0
    stage_work: float = 0.0
    parts: int = 0
    """If each update writes all of x: in how many parts a read sees it. Otherwise 0."""
    links: Links | None = None
    """If each node has a copy of x: the blocks are then these, each a choice of neighbour."""
    pattern: Pattern | None = None
    """Which lines those reads and writes fall on. Left out, on any of the state's alike."""
    locks_x: bool = False
    """Whether a commit stores plainly under one lock, in place of writing each cell atomically."""
    data_bytes: float = 0.0
    """Of the problem, where blocks share their data. Otherwise it is the sum of their traffic."""
    sends_x: bool = False
    """Whether its messages are as large as x, and not as the lines that it reads and writes."""
    state_lines: float = 0.0
    x_bytes: float = 0.0
    upkeep: Upkeep | None = None
    """These three are set by the engine."""

    @property
    def blocks(self) -> int:
        """The number of blocks that an update can choose among, which is the length of `work`."""
        return len(self.work)

    def is_replicated(self, cores: int) -> bool:
        """Whether so many racing cores each keep their own residual."""
        return cores > 1 and self.upkeep is not None and self.upkeep.is_cheaper_apart(cores)

    def per_block(self, values: Floats | float) -> Floats:
        return np.full(self.blocks, values, dtype=np.float64)
