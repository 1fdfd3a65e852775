"""Play a recorded schedule again, for the solver that made it or another."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from hashlib import blake2b

import numpy as np

from asyncsim.foundations.arrays import Ints, Records
from asyncsim.jit import entry
from asyncsim.timing.schedule import (
    CANCEL,
    COMMIT,
    EVENT,
    MISSED,
    READ,
    STAGE,
    Chunk,
    Scheduler,
    power_of_two,
)
from asyncsim.timing.specs.machine import Failure
from asyncsim.timing.specs.selection import Selection, Selector
from asyncsim.timing.specs.topology import Topology
from asyncsim.timing.trace import Trace, commit_of
from asyncsim.timing.workload import Workload


def rechosen(trace: Trace, selector: Selector, blocks: int) -> Trace:
    """The same reads and commits, of the blocks that `selector` picks."""
    events = trace.events.copy()
    held = np.zeros(events["slot"].max() + 1, np.int64)
    _choose_again(events, selector, held, np.zeros(trace.cores, np.int64))
    return replace(trace, events=events, blocks=blocks)


@entry
def _choose_again(events: Records, selector: Selector, held: Ints, started: Ints) -> None:
    ticket = 0
    for event in events:
        if event.kind == READ:
            held[event.slot] = selector.choose(event.core, started[event.core], ticket)
            started[event.core] += 1
            ticket += 1
        event.block = held[event.slot]


def stage_openings(trace: Trace) -> Ints:
    """How many commits came before each stage."""
    kinds = trace.events["kind"]
    return np.cumsum(kinds == COMMIT)[kinds == STAGE]


def restaged(trace: Trace, length: int) -> Trace:
    """With a stage every `length` commits, or none. No read is older than its commit's stage."""
    events = trace.events[trace.events["kind"] != STAGE]
    if not length:
        return replace(trace, events=events)
    commits = events["kind"] == COMMIT
    before = np.cumsum(commits) - commits
    number = before[commit_of(events)]
    opening = number - number % length
    opened_at = np.append(0.0, events["time"][commits])

    events["staleness"] = np.minimum(events["staleness"], number - opening)
    moved = before < opening
    events["start"] = np.maximum(events["start"], opened_at[opening])
    events["time"][moved] = events["end"][moved] = events["start"][moved]

    owners = np.repeat(np.arange(len(events)), events["missed"])
    kept = trace.missed["commit"] >= opening[owners]
    events["missed"] = np.bincount(owners[kept], minlength=len(events))

    openings = np.arange(0, commits.sum(), length)
    stages = np.zeros(len(openings), EVENT)
    stages["kind"] = STAGE
    stages["start"] = stages["time"] = stages["end"] = opened_at[openings]
    order = np.argsort(np.append(openings, np.maximum(before, opening)), kind="stable")
    return replace(trace, events=np.append(stages, events)[order], missed=trace.missed[kept])


@dataclass(frozen=True, eq=False)
class Replay:
    """What a replay takes from a result."""

    source: str
    trace: Trace = field(repr=False)
    selection: Selection
    delay: float
    """The staleness for a solver to expect."""
    notes: tuple[str, ...]
    topology: Topology | None = None
    """Whose links the blocks were, if the solver gossiped."""
    stalls: tuple[tuple[str, float], ...] = ()
    """The recorded run's, whose times the replay takes."""
    of_workers: bool = False
    """Whether real workers made it."""
    raced: bool = False
    """Whether a read on its simulated machine could have missed a write, though none may have."""
    failures: tuple[Failure, ...] = ()
    """Of its simulated machine."""

    @property
    def updates(self) -> int:
        return int(np.count_nonzero(self.trace.events["kind"] == COMMIT))

    def keeps_blocks(self, workload: Workload, wanted: Selection) -> bool:
        """Unless they are not this solver's, or a different way of choosing them is asked for."""
        asked = wanted.model_dump(exclude_none=True).items()
        alike = all(getattr(self.selection, key) == value for key, value in asked)
        return alike and workload.blocks == self.trace.blocks

    def keeps_stages(self, workload: Workload) -> bool:
        length = workload.stage_length
        needed = np.arange(0, self.updates, length) if length else np.empty(0)
        return np.array_equal(stage_openings(self.trace), needed)

    def notes_for(self, workload: Workload, wanted: Selection) -> list[str]:
        notes = list(self.notes)
        if not self.keeps_blocks(workload, wanted):
            notes.append("The replay kept the order of reads and commits, and chose new blocks.")
        if not self.keeps_stages(workload):
            notes.append(
                "The recording's stages are not this solver's. In the replay a stage opens in no "
                "time, and an update then in flight reads after it."
            )
        return notes

    def scheduler(
        self, workload: Workload, wanted: Selection, selector: Callable[[], Selector]
    ) -> Scheduler:
        trace = self.trace
        if not self.keeps_stages(workload):
            trace = restaged(trace, workload.stage_length)
        if not self.keeps_blocks(workload, wanted):
            trace = rechosen(trace, selector(), workload.blocks)
        return _Playback(trace)


class _Playback(Scheduler):
    def __init__(self, trace: Trace) -> None:
        self._trace, self._played = trace, 0
        events = trace.events
        # Where the events and the missed writes stand after each number of commits.
        self._events_by = np.append(0, np.flatnonzero(events["kind"] == COMMIT) + 1)
        self._missed_by = np.append(0, np.cumsum(events["missed"]))[self._events_by]
        self.slots = int(events["slot"].max()) + 1
        # A read that met commits counts its delay from before them, even if it missed none.
        met = events["staleness"][(events["kind"] == READ) & (events["start"] < events["time"])]
        reach = max(_ages(trace).max(initial=0), met.max(initial=0))
        self.history = power_of_two(reach + 1) if reach else 0

    def advance(self, commits: int, real_writes: float) -> Chunk | None:
        first, end = self._played, min(self._played + commits, len(self._events_by) - 1)
        if first == end:
            return None
        self._played = end
        return Chunk(
            self._trace.events[self._events_by[first] : self._events_by[end]],
            self._trace.missed[self._missed_by[first] : self._missed_by[end]],
        )

    def restart(self, cores: Ints, now: float, end: float) -> None:
        """The recording has its own cancellations. A player refuses to commit any other."""


def _ages(trace: Trace) -> np.ndarray:
    """How many commits back each missed write is, from 1."""
    commits = trace.events["kind"] == COMMIT
    return np.repeat(np.cumsum(commits) - commits, trace.events["missed"]) - trace.missed["commit"]


def is_playable(trace: Trace) -> bool:
    """Kernels check no index, so a schedule from a file must be sound before they see it."""
    events, missed = trace.events, trace.missed
    if (events.dtype, missed.dtype, events.ndim, missed.ndim) != (EVENT, MISSED, 1, 1):
        return False
    most = 2**26  # of a machine's history
    ends = {"kind": CANCEL + 1, "core": trace.cores, "block": trace.blocks}
    ends |= dict.fromkeys(("slot", "staleness", "missed"), most)
    return bool(
        all(((events[name] >= 0) & (events[name] < end)).all() for name, end in ends.items())
        and events["missed"].sum() == len(missed)
        and ((missed["commit"] >= 0) & (missed["seen"] >= 0) & (missed["seen"] <= 1)).all()
        and ((_ages(trace) >= 1) & (_ages(trace) <= most)).all()
    )


def fingerprint(trace: Trace) -> str:
    return blake2b(trace.events.tobytes(), digest_size=6).hexdigest()
