"""Write a machine's reads and commits into a schedule, with the writes that each one missed."""

import math

import numpy as np

from asyncsim.foundations.arrays import Floats, Ints, Records, aligned
from asyncsim.jit import Struct
from asyncsim.timing.plan.clock import before
from asyncsim.timing.plan.routes import Routes
from asyncsim.timing.schedule import CANCEL, COMMIT, DRAWS, DROP, EVENT, MISSED, READ, STAGE, Chunk
from asyncsim.timing.specs.machine import Machine
from asyncsim.timing.workload import Workload

MOST_EVENTS = DRAWS + 8  # in a chunk: a little over half of those that one refill of draws makes

UPDATE = np.dtype(
    [
        ("core", np.int64),
        ("block", np.int64),
        ("since", np.int64),  # commits that the read is sure to have seen
        ("start", np.float64),
        ("queued", np.float64),
        ("blocked", np.float64),
    ]
)
WRITE = np.dtype(
    [("time", np.float64), ("end", np.float64), ("place", np.float64), ("node", np.int64)]
)
TOTALS = np.dtype(
    [
        ("events", np.int64),
        ("missed", np.int64),
        ("commits", np.int64),
        ("settled", np.int64),  # commits that a barrier has shown to everybody
        ("longest_write", np.float64),
        ("truncated", np.int64),  # reads that reached back further than the history
    ]
)


class Journal(Struct):
    events: Records
    missed: Records
    totals: Records
    updates: Records  # the one in flight in each slot

    def full(self) -> bool:
        return self.totals[0]["events"] >= MOST_EVENTS

    def begin(self, slot: int, core: int, block: int, now: float, queued: float) -> None:
        update = self.updates[slot]
        update["core"] = core
        update["block"] = block
        update["since"] = self.totals[0]["commits"]
        update["start"] = now
        update["queued"] = queued
        update["blocked"] = 0.0

    def read(self, slot: int, now: float) -> None:
        self.append(READ, slot, now, now, 0)

    def commit(self, slot: int, now: float, end: float) -> None:
        self.append(COMMIT, slot, now, end, 0)
        self.totals[0]["commits"] += 1

    def drop(self, slot: int, now: float) -> None:
        self.append(DROP, slot, now, now, 0)

    def cancel(self, slot: int, now: float) -> None:
        self.append(CANCEL, slot, now, now, 0)

    def stage(self, now: float, end: float, barrier: float) -> None:
        self.begin(0, 0, 0, now, 0.0)  # no update is in flight
        self.updates[0]["blocked"] = barrier
        self.append(STAGE, 0, now, end, 0)

    def settle(self) -> None:
        self.totals[0]["settled"] = self.totals[0]["commits"]

    def append(self, kind: int, slot: int, now: float, end: float, missed: int) -> None:
        totals, update = self.totals[0], self.updates[slot]
        event = self.events[totals["events"]]
        totals["events"] += 1
        totals["missed"] += missed
        event["kind"] = kind
        event["core"] = update["core"]
        event["slot"] = slot
        event["block"] = update["block"]
        event["staleness"] = totals["commits"] - update["since"]
        event["missed"] = missed
        event["time"] = now
        event["start"] = update["start"]
        event["end"] = end
        event["queued"] = update["queued"]
        event["blocked"] = update["blocked"]


class RacingJournal(Journal):
    """For a machine whose reads can miss a write that came before their end."""

    writes: Records  # a ring of the latest
    blocks: int
    parts: int  # of x, if every write covers them all; otherwise 0
    node: Ints
    lag: Floats
    longest_lag: float
    torn: bool
    lossy: bool
    tolerance: float  # a write that ties with a read is seen

    def full(self) -> bool:
        totals = self.totals[0]
        spare_rows = len(self.missed) - totals["missed"]
        return totals["events"] >= MOST_EVENTS or spare_rows < 2 * len(self.writes)

    def read(self, slot: int, now: float) -> None:
        """End a read that has swept the blocks at a steady pace since it began."""
        writes_linger = self.torn or self.longest_lag > 0 or self.parts > 0
        missed = self.find_late(slot, now) if writes_linger else self.find_behind(slot, now)
        self.append(READ, slot, now, now, missed)

    def commit(self, slot: int, now: float, end: float) -> None:
        totals = self.totals[0]
        self.append(COMMIT, slot, now, end, self.find_races(now) if self.lossy else 0)
        write = self.writes[totals["commits"] & (len(self.writes) - 1)]
        write["time"] = now
        write["end"] = end
        write["place"] = (self.updates[slot]["block"] + 0.5) / self.blocks
        write["node"] = self.node[self.updates[slot]["core"]] if self.longest_lag else 0
        totals["longest_write"] = max(totals["longest_write"], end - now)
        totals["commits"] += 1

    def find_behind(self, slot: int, now: float) -> int:
        """The writes that landed on a block after the read had passed it."""
        totals, update = self.totals[0], self.updates[slot]
        start, first, ring = update["start"], totals["missed"], len(self.writes) - 1
        oldest, row = max(update["since"], totals["commits"] - len(self.writes)), first
        slack = self.tolerance * now
        for commit in range(totals["commits"] - 1, oldest - 1, -1):
            write = self.writes[commit & ring]
            # Whether a write was missed is a coin toss, so keep it out of the branches.
            self.missed[row]["commit"] = commit  # `seen` is only ever 0 on such a machine
            row += start + (now - start) * write["place"] + slack < write["time"]
        totals["truncated"] += int(oldest > update["since"])
        return row - first

    def find_late(self, slot: int, now: float) -> int:
        """Likewise, where a write takes time to finish or to arrive, so may predate the read."""
        totals, update = self.totals[0], self.updates[slot]
        start, since, first = update["start"], update["since"], totals["missed"]
        reader = self.node[update["core"]] if self.longest_lag else 0
        slack = self.tolerance * now
        horizon = start - self.longest_lag - totals["longest_write"] - slack
        oldest = max(totals["settled"], totals["commits"] - len(self.writes))
        row, commit = first, totals["commits"] - 1
        while commit >= oldest:
            write = self.writes[commit & (len(self.writes) - 1)]
            if write["time"] < horizon:
                break
            place = 0.0 if self.parts else write["place"]
            passed = start + (now - start) * place - self.lag[write["node"], reader] + slack
            done = write["end"] if self.torn else write["time"]
            seen = 0.0
            if self.parts:
                seen = self.share_seen(passed + (now - start), now - start, write["time"], done)
            elif self.torn and write["time"] < passed < done:
                seen = (passed - write["time"]) / (done - write["time"])
            self.missed[row]["commit"] = commit
            self.missed[row]["seen"] = seen
            row += int(passed < done and seen < 1)
            commit -= 1
        totals["truncated"] += int(totals["settled"] <= commit < oldest)
        if row > first:
            update["since"] = min(since, self.missed[row - 1]["commit"])
        return row - first

    def share_seen(self, read_end: float, reading: float, began: float, done: float) -> float:
        """Of a write to all of x, which runs from the last part to the first to meet the read."""
        overlap = reading + done - began
        share = min(max((read_end - began) / overlap, 0.0), 1.0) if overlap > 0 else 0.0
        return math.floor(share * self.parts) / self.parts

    def find_races(self, now: float) -> int:
        """The writes still under way: a lossy commit loads the values from before them."""
        totals = self.totals[0]
        row = totals["missed"]
        oldest = max(totals["settled"], totals["commits"] - len(self.writes))
        for commit in range(totals["commits"] - 1, oldest - 1, -1):
            write = self.writes[commit & (len(self.writes) - 1)]
            if write["time"] < now - totals["longest_write"]:
                break
            if before(now, write["end"], self.tolerance):
                self.missed[row]["commit"] = commit
                self.missed[row]["seen"] = 0.0
                row += 1
        return row - totals["missed"]


def journal_for(
    machine: Machine, workload: Workload, routes: Routes, history: int, tolerance: float
) -> Journal:
    room = MOST_EVENTS + 4 + machine.cores  # one turn may cancel every core
    journal = Journal(
        events=aligned(room * EVENT.itemsize // 8).view(EVENT),  # each fills a cache line
        missed=np.zeros(4 * history + 4 * DRAWS if history else 0, MISSED),
        totals=np.zeros(1, TOTALS),
        updates=np.zeros(machine.cores, UPDATE),
    )
    if not history:
        return journal
    return RacingJournal(
        **journal._asdict(),  # type: ignore[attr-defined]
        writes=np.zeros(history, WRITE),
        blocks=workload.blocks,
        parts=workload.parts,
        node=routes.node,
        lag=routes.lag,
        longest_lag=float(routes.lag.max()),
        torn=machine.torn,
        lossy=machine.writes == "lossy",
        tolerance=tolerance,
    )


def take_chunk(journal: Journal) -> Chunk:
    """What has been written since the last call."""
    totals = journal.totals[0]
    chunk = Chunk(journal.events[: totals["events"]], journal.missed[: totals["missed"]])
    totals["events"] = totals["missed"] = 0
    return chunk
