"""The jobs under way in the event loop, and the events that it writes of them."""

import struct
from typing import cast

import numpy as np

from asyncsim.engines.methods.racing import RacingServer
from asyncsim.foundations.arrays import Ints
from asyncsim.jit import entry
from asyncsim.methods import Job
from asyncsim.methods.server import IDLE, Server
from asyncsim.timing.plan import Plan
from asyncsim.timing.plan.journal import RacingJournal
from asyncsim.timing.schedule import COMMIT, EVENT, MISSED, READ, Chunk
from asyncsim.timing.trace import Recorder

CHUNK_BYTES = 2**16
_pack = struct.Struct("".join(EVENT[name].char for name in EVENT.names or ())).pack


class Flights:
    """Each core's job, from the start of its read."""

    def __init__(self, plan: Plan, server: Server, recorder: Recorder | None) -> None:
        self._server, self._recorder = server, recorder
        self.since = [IDLE] * plan.machine.cores
        """The commits that each job is sure to have seen; IDLE for a core that has none."""
        self.start, self.queued = [0.0] * len(self.since), [0.0] * len(self.since)
        self.are_watched = recorder is not None
        """Whether `record` need be called."""
        self._events, self._missed = bytearray(), bytearray()

    def among(self, cores: Ints) -> Ints:
        """Those that have a job."""
        return np.array([core for core in cores.tolist() if self.since[core] != IDLE], np.int64)

    def record(
        self, kind: int, job: Job, now: float, end: float, blocked: float = 0.0, rows: int = 0
    ) -> None:
        """A commit is recorded before it is made."""
        if len(self._events) > CHUNK_BYTES:
            self.flush()
        core = job.core
        staleness = self._server.updates - self.since[core]
        times = now, self.start[core], end, self.queued[core], blocked
        self._events += _pack(kind, core, core, job._block, staleness, rows, *times)

    def amend_commit(self, blocked: float, end: float) -> None:
        """Only once a real commit has been made is it known how long it took."""
        if self._recorder:
            event = np.frombuffer(self._events, EVENT)[-1]
            event["blocked"], event["end"] = blocked, end

    def settle(self) -> None:
        """A barrier has shown every commit to everybody."""

    def flush(self) -> None:
        if self._recorder:
            events, missed = np.frombuffer(self._events, EVENT), np.frombuffer(self._missed, MISSED)
            self._recorder.keep(Chunk(events, missed))
            self._events, self._missed = bytearray(), bytearray()
            if self._recorder.is_full:
                self._recorder, self.are_watched = None, isinstance(self, RacingFlights)


class RacingFlights(Flights):
    """The machine's journal finds the writes that each event misses, and the server is told."""

    def __init__(self, plan: Plan, server: Server, recorder: Recorder | None) -> None:
        super().__init__(plan, server, recorder)
        self._journal, self.are_watched = cast(RacingJournal, plan.journal), True
        self._enter = _enter.compile(self._journal, 0, 0, 0, 0, 0.0, 0.0, 0.0)

    def record(
        self, kind: int, job: Job, now: float, end: float, blocked: float = 0.0, rows: int = 0
    ) -> None:
        server, core = cast(RacingServer, self._server), job.core
        rows, self.since[core] = self._enter(
            self._journal, kind, core, job._block, self.since[core], self.start[core], now, end
        )
        server.missed = self._journal.missed[:rows]
        server.staleness = server.updates - self.since[core]
        if self._recorder:
            super().record(kind, job, now, end, blocked, rows)
            self._missed += server.missed.tobytes()

    def settle(self) -> None:
        self._journal.settle()


@entry
def _enter(
    journal: RacingJournal,
    kind: int,
    core: int,
    block: int,
    since: int,
    start: float,
    now: float,
    end: float,
) -> tuple[int, int]:
    """How many writes the event misses, and the commits that its job is then sure to have seen."""
    totals, update = journal.totals[0], journal.updates[core]
    totals["events"] = totals["missed"] = 0
    journal.begin(core, core, block, start, 0.0)
    update["since"] = since
    if kind == READ:
        journal.read(core, now)
    elif kind == COMMIT:
        journal.commit(core, now, end)
    return totals["missed"], update["since"]
