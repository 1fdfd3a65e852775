"""The beginning of a run's schedule, kept for replay, and as spans of time for audits and plots."""

import heapq
import math
from array import array
from dataclasses import dataclass

import numpy as np

from asyncsim.foundations.arrays import Floats, Ints, Records
from asyncsim.foundations.sections import lists_attributes
from asyncsim.timing.schedule import CANCEL, COMMIT, DROP, EVENT, MISSED, READ, STAGE, Chunk

MISSED_ROWS = 2**22  # 64 MiB
EVENT_ROWS = 2**18  # 16 MiB


@lists_attributes
@dataclass(frozen=True)
class Trace:
    """The schedule of a run's first `record.trace` updates, which audits, plots and replays read.

    Most questions are answered by `updates`. Times are on the machine's clock.
    """

    events: Records
    """Every event in order, in the rows of `updates`.

    The `kind` is 0 for a read, 1 for a commit, 2 for a stage, 3 for an update that was lost to a
    failure, and 4 for one that was cancelled.
    """
    missed: Records
    """The earlier writes that events did not see whole, in the events' order.

    Each event has as many rows as its `missed`. A row has the number of the `commit`, and the share
    of it that was `seen`.
    """
    cores: int
    """The number of cores in the run."""
    blocks: int
    """The number of blocks among which updates chose."""
    gaps: Floats | None = None
    """After each commit, the seconds of its core's own work, if the machine had a gap."""
    transit: Floats | None = None
    """For each commit, if there was a network: seconds on it before the computing and after it,
    and seconds at the server."""
    parked: Records | None = None
    """The spans of time in which cores were parked. Some may end after the events do."""

    @property
    def updates(self) -> Records:
        """A structured array with a row for each commit, in order.

        A row has the update's `core`, `block` and `staleness`. Its read began at `start`, it
        committed at `time`, and its write was over at `end`. It waited for a lock for `queued`
        seconds before the read, and for `blocked` seconds before the commit. The fields `kind`,
        `slot` and `missed` serve a replay.
        """
        return self.events[self.events["kind"] == COMMIT]


def commit_of(events: Records) -> Ints:
    """For a read that is committed, where its commit is; for any other event, its own place."""
    places = np.arange(len(events))
    by_slot = np.argsort(events["slot"], kind="stable")
    this, following = by_slot[:-1], by_slot[1:]
    paired = (events["kind"][this] == READ) & (events["kind"][following] == COMMIT)
    places[this[paired]] = following[paired]
    return places


class Recorder:
    """Keeps the chunks that it is shown, up to a number of updates.

    Fewer are kept if each missed a great many writes, as behind a slow network, or cancelled
    a great many jobs.
    """

    def __init__(self, updates: int) -> None:
        self._room, self._rows = updates, max(MISSED_ROWS, 32 * updates)
        self._spare_events = max(EVENT_ROWS, 4 * updates)
        self._events, self._missed = bytearray(), bytearray()
        self._transit, self._parked = array("d"), bytearray()
        self._end = math.inf  # of the events that are kept, once that is known

    @property
    def is_full(self) -> bool:
        return self._room <= 0

    def keep(self, chunk: Chunk) -> None:
        if self.is_full:
            return
        events, commits = chunk.events, np.flatnonzero(chunk.events["kind"] == COMMIT)
        overflows = commits >= self._spare_events - 1
        if len(chunk.missed) >= self._rows:
            overflows |= np.cumsum(events["missed"])[commits] >= self._rows
        self._room = int(np.min(np.flatnonzero(overflows) + 1, initial=self._room))
        if len(commits) >= self._room:
            events = events[: commits[self._room - 1] + 1]
            self._end = events["end"][-1]
        self._room -= len(commits)
        self._spare_events -= len(events)
        missed = chunk.missed[: events["missed"].sum()]
        self._rows -= len(missed)
        # As bytes: NumPy copies records a field at a time, which is ten times slower.
        self._events += events.view(np.uint8).data
        self._missed += missed.view(np.uint8).data

    def keep_transit(self, seconds: tuple[float, float, float]) -> None:
        """Of the next commit."""
        if not self.is_full:
            self._transit.extend(seconds)

    def keep_parked(self, cores: Ints, starts: Floats, end: float) -> None:
        spans = np.zeros(len(cores), SPAN)
        spans["activity"], spans["core"], spans["start"], spans["end"] = PARKED, cores, starts, end
        self._parked += spans[starts < min(self._end, end)].tobytes()

    def trace(self, cores: int, blocks: int) -> Trace:
        """Nothing more can be kept after this."""
        events, missed = np.frombuffer(self._events, EVENT), np.frombuffer(self._missed, MISSED)
        self._room, commits = 0, np.count_nonzero(events["kind"] == COMMIT)
        transit = np.reshape(self._transit, (-1, 3))[:commits] if self._transit else None
        parked = np.frombuffer(self._parked, SPAN) if self._parked else None
        return Trace(events, missed, cores, blocks, transit=transit, parked=parked)


ACTIVITIES = (
    "update",
    "lock wait",
    "write",
    "stage",
    "dropped update",
    "cancelled update",
    "unfinished update",
    "between updates",
    "sending",
    "server queue",
    "parked",
)
UPDATING, WAITING, WRITING, STAGING, DROPPED, CANCELLED, UNFINISHED, GAP = range(8)
SENDING, QUEUEING, PARKED = range(8, len(ACTIVITIES))

SPAN = np.dtype(
    [
        ("activity", np.int32),
        ("core", np.int32),
        ("block", np.int32),
        ("staleness", np.int32),
        ("start", np.float64),
        ("end", np.float64),
    ]
)


def spans_of(trace: Trace) -> Records:
    """`SPAN` rows in order of their start. Those of one core never overlap; the rest is idle.

    An abstract delay model has no cores, so its updates are dealt to as few as can hold them.
    """
    events = trace.events
    done, dropped, cancelled, stages = (
        events[events["kind"] == kind] for kind in (COMMIT, DROP, CANCEL, STAGE)
    )
    stages = np.repeat(stages, trace.cores)
    stages["core"] = np.arange(len(stages)) % trace.cores
    unfinished, last = _in_flight(events), events["end"].max(initial=0)
    gaps = 0.0 if trace.gaps is None else trace.gaps
    begun = np.concatenate([done, dropped, cancelled, unfinished])
    began, computed, sent, ready = _phases(done["start"], _computed(events), trace.transit)
    parked = np.empty(0, SPAN) if trace.parked is None else trace.parked
    spans = np.concatenate(
        [
            _spans(WAITING, begun, begun["start"] - begun["queued"], begun["start"]),
            _spans(SENDING, done, done["start"], began),
            _spans(UPDATING, done, began, computed),
            _spans(SENDING, done, computed, sent),
            _spans(QUEUEING, done, sent, ready),
            _spans(WAITING, done, done["time"] - done["blocked"], done["time"]),
            _spans(WRITING, done, done["time"], done["end"]),
            _spans(GAP, done, done["end"], np.minimum(done["end"] + gaps, last)),
            _spans(STAGING, stages, stages["time"], stages["end"] - stages["blocked"]),
            _spans(DROPPED, dropped, dropped["start"], dropped["time"]),
            _spans(CANCELLED, cancelled, cancelled["start"], cancelled["time"]),
            _spans(UNFINISHED, unfinished, unfinished["start"], last),
            _spans(PARKED, parked, parked["start"], np.minimum(parked["end"], last)),
        ]
    )
    spans = spans[np.argsort(spans["start"], kind="stable")]
    if overlaps(trace):
        spans["core"] = _lanes(spans["start"], spans["end"])
    return _trimmed(spans)


def overlaps(trace: Trace) -> bool:
    """Whether one core seems to hold several updates at once, as under a delay model."""
    return bool((trace.events["slot"] != trace.events["core"]).any())


def _spans(activity: int, events: Records, start: Floats, end: Floats) -> Records:
    spans = np.empty(len(events), SPAN)
    spans["activity"], spans["start"], spans["end"] = activity, start, end
    for name in ("core", "block", "staleness"):
        spans[name] = events[name]
    return spans[spans["end"] > spans["start"]]


def _computed(events: Records) -> Floats:
    """When each committed update was ready to write. A real one may then wait at a barrier."""
    ready = events["time"] - events["blocked"]
    timed = (events["kind"] == READ) & (events["end"] > events["time"])
    ready[commit_of(events)[timed]] = events["end"][timed]
    return ready[events["kind"] == COMMIT]


def _phases(start: Floats, ready: Floats, transit: Floats | None) -> list[Floats]:
    """When each update began to compute, to send, to queue at the server, and to commit."""
    if transit is None:
        return [start, ready, ready, ready]
    # Waits that are known only in the mean may be longer than one update was.
    fitting = np.ones(len(start))
    np.divide(ready - start, total := transit.sum(axis=1), out=fitting, where=total > ready - start)
    fetching, sending, queueing = fitting * transit.T
    return [start + fetching, ready - queueing - sending, ready - queueing, ready]


def _trimmed(spans: Records) -> Records:
    """End each span by the start of its core's next, which rounding could put a hair earlier."""
    order = np.argsort(spans["core"], kind="stable")
    followed = np.diff(spans["core"][order]) == 0
    this, following = order[:-1][followed], order[1:][followed]
    spans["end"][this] = np.minimum(spans["end"][this], spans["start"][following])
    return spans[spans["end"] > spans["start"]]


def _in_flight(events: Records) -> Records:
    """The reads whose commits come after the end of the trace."""
    newest_first = events[events["kind"] != STAGE][::-1]
    last = newest_first[np.unique(newest_first["slot"], return_index=True)[1]]
    return last[last["kind"] == READ]


def _lanes(starts: Floats, ends: Floats) -> Ints:
    lanes = np.empty(len(starts), np.int64)
    taken: list[tuple[float, int]] = []  # until when, and which
    for k, (start, end) in enumerate(zip(starts.tolist(), ends.tolist(), strict=True)):
        lane = heapq.heappop(taken)[1] if taken and taken[0][0] <= start else len(taken)
        heapq.heappush(taken, (end, lane))
        lanes[k] = lane
    return lanes
