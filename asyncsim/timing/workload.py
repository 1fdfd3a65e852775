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


@dataclass(frozen=True)
class Workload:
    """The arrays have an entry for each block: whatever an update chooses, a sample included."""

    work: Floats
    """Dense multiply-adds in an update, or their equivalent."""
    traffic: Floats | float = 0.0
    """Bytes of problem data that an update streams from memory."""
    read_lines: Floats | float = 1.0
    """Cache lines of shared state that an update reads."""
    write_lines: Floats | float = 1.0
    """Cache lines that it writes, unless it changes nothing."""
    lipschitz: Floats | None = None
    """The weights of Lipschitz selection."""
    batches: Floats = field(default_factory=lambda: np.ones(1))
    """What `work` is multiplied by on a block's 1st, 2nd, ... update; the last entry repeats."""
    stage_length: int = 0
    """Updates between the barriers at which a stage's work is done; 0 for none."""
    stage_work: float = 0.0
    """Multiply-adds at such a barrier, which the cores share equally."""
    parts: int = 0
    """If each update writes all of x: in how many parts a read sees it. Otherwise 0."""
    links: Links | None = None
    """If each node has a copy of x: the blocks are then these, each a choice of neighbour."""
    pattern: Pattern | None = None
    """Which lines those reads and writes fall on. Left out, on any of the state's alike."""
    stripe: int = 0
    """Cells that a commit stores plainly under one lock; 0 if it writes each atomically."""
    data_bytes: float = 0.0
    """Of the problem, where blocks share their data. Otherwise it is the sum of their traffic."""
    sends_x: bool = False
    """Whether its messages are as large as x, and not as the lines that it reads and writes."""
    state_lines: float = 0.0
    x_bytes: float = 0.0
    """These two are set by the engine."""

    @property
    def blocks(self) -> int:
        return len(self.work)

    def per_block(self, values: Floats | float) -> Floats:
        return np.full(self.blocks, values, dtype=np.float64)
