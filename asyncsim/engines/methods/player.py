"""Play a schedule that comes from elsewhere on a method: [delays], a recording, or SimPy."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

from asyncsim.engines.base import Horizon, Recording
from asyncsim.engines.methods.base import MethodEngine, calls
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
from asyncsim.timing.specs.machine import Machine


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
        self._scheduler, self._has_restarted, self._ran_parked = scheduler, False, False
        self._read_parked: set[int] = set()  # each may end the one job that it had begun
        self._is_replay, self.roster = replay is not None, server.roster
        self.roster.expect(replay.failures if replay else (scenario.machine or Machine()).failures)
        self._jobs = [Job(server.cores, 0) for _ in range(slots)]  # under [delays], all core 0's
        self._results, self._versions = [PENDING] * slots, [IDLE] * slots
        whole = not (history or kernel.links or slots > cores or (replay and replay.raced))
        self._commit: Callable[..., None] = server.commit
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
            if self._follow(chunk, horizon):
                return not (server.cores.gradients >= horizon.gradients or horizon.interrupted())
        return False

    def _follow(self, chunk: Chunk, horizon: Horizon) -> bool:
        """Play and record it, and pass on the method's orders. Says if the horizon came first."""
        server, self._played = self._server, 0
        try:
            stopped = self._play(*chunk, horizon)
        finally:
            if self._recorder:
                self._recorder.keep(Chunk(chunk.events[: self._played], chunk.missed))
        if server.has_orders and not stopped:
            end = float(chunk.events[-1]["end"])
            if server.restarts:
                self._has_restarted = True
                self._scheduler.restart(server.take_restarts(), server.time, end)
            self._scheduler.wake(self.roster.take_woken(end), server.time, end)
            server.has_orders = False
        return stopped

    def _play(self, events: Records, missed: Records, horizon: Horizon) -> bool:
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
                if self.roster.is_used and self.roster.parked[core]:
                    self._ran_parked |= core in self._read_parked
                    self._read_parked.add(core)
                if self._workers:
                    self._workers.given_up_at = int(blocked)
                results[slot] = computer.start(job, now)
                versions[slot] = server.versions_read[core]
            elif kind == COMMIT:
                self._require_uncancelled(core)
                result = computer.finish(job) if results[slot] is PENDING else results[slot]
                results[slot], version, versions[slot] = PENDING, versions[slot], IDLE
                self._commit(result, job, now, staleness, version)
            else:
                computer.abandon(job, kind == CANCEL)
                server.versions_read[core] = IDLE
                results[slot], version, versions[slot] = PENDING, versions[slot], IDLE
                if kind == CANCEL:
                    self._cancelled += 1
                else:
                    job.core, job._block = core, block
                    server.lose(job, now, staleness, version)
            self._played += 1
            if self._read_parked and kind != READ:
                self._read_parked = {own for own in self._read_parked if self.roster.parked[own]}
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

    def _notes(self) -> list[str]:
        ignored = self._server.cores.stated.union(["park"] if self._ran_parked else [])
        if self._is_replay:  # whose own note says that the times are the recording's
            note = "The recording has jobs on cores that the method had parked, and they were made."
            return [note] if self._ran_parked else []
        note = (
            f"[delays] has no cores and no network, so it ignores {calls(ignored)}; use [machine]."
        )
        return [note] if ignored else []

    def recording(self) -> Recording:
        recording = self._recording(self._stalls(), self._scheduler.truncated())
        notes, obeyed = recording.notes + self._notes(), self._scheduler.keys_obeyed()
        return replace(recording, notes=notes, keys_obeyed=obeyed)

    def _stalls(self) -> dict[str, float]:
        return self._scheduler.stalls()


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
