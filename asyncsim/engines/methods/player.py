"""Play a schedule that comes from elsewhere on a method: [delays], a recording, or SimPy."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

from asyncsim.engines.base import Horizon, Recording
from asyncsim.engines.methods.base import MethodEngine
from asyncsim.engines.methods.computers import PENDING, AtOnce, computer_for
from asyncsim.engines.methods.racing import RacingServer, server_for
from asyncsim.engines.methods.worker import Cancellable, GivenUp, streams_of_worker
from asyncsim.errors import InputError
from asyncsim.foundations import seeds
from asyncsim.foundations.arrays import Records
from asyncsim.methods import Job
from asyncsim.methods.server import IDLE, PlainKernel, Server
from asyncsim.scenario import Scenario
from asyncsim.timing.schedule import CANCEL, COMMIT, DRAWS, READ, Chunk, Scheduler


class Player(MethodEngine):
    def __init__(
        self,
        kernel: PlainKernel,
        scheduler: Scheduler,
        cores: int,
        blocks: int,
        trace: int,
        scenario: Scenario,
    ) -> None:
        slots, history, replay = scheduler.slots, scheduler.history, scenario.replay
        # Commits in a chunk. On a machine, any of them may cancel jobs, and so change what follows.
        self._most = DRAWS if replay or scenario.delays else 1
        server = server_for(kernel, cores, scenario.seed, slots, history, scheduler.stalest_first)
        super().__init__(kernel, server, blocks, trace)
        self._scheduler, self._has_restarted = scheduler, False
        self._jobs = [Job(server.cores, 0) for _ in range(slots)]  # under [delays], all core 0's
        self._results, self._versions = [PENDING] * slots, [0] * slots
        whole = not (history or kernel.links or slots > cores or (replay and replay.raced))
        self._workers = AsWorkers(server, whole) if replay and replay.of_workers else None
        self._computer = self._workers or computer_for(server, whole)

    def _run(self, horizon: Horizon) -> bool:
        server, scheduler = self._server, self._scheduler
        while server.updates < horizon.updates:
            chunk = scheduler.advance(
                min(self._most, horizon.updates - server.updates), server.version
            )
            if chunk is None:
                self.stalled = True
                break
            self._played = 0
            try:
                stopped = self._play(*chunk, horizon)
            finally:
                if self._recorder:
                    self._recorder.keep(Chunk(chunk.events[: self._played], chunk.missed))
            if stopped:
                return not (server.cores.gradients >= horizon.gradients or horizon.interrupted())
            if server.restarts:
                self._has_restarted, end = True, float(chunk.events[-1]["end"])
                scheduler.restart(server.take_restarts(), server.time, end)
        return False

    def _play(self, events: Records, missed: Records, horizon: Horizon) -> bool:
        """Says whether the horizon came first."""
        server, computer, row = self._server, self._computer, 0
        results, versions = self._results, self._versions
        for kind, core, slot, block, staleness, rows, now, *_, blocked in events.tolist():
            if now > horizon.time:
                return True
            job = self._jobs[slot]
            if isinstance(server, RacingServer):
                server.missed, server.staleness = missed[row : (row := row + rows)], staleness
            if kind == READ:
                job.core, job._block = core, block
                if self._workers:
                    self._workers.given_up_at = int(blocked)
                results[slot] = computer.start(job, now)
                versions[slot] = server.versions_read[core]
            elif kind == COMMIT:
                self._require_uncancelled(core)
                result = computer.finish(job) if results[slot] is PENDING else results[slot]
                server.commit(result, job, now, staleness, versions[slot])
            else:
                computer.abandon(job, kind == CANCEL)
                server.versions_read[core] = IDLE
                self._cancelled += kind == CANCEL
            self._played += 1
            spent = server.cores.gradients >= horizon.gradients
            if kind == COMMIT and (spent or horizon.interrupted()):
                return True
        return False

    def _require_uncancelled(self, core: int) -> None:
        if self._has_restarted and self._server.versions_read[core] == IDLE:
            raise InputError(
                f"replay: the recording commits a job that {self._server.name} has cancelled; "
                "replay a run of this method with these keys, or use its machine"
            )

    def recording(self) -> Recording:
        recording = self._recording(self._scheduler.stalls(), self._scheduler.truncated())
        return replace(recording, keys_obeyed=self._scheduler._keys_obeyed())


class AsWorkers(AtOnce):
    """Computes as real workers did, each with its own generators, and stops where they stopped."""

    given_up_at = 0
    """The next job's call of `job.gradient` at which its worker gave it up, from 1; or else 0."""

    def __init__(self, server: Server, gives_back: bool) -> None:
        super().__init__(server, gives_back)
        cores = server.cores
        self._oracle = Cancellable(cores.oracle, lambda: cores.gradients == self.given_up_at)
        self._streams: list[list[Any]] = []
        self._replies: dict[int, tuple[Any, int, int]] = {}

    def start(self, job: Job, now: float) -> Any:
        cores = self._server.cores
        if not self._streams:
            self._seed_streams()
        ours = seeds.states_of(self._generators), cores.oracle, cores.gradients, cores.proxes
        seeds.restore(self._generators, self._streams[job.core])
        cores.oracle, cores.gradients, cores.proxes = self._oracle, 0, 0
        try:
            with suppress(GivenUp):
                self._replies[job.core] = super().start(job, now), cores.gradients, cores.proxes
            return PENDING
        finally:
            self._streams[job.core] = seeds.states_of(self._generators)
            states, cores.oracle, cores.gradients, cores.proxes = ours
            seeds.restore(self._generators, states)

    def finish(self, job: Job) -> Any:
        result, *counts = self._replies.pop(job.core)
        self._server.cores.count(*counts)
        return result

    def _seed_streams(self) -> None:
        server = self._server
        held = seeds.held_generators(server.method, server.cores.oracle)
        self._generators = seeds.global_generators() + held
        for core in range(server.core_count):
            with streams_of_worker(server.cores.seed, core, server.core_count, held):
                self._streams.append(seeds.states_of(self._generators))
