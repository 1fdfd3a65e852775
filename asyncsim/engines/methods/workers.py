"""The server's side of real workers: it hands out jobs, and takes in their results."""

from collections import ChainMap
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from asyncsim.engines.methods.computers import PENDING, Computer
from asyncsim.engines.methods.news import News
from asyncsim.engines.methods.worker import Order, Reply, Request, Workplace
from asyncsim.engines.native.pool import workers_on
from asyncsim.foundations import limits
from asyncsim.methods import Job
from asyncsim.methods.server import Server
from asyncsim.usercode.tracebacks import Raised

COPIES = 5  # of x for each worker: two as it is read, and a result on its way
REPLY = -2.0  # in place of seconds: until the worker replies, with the job's clock running


class Workers(Computer):
    def __init__(self, cores: int, reads_race: bool, gives_back: bool, traced: int) -> None:
        """`traced` is at least the number of a core's jobs that the trace can hold."""
        self._traced = traced
        self._cores, self._reads_race, self._gives_back = cores, reads_race, gives_back
        self.computing: set[int] = set()

    @contextmanager
    def started(self, server: Server) -> Iterator[None]:
        self._serve(server)
        code, what = self.news.packed(), f"giving {self._cores:,} workers a copy of the problem"
        each = len(code) + COPIES * server.cores.oracle.start.nbytes
        limits.require_memory(self._cores * each, what, "lower machine.cores, or simulate")
        reads = np.tile(server.cores.oracle.start, (1 if self._reads_race else self._cores, 1))
        reads[0] = server.state[: reads.shape[1]]
        cancelled, seed = np.zeros(self._cores, bool), server.cores.seed
        habits = self._gives_back, bool(server.cores.blocks)
        workplace = Workplace(reads, cancelled, code, seed, *habits)
        with workers_on(workplace, self._cores) as (self._pool, shared):
            self._reads, self._cancelled = shared.reads, shared.cancelled
            yield

    def restart(self, server: Server) -> None:
        self._serve(server)
        self._cancelled[:] = False
        if self._reads_race:
            self._reads[0] = server.state
        self._pool.tell(Request.RESTART)
        self._pool.tell(self.news.packed())
        self._pool.replies()

    def _serve(self, server: Server) -> None:
        self._server, self.news = server, News(server)
        server.cores.fetch = self._borrow
        self._replies: dict[int, Reply] = {}
        self._borrowed: set[int] = set()
        self._jobs = [0] * self._cores
        self.given_up_at: list[dict[int, int]] = [{} for _ in range(self._cores)]
        """For each core, by a job's number: the call of `job.gradient` at which it was, from 1."""

    def start(self, job: Job, now: float) -> Any:
        server, core = self._server, job.core
        x, state = server.read(core), b""
        if not self._reads_race:
            self._reads[core] = x.ravel()
        if core in self._borrowed:
            state = self.news.catalogue.dumps(server.cores.state_of(core), keeping_views=True)
            self._borrowed.remove(core)
        news, was_cancelled = self.news.for_worker(core), bool(self._cancelled[core])
        self._cancelled[core] = False
        if (statistics := server.statistics) is not None:
            job._statistics = ChainMap({}, statistics)
        order = Order(server.updates, now, job._block, news, state, was_cancelled, statistics)
        self._pool.tell(order, core)
        self.computing.add(core)
        return PENDING

    def listen(self, seconds: float) -> list[int]:
        """The cores whose workers reply within this time."""
        replies = self._pool.listen(seconds)
        self.computing -= replies.keys()
        for core, reply in replies.items():
            if isinstance(reply, Raised):
                self._server.fail(reply.error(self.news.catalogue.loads), "compute")
            if not reply.result and self._jobs[core] < self._traced:
                self.given_up_at[core][self._jobs[core]] = reply.gradients
            self.news.hear_of_reads(reply.read)
            self._replies[core], self._jobs[core] = reply, self._jobs[core] + 1
        return list(replies)

    def hear(self, job: Job) -> Iterator[float]:
        if job.core in self.computing:
            yield REPLY
        job._gradients, job._work, job._sent = self._replies[job.core].statement
        stated = {"spend": job._work not in (None, 1), "send": job._sent}
        self._server.cores.stated.update(name for name, amount in stated.items() if amount)

    def finish(self, job: Job) -> Any:
        reply = self._replies.pop(job.core)
        self._server.cores.count(reply.gradients, reply.proxes)
        if reply.statistics:
            job._statistics.update(reply.statistics)
        return self.news.catalogue.loads(reply.result)

    def abandon(self, job: Job, is_cancelled: bool) -> None:
        self._cancelled[job.core] = True

    def hear_of_commit(self) -> None:
        """Cancelled workers are told at once, since a pause waits for them."""
        self.news.hear_of_commit()
        for cores in self._server.restarts:
            self._cancelled[list(self.computing.intersection(cores.tolist()))] = True
        if self._reads_race:
            self._reads[0] = self._server.state

    def _borrow(self, core: int) -> None:
        """`commit` is about to use the core's generator or dictionary. Its worker is idle."""
        if core not in self._borrowed:
            if isinstance(state := self._pool.ask(Request.CORE_STATE, core), Raised):
                raise state.error(self.news.catalogue.loads)
            self._borrowed.add(core)
            self._server.cores.restore(core, self.news.catalogue.loads(state))

    def notes(self) -> list[str]:
        idle = [core for core in range(self._cores) if core not in self.computing]
        return self.news.notes([self._pool.ask(Request.REPORT, core) for core in idle])
