"""Play a schedule on a method in plain Python."""

from typing import Any

import numpy as np

from asyncsim.engines.methods.iterates import Iterates
from asyncsim.foundations.arrays import Floats, Ints, Records
from asyncsim.jit import entry
from asyncsim.methods import Job
from asyncsim.methods.fields import shared_attributes
from asyncsim.methods.server import IDLE, PlainKernel, Server
from asyncsim.solvers.common.kernel import new_tally
from asyncsim.timing.schedule import CANCEL, COMMIT, DRAWS, EVENT, READ, Scheduler

READS, COMMITS = 1, 2  # the steps of a turn


def method_player(
    kernel: PlainKernel, scheduler: Scheduler, cores: int, seed: int
) -> "MethodPlayer":
    server = kernel.server(cores, seed)
    if not server.method.may_restart:
        return (MethodPlayer if scheduler.history or kernel.links else SnapshotPlayer)(
            server, scheduler
        )
    sees_commits = shared_attributes(type(server.method)) & vars(server.method).keys()
    reads_once = not (sees_commits or scheduler.history or kernel.links)
    lazy = reads_once and scheduler.slots == cores
    return (LazyPlayer if lazy else MethodPlayer)(server, scheduler)


class MethodPlayer:
    def __init__(self, server: Server, scheduler: Scheduler) -> None:
        self._server, self.state = server, server.state
        self.updates, self.time, self.cancelled, self.tally = 0, 0.0, 0, new_tally()
        self.real_writes, self.blew_up = 0.0, False
        self.most_commits = 1 if server.method.may_restart else DRAWS  # a restart ends its chunk
        # By slot. Under a delay model all the slots are core 0's.
        self._jobs = [Job(server.cores, 0) for _ in range(scheduler.slots)]
        self._results: list[Any] = [None] * scheduler.slots
        self._versions = [0] * scheduler.slots
        nothing = np.empty(0, EVENT)
        self._playable = _playable.compile(nothing, 0, 0.0)
        self._count = _count.compile(nothing, 0, False, np.empty(0, np.int64))
        self._iterates = None
        if scheduler.history:
            self._iterates = Iterates(server.state, server.cores.oracle.block_bounds, scheduler)

    def play(
        self, events: Records, missed: Records, histogram: Ints, until: float, gradients: float
    ) -> int:
        count, before = self._playable(events, len(histogram), until), self.updates
        self._play(events[:count], missed, gradients)
        counts, self.blew_up = self._server.cores, self._server.blew_up
        self.real_writes = float(self._server.version)
        self.tally[:] = counts.gradients, counts.proxes
        cut_short = self.blew_up or (counts.gradients >= gradients and self.updates > before)
        count, cancelled = self._count(events[:count], self.updates - before, cut_short, histogram)
        self.cancelled += cancelled
        return count

    def _play(self, events: Records, missed: Records, gradients: float) -> None:
        """Everything is a local name, since this loop is all that a method pays for its machine."""
        server, iterates, number, now = self._server, self._iterates, self.updates, self.time
        jobs, results, versions = self._jobs, self._results, self._versions
        compute, read, commit = server.method.compute, server.read, server.commit
        publish, versions_read, counts, row = server.publish, server.versions_read, server.cores, 0
        names = "kind", "core", "slot", "block", "staleness", "missed", "time"
        try:
            for kind, core, slot, block, staleness, rows, time in zip(
                *[events[name].tolist() for name in names], strict=True
            ):
                job = jobs[slot]
                job.number, job.time = number, time
                if kind == READ:
                    job.core, job._block = core, block
                    job.staleness = job.delay = 0
                    x, version = read(core), server.version
                    if iterates:
                        version = iterates.version_at(number - staleness)
                        x = iterates.as_read(x, missed[row : row + rows], number) if rows else x
                    versions[slot] = versions_read[core] = version
                    results[slot] = compute(x, job)
                elif kind == COMMIT:
                    job.staleness, job.delay = staleness, server.version - versions[slot]
                    if iterates:
                        self._commit_among(iterates, missed[row : row + rows], results[slot], job)
                    else:
                        commit(results[slot], job)
                        publish()
                    number, now = number + 1, time
                    if counts.gradients >= gradients:
                        break
                else:
                    versions_read[core] = IDLE
                row += rows
        except Exception as error:
            server.survive(error, f"{'compute' if kind == READ else 'commit'}, for {job}")
        self.updates, self.time = number, now

    def _commit_among(self, iterates: Iterates, racing: Records, result: Any, job: Job) -> None:
        """A lossy commit starts from x without the writes that are still under way."""
        server, state = self._server, self.state
        if len(racing):
            current: Floats = state.copy()
            state[:] = loaded = iterates.as_read(current, racing, job.number)
        server.commit(result, job)
        if len(racing):
            written = state != loaded
            state[~written] = current[~written]
            iterates.lose(racing, written, job.number)
        server.publish()
        iterates.append(state, job.number + 1, server.version)

    def restarts(self) -> Ints | None:
        return self._server.take_restarts()

    def losses(self) -> tuple[int, int]:
        return (self._iterates.lost, self._iterates.forgotten) if self._iterates else (0, 0)

    def notes(self) -> list[str]:
        return self._server.finish(self.updates)


class SnapshotPlayer(MethodPlayer):
    """For the usual run, which must keep up with a hand-written loop: every read is x as it is.

    A commit and its core's next read are one turn, and `Server.commit` and `publish` are inlined.
    """

    def __init__(self, server: Server, scheduler: Scheduler) -> None:
        super().__init__(server, scheduler)
        self._turns = _turns.compile(np.empty(0, EVENT), np.empty((4, 0), np.int64), np.empty(0))

    def _play(self, events: Records, missed: Records, gradients: float) -> None:
        table, times = np.empty((4, len(events)), np.int64), np.empty(len(events))
        count, server = self._turns(events, table, times), self._server
        jobs, results, versions = self._jobs, self._results, self._versions
        compute, commit, counts = server.method.compute, server.method.commit, server.cores
        x, snapshot, shape, frombuffer = server.x, server.read(0), server.x.shape, np.frombuffer
        seen, is_flat, versions_read = x.tobytes(), x.ndim == 1, server.versions_read
        number, now, version, limited = self.updates, self.time, server.version, gradients < np.inf
        try:
            for steps, core, slot, staleness, time in zip(
                *table[:, :count].tolist(), times[:count].tolist(), strict=True
            ):
                job = jobs[slot]
                job.time = time
                if steps >= COMMITS:
                    job.number = number
                    job.staleness = staleness
                    job.delay = version - versions[slot]
                    counts.committing = server
                    if (returned := commit(x, results[slot], job)) is not None:  # type: ignore[func-returns-value]
                        server.check_returned(returned)
                    counts.committing = None
                    if (current := x.tobytes()) != seen:
                        seen = server.published = current
                        version = server.version = version + 1
                        snapshot = frombuffer(seen) if is_flat else frombuffer(seen).reshape(shape)
                    number += 1
                    now = time
                    if limited and counts.gradients >= gradients:
                        break
                if steps & READS:
                    job.core = core
                    job.number = number
                    job.staleness = job.delay = 0
                    versions[slot] = versions_read[core] = version
                    results[slot] = compute(snapshot, job)
                else:
                    versions_read[core] = IDLE
        except Exception as error:
            server.survive(error, f"{'commit' if counts.committing else 'compute'}, for {job}")
        self.updates, self.time, server.snapshot = number, now, snapshot


class LazyPlayer(MethodPlayer):
    """Calls `compute` only once a job has lasted, so that cancelled jobs cost next to nothing.

    It is given the x that was read. A chunk holds one commit at most, which ends it.
    """

    def __init__(self, server: Server, scheduler: Scheduler) -> None:
        super().__init__(server, scheduler)
        self._read = np.asarray(server.versions_read)
        self._read_at = np.zeros((scheduler.slots, 2))  # the number and the time
        self._snapshots: dict[int, Floats] = {}
        self._room = 64  # for snapshots, before those that no core holds are dropped
        self._note_reads = _note_reads.compile(np.empty(0, EVENT), self._read, self._read_at, 0, 0)

    def _play(self, events: Records, missed: Records, gradients: float) -> None:
        server = self._server
        self._keep(server.version, server.read(0))
        self._note_reads(events, self._read, self._read_at, server.version, self.updates)
        if not len(events):
            return
        kind, core, _, _, staleness, _, time, *_ = events[-1].item()
        if kind != COMMIT:
            return
        job, version, step = self._jobs[core], server.versions_read[core], "compute"
        number, job.time = self._read_at[core].tolist()
        job.core, job.number, job.staleness, job.delay = core, int(number), 0, 0
        try:
            result = (
                None if version == IDLE else server.method.compute(self._snapshots[version], job)
            )
            job.number, job.time, step = self.updates, time, "commit"
            job.staleness, job.delay = staleness, server.version - version
            server.commit(result, job)
        except Exception as error:
            server.survive(error, f"{step}, for {job}")
            return
        server.publish()
        self.updates, self.time = self.updates + 1, time

    def _keep(self, version: int, snapshot: Floats) -> None:
        if len(self._snapshots) > self._room:
            held = set(np.unique(self._read).tolist())
            self._snapshots = {k: x for k, x in self._snapshots.items() if k in held}
            self._room = 2 * len(held) + 64
        self._snapshots[version] = snapshot


@entry
def _turns(events: Records, table: Ints, times: Floats) -> int:
    """Fill a column for each turn with its steps, core, slot and staleness."""
    last = -1
    for event in events:
        follows = last >= 0 and table[0, last] == COMMITS and times[last] == event.time
        if event.kind == READ and follows and table[2, last] == event.slot:
            table[0, last] |= READS
            continue
        last += 1
        table[0, last] = READS * (event.kind == READ) + COMMITS * (event.kind == COMMIT)
        table[1, last], table[2, last], table[3, last] = event.core, event.slot, event.staleness
        times[last] = event.time
    return last + 1


@entry
def _playable(events: Records, longest: int, until: float) -> int:
    for index, event in enumerate(events):
        if event.time > until or (event.kind == COMMIT and event.staleness >= longest):
            return index
    return len(events)


@entry
def _count(events: Records, commits: int, cut_short: bool, histogram: Ints) -> tuple[int, int]:
    """The events that were played with so many commits, and the cancellations among them."""
    cancelled = 0
    for index, event in enumerate(events):
        if cut_short and commits == 0:
            return index, cancelled
        cancelled += event.kind == CANCEL
        if event.kind == COMMIT:
            histogram[event.staleness] += 1
            commits -= 1
    return len(events), cancelled


@entry
def _note_reads(events: Records, read: Ints, read_at: Floats, version: int, number: int) -> None:
    for event in events:
        if event.kind == READ:
            read[event.core], read_at[event.core, 0] = version, number
            read_at[event.core, 1] = event.time
        elif event.kind != COMMIT:
            read[event.core] = IDLE
