"""A schedule: reads and commits in the order in which they happen, made and played in chunks."""

from typing import TYPE_CHECKING, NamedTuple, Protocol

import numpy as np

from asyncsim.errors import InputError
from asyncsim.foundations.arrays import Floats, Ints, Records

if TYPE_CHECKING:
    from asyncsim.timing.plan.roster import Roster

# DROP: an update is lost to its core's failure. CANCEL: it is given up, and its core starts again.
READ, COMMIT, STAGE, DROP, CANCEL = range(5)

EVENT = np.dtype(
    [
        ("kind", np.int32),
        ("core", np.int32),
        ("slot", np.int32),  # where the proposal waits between its read and its commit
        ("block", np.int32),
        ("staleness", np.int32),
        ("missed", np.int32),  # how many of the chunk's MISSED rows are this event's
        ("time", np.float64),
        ("start", np.float64),  # when the read began
        ("end", np.float64),  # of the write or the stage; for a real read, of the computing
        ("queued", np.float64),  # seconds waiting for a lock before the read
        # And before the commit. In a stage, a core's mean wait. In a read by a method's real
        # worker, the call of `job.gradient` at which it gave the job up, from 1.
        ("blocked", np.float64),
    ]
)

# An earlier write that a read did not see whole, or that a lossy commit raced with. Newest first.
MISSED = np.dtype([("commit", np.int64), ("seen", np.float64)])

DRAWS = 8192  # random numbers drawn at a time


class Chunk(NamedTuple):
    events: Records
    missed: Records


class Client(Protocol):
    """Whoever plays a method, whose jobs have a say in their machine's schedule."""

    roster: "Roster"

    def catch_up(self, chunk: Chunk) -> None:
        """Play these events now. The last is a read or a loss, to which the method may react."""

    def bill(self, core: int, stall: float) -> tuple[float, float]:
        """The work of the job that the core has just read, and its stall for the sizes it sends."""


class Scheduler(Protocol):
    """Whatever makes a schedule: a machine, a delay model or a recording."""

    slots: int
    """The most updates that can be in flight."""
    history: int
    """How many commits back an event can miss a write: 0, or a power of two."""

    def advance(self, commits: int, real_writes: float) -> Chunk | None:
        """The next events, ending at the latest with the `commits`-th commit from now.

        `real_writes` counts the commits so far that changed something, in writes of the mean size.
        The chunk is valid until the next call. None means that nothing more can happen.
        """

    def serve(self, client: Client) -> None:
        """Ask it about its jobs, if their answers can change the schedule."""
        return

    def restart(self, cores: Ints, now: float, end: float) -> None:
        """Cancel these cores' updates, at the last chunk's last commit, which lasts until `end`."""
        raise InputError(
            "job.restart needs cores whose jobs it can cancel, and [delays] has none; use [machine]"
        )

    def wake(self, cores: Ints, now: float, end: float) -> None:
        """Likewise, start these cores, which were asleep."""
        return

    def stalest_first(self) -> Ints | None:
        """The parts of x from the oldest in the latest read, unless it swept them in order."""
        return None

    def stalls(self) -> dict[str, float]:
        """Seconds that an average update has spent on memory and the network, by their cause."""
        return {}

    def transit(self, commits: Records) -> Floats | None:
        """For a `Trace`."""
        return None

    def notes(self, pace: float) -> list[str]:
        """On a run of so many updates a second."""
        return []

    def keys_obeyed(self) -> set[str] | None:
        """Of the machine, if a user's model has been seen to bypass the others."""
        return None

    def truncated(self) -> int:
        """How many reads would have missed writes older than the history."""
        return 0


def power_of_two(least: float) -> int:
    return 1 << max(int(np.ceil(least)) - 1, 0).bit_length()
