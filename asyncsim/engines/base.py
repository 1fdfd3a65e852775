"""What the driver needs from an engine."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Protocol

from asyncsim.foundations.arrays import Floats, Ints
from asyncsim.solvers.common.kernel import Kernel
from asyncsim.timing.trace import Trace


@dataclass(frozen=True)
class Horizon:
    """An engine runs until it reaches any of these, or `interrupted` says so."""

    updates: int
    time: float = math.inf
    gradients: float = math.inf
    interrupted: Callable[[], bool] = lambda: False


@dataclass(frozen=True)
class Recording:
    histogram: Ints | None
    trace: Trace | None
    lost_updates: int | None = None
    notes: list[str] = field(default_factory=list)
    cancelled_updates: int = 0
    stalls: dict[str, float] = field(default_factory=dict)


class Engine(Protocol):
    """Between calls to `advance` nothing runs, and the machine's clock stands still."""

    kernel: Kernel
    state: Floats
    updates: int
    time: float
    tally: Ints
    stalled: bool
    """No core can ever make another update."""

    @property
    def least_stride(self) -> int:
        """Pausing more often than this many updates would distort the run."""

    def advance(self, horizon: Horizon) -> None: ...

    def recording(self) -> Recording: ...
