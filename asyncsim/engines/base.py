"""What the driver needs from an engine."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Protocol

from asyncsim.foundations.arrays import Floats, Ints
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
    keys_obeyed: set[str] | None = None
    """As the scheduler says."""


class Engine(Protocol):
    """Between calls to `advance` nothing runs, and the machine's clock stands still."""

    kernel: Any
    time: float
    stalled: bool
    """No core can ever make another update."""

    @property
    def state(self) -> Floats: ...

    @property
    def updates(self) -> int: ...

    @property
    def tally(self) -> Ints: ...

    @property
    def least_stride(self) -> int:
        """Pausing more often than this many updates would distort the run."""

    def advance(self, horizon: Horizon) -> None: ...

    def recording(self) -> Recording: ...


def notes_on_schedule(forgotten: int, stalled: bool) -> list[str]:
    notes = []
    if forgotten:
        notes.append(
            f"{forgotten:,} reads reached back further than the writes that are remembered "
            "(machine.history), and saw the older ones as complete."
        )
    if stalled:
        notes.append(
            "No core can go on: each has failed for good (machine.failures), "
            "or waits for something that will never come."
        )
    return notes


def stall_shares(stalls: dict[str, float], updates: int, core_seconds: float) -> dict[str, float]:
    """Of the cores' time, from the seconds in each update that was committed."""
    rate = updates / (core_seconds or math.inf)
    return {cause: rate * seconds for cause, seconds in stalls.items()} if rate else {}
