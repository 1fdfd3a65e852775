"""What the event loop and the player have in common: a server, and an engine's face."""

import math
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Self

import numpy as np

from asyncsim.engines.base import Horizon, Recording, notes_on_schedule, stall_shares
from asyncsim.engines.methods.racing import RacingServer
from asyncsim.foundations import seeds
from asyncsim.foundations.arrays import Floats, Ints
from asyncsim.foundations.statistics import Statistics
from asyncsim.jit.stream import seed_numba
from asyncsim.methods.server import BlewUp, PlainKernel, Server
from asyncsim.timing.plan import Plan
from asyncsim.timing.trace import Recorder, Trace
from asyncsim.usercode.holdings import holds_compiled_code

PATIENCE = 100_000  # updates that take no time


class MethodEngine:
    least_stride = 1

    def __init__(self, kernel: PlainKernel, server: Server, blocks: int, trace: int) -> None:
        self.kernel, self._server, self._blocks = kernel, server, blocks
        self.time, self.stalled, self._cancelled = 0.0, False, 0
        self._recorder = Recorder(trace) if trace else None
        server.roster.log = self._recorder.keep_parked if self._recorder else None
        self._frozen = 0  # updates since the clock last moved

    @property
    def state(self) -> Floats:
        return self._server.state

    @property
    def statistics(self) -> Statistics | None:
        return self._server.statistics

    @property
    def updates(self) -> int:
        return self._server.updates

    @property
    def tally(self) -> Ints:
        return np.array([self._server.cores.gradients, self._server.cores.proxes])

    @contextmanager
    def running(self) -> Iterator[Self]:
        method, cores = self._server.method, self._server.cores
        unseeded = seeds.unseeded(method, cores.oracle)
        if holds_compiled_code(method, cores.oracle):  # numba takes a second to start
            seed_numba(cores.seed, 0)
        with seeds.seeded(unseeded, cores.seed, "run"), self.kernel.running():
            yield self

    @np.errstate(all="ignore")  # divergence is a result
    def advance(self, horizon: Horizon) -> None:
        if self.updates >= horizon.updates or self._server.blew_up:
            return
        out_of_time, began = False, (self.time, self.updates)
        with suppress(BlewUp):
            out_of_time = self._run(horizon)
        self.time = horizon.time if out_of_time else max(self.time, self._server.time)
        if self.time == began[0] and horizon.time < math.inf:
            self._frozen += self.updates - began[1]
            self.stalled |= self._is_frozen
        else:
            self._frozen = 0

    @property
    def _is_frozen(self) -> bool:
        return self._frozen > PATIENCE + 100 * self._server.core_count

    def _run(self, horizon: Horizon) -> bool:
        """Up to the horizon. Says whether that was its time."""
        raise NotImplementedError

    def _trace(self) -> Trace | None:
        self._server.roster.close_log()
        cores = self._server.core_count
        return self._recorder.trace(cores, self._blocks) if self._recorder else None

    def _notes_on_the_clock(self, plan: Plan, overran: int) -> list[str]:
        """For an engine that charges what jobs state. So many `overran` it in reading."""
        server, notes = self._server, []
        if server.unpaid_jobs:
            notes.append(
                f"{server.unpaid_jobs:,} jobs took several gradients each, and lasted only as long "
                f"as one. To charge for them, call job.spend(gradients) in {server.name}.compute."
            )
        if overran:
            notes.append(
                f"{overran:,} jobs lasted longer than their work, since a read takes "
                f"{plan.machine.sweep_share:g} of one unit of it; lower machine.read_share."
            )
        return notes + list(self._notes_on_messages(plan))

    def _notes_on_messages(self, plan: Plan) -> Iterator[str]:
        topology, routes = plan.machine.topology, plan.routes
        stated = self._server.cores.stated - {"spend"}
        is_ring = topology and topology.kind == "all-reduce"
        if stated and not routes.are_awaited:
            yield (
                f"{calls(stated)} changed no time, since the writes that nodes pass on have one "
                "size; set machine.topology.send_bytes, or use a topology with memory."
            )
        elif stated and np.isinf(routes.send.rate).all():
            yield f"{calls(stated)} changed no time; give machine.topology a bandwidth."
        elif "reply" in stated and is_ring:
            yield "job.reply changed no time, since nobody fetches x in an all-reduce."
        if is_ring and self._server.roster.is_used and not (topology and topology.nodes):
            yield (
                "The all-reduce was charged for every core, though some were parked; set "
                "machine.topology.nodes to the number that take part in a round."
            )

    def _notes_on_stalling(self) -> list[str]:
        parked, cores = np.count_nonzero(self._server.roster.parked), self._server.core_count
        if self._is_frozen:
            return ["The clock stands still, since jobs state no work; give job.spend more than 0."]
        if not (self.stalled and parked):
            return notes_on_schedule(0, self.stalled)
        others = "" if parked == cores else ", the rest have failed or wait for them"
        return [
            f"No core can go on: {parked:,} of {cores:,} are parked{others}, and no commit is left "
            "to wake one. job.wake must be called in `commit`, or in `on_lost` if the last job was "
            "lost. A core that fails between jobs loses none, and is waited for."
        ]

    def _recording(self, stalls: dict[str, float], truncated: int) -> Recording:
        server = self._server
        lost, forgotten = server.losses() if isinstance(server, RacingServer) else (0, 0)
        notes = server.finish() + notes_on_schedule(forgotten + truncated, False)
        notes += self._notes_on_stalling()
        shares = stall_shares(stalls, self.updates, server.core_count * self.time)
        return Recording(server.histogram(), self._trace(), lost, notes, self._cancelled, shares)


def calls(names: set[str]) -> str:
    return " and ".join(f"job.{name}" for name in sorted(names))
