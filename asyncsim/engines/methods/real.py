"""The server's side: it hands out jobs, and commits their results as they come."""

import heapq
import math
import pickle
from collections import Counter, deque
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from time import perf_counter, sleep, thread_time
from typing import Self, cast

import numpy as np

from asyncsim.engines.base import Horizon, Recording
from asyncsim.engines.methods.worker import RESTART, Order, Reply, Workplace
from asyncsim.engines.native import host
from asyncsim.engines.native.pace import Timer
from asyncsim.engines.native.pool import require_few_enough, workers_on
from asyncsim.engines.notes.machine_keys import notes_on_a_server
from asyncsim.engines.setup import Setup
from asyncsim.errors import InputError
from asyncsim.foundations.arrays import frozen
from asyncsim.methods import Job
from asyncsim.methods.fields import attributes_in, shared_attributes
from asyncsim.methods.job import CoreStates
from asyncsim.methods.server import PlainKernel, Server
from asyncsim.solvers.common.kernel import GRADIENTS, new_tally
from asyncsim.timing.plan import Plan
from asyncsim.timing.schedule import CANCEL, COMMIT, EVENT, MISSED, READ
from asyncsim.timing.specs.machine import Machine
from asyncsim.timing.specs.selection import Selector, choose
from asyncsim.timing.trace import EVENT_ROWS, Trace
from asyncsim.usercode import pickling
from asyncsim.usercode.tracebacks import Raised, users_code

LONGEST_WAIT = 0.1  # real seconds between looks at Ctrl-C


@dataclass
class _Flight:
    """A job between its read and its commit. Times are on the machine's clock."""

    block: int
    since: int
    version: int
    start: float
    queued: float
    due: float
    reply: Reply | None = None
    computed: float = math.inf


class MethodServer:
    """While the monitor measures, results are held back and the clock is stopped.

    So a pause changes neither the order of the commits nor their staleness.
    """

    least_stride, stalled = 1, False

    def __init__(
        self,
        kernel: PlainKernel,
        machine: Machine,
        selector: Selector,
        seed: int,
        trace: int,
        timer: Timer | None,
    ) -> None:
        self.kernel, self._machine, self._seed, self._trace = kernel, machine, seed, trace
        self._timer, self._stretch = timer, timer.stretch if timer else 1.0
        self._choose = (
            partial(choose.compile(selector, 0, 0, 0), selector) if kernel.links else None
        )
        self._blocks = int(selector.shares[-1])
        self._lead = 0 if machine.sync else machine.max_lead
        one_at_a_time = machine.lock == "global" or (machine.lock == "block" and not kernel.links)
        self._most_at_once = 1 if one_at_a_time else machine.cores
        self._reads_race = machine.sweeps and machine.lock == "none"
        require_few_enough(machine.cores)
        self._begin()

    def _begin(self) -> None:
        cores = self._machine.cores
        self._server = self.kernel.server(cores, self._seed)
        self.state, self.updates, self.time, self.tally = self._server.state, 0, 0.0, new_tally()
        self.busy_seconds = 0.0
        """Of this process's own computing, which no number of workers can shorten."""
        self._flights: dict[int, _Flight] = {}
        self._computing: set[int] = set()
        self._arrived: list[tuple[float, int]] = []  # a heap of (when it may commit, core)
        self._in_gap: list[tuple[float, int]] = []  # a heap of (when the gap ends, core)
        self._idle = deque((core, 0.0) for core in range(cores))  # and since when
        self._finished, self._sent = [0] * cores, [b""] * cores
        self._started, self._cancellations = [0] * cores, 0
        self._histogram, self._events = Counter[int](), list[tuple[float, ...]]()

    @contextmanager
    def running(self) -> Iterator[Self]:
        method, cores = self._server.method, self._machine.cores
        in_commit = attributes_in(type(method), "commit")
        self._shared_attributes = shared_attributes(type(method))
        self._commit_uses_core = bool(in_commit & {"local", "random", "gradient"})
        code, self._notes = _packed(self._server, cores)
        reads = np.tile(self._server.read(0).ravel(), (1 if self._reads_race else cores, 1))
        workplace = Workplace(
            reads, np.zeros(cores, bool), code, self._seed, self._commit_uses_core
        )
        with workers_on(workplace, cores) as (self._pool, shared):
            self._reads, self._cancelled = shared.reads, shared.cancelled
            yield self

    def restart(self) -> None:
        """Go back to the start with the same workers, to time the run again."""
        self._begin()
        self._pool.tell(RESTART)
        self._pool.replies()

    def advance(self, horizon: Horizon) -> None:
        began, self._origin = thread_time(), perf_counter() - self.time * self._stretch
        with np.errstate(all="ignore"):
            while not self._has_reached(horizon):
                self._hand_out_jobs()
                now, due = self._now(), self._arrived[0][0] if self._arrived else math.inf
                if now >= horizon.time:
                    self.time = horizon.time
                    break
                gap_ends = self._in_gap[0][0] if self._in_gap else math.inf
                if gap_ends <= min(due, now):
                    self._finish(heapq.heappop(self._in_gap)[1], gap_ends)
                elif due <= now:
                    self._commit(heapq.heappop(self._arrived)[1], now)
                else:
                    self._listen(min(due, gap_ends, horizon.time) - now)
            self.busy_seconds += thread_time() - began
            while self._computing and self.time < horizon.time and not horizon.interrupted():
                self._listen(math.inf)

    def _has_reached(self, horizon: Horizon) -> bool:
        spent = self.updates >= horizon.updates or self.tally[GRADIENTS] >= horizon.gradients
        return spent or self._server.blew_up or horizon.interrupted()

    def _now(self) -> float:
        return (perf_counter() - self._origin) / self._stretch

    def _hand_out_jobs(self) -> None:
        """First come, first served, among the cores that are not too far ahead."""
        most = math.inf if self._lead is None else min(self._finished) + self._lead
        for _ in range(len(self._idle)):
            core, since = self._idle.popleft()
            if self._finished[core] <= most and len(self._flights) < self._most_at_once:
                self._hand_out(core, since)
            else:
                self._idle.append((core, since))

    def _hand_out(self, core: int, idle_since: float) -> None:
        server, now = self._server, self._now()
        if not self._reads_race:
            self._reads[core] = server.read(core).ravel()
        block = self._choose(core, self._started[core], 0) if self._choose else 0
        self._started[core] += 1
        self._cancelled[core] = False
        attributes = vars(server.method)
        shared = {name: attributes[name] for name in self._shared_attributes & attributes.keys()}
        news = pickling.dumps(shared) if shared else b""
        news, self._sent[core] = b"" if news == self._sent[core] else news, news
        state = server.cores.state_of(core) if self._commit_uses_core else b""
        self._pool.tell(Order(self.updates, now, news, state), core)
        queued = now - idle_since if self._most_at_once < self._machine.cores else 0.0
        due = self._timer.due(core, block, now) if self._timer else now
        self._flights[core] = _Flight(block, self.updates, server.version, now, queued, due)
        server.versions_read[core] = server.version
        self._computing.add(core)
        self._record(READ, core, now, now)

    def _listen(self, seconds: float) -> None:
        seconds = min(seconds * self._stretch, LONGEST_WAIT)
        if not self._computing:
            return sleep(seconds)  # which is finer than waiting on pipes
        for core, reply in self._pool.listen(seconds).items():
            self._computing.remove(core)
            if isinstance(reply, Raised):
                self._server.survive(reply.error(), "compute")
            elif flight := self._flights.get(core):
                flight.reply, flight.computed = reply, max(self._now(), flight.due)
                heapq.heappush(self._arrived, (flight.computed, core))
            else:  # it was cancelled
                self._idle.append((core, self._now()))
        return None

    def _commit(self, core: int, now: float) -> None:
        server, flight, job = self._server, self._flights[core], Job(self._server.cores, core)
        assert flight.reply
        job.number, job.time, job._block = self.updates, now, flight.block
        job.staleness, job.delay = self.updates - flight.since, server.version - flight.version
        server.cores.gradients += flight.reply.gradients
        server.cores.proxes += flight.reply.proxes
        if flight.reply.core_state:
            server.cores.restore(core, flight.reply.core_state)
        try:
            server.commit(pickle.loads(flight.reply.result), job)
        except Exception as error:
            return server.survive(error, f"commit, for {job}")
        server.publish()
        if self._reads_race:
            self._reads[0] = self.state
        if self._timer:
            self._timer.overrun += (now - flight.due) * self._stretch
        self.time = self._now()
        self._record(COMMIT, core, now, self.time)
        del self._flights[core]
        self._histogram[job.staleness] += 1
        if self._timer and self._machine.gap:
            heapq.heappush(self._in_gap, (self._timer.gap_ends(core, self.time), core))
        else:
            self._finish(core, self.time)
        self.updates += 1
        self.tally[:] = server.cores.gradients, server.cores.proxes
        if (cores := server.take_restarts()) is not None:
            self._cancel(sorted(self._flights.keys() & set(cores.tolist())))
        return None

    def _finish(self, core: int, now: float) -> None:
        self._finished[core] += 1
        self._idle.append((core, now))

    def _cancel(self, cores: list[int]) -> None:
        for core in cores:
            self._record(CANCEL, core, self.time, self.time)
            del self._flights[core]
            self._cancelled[core] = True
            if core not in self._computing:
                self._idle.append((core, self.time))
        self._arrived = sorted(entry for entry in self._arrived if entry[1] in self._flights)
        self._cancellations += len(cores)

    def _record(self, kind: int, core: int, time: float, end: float) -> None:
        if self.updates < self._trace and len(self._events) < max(EVENT_ROWS, 4 * self._trace):
            flight = self._flights[core]
            times = time, flight.start, end, flight.queued, max(time - flight.computed, 0.0)
            self._events.append(
                (kind, core, core, flight.block, self.updates - flight.since, 0, *times)
            )

    def recording(self) -> Recording:
        notes = [*self._notes, *self._server.finish(self.updates)]
        notes += notes_on_a_server(self._machine, bool(self._timer), bool(self.kernel.links))
        if self._timer:
            notes.append(self._timer.note(self._timer.overrun, self.updates))
        else:
            notes += host.crowding(self._machine.cores)
        if not self._computing:
            self._pool.tell(None)
            if changed := sorted(set().union(*self._pool.replies())):
                notes.append(
                    f"`compute` changed self.{', self.'.join(changed)}, of which each real worker "
                    "has only a copy; keep it in job.local, or return it to `commit`."
                )
        histogram = np.bincount(list(self._histogram), list(self._histogram.values()))
        events = np.array(self._events, EVENT)
        trace = (
            Trace(events, np.empty(0, MISSED), self._machine.cores, self._blocks)
            if self._trace
            else None
        )
        return Recording(histogram.astype(np.int64), trace, None, notes, self._cancellations)


def method_server(setup: Setup, selector: Selector, trace: int, paced: bool) -> MethodServer:
    kernel, machine, seed = (
        cast(PlainKernel, setup.program.kernel),
        setup.machine,
        setup.scenario.seed,
    )
    timer = None
    if paced:
        oracle, began = kernel.oracle, perf_counter()
        with users_code("a function of the problem"):
            Job(CoreStates(oracle, seed), 0).gradient(frozen(oracle.start.reshape(oracle.shape)))
        computing = perf_counter() - began
        plan = Plan(machine.replace(topology=None), setup.program.workload, seed)
        timer = Timer(plan, setup.scenario.stretch, 2 * computing)
    return MethodServer(kernel, machine, selector, seed, trace, timer)


def _packed(server: Server, workers: int) -> tuple[bytes, list[str]]:
    """The method and the problem, and notes on what their copies will do differently."""
    try:
        code = pickling.dumps_whole((server.method, server.cores.oracle))
    except (pickle.PicklingError, TypeError) as error:
        raise InputError(
            f"{type(server.method).__name__} or its problem cannot be sent to workers ({error}); "
            "make such an object in `compute`, and keep it in job.local"
        ) from None
    if workers > 1 and b"__bit_generator_ctor" in code:  # how NumPy pickles a generator
        return code, [
            "The method or the problem holds a random generator, and each real worker's copy draws "
            "the same numbers; draw from job.random, or sample_gradient's `random`."
        ]
    return code, []
