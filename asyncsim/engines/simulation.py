"""The simulating engine for kernels: one process plays whatever schedule it is given."""

import math
from dataclasses import replace
from time import perf_counter

import numpy as np

from asyncsim.engines.base import Horizon, Recording, notes_on_schedule, stall_shares
from asyncsim.engines.playback import KernelPlayer
from asyncsim.foundations import limits
from asyncsim.solvers import Program
from asyncsim.solvers.common.kernel import GRADIENTS
from asyncsim.timing.schedule import DRAWS, Chunk, Scheduler
from asyncsim.timing.trace import Recorder

CHUNK_SECONDS = 0.05  # how long Ctrl-C may have to wait


class Simulation:
    least_stride = 1

    def __init__(
        self, program: Program, scheduler: Scheduler, cores: int, seed: int, trace: int
    ) -> None:
        what = f"holding {scheduler.slots:,} updates in flight"
        limits.require_memory(8 * scheduler.slots * program.proposal_size, what, "use fewer cores")
        self.kernel, self.player = program.kernel, KernelPlayer(program, scheduler, cores, seed)
        self.state, self.tally = self.player.state, self.player.tally
        self.updates, self.time, self.stalled = 0, 0.0, False
        self._scheduler, self._cores, self._blocks = scheduler, cores, program.workload.blocks
        self._recorder = Recorder(trace) if trace else None
        self._histogram = np.zeros(4 * cores, np.int64)
        self._chunk_size = 1

    @np.errstate(all="ignore")  # divergence is a result
    def advance(self, horizon: Horizon) -> None:
        player = self.player
        while self.updates < horizon.updates and not horizon.interrupted():
            began, commits = perf_counter(), min(self._chunk_size, horizon.updates - self.updates)
            chunk = self._scheduler.advance(commits, player.real_writes)
            if chunk is None:
                self.stalled = True
                return
            whole = self._play_chunk(chunk, horizon)
            self.updates, self.time = player.updates, player.time
            if self._is_spent(horizon):
                return
            if not whole:
                self.time = horizon.time
                return
            # How a schedule is cut into chunks never changes it.
            fitting = commits * CHUNK_SECONDS / (perf_counter() - began + 1e-9)
            self._chunk_size = int(min(max(fitting, 1), 8 * self._chunk_size, DRAWS))

    def _is_spent(self, horizon: Horizon) -> bool:
        return self.tally[GRADIENTS] >= horizon.gradients

    def _play_chunk(self, chunk: Chunk, horizon: Horizon) -> bool:
        """Play up to the horizon, and say whether that was the whole chunk."""
        events, missed = chunk
        bounds = float(horizon.time), float(horizon.gradients)
        while True:
            count = self.player.play(events, missed, self._histogram, *bounds)
            if self._recorder:
                self._recorder.keep(Chunk(events[:count], missed))
            if count == len(events):
                return True
            if events[count]["time"] > horizon.time or self._is_spent(horizon):
                return False
            self._histogram = np.pad(self._histogram, (0, events[count]["staleness"] + 1))
            events, missed = events[count:], missed[events["missed"][:count].sum() :]

    def recording(self) -> Recording:
        (lost, forgotten), cancelled = self.player.losses(), self.player.cancelled
        forgotten += self._scheduler.truncated()
        notes = self.player.notes() + notes_on_schedule(forgotten, self.stalled)
        notes += self._scheduler.notes(self.updates / (self.time or math.inf))
        if trace := self._recorder.trace(self._cores, self._blocks) if self._recorder else None:
            trace = replace(trace, transit=self._scheduler.transit(trace.updates))
        stalls = stall_shares(self._scheduler.stalls(), self.updates, self._cores * self.time)
        obeyed = self._scheduler.keys_obeyed()
        return Recording(self._histogram, trace, lost, notes, cancelled, stalls, obeyed)
