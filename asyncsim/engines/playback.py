"""Play a schedule on a compiled kernel.

An update is computed as it reads, and held until it commits. Writes that it missed are undone for
a moment, so that the kernel sees the state as a racing core would have.
"""

import numpy as np
from numpy.typing import NDArray

from asyncsim.engines.notes.aftermath import (
    bypass_notes,
    drift_notes,
    is_users_kernel,
    residual_notes,
    view_notes,
)
from asyncsim.foundations.arrays import Floats, Ints, Records, aligned
from asyncsim.jit import Memory, Stream, Struct, entry
from asyncsim.jit.intrinsics import prefetch, window
from asyncsim.jit.memory import STORES, memory_over
from asyncsim.jit.stream import seed_global_generators, stream_keys
from asyncsim.jit.struct import holds_users_struct
from asyncsim.jit.versions import look_afresh
from asyncsim.solvers import Program
from asyncsim.solvers.common.kernel import GRADIENTS, Kernel, KernelJob, new_tally
from asyncsim.timing.schedule import (
    CANCEL,
    COMMIT,
    EVENT,
    MISSED,
    READ,
    STAGE,
    Scheduler,
    power_of_two,
)
from asyncsim.timing.workload import CELLS_PER_LINE

FORGOTTEN, LOST = range(2)  # indices into UndoLog.counts


class NoUndoLog(Struct):
    """For a schedule that misses no write, which then has less to compile."""

    memory: Memory
    counts: Ints

    def mark(self, commit: int) -> None:
        pass

    def undo_missed(self, missed: Records, first: int, count: int) -> int:
        return 0

    def redo(self, depth: int) -> None:
        pass

    def redo_unless_overwritten(self, depth: int, commit: int) -> None:
        pass


class UndoLog(NoUndoLog):
    firsts: Ints  # a ring: where each recent commit's changes begin in the memory's log
    undone: Ints  # a stack of places in that log
    saved: Floats  # and of their cells' values
    last_writer: Ints  # of each cell, for lossy commits
    lost: Floats  # in each cell, the sum of the changes that those overwrote

    def mark(self, commit: int) -> None:
        """The changes logged from now on are this commit's."""
        self.firsts[commit & (len(self.firsts) - 1)] = self.memory.tally[STORES]

    def undo_missed(self, missed: Records, first: int, count: int) -> int:
        if len(missed) and self.may_differ(missed, first, count):
            return self.undo(window(missed, first, count))
        return 0

    def may_differ(self, missed: Records, first: int, count: int) -> bool:
        """Whether anything has changed since the oldest of these missed writes.

        Near a sparse solution little does, so this is one predictable branch in place of several.
        """
        oldest = missed[max(first + count - 1, 0)].commit
        return (
            self.memory.tally[STORES] - self.firsts[oldest & (len(self.firsts) - 1)]
        ) * count > 0

    def undo(self, missed: Records) -> int:
        """Take back the unseen part of each write. Returns how many changes that was."""
        state, log, ring = self.memory.state, self.memory.log, len(self.firsts) - 1
        depth = 0
        for write in missed:
            first, end = self.firsts[write.commit & ring], self.firsts[(write.commit + 1) & ring]
            if self.memory.tally[STORES] - first > len(self.saved):
                self.counts[FORGOTTEN] += 1
                break
            place = first + int(write.seen * (end - first)) if write.seen else first
            while place < end:  # a range would be unrolled, which is slower for a cell or two
                change = log[place & (len(log) - 1)]
                self.undone[depth], self.saved[depth] = place & (len(log) - 1), state[change.cell]
                self.memory.put(change.cell, state[change.cell] - change.amount)
                depth, place = depth + 1, place + 1
        return depth

    def redo(self, depth: int) -> None:
        """Put back the saved values: adding the changes again would round differently."""
        while depth:
            depth -= 1
            self.memory.put(self.memory.log[self.undone[depth]].cell, self.saved[depth])

    def redo_unless_overwritten(self, depth: int, commit: int) -> None:
        """After a lossy commit: in the cells that it stored, the undone changes stay lost."""
        log, lost = self.memory.log, False
        for place in range(self.firsts[commit & (len(self.firsts) - 1)], self.memory.tally[STORES]):
            self.last_writer[log[place & (len(log) - 1)].cell] = commit
        for k in range(depth - 1, -1, -1):
            change = log[self.undone[k]]
            if self.last_writer[change.cell] == commit:
                lost |= change.amount != 0.0
                self.lost[change.cell] += change.amount
                change.amount = 0.0
            else:
                self.memory.put(change.cell, self.saved[k])
        self.counts[LOST] += lost


def undo_log_over(memory: Memory, history: int) -> NoUndoLog:
    counts = np.zeros(2, np.int64)
    if not history:
        return NoUndoLog(memory, counts)
    reach = len(memory.log) // 2  # the other half is room for the commit that is under way
    return UndoLog(
        memory,
        counts,
        firsts=np.zeros(2 * history, np.int64),
        undone=np.empty(reach, np.int64),
        saved=np.empty(reach),
        last_writer=np.full(len(memory.state), -1),
        lost=np.zeros(len(memory.state)),
    )


PLAYED = np.dtype(
    [
        ("commits", np.int64),
        ("real_commits", np.int64),  # those that changed something
        ("real_writes", np.float64),  # the same, each counted by its size
        ("time", np.float64),
        ("cancelled", np.int64),
    ]
)


class Playback(Struct):
    """What the player keeps from one chunk to the next."""

    proposals: Floats  # a row for each slot
    keys: NDArray[np.uint64]  # of each core's random stream
    tally: Ints
    played: Records
    sizes: Floats  # of each block's write, relative to the mean
    undo_log: NoUndoLog  # or an UndoLog

    def job(self, event: Records) -> KernelJob:
        core = np.int64(event["core"])
        return KernelJob(
            np.int64(event["block"]),  # type: ignore[arg-type]
            core,  # type: ignore[arg-type]
            self.played[0].commits,
            np.int64(event["staleness"]),  # type: ignore[arg-type]
            self.proposals[event["slot"]],
            Stream(self.keys, core),  # type: ignore[arg-type]
            self.tally,
        )


@entry
def play(
    kernel: Kernel,
    playback: Playback,
    events: Records,
    missed: Records,
    histogram: Ints,
    until: float,
    gradients: float,
) -> int:
    """Returns how many events were played: it stops at a limit, or if `histogram` is too short."""
    undo_log, memory, played = playback.undo_log, playback.undo_log.memory, playback.played[0]
    row = 0
    for index in range(len(events)):
        event = events[index]
        prefetch(events, index + 8)  # a large problem's data pushes them out of the cache
        if event.time > until or (event.kind == COMMIT and event.staleness >= len(histogram)):
            return index
        job = playback.job(event)
        undone = undo_log.undo_missed(missed, row, event.missed)
        row += event.missed
        if event.kind == READ:
            kernel.compute(memory.state, job)
            kernel.expect(events[min(index + 2, len(events) - 1)].block)  # a commit comes between
            undo_log.redo(undone)
        elif event.kind == COMMIT:
            stores = memory.tally[STORES]
            kernel.commit(memory, job)
            if undone:
                undo_log.redo_unless_overwritten(undone, played.commits)
            histogram[event.staleness] += 1
            played.commits += 1
            if memory.tally[STORES] > stores:
                played.real_commits += 1
                played.real_writes += playback.sizes[event.block]
            played.time = event.time
            undo_log.mark(played.commits)
            if playback.tally[GRADIENTS] >= gradients:
                return index + 1
        elif event.kind == STAGE:
            for part in range(len(playback.keys)):
                kernel.gather(memory.state, part, len(playback.keys))
            kernel.open_stage(memory, job)
            undo_log.mark(played.commits)
        elif event.kind == CANCEL:
            played.cancelled += 1
    return len(events)


LOG_CHANGES = 2**22  # the most that are kept, unless single commits need more


class KernelPlayer:
    def __init__(self, program: Program, scheduler: Scheduler, cores: int, seed: int) -> None:
        self._program, self._scheduler, self._checksum = program, scheduler, np.zeros(1, np.int64)
        self.state, self.tally = aligned(len(program.state)), new_tally()
        self.state[:] = program.state
        checksum = self._checksum if is_users_kernel(program.kernel) else None
        log = _log_size(program, scheduler.history)
        self._lines = program.workload.per_block(program.workload.write_lines)
        self._playback = Playback(
            proposals=np.zeros((scheduler.slots, program.proposal_size)),
            keys=stream_keys(seed, "sampling", cores),
            tally=self.tally,
            played=np.zeros(1, PLAYED),
            sizes=self._lines / (self._lines.mean() or 1.0),
            undo_log=undo_log_over(
                memory_over(self.state, log=log, checksum=checksum), scheduler.history
            ),
        )
        self.updates, self.time, self.cancelled, self.real_writes = 0, 0.0, 0, 0.0
        look_afresh()
        if holds_users_struct(program.kernel):
            seed_global_generators(seed, 0)
        nothing = np.empty(0, EVENT), np.empty(0, MISSED), np.empty(0, np.int64)
        self._play = play.compile(program.kernel, self._playback, *nothing, 0.0, 0.0)

    def play(
        self, events: Records, missed: Records, histogram: Ints, until: float, gradients: float
    ) -> int:
        """Returns how many events were played: it stops at a limit, or if `histogram` is short."""
        kernel, playback = self._program.kernel, self._playback
        count = self._play(kernel, playback, events, missed, histogram, until, gradients)
        self.updates, _, self.real_writes, self.time, self.cancelled = playback.played[0].item()
        return count

    def writes(self) -> tuple[int, float, int]:
        """How many commits changed something, and the cache lines and cells that they wrote."""
        played, cells = self._playback.played[0], self._playback.undo_log.memory.tally[STORES]
        return played["real_commits"], played["real_writes"] * self._lines.mean(), cells

    def losses(self) -> tuple[int, int]:
        """Commits that overwrote another's change, and reads older than what is remembered."""
        counts = self._playback.undo_log.counts
        return int(counts[LOST]), int(counts[FORGOTTEN])

    def notes(self) -> list[str]:
        program, log, cores = self._program, self._playback.undo_log, len(self._playback.keys)
        notes = [*view_notes(program)]
        if self._scheduler.slots > 1 or self._scheduler.history:
            notes += bypass_notes(program, self.state, self._checksum)
        if isinstance(log, UndoLog) and log.counts[LOST]:
            notes += drift_notes(program, self.state, cores, log.counts[LOST], log.lost)
        else:
            notes += residual_notes(program, self.state)
        return notes


def _log_size(program: Program, history: int) -> int:
    if not history:
        return 0
    largest = max(len(program.state), CELLS_PER_LINE * float(np.max(program.workload.write_lines)))
    return power_of_two(max(8 * largest, min(2 * history * largest, LOG_CHANGES)))
