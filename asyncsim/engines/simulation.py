"""The simulating engine: one process plays whatever schedule it is given."""

from time import perf_counter
from typing import Protocol

import numpy as np

from asyncsim.engines.base import Horizon, Recording
from asyncsim.engines.methods.players import method_player
from asyncsim.engines.playback import KernelPlayer
from asyncsim.foundations import limits
from asyncsim.foundations.arrays import Floats, Ints, Records
from asyncsim.methods.server import PlainKernel
from asyncsim.solvers import Program
from asyncsim.solvers.common.kernel import GRADIENTS
from asyncsim.timing.schedule import Chunk, Scheduler
from asyncsim.timing.trace import Recorder

CHUNK_SECONDS = 0.05  # how long Ctrl-C may have to wait


class Player(Protocol):
    """Makes a schedule's updates, with a compiled kernel or a method in plain Python."""

    state: Floats
    tally: Ints
    updates: int
    time: float
    cancelled: int
    real_writes: float
    """The commits that changed something, in writes of the mean size."""
    most_commits: int
    """In a chunk."""
    blew_up: bool

    def play(
        self, events: Records, missed: Records, histogram: Ints, until: float, gradients: float
    ) -> int:
        """Returns how many events were played: it stops at a limit, or if `histogram` is short."""

    def restarts(self) -> Ints | None:
        """The cores whose jobs the last commit has cancelled."""

    def losses(self) -> tuple[int, int]:
        """Commits that overwrote another's change, and reads older than what is remembered."""

    def notes(self) -> list[str]: ...


class Simulation:
    least_stride = 1

    def __init__(
        self, program: Program, scheduler: Scheduler, cores: int, seed: int, trace: int
    ) -> None:
        what = f"holding {scheduler.slots:,} updates in flight"
        limits.require_memory(8 * scheduler.slots * program.proposal_size, what, "use fewer cores")
        self.kernel = program.kernel
        self.player: Player
        if isinstance(self.kernel, PlainKernel):
            self.player = method_player(self.kernel, scheduler, cores, seed)
        else:
            self.player = KernelPlayer(program, scheduler, cores, seed)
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
            if (cores := player.restarts()) is not None:
                self._scheduler.restart(cores, self.time, float(chunk.events[-1]["end"]))
            # How a schedule is cut into chunks never changes it.
            fitting = commits * CHUNK_SECONDS / (perf_counter() - began + 1e-9)
            self._chunk_size = int(min(max(fitting, 1), 8 * self._chunk_size, player.most_commits))

    def _is_spent(self, horizon: Horizon) -> bool:
        return self.player.blew_up or self.tally[GRADIENTS] >= horizon.gradients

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
        (lost, forgotten), notes = self.player.losses(), self.player.notes()
        if forgotten := forgotten + self._scheduler.truncated():
            notes.append(
                f"{forgotten:,} reads reached back further than the writes that are remembered "
                "(machine.history), and saw the older ones as complete."
            )
        if self.stalled:
            notes.append(
                "No core can go on: each has failed for good (machine.failures), "
                "or waits for something that will never come."
            )
        trace = self._recorder.trace(self._cores, self._blocks) if self._recorder else None
        cancelled = self.player.cancelled
        begun = (self.updates + cancelled) / (self._cores * self.time or np.inf)
        stalls = {cause: begun * seconds for cause, seconds in self._scheduler.stalls().items()}
        return Recording(self._histogram, trace, lost, notes, cancelled, stalls if begun else {})
