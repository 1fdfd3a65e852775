"""What the event loop and the player have in common: a server, and an engine's face."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Self

import numpy as np

from asyncsim.engines.base import Horizon, Recording, notes_on_schedule, stall_shares
from asyncsim.engines.methods.racing import RacingServer
from asyncsim.foundations import seeds
from asyncsim.foundations.arrays import Floats, Ints
from asyncsim.jit.stream import seed_numba
from asyncsim.methods.server import BlewUp, PlainKernel, Server
from asyncsim.timing.trace import Recorder, Trace
from asyncsim.usercode.holdings import holds_compiled_code


class MethodEngine:
    least_stride = 1

    def __init__(self, kernel: PlainKernel, server: Server, blocks: int, trace: int) -> None:
        self.kernel, self._server, self._blocks = kernel, server, blocks
        self.time, self.stalled, self._cancelled = 0.0, False, 0
        self._recorder = Recorder(trace) if trace else None

    @property
    def state(self) -> Floats:
        return self._server.state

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
        out_of_time = False
        with suppress(BlewUp):
            out_of_time = self._run(horizon)
        self.time = horizon.time if out_of_time else max(self.time, self._server.time)

    def _run(self, horizon: Horizon) -> bool:
        """Up to the horizon. Says whether that was its time."""
        raise NotImplementedError

    def _trace(self) -> Trace | None:
        cores = self._server.core_count
        return self._recorder.trace(cores, self._blocks) if self._recorder else None

    def _recording(self, stalls: dict[str, float], truncated: int) -> Recording:
        server = self._server
        lost, forgotten = server.losses() if isinstance(server, RacingServer) else (0, 0)
        notes = server.finish() + notes_on_schedule(forgotten + truncated, self.stalled)
        shares = stall_shares(stalls, self.updates + self._cancelled, server.core_count * self.time)
        return Recording(server.histogram(), self._trace(), lost, notes, self._cancelled, shares)
